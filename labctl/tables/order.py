"""Sorting a log's rows by time, across midnight, summer time and coarse clocks."""

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError
from labctl.base.units import show_duration
from labctl.tables.clocks import Clock
from labctl.tables.dates import DAY_S, Floats
from labctl.tables.options import TableOptions
from labctl.tables.table import Table
from labctl.tables.zones import find_zone, to_utc

HOUR_S = 3600


def unwrap_midnight(seconds: Floats) -> Floats:
    steps = np.diff(seconds, prepend=seconds[0])
    days: Floats = np.cumsum(np.select([steps < -DAY_S / 2, steps > DAY_S - HOUR_S], [1.0, -1.0]))
    return seconds + DAY_S * days


def in_utc(clock: Clock, rows: NDArray[np.intp], options: TableOptions) -> Floats:
    if clock.kind != "local" or not options.timezone:
        return clock.seconds[rows]
    seconds = to_utc(clock.seconds[rows], find_zone(options.timezone))
    if np.isnan(seconds).any():
        raise InputError(
            f"line {clock.column.lines[rows[np.isnan(seconds).argmax()]]} has a time that {options.timezone} "
            "skips in spring. If the logger keeps winter time, give --timezone an offset such as +01:00"
        )
    return seconds


def in_order(table: Table, clock: Clock, options: TableOptions) -> tuple[NDArray[np.intp], Floats]:
    heading, lines = clock.column.heading, clock.column.lines
    timeless = np.isnan(clock.seconds)
    rows = np.flatnonzero(~timeless)
    if not len(rows) or (2 * len(rows) < len(lines) and 2 * len(rows) < (clock.column.texts != "").sum()):
        raise InputError(
            f"line {lines[timeless.argmax()]} has no time in '{heading}': mend it, or give --time"
        )
    if timeless.any():
        table.note(
            f"Left out {timeless.sum()} rows without a time, the first on line {lines[timeless.argmax()]}."
        )
    steps = np.diff(clock.seconds[rows])
    if (steps < 0).sum() > 4 * (steps > 0).sum():
        table.note("The newest row comes first, so the rows were turned round.")
        rows = rows[::-1]
    seconds = in_utc(clock, rows, options)
    seconds = unwrap_midnight(seconds) if clock.kind == "time of day" else seconds
    steps = np.diff(seconds)
    usual_s = float(np.median(np.abs(steps[steps != 0]))) if steps.any() else 0
    if clock.kind == "local" and not options.timezone:
        _check_summer_time(table, seconds, usual_s, lines[rows])
    if (steps < 0).any():
        line = lines[rows[(steps < 0).argmax() + 1]]
        shuffled = (steps < 0).mean() > 0.2
        if clock.kind in ("elapsed", "time of day") and steps.min() < -5 * usual_s and not shuffled:
            line = lines[rows[steps.argmin() + 1]]
            raise InputError(
                f"'{heading}' goes back by {show_duration(-steps.min())} on line {line}, as if a second log "
                "began there: split the file, or choose another column with --time"
            )
        table.note(f"The time goes back on line {line}, so the rows were sorted.")
        order = np.argsort(seconds, kind="stable")
        rows, seconds = rows[order], seconds[order]
    return rows, _spread_within_ticks(table, seconds)


def _check_summer_time(table: Table, seconds: Floats, usual_s: float, lines: NDArray[np.int64]) -> None:
    steps = np.diff(seconds)
    at_night = (seconds[1:] + HOUR_S) % DAY_S < 5 * HOUR_S + usual_s
    near_s = min(usual_s + 2, HOUR_S / 4)
    if (back := at_night & (np.abs(steps - usual_s + HOUR_S) <= near_s) & (steps <= 0)).any():
        raise InputError(
            f"the clock goes back an hour on line {lines[back.argmax() + 1]}, as when summer time ends: "
            "give the log's --timezone, such as Europe/Rome"
        )
    if (on := at_night & (np.abs(steps - usual_s - HOUR_S) <= near_s)).any() and usual_s <= HOUR_S:
        line = lines[on.argmax() + 1]
        table.note(f"The clock skips an hour on line {line}. If summer time began, give --timezone.")


def _spread_within_ticks(table: Table, seconds: Floats) -> Floats:
    """Space out rows that share a timestamp, as when a spreadsheet has cut off the seconds."""
    ticks, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    if len(ticks) > 0.8 * len(seconds):
        return seconds
    tick_s = np.diff(ticks).min(initial=np.inf)
    if len(ticks) < 3 or tick_s > 60:
        if len(seconds) > 10 * len(ticks):
            raise InputError(
                f"has {len(seconds)} rows but {len(ticks)} different times: choose a column with --time"
            )
        return seconds  # replicates, as in a table of analyses
    table.note(f"The clock only ticks every {show_duration(tick_s)}: the rows of a tick are spread evenly.")
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])  # the log starts and ends inside a tick
    firsts[0] -= slots[0] - counts[0]
    place = np.arange(len(seconds)) - np.repeat(firsts, counts)
    return np.asarray(seconds + tick_s * place / np.repeat(slots, counts))
