"""The engine of the example respirometer, run in this process on its simulated plant."""

import asyncio
import contextlib

from labctl.engine.engine import Engine
from labctl.engine.requests import parse_request
from labctl.engine.simulated_rig import simulated_hardware
from labctl.rig.load import parse_rig
from support.disks import until
from support.rigs import edited, rig

QUICK = ('name = "respirometer"', 'name = "respirometer"\nscan = "0.05 s"')


def build(path, *edits, mode="simulated", speed=100, recipe=None, **options):
    """With the steps of a `recipe`, the rig has that as `own`."""
    own = {"recipes/own.toml": f'description = "Own"\nsteps = [{recipe}]'}
    loaded = parse_rig(edited("respirometer", *edits) | own) if recipe else rig("respirometer", *edits)
    engine = Engine(loaded, simulated_hardware(loaded, 1), path, mode, speed, **options)
    engine.live.listeners.append((events := []).append)
    engine.seen = lambda kind, **data: [
        e for e in events if e.kind == kind and data.items() <= e.data.items()
    ]
    return engine


@contextlib.asynccontextmanager
async def running(path, *edits, **options):
    engine = build(path, *edits, **options)
    task = asyncio.create_task(engine.run())
    await until(lambda: engine.scan.time_ms)
    await engine.recorder.flush()
    try:
        yield engine
    finally:
        engine.finish()
        await task
        assert engine.recorder.close() is None
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def send(engine, verb, target, payload=""):
    return await engine.dispatcher.submit(parse_request(verb, target, payload.encode()), "test")


async def scans(engine, count):
    goal_ms = engine.scan.time_ms + count * engine.rig.program.period_ms
    await until(lambda: engine.scan.time_ms >= goal_ms)


@contextlib.asynccontextmanager
async def killed_after(path, *edits, **options):
    """As `running`, but it ends as a kill would once the disk has caught up."""
    engine = build(path, *edits, **options)
    task = asyncio.create_task(engine.run())
    await until(lambda: engine.scan.time_ms is not None)
    try:
        yield engine
    finally:
        task.cancel()
        await asyncio.wait([task])
        engine.recorder.close()
