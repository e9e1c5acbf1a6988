"""Recognising time columns, and reading numeric ones: elapsed, Unix, LabVIEW or Excel time."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labctl.base.errors import InputError
from labctl.base.units import conversion
from labctl.tables.column import Column
from labctl.tables.dates import DAY_S, Floats
from labctl.tables.headings import TIME_UNITS_S, known_unit, words

EXCEL_1970 = 25569.0
_TIME_WORD = re.compile(
    r"t|x|time\w*|\w+time|date\w*|elapsed|zeit\w*|\w+zeit|datum|temps|tempo|tiempo|tijd|tid|czas|fecha|"
    r"duration|epoch|unix|posix|utc|ts|stamp"
)
_FILLER = re.compile(
    r"value|log|run|rel|relative|delta|since|from|start|of|on|in|the|midnight|fraction|total|test|exp\w*|"
    r"process|batch|local|code|hhmmss|sample|abs\w*|\d+"
)
# Each count of time since an epoch: its zero in Unix time, its unit, and its range from about 1990 to 2050.
_EPOCHS = {
    "unix": (0.0, 1.0, 6e8, 2.6e9),
    "labview": (-2_082_844_800.0, 1.0, 2.7e9, 4.7e9),
    "excel": (-EXCEL_1970 * DAY_S, float(DAY_S), 32000.0, 55000.0),
    "unix-ms": (0.0, 1e-3, 6e11, 2.6e12),
    "unix-us": (0.0, 1e-6, 6e14, 2.6e15),
    "unix-ns": (0.0, 1e-9, 6e17, 2.6e18),
}
_EPOCH_NAMES = {"labview": "seconds since 1904, as LabVIEW counts", "excel": "Excel's day numbers"}


@dataclass(frozen=True)
class Clock:
    """The time of each row, according to one time column."""

    column: Column
    kind: Literal["utc", "local", "time of day", "elapsed"]
    seconds: Floats
    """NaN for a row without a time. For utc and local they count from 1970."""
    note: str = ""
    doubt: str = ""
    """Why the dates are ambiguous, although the time between the rows is not."""


def is_time_name(column: Column, *, only: bool = False) -> bool:
    """Whether a column is named like a time; with `only`, like nothing else, unlike "Fill time"."""
    parts = words(column.name)
    timely = [bool(_TIME_WORD.fullmatch(w)) or known_unit(w) in TIME_UNITS_S for w in parts]
    if column.unit not in (*TIME_UNITS_S, "") and known_unit(column.unit):
        return False
    rest = (is_time or _FILLER.fullmatch(word) for word, is_time in zip(parts, timely, strict=True))
    return any(timely) and (not only or all(rest))


def numeric_clock(column: Column, given_unit: str | None) -> Clock:
    """The time in a column of numbers."""
    values = column.values
    in_name = (unit for word in words(column.name) if len(word) > 2 and (unit := known_unit(word)))
    unit = next((u for u in (column.unit, *in_name) if u in TIME_UNITS_S), "")
    epoch = epoch_of(column, unit)
    if given_unit:
        unit = known_unit(given_unit) or given_unit.lower()
        epoch = unit if unit in _EPOCHS else epoch if epoch == "unix-ms" and unit == "ms" else None
    if epoch:
        zero_s, unit_s, *_ = _EPOCHS[epoch]
        seconds = np.round(values * unit_s + zero_s, 3)
        if epoch == "excel":  # eight decimals of a day, or fewer, do not give back whole seconds
            seconds = snap_to_seconds(seconds)
        note = f"'{column.heading}' is read as {_EPOCH_NAMES.get(epoch, 'Unix time')} (see --time-unit)."
        seconds[(seconds < -2.3e9) | (seconds > 7e9)] = np.nan
        return Clock(column, "local" if epoch == "excel" else "utc", seconds, "" if given_unit else note)
    try:
        seconds = np.round(values * conversion(unit, "s")[0], 6) if unit else values
    except InputError:
        raise InputError(
            f"--time-unit '{given_unit}' is none of ms, s, min, h, d, unix, labview, excel"
        ) from None
    if unit == "d" and {"fraction", "midnight"} & set(words(column.name)):
        return Clock(column, "time of day", seconds)
    note = f"'{column.heading}' has no unit, and is taken to be in seconds (--time-unit changes that)."
    return Clock(column, "elapsed", seconds, "" if unit else note)


def snap_to_seconds(seconds: Floats) -> Floats:
    whole = np.round(seconds)
    return whole if np.nanmax(np.abs(seconds - whole), initial=0) < 0.05 else seconds


def epoch_of(column: Column, unit: str) -> str | None:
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
