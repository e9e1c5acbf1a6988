"""The time of each row of a log."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError
from labctl.base.units import show_duration
from labctl.tables.choose import named
from labctl.tables.clocks import Clock, counted_clock, is_day_number, names_time, written_clock
from labctl.tables.column import Column
from labctl.tables.dates import DAY_S, Floats, read_stamps
from labctl.tables.headings import TIME_UNITS_S
from labctl.tables.options import TableOptions
from labctl.tables.table import Table
from labctl.tables.zones import find_zone, to_utc

_HOUR_S = 3600
_LONGEST_S = 200 * 365 * DAY_S


@dataclass(frozen=True)
class Timeline:
    rows: NDArray[np.intp]
    """The rows that have a time, in order of time."""
    time_s: Floats
    """Seconds since the first of them. Several rows may share a time."""
    columns: tuple[Column, ...]
    """The columns that tell the time, and so hold no readings."""
    start_s: float | None
    """The Unix time of the first row, if the file has a date."""
    start_note: str
    """What `start_s` assumes."""
    start_doubt: str
    """Why `start_s` must not be used without another option."""


def find_timeline(table: Table, options: TableOptions) -> Timeline:
    wall, counter, columns = _clocks(table, options)
    clock = counter or wall
    assert clock
    rows, seconds = _in_order(table, clock, options)
    if seconds[-1] - seconds[0] > _LONGEST_S:
        raise InputError(f"'{clock.column.heading}' spans centuries: check --time and --time-unit")
    table.note(clock.note)
    time_s = np.round(seconds - seconds[0], 6 if clock.kind == "elapsed" else 3)
    if clock.kind in ("utc", "local"):
        start_s, dated = float(seconds[0]), clock
    elif wall and wall.kind in ("utc", "local"):
        first = np.isnan(wall.seconds[rows]).argmin()
        start_s, dated = _utc(wall, rows[first : first + 1], options)[0] - time_s[first], wall
    elif preamble := _preamble_clock(table, clock, seconds[0], options):
        start_s, dated = _utc(preamble, np.arange(1), options)[0], preamble
    else:
        return Timeline(rows, time_s, columns, None, "", "")
    note = dated.note if dated is not clock else ""
    if dated.kind == "local" and not options.timezone:
        note += " The log names no time zone, so its clock is taken as UTC (--timezone changes that)."
    return Timeline(rows, time_s, columns, float(start_s), note.strip(), dated.doubt)


def _clocks(table: Table, options: TableOptions) -> tuple[Clock | None, Clock | None, tuple[Column, ...]]:
    """The clock on the wall, the count of elapsed time, and every column that is one or the other."""
    written = [column for column in table.columns if column.has_stamps]
    written.sort(key=lambda column: not names_time(column, only=True))
    if written:
        written += [column for column in table.columns if is_day_number(column)]
    numbers = [column for column in table.columns if column not in written and not column.empty]
    counts = [column for column in numbers if names_time(column, only=True) and _runs(column)]
    if options.time:
        chosen = named(table.columns, options.time, "--time")
        if chosen in written:
            return written_clock([chosen, *written], options), None, (*written, *counts)
        counts = [chosen, *counts]
    elif not written and not counts:
        counts = [_likely_time(table, numbers)]
    columns = (*written, *counts)
    clocks = [counted_clock(c, options.time_unit if c is counts[0] else None) for c in counts]
    if clocks and clocks[0].kind == "utc" and (options.time or not written):
        return clocks[0], None, columns
    walls = sorted(
        (clock for clock in clocks if clock.kind != "elapsed"), key=lambda clock: clock.kind != "utc"
    )
    wall = walls[0] if walls else None
    if written and not (wall and wall.kind == "utc"):
        wall = written_clock(written, options)
    if options.time:
        return wall, clocks[0], columns
    counters = sorted(
        (clock for clock in clocks if clock.kind == "elapsed"), key=lambda clock: bool(clock.note)
    )
    if not wall:
        return None, counters[0], columns
    return wall, next(filter(None, (_checked(table, counter, wall) for counter in counters)), None), columns


def _runs(column: Column) -> bool:
    """Whether the numbers mostly move one way, as time does."""
    steps = np.diff(column.values[~np.isnan(column.values)])
    fewer, more = sorted([int((steps > 0).sum()), int((steps < 0).sum())])
    # "T" may be a temperature, but "Time" is the time in whatever order the rows are.
    return not len(steps) or more > 4 * fewer or (more > 0 and len(column.name) > 3)


def _likely_time(table: Table, numbers: list[Column]) -> Column:
    for column in numbers:
        fits = names_time(column) or column.unit in TIME_UNITS_S or column.name == "column 1"
        if fits and not (np.diff(column.values) <= 0).any():
            table.note(f"'{column.heading}' is taken as the time (--time changes that).")
            return column
    listed = ", ".join(f"'{column.heading}'" for column in table.columns[:20])
    raise InputError(f"no column looks like a time: choose one with --time among {listed}")


def _checked(table: Table, counter: Clock, wall: Clock) -> Clock | None:
    """`counter` if it keeps pace with the `wall` clock. It is often finer, and knows no summer time."""
    both = ~np.isnan(counter.seconds + wall.seconds)
    counted, shown = counter.seconds[both], wall.seconds[both]
    if len(counted) < max(2, 0.99 * (~np.isnan(wall.seconds)).sum()) or (np.diff(counted) < 0).any():
        return None
    if not np.ptp(shown):
        return counter
    if wall.kind == "time of day":
        shown = _past_midnight(shown)
    jumps = np.diff(shown) - np.diff(counted)
    if wall.kind != "utc":
        shown = shown - np.append(0, np.cumsum(np.where(np.abs(np.abs(jumps) - _HOUR_S) < 2, jumps, 0)))
    tick_s = np.diff(np.unique(shown)).min(initial=np.inf)
    apart_s = np.abs(counted - counted[0] - (shown - shown[0])).max()
    coarser = len(np.unique(counted)) < 0.99 * len(np.unique(shown))
    if coarser or apart_s > max(0.2 * np.ptp(shown), tick_s):
        return None
    if apart_s > 2 + tick_s:
        table.note(
            f"'{counter.column.heading}' gives the time, but differs by up to {show_duration(apart_s)} from "
            f"the clock: --time '{wall.column.heading}' takes that instead."
        )
    return replace(counter, note="")


def _past_midnight(seconds: Floats) -> Floats:
    steps = np.diff(seconds, prepend=seconds[0])
    return seconds + DAY_S * np.cumsum((steps < -DAY_S / 2) * 1 - (steps > DAY_S - _HOUR_S))


def _utc(clock: Clock, rows: NDArray[np.intp], options: TableOptions) -> Floats:
    if clock.kind != "local" or not options.timezone:
        return clock.seconds[rows]
    seconds = to_utc(clock.seconds[rows], find_zone(options.timezone))
    if np.isnan(seconds).any():
        raise InputError(
            f"line {clock.column.lines[rows[np.isnan(seconds).argmax()]]} has a time that {options.timezone} "
            "skips in spring. If the logger keeps winter time, give --timezone an offset such as +01:00"
        )
    return seconds


def _in_order(table: Table, clock: Clock, options: TableOptions) -> tuple[NDArray[np.intp], Floats]:
    heading, lines = clock.column.heading, clock.column.lines
    timeless = np.isnan(clock.seconds)
    rows = np.flatnonzero(~timeless)
    if not len(rows) or (2 * len(rows) < len(lines) and clock.column.has_stamps):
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
    seconds = _utc(clock, rows, options)
    seconds = _past_midnight(seconds) if clock.kind == "time of day" else seconds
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
    return rows, (seconds if clock.kind == "elapsed" else _spread(table, seconds))


def _check_summer_time(table: Table, seconds: Floats, usual_s: float, lines: NDArray[np.int64]) -> None:
    steps = np.diff(seconds)
    at_night = (seconds[1:] + _HOUR_S) % DAY_S < 5 * _HOUR_S + usual_s
    near_s = min(usual_s + 2, _HOUR_S / 4)
    if (back := at_night & (np.abs(steps - usual_s + _HOUR_S) <= near_s) & (steps <= 0)).any():
        raise InputError(
            f"the clock goes back an hour on line {lines[back.argmax() + 1]}, as when summer time ends: "
            "give the log's --timezone, such as Europe/Rome"
        )
    if (on := at_night & (np.abs(steps - usual_s - _HOUR_S) <= near_s)).any() and usual_s <= _HOUR_S:
        line = lines[on.argmax() + 1]
        table.note(f"The clock skips an hour on line {line}. If summer time began, give --timezone.")


def _spread(table: Table, seconds: Floats) -> Floats:
    """Rows that come faster than their clock ticks, as when a spreadsheet has cut off the seconds."""
    ticks, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    if len(ticks) < 3 or len(ticks) > 0.8 * len(seconds) or (tick_s := np.diff(ticks).min()) not in (1, 60):
        return seconds
    table.note(f"The clock only ticks every {show_duration(tick_s)}: the rows of a tick are spread evenly.")
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])  # the log starts and ends inside a tick
    firsts[0] -= slots[0] - counts[0]
    place = np.arange(len(seconds)) - np.repeat(firsts, counts)
    return np.asarray(seconds + tick_s * place / np.repeat(slots, counts))


def _preamble_clock(table: Table, clock: Clock, first_s: float, options: TableOptions) -> Clock | None:
    """The time of the first row by the last lines above the table that give a date and a time of day."""
    day = other_day = clock_s = np.nan
    for row in table.preamble:
        label = re.match(
            r"\W*(?:start\w* ?)?(?:date|time|date.{0,3}time)?(?: ?start\w*)?[ :=]+(?=\d)", " ".join(row), re.I
        )
        if label:
            value = row[1] if len(row) > 1 and not re.search(r"\d", row[0]) else label.string[label.end() :]
            parts = read_stamps(np.array([value], object))
            if not np.isnan(np.fmin(parts.day_first, parts.month_first)[0]):
                day, other_day = parts.day_first[0], parts.month_first[0]
            clock_s = parts.clock_s[0] if parts.clock_s[0] < DAY_S else clock_s
    if np.isnan(day) or (options.dates == "month-first" and not np.isnan(other_day)):
        day = other_day
    start_s = day * DAY_S + first_s + (clock_s if clock.kind == "elapsed" else 0)
    if not -2.3e9 < start_s < 7e9:
        return None
    sure = options.dates or day == other_day or np.isnan(other_day)
    doubt = "" if sure else "the date above the table may have the day or the month first: give --dates"
    return Clock(
        clock.column, "local", np.array([start_s]), "The start is taken from above the table.", doubt
    )
