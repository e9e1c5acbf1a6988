"""The fault campaign of docs/performance.md. It fails at the first promise that is broken.

It takes about half an hour. Name some of the parts to run only those: `python benchmarks/faults.py kills`.
"""

import asyncio
import logging
import math
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from labctl.base.units import show_duration
from labctl.daemon.process import run_loop
from labctl.daemon.run import RunOptions, run_daemon
from labctl.rig.load import load_rig
from speed.measure import resident_mib
from support import reserved_port
from support.campaign import FAULTS, kill_at_random, rehearse

DAY_S = 86_400


def faults(_):
    print("| Rig | Fault | Alarm | After | Outputs then |\n| --- | --- | --- | --- | --- |")
    for fault in FAULTS:
        response = ", ".join(f"{name} {'on' if value else 'off'}" for name, value in fault.response.items())
        after = show_duration(rehearse(fault))
        print(f"| `{fault.example}` | `{fault.name}` | `{fault.alarm}` | {after} | {response} |")


def kills(folder):
    outcome = kill_at_random(folder, rounds=200)
    print(f"200 kills: {outcome}")
    assert outcome.longest_loss_s <= 2


def _unattended(folder, rig, days):
    """Run with the broker down. Gives the alarms with their day, and memory and tasks for each day."""
    alarms, readings = [], []

    async def watch(daemon):
        live = daemon.engine.live
        live.listeners.append(
            lambda e: e.data.get("state") == "raised" and alarms.append((e.data["name"], e.time_s / DAY_S))
        )
        while True:
            if live.time_ms / 1000 >= (len(readings) + 1) * DAY_S:
                readings.append((resident_mib(), len(asyncio.all_tasks())))
            await asyncio.sleep(0.2)

    dead = f"mqtt://127.0.0.1:{reserved_port()}"
    run = RunOptions(
        load_rig(rig),
        folder / f"{rig}.db",
        True,
        math.inf,
        (days + 0.1) * DAY_S,
        broker=dead,
        web="127.0.0.1:0",
    )
    run_loop(run_daemon(run, watch))
    print(
        f"{rig}, {days} d. Alarms: {', '.join(f'{name} on day {day:.1f}' for name, day in alarms) or 'none'}"
    )
    assert not [name for name, day in alarms if day < 7]
    return readings


def week(folder):
    _unattended(folder, "mbr-submerged", 7)


def month(folder):
    memory, tasks = zip(*_unattended(folder, "pilot", 30), strict=True)
    print(f"MiB on each day: {[round(mib) for mib in memory]}\nTasks on each day: {tasks}")
    assert max(memory[-10:]) < 1.05 * max(memory[:10]) and max(tasks[-10:]) <= max(tasks[:10])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (faults, kills, week, month)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
