"""The ways in which a column can tell the time: as a date, a time of day, or a count."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labctl.base.errors import InputError
from labctl.base.units import conversion
from labctl.tables.column import Column
from labctl.tables.dates import DAY_S, Floats, Stamps, read_stamps
from labctl.tables.headings import TIME_UNITS_S, known_unit, words
from labctl.tables.options import TableOptions

_TIME_WORD = re.compile(
    r"t|x|time\w*|\w+time|date\w*|elapsed|zeit\w*|\w+zeit|datum|temps|tempo|tiempo|tijd|tid|czas|fecha|"
    r"duration|epoch|unix|posix|utc|ts|stamp"
)
_FILLER = re.compile(
    r"value|log|run|rel|relative|delta|since|from|start|of|on|in|the|midnight|fraction|total|test|exp\w*|"
    r"process|batch|local|code|sample|abs\w*|\d+"
)
# Each count of time since an epoch: its zero in Unix time, its unit, and its range from about 1990 to 2050.
_EPOCHS = {
    "unix": (0.0, 1.0, 6e8, 2.6e9),
    "labview": (-2_082_844_800.0, 1.0, 2.7e9, 4.7e9),
    "excel": (-25569.0 * DAY_S, float(DAY_S), 32000.0, 55000.0),
    "unix-ms": (0.0, 1e-3, 6e11, 2.6e12),
    "unix-us": (0.0, 1e-6, 6e14, 2.6e15),
    "unix-ns": (0.0, 1e-9, 6e17, 2.6e18),
}
_EPOCH_NAMES = {"labview": "seconds since 1904, as LabVIEW counts", "excel": "Excel's day numbers"}


@dataclass(frozen=True)
class Clock:
    """One account of the time of each row."""

    column: Column
    kind: Literal["utc", "local", "time of day", "elapsed"]
    seconds: Floats
    """NaN for a row without a time. For utc and local they count from 1970."""
    note: str = ""
    doubt: str = ""
    """Why the dates are not sure, although the time between the rows is."""


def names_time(column: Column, *, only: bool = False) -> bool:
    """Whether the name speaks of time; with `only`, of nothing else, unlike "Fill time"."""
    parts = words(column.name)
    timely = [bool(_TIME_WORD.fullmatch(w)) or known_unit(w) in TIME_UNITS_S for w in parts]
    if column.unit not in (*TIME_UNITS_S, "") and known_unit(column.unit):
        return False
    rest = (is_time or _FILLER.fullmatch(word) for word, is_time in zip(parts, timely, strict=True))
    return any(timely) and (not only or all(rest))


def counted_clock(column: Column, given_unit: str | None) -> Clock:
    """The time in a column of numbers."""
    values = column.values
    in_name = (unit for word in words(column.name) if len(word) > 2 and (unit := known_unit(word)))
    unit = next((u for u in (column.unit, *in_name) if u in TIME_UNITS_S), "")
    epoch = _epoch(column, unit)
    if given_unit:
        unit = known_unit(given_unit) or given_unit.lower()
        epoch = unit if unit in _EPOCHS else epoch if epoch == "unix-ms" and unit == "ms" else None
    if epoch:
        zero_s, unit_s, *_ = _EPOCHS[epoch]
        seconds = np.round(values * unit_s + zero_s, 3)
        if epoch == "excel":  # eight decimals of a day, or fewer, do not give back whole seconds
            seconds = _snapped(seconds)
        note = f"'{column.heading}' is read as {_EPOCH_NAMES.get(epoch, 'Unix time')} (see --time-unit)."
        seconds[(seconds < -2.3e9) | (seconds > 7e9)] = np.nan
        return Clock(column, "local" if epoch == "excel" else "utc", seconds, "" if given_unit else note)
    try:
        seconds = np.round(values * conversion(unit or column.unit or "s", "s")[0], 6) if unit else values
    except InputError:
        raise InputError(
            f"--time-unit '{given_unit}' is none of ms, s, min, h, d, unix, labview, excel"
        ) from None
    if unit == "d" and {"fraction", "midnight"} & set(words(column.name)):
        return Clock(column, "time of day", seconds)
    note = f"'{column.heading}' has no unit, and is taken to be in seconds (--time-unit changes that)."
    return Clock(column, "elapsed", seconds, "" if unit else note)


def _snapped(seconds: Floats) -> Floats:
    whole = np.round(seconds)
    return whole if np.nanmax(np.abs(seconds - whole), initial=0) < 0.05 else seconds


def _epoch(column: Column, unit: str) -> str | None:
    values = column.values[~np.isnan(column.values)]
    if not len(values):
        return None
    low, high = np.percentile(values, [5, 95])
    name = next((name for name, (*_, first, last) in _EPOCHS.items() if first < low and high < last), None)
    if name == "excel":
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 0
        dated = re.search("dat|stamp", column.name, re.IGNORECASE)
        return name if unit in ("", "d") and (dated or step < 0.05) else None
    return name if not unit or (name and TIME_UNITS_S[unit] in (1, _EPOCHS[name][1])) else None


def written_clock(columns: list[Column], options: TableOptions) -> Clock:
    """The time in the first of `columns`, with the date or the time of day from another if it lacks one."""
    column, stamps = columns[0], _stamps(columns[0])
    date, clock = (column, stamps) if _has_date(stamps) else None, stamps if _has_clock(stamps) else None
    for other in columns[1:]:
        if date and clock:
            break
        parts = _stamps(other)
        if not date and _has_date(parts):
            date = other, parts
        elif not clock and _has_clock(parts):
            clock = parts
    clock = clock or stamps
    if not date:
        seconds = np.where(np.isinf(clock.clock_s), np.nan, clock.clock_s)
        is_elapsed = np.nanmax(seconds, initial=0) > DAY_S or seconds[0] == 0
        return Clock(column, "elapsed" if is_elapsed and not _wraps(seconds) else "time of day", seconds)
    # Spreadsheets leave out a time of exactly midnight.
    clock_s = np.where(np.isnan(clock.clock_s) & (clock is date[1]), 0, clock.clock_s)
    clock_s[clock_s > DAY_S] = np.nan
    days, note, doubt = _order_of_dates(*date, clock_s, options)
    seconds = days * DAY_S + clock_s
    if np.isnan(clock.offset_s).all():
        is_utc = re.search(
            r"\b(utc|gmt)\b(?! ?[-+])", f"{column.heading} {column.unit}".replace("_", " "), re.I
        )
        return Clock(column, "utc" if is_utc else "local", seconds, note, doubt)
    return Clock(column, "utc", seconds - clock.offset_s, note, doubt)


def _stamps(column: Column) -> Stamps:
    if column.has_stamps:
        return read_stamps(column.cells)
    nothing = np.full(len(column.cells), np.nan)
    days = column.values - 25569
    return Stamps(days, days, nothing, nothing)


def is_day_number(column: Column) -> bool:
    """A column of dates that a spreadsheet has saved as whole numbers."""
    return names_time(column) and _epoch(column, "") == "excel" and not np.nansum(column.values % 1)


def _has_date(stamps: Stamps) -> bool:
    return not np.isnan(np.fmin(stamps.day_first, stamps.month_first)).all()


def _has_clock(stamps: Stamps) -> bool:
    return bool((stamps.clock_s > 0).any())


def _wraps(seconds: Floats) -> bool:
    return bool((np.diff(seconds) < -DAY_S / 2).any())


def _order_of_dates(
    column: Column, stamps: Stamps, clock_s: Floats, options: TableOptions
) -> tuple[Floats, str, str]:
    """The day of each row, a note on how day and month were told apart, and the doubt if they were not."""
    readings = {"day": stamps.day_first, "month": stamps.month_first}
    if np.array_equal(stamps.day_first, stamps.month_first, equal_nan=True):
        return stamps.day_first, "", ""
    failed = {
        first: np.isnan(days) & ~np.isnan(np.fmin(*readings.values())) for first, days in readings.items()
    }
    possible = [first for first in readings if not failed[first].any()]
    if options.dates or not possible:
        first = (
            options.dates.removesuffix("-first")
            if options.dates
            else min(failed, key=lambda k: failed[k].sum())
        )
        if first not in possible:
            row = failed[first].argmax()
            raise InputError(
                f"line {column.lines[row]}: '{column.texts[row]}' is no date with the {first} first: "
                + ("check --dates" if possible else "write all dates in the same way")
            )
        return readings[first], "", ""
    if len(possible) == 1:
        return readings[possible[0]], "", ""
    if hint := re.search(
        r"\b(?:(dd?|tt|jj)\W(?:mm?)|mm?\Wdd?)\W[yja]", f"{column.heading} {column.unit}", re.I
    ):
        return readings["day" if hint[1] else "month"], "", ""
    example = column.sample[0].split()[0]
    doubt = f"'{example}' may have the day or the month first: give --dates day-first or --dates month-first"
    steps = {
        first: np.abs(np.diff((s := days * DAY_S + clock_s)[~np.isnan(s)]))
        for first, days in readings.items()
    }
    if np.array_equal(steps["day"], steps["month"]):
        return stamps.day_first, "", doubt
    # A log that runs on through midnight does not skip a month there.
    first, other = sorted(steps, key=lambda first: steps[first].max())
    if steps[first].max() < DAY_S <= steps[other].max() / 20:
        return (
            readings[first],
            f"Dates have the {first} first, or the log would jump by months (see --dates).",
            "",
        )
    raise InputError(doubt)
