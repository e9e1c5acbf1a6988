"""A recording of a whole year, made by repeating one simulated day of the pilot rig."""

import contextlib
import sqlite3
import time

from labctl.engine.engine import Engine
from labctl.engine.simulated_rig import simulated_hardware
from labctl.recording.overview import overview
from labctl.recording.reader import Recording
from labctl.rig.load import load_rig
from speed.measure import OFF, median_of
from support import labctl, wait_until
from support.daemons import Daemon

DAY_MS = 86_400_000
_SHIFTED = {
    "chunks": "signal, start_ms + ?1, end_ms + ?1, count, minimum, maximum, data",
    "events": "time_ms + ?1, apparatus, kind, message, data",
    "states": "time_ms + ?1, state",
}


def _year(path):
    """The copies go before the day itself, and end with a kill that leaves eight minutes to catch up."""
    labctl("run", "pilot", "--sim", "--speed", "max", "--for", "1d", *OFF, "--recording", path)
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        for table, columns in _SHIFTED.items():
            end = "end_ms" if table == "chunks" else "time_ms"
            db.execute(f"CREATE TEMP TABLE day_of_{table} AS SELECT * FROM {table} WHERE {end} < {DAY_MS}")
            for shift_ms in range(-364 * DAY_MS, 0, DAY_MS):
                db.execute(f"INSERT INTO {table} SELECT {columns} FROM day_of_{table}", [shift_ms])

    def has_eight_minutes():
        with Recording(path) as recording:
            return recording.end_ms > DAY_MS and recording.end_ms % 600_000 > 480_000

    with Daemon("pilot", "--sim", "--speed", 100, *OFF, "--recording", path):
        wait_until(has_eight_minutes, 120)


def storage(folder):
    _year(path := folder / "year.db")
    rig = load_rig("pilot")

    def survey(_):
        began = time.perf_counter()
        with Recording(path) as recording:
            seen = overview(recording, "mbr.tmp", -364 * DAY_MS, DAY_MS)
        assert (seen.maximum > 0).sum() == 1000
        return (time.perf_counter() - began) * 1000

    def reopen(_):
        hardware, began = simulated_hardware(rig, 1), time.perf_counter()
        assert Engine(rig, hardware, path, "simulated").resume_point.handover
        return time.perf_counter() - began

    survey_ms, reopen_s = median_of(5, survey), median_of(5, reopen)
    figure = f"1,000-point overview of one signal over a year ({path.stat().st_size / 1e9:.1f} GB)"
    yield figure, f"{survey_ms:.0f} ms", "under 200 ms", survey_ms < 200
    yield "Reopening that recording to resume after a kill", f"{reopen_s:.2f} s", "under 1 s", reopen_s < 1
