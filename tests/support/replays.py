"""Simulated runs to replay."""

import asyncio

from labctl.base.frames import Command
from labctl.engine import simulated_rig
from labctl.engine.engine import Engine
from labctl.replay.run import Replay, run_replay
from labctl.rig.load import load_rig, parse_rig
from support import ROOT

SMALL = ROOT / "tests" / "replay" / "small.toml"
BEGAN_S = 1_772_373_600  # 2026-03-01T14:00Z


def small_rig(old="", new=""):
    text = SMALL.read_text("utf-8")
    assert old in text
    return parse_rig({SMALL.name: text.replace(old, new)})


def do(target, value=None, **options):
    return Command("do", target, value, options, "operator")


def set_(target, value, **options):
    return Command("set", target, value, options, "operator")


def simulate(path, duration_s, commands=(), rig=None, at_s=0, seed=1, prepare=None):
    """Add a session that starts `at_s` into the recording. Commands are timed in seconds from its start."""
    rig = load_rig(rig) if isinstance(rig, str) else rig or small_rig()

    async def run():
        hardware = simulated_rig.simulated_hardware(rig, seed)
        engine = Engine(rig, hardware, path, "simulated", float("inf"), lambda: BEGAN_S + at_s)
        simulated_rig.connect_plants(engine, hardware)
        for time_s, command in commands:
            engine.dispatcher.schedule(engine.pace.start_ms + time_s * 1000, command, "mqtt")
        if prepare:
            prepare(engine)
        try:
            await engine.run(duration_s)
        finally:
            assert engine.recorder.close() is None

    asyncio.run(run())
    return path


def replay(path, **options):
    return asyncio.run(run_replay(Replay(path, **options)))


def assert_identical(path, **options):
    summary = replay(path, **options)
    assert summary.agrees and "Identical" in summary.text, summary.text
    return summary


def row(text, label):
    """The cells after `label` in a table of a summary."""
    return next(line for line in text.splitlines() if line.startswith(f"{label} "))[len(label) :].split()
