"""Combining date and time-of-day columns into one clock, and telling day-first from month-first."""

import re
from collections.abc import Sequence

import numpy as np

from labctl.base.errors import InputError
from labctl.tables.clocks import EXCEL_1970, Clock, epoch_of, is_time_name, snap_to_seconds
from labctl.tables.column import Column
from labctl.tables.dates import DAY_S, Floats, Stamps, days_since_1970, read_stamps
from labctl.tables.headings import words
from labctl.tables.options import TableOptions

_CALENDAR = (
    "year|yyyy|yr|jahr",
    "month|mo|monat",
    "day|dd|tag",
    "hour|hh|hr|stunde",
    "min|minute",
    "sec|second|ss",
)
_ZONE = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([-+])(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)


def written_parts(columns: Sequence[Column]) -> dict[Column, Stamps]:
    """What each column says of the date or the time of day, the likeliest column first."""
    texts = sorted(
        (c for c in columns if c.has_stamps), key=lambda column: not is_time_name(column, only=True)
    )
    parts = {column: read_stamps(column.cells) for column in texts} or _calendar(columns)
    numbers = [c for c in columns if c not in parts and is_time_name(c, only=True) and not c.empty]
    parts |= {column: stamps for column in numbers if (stamps := _date_number(column))}
    if parts and not any(map(_has_clock, parts.values())):
        for column in numbers:
            if column not in parts and (clock_s := _clock_number(column)) is not None:
                parts[column] = _stamps(np.full(len(clock_s), np.nan), clock_s)
    return parts


def _stamps(days: Floats, clock_s: Floats | None = None) -> Stamps:
    nothing = np.full(len(days), np.nan)
    return Stamps(days, days, nothing if clock_s is None else clock_s, nothing)


def _calendar(columns: Sequence[Column]) -> dict[Column, Stamps]:
    """Dates from separate columns for the year, the month, the day, and perhaps the time."""
    found = [next((c for c in columns if re.fullmatch(name, c.name.lower())), None) for name in _CALENDAR]
    if not all(found[:3]):
        return {}
    year, month, day, hour, minute, second = (
        c.values if c else np.zeros(len(columns[0].cells)) for c in found
    )
    stamps = _stamps(days_since_1970(year, month, day), hour * 3600 + minute * 60 + second)
    return dict.fromkeys(filter(None, found), stamps)


def _date_number(column: Column) -> Stamps | None:
    """Dates from a spreadsheet's whole day numbers, or from numbers such as 20240315 or 20240315235930."""
    values = column.values
    if np.nansum(values % 1):
        return None
    if epoch_of(column, "") == "excel":
        return _stamps(values - EXCEL_1970)
    for scale in (1, 10**4, 10**6):
        date, clock = np.divmod(values, scale)
        if np.nanmin(date) > 1990_00_00 and np.nanmax(date) < 2100_00_00:
            days = days_since_1970(date // 10**4, date // 100 % 100, date % 100)
            if np.array_equal(np.isnan(days), np.isnan(values)):
                return _stamps(days, _packed_clock_s(clock * 10**6 / scale))
    return None


def _clock_number(column: Column) -> Floats | None:
    """Times of day from fractions of a day, or from numbers such as 235930."""
    if "hhmmss" in words(f"{column.heading} {column.unit}"):
        return _packed_clock_s(column.values)
    is_fraction = not column.unit and np.nanmin(column.values) >= 0 and np.nanmax(column.values) < 1
    return snap_to_seconds(column.values * DAY_S) if is_fraction else None


def _packed_clock_s(digits: Floats) -> Floats:
    return digits // 10**4 * 3600 + digits // 100 % 100 * 60 + digits % 100


def _has_date(stamps: Stamps) -> bool:
    return not np.isnan(np.fmin(stamps.day_first, stamps.month_first)).all()


def _has_clock(stamps: Stamps) -> bool:
    return bool((stamps.clock_s > 0).any())


def written_clock(parts: dict[Column, Stamps], options: TableOptions) -> Clock:
    """The time in the first column, with the date or the time of day from another if it lacks one."""
    column = next(iter(parts))
    dated = next((c for c, stamps in parts.items() if _has_date(stamps)), None)
    timed = next((c for c, stamps in parts.items() if _has_clock(stamps)), column)
    clock_s, offset_s = parts[timed].clock_s, parts[timed].offset_s
    if not dated:
        return _undated(timed, np.where(np.isinf(clock_s), np.nan, clock_s), options)
    # Spreadsheets leave out a time of exactly midnight.
    clock_s = np.where(np.isnan(clock_s) & (timed is dated), 0, clock_s)
    clock_s[clock_s > DAY_S] = np.nan
    days, note, doubt = _order_of_dates(dated, parts[dated], clock_s, options)
    seconds = days * DAY_S + clock_s
    if not np.isnan(offset_s).all():
        if (bare := np.isnan(offset_s) & ~np.isnan(seconds)).any():
            raise InputError(
                f"line {column.lines[bare.argmax()]} lacks the time zone that other lines have: add it"
            )
        return Clock(column, "utc", seconds - offset_s, note, doubt)
    if zone := _ZONE.search(f"{timed.heading} {timed.unit}"):
        ahead_s = (int(zone[2] or 0) * 3600 + int(zone[3] or 0) * 60) * (-1 if zone[1] == "-" else 1)
        return Clock(column, "utc", seconds - ahead_s, note, doubt)
    return Clock(column, "local", seconds, note, doubt)


def _undated(column: Column, seconds: Floats, options: TableOptions) -> Clock:
    note = ""
    if all(cell.count(":") == 1 and "." not in cell for cell in column.sample):
        label = f"{column.heading} {column.unit}".lower()
        if options.time_unit == "s" or re.search(r"m:s|min:s", label):
            seconds = seconds / 60
        elif not options.time_unit and "h:m" not in label:
            note = f"'{column.heading}' is read as hours:minutes (--time-unit s makes it minutes:seconds)."
    known = ~np.isnan(seconds)
    if not known.any():
        return Clock(column, "elapsed", seconds)
    steps = np.diff(seconds[known], prepend=seconds[known][0])
    if seconds[known].max() < 3600 and steps.min() < -3000:  # a spreadsheet has cut off the hours
        seconds[known] += 3600 * np.cumsum(steps < -3000)
        return Clock(
            column, "elapsed", seconds, f"'{column.heading}' starts anew every hour, and is counted on."
        )
    is_elapsed = (seconds[known].max() > DAY_S or seconds[0] == 0) and steps.min() > -DAY_S / 2
    return Clock(column, "elapsed" if is_elapsed else "time of day", seconds, note)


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
        fewest_failed = min(failed, key=lambda first: failed[first].sum())
        first = options.dates.removesuffix("-first") if options.dates else fewest_failed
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
        note = f"Dates have the {first} first, or the log would jump by months (see --dates)."
        return readings[first], note, ""
    raise InputError(doubt)
