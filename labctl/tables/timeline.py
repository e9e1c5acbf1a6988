"""Reading a log with the time of each row: choosing its time column, and finding its start."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError
from labctl.base.units import show_duration
from labctl.tables.cells import number
from labctl.tables.choose import named
from labctl.tables.clocks import Clock, is_time_name, numeric_clock
from labctl.tables.column import Column
from labctl.tables.dates import DAY_S, Floats, read_stamps
from labctl.tables.headings import TIME_UNITS_S
from labctl.tables.options import TableOptions
from labctl.tables.order import HOUR_S, in_order, in_utc, unwrap_midnight
from labctl.tables.table import Table, about, read_table, with_units
from labctl.tables.tags import widen
from labctl.tables.written import written_clock, written_parts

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


def read_log(path: Path, options: TableOptions) -> tuple[Table, Timeline]:
    with about(path):
        table = with_units(widen(read_table(path, replace(options, units={}))), options.units)
        return table, _timeline(table, options)


def _timeline(table: Table, options: TableOptions) -> Timeline:
    wall, counter, columns = _clocks(table, options)
    clock = counter or wall
    assert clock
    rows, seconds = in_order(table, clock, options)
    if seconds[-1] - seconds[0] > _LONGEST_S:
        raise InputError(f"'{clock.column.heading}' spans centuries: check --time and --time-unit")
    table.note(clock.note)
    if not options.time and sum(_unnumbered_name(c) == _unnumbered_name(clock.column) for c in columns) > 1:
        table.note(
            f"Of several time columns, number {clock.column.number} is used for all (--time changes that)."
        )
    time_s = np.round(seconds - seconds[0], 6 if clock.kind == "elapsed" else 3)
    if clock.kind in ("utc", "local"):
        start_s, dated = float(seconds[0]), clock
    elif wall and wall.kind in ("utc", "local"):
        first = np.isnan(wall.seconds[rows]).argmin()
        start_s, dated = in_utc(wall, rows[first : first + 1], options)[0] - time_s[first], wall
    elif preamble := _preamble_clock(table, clock, seconds[0], options):
        start_s, dated = in_utc(preamble, np.arange(1), options)[0], preamble
    else:
        return Timeline(rows, time_s, columns, None, "", "")
    note = dated.note if dated is not clock else ""
    if dated.kind == "local" and not options.timezone:
        note += " The log names no time zone, so its clock is taken as UTC (--timezone changes that)."
    return Timeline(rows, time_s, columns, float(start_s), note.strip(), dated.doubt)


def _unnumbered_name(column: Column) -> tuple[str, str, bool]:
    """A key under which columns such as "Time 1" and "Time 2" are equal."""
    return re.sub(r"\d", "", column.name), column.unit, column.has_stamps


def _clocks(table: Table, options: TableOptions) -> tuple[Clock | None, Clock | None, tuple[Column, ...]]:
    """The wall clock, the counter of elapsed time, and every column that is one or the other."""
    written = written_parts(table.columns)
    others = [column for column in table.columns if column not in written]
    counts = [column for column in others if is_time_name(column, only=True) and _is_mostly_monotonic(column)]
    if options.time:
        chosen = named(table.columns, options.time, "--time")
        if chosen in written and (chosen.has_stamps or not options.time_unit):
            return written_clock({chosen: written[chosen]} | written, options), None, (*written, *counts)
        written.pop(chosen, None)
        counts = [chosen, *(column for column in counts if column is not chosen)]
    elif not written and not counts:
        counts = [_likely_time(table)]
    columns = (*written, *counts)
    clocks = [numeric_clock(c, options.time_unit if c is counts[0] else None) for c in counts]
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
    return (
        wall,
        next(filter(None, (_if_in_step(table, counter, wall) for counter in counters)), None),
        columns,
    )


def _is_mostly_monotonic(column: Column) -> bool:
    """Whether the numbers mostly move one way, as time does."""
    steps = np.diff(column.values[~np.isnan(column.values)])
    fewer, more = sorted([int((steps > 0).sum()), int((steps < 0).sum())])
    # "T" may be a temperature, but "Time" is the time in whatever order the rows are.
    return (not len(steps) and not column.empty) or more > 4 * fewer or (more > 0 and len(column.name) > 3)


def _likely_time(table: Table) -> Column:
    first = table.columns[0]
    for column in table.columns:
        if is_time_name(column, only=True) and column.is_text:
            row = (column.texts != "").argmax()
            raise InputError(
                f"line {column.lines[row]}: '{column.texts[row][:40]}' in '{column.heading}' is not a time: "
                "write it like 2026-03-01 14:00:00, or choose another column with --time"
            )
        fits = is_time_name(column) or column.unit in TIME_UNITS_S
        is_first_of_unnamed = column is first and all(c.name.startswith("column ") for c in table.columns)
        if (fits or is_first_of_unnamed) and not column.empty and not (np.diff(column.values) <= 0).any():
            table.note(f"'{column.heading}' is taken as the time (--time changes that).")
            return column
    # LabVIEW can leave its time column empty, and give the step above the table.
    for row in reversed(table.preamble):
        if row[1:] and row[0].lower() == "delta_x" and (step_s := number(row[1], first.decimal_mark)):
            table.note(f"The rows have no time, and are taken to be {step_s:g} s apart, as {row[0]} says.")
            return replace(first, unit="s", cells=np.arange(len(first.cells)) * step_s)
    listed = ", ".join(f"'{column.heading}'" for column in table.columns[:20])
    raise InputError(f"no column looks like a time: choose one with --time among {listed}")


def _if_in_step(table: Table, counter: Clock, wall: Clock) -> Clock | None:
    """`counter` if it keeps pace with the `wall` clock. It is often finer, and knows no summer time."""
    both = ~np.isnan(counter.seconds + wall.seconds)
    counted, shown = counter.seconds[both], wall.seconds[both]
    if len(counted) < max(2, 0.99 * (~np.isnan(wall.seconds)).sum()) or (np.diff(counted) < 0).any():
        return None
    if not np.ptp(shown):
        return counter
    if wall.kind == "time of day":
        shown = unwrap_midnight(shown)
    jumps = np.diff(shown) - np.diff(counted)
    if wall.kind != "utc":
        shown = shown - np.append(0, np.cumsum(np.where(np.abs(np.abs(jumps) - HOUR_S) < 2, jumps, 0)))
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


def _preamble_clock(table: Table, clock: Clock, first_s: float, options: TableOptions) -> Clock | None:
    """The time of the first row, from the last lines above the table that give a date and a time of day."""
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
