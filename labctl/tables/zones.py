"""Time zones: converting a logger's local time to UTC."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd

from labctl.base.errors import InputError, suggest
from labctl.tables.dates import Floats


def find_zone(name: str) -> dt.tzinfo:
    offset = re.fullmatch(r"(?:utc|gmt)? ?([-+])([01]?\d)(?::?([0-5]\d))?", name.strip(), re.IGNORECASE)
    if offset:
        minutes = int(offset[2]) * 60 + int(offset[3] or 0)
        return dt.timezone(dt.timedelta(minutes=minutes if offset[1] == "+" else -minutes))
    zones = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
    if name.strip().lower() not in zones:
        raise InputError(f"--timezone '{name}' is not a time zone. {suggest(name, zones.values())}")
    return zoneinfo.ZoneInfo(zones[name.strip().lower()])


def to_utc(local_s: Floats, zone: dt.tzinfo) -> Floats:
    """Seconds since 1970 in UTC, or NaN for a time that the zone skips. The rows are in order of time."""
    whole_s = np.floor(local_s)
    clock = pd.DatetimeIndex(whole_s.astype(np.int64).astype("datetime64[s]"))

    def reading(summer: bool) -> Floats:
        moments = clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        return np.where(moments.isna(), np.nan, moments.tz_convert(None).to_numpy().astype(np.int64))

    readings = reading(True), reading(False)
    utc_s, later_s = np.minimum(*readings), np.maximum(*readings)
    # An hour that comes twice is on its second round from where the clock steps back.
    repeated = np.flatnonzero(later_s > utc_s)
    for rows in np.split(repeated, np.flatnonzero(np.diff(whole_s[repeated]) > 7200) + 1):
        if len(steps := np.diff(local_s[rows])) and steps.min() <= 0:
            second = rows[steps.argmin() + 1 :]
            utc_s[second] = later_s[second]
    return utc_s + (local_s - whole_s)
