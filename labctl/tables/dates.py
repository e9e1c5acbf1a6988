"""Parsing dates and times of day from text, a whole column at a time.

A million cells have only a few shapes, such as "00/00/0000 0:00 PM". Each shape is parsed once, and numpy
then takes the digits of all its cells from the same places.
"""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from labctl.tables.text import plain

Floats = NDArray[np.float64]

DAY_S = 86400
_WIDTH = 48
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|mrt|mr", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu", "jul|juil|lug"),
    *("aug|ago|ao", "se[pt]", "o[ckut]t", "nov", "d[ei][cz]"),
)
_DATE = (
    r"(?:[a-z]{2,9}\.?,? )??"  # a day of the week
    r"(?:(?P<a>0{1,4})(?P<mark>[-/.]) ?(?P<b>00?)(?P=mark) ?(?P<c>0{1,4})\.?"
    r"|(?P<day>00?)\.?[-/ ]?(?P<month>[a-z]{2,9})\.?,?[-/ ]?(?P<year>0000|00)"
    r"|(?P<month2>[a-z]{3,9})\.?[-/ ](?P<day2>00?)(?:st|nd|rd|th)?,?[-/ ](?P<year2>0000|00)"
    r"|(?P<year3>0000)[-/ ](?P<month3>[a-z]{3,9})[-/ ](?P<day3>00?)"
    r"|(?P<month4>[a-z]{3}) +(?P<day4>00?)(?= 0.* (?P<year4>0000)$)"  # Mar 15 23:59:30 2024
    r"|(?P<packed>0{8})(?=[ t_]0))"
)
_CLOCK = (
    r"(?:(?P<days>0{1,4}) ?d(?:ays?)?,? )?"
    r"(?P<hour>0{1,5})[:h](?P<minute>00?)(?:[:m](?P<second>00?))?(?:[.,:](?P<fraction>0+))?s?"
    r"|(?<=0[ t_])(?P<hour2>00)[-.]?(?P<minute2>00)(?:[-.]?(?P<second2>00)(?:[.,](?P<fraction2>0+))?)?"
)
_ZONE = r"(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
_NAMED_ZONES_H = {
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "edt": -4,
    "pst": -8,
    "pdt": -7,
}
_SHAPE = re.compile(
    rf"(?:{_DATE}(?:$|(?:,? +|[t_/,-]| - | at )(?=0)))?"
    rf"(?:(?:{_CLOCK}) ?(?:(?P<half>[ap])\.? ?m\.?)? ?{_ZONE}(?P<zone>[a-z]{{1,3}}t|mes?z)?)?(?(year4) ?0000)"
)
_FIRSTS_OF_MONTHS = (
    np.arange("1899-01", "2201-01", dtype="datetime64[M]").astype("datetime64[D]").astype(float)
)
_ZEROED = str.maketrans("123456789", "0" * 9)


@dataclass(frozen=True)
class Stamps:
    """The date, time of day and UTC offset of each cell, NaN where it has no such part."""

    day_first: Floats
    """Days since 1970, reading 01/02 as 1 February."""
    month_first: Floats
    clock_s: Floats
    offset_s: Floats


def is_stamp(cell: str) -> bool:
    return len(cell) <= _WIDTH and _parse_shape(cell.translate(_ZEROED)) is not None


def read_stamps(cells: NDArray[Any]) -> Stamps:
    try:
        raw = cells.astype(f"S{_WIDTH}")
    except UnicodeEncodeError:
        raw = np.array([plain(str(cell)).encode("ascii", "ignore") for cell in cells], f"S{_WIDTH}")
    codes = raw.view(np.uint8).reshape(len(raw), _WIDTH)
    codes = np.ascontiguousarray(codes[:, : max(1, int(np.char.str_len(raw).max()))])
    digits = codes - np.uint8(ord("0"))
    shapes = np.where(digits < 10, np.uint8(ord("0")), codes).view(f"S{codes.shape[1]}").ravel()
    starts = np.flatnonzero(np.append(True, shapes[1:] != shapes[:-1]))
    kinds, distinct = pd.factorize(shapes[starts].astype(object))
    kind_of_row = np.repeat(kinds, np.diff(starts, append=len(shapes)))
    by_kind = np.split(np.argsort(kind_of_row, kind="stable"), np.cumsum(np.bincount(kind_of_row)))
    parts = np.full((4, len(cells)), np.nan)
    for shape, rows in zip(distinct, by_kind, strict=False):
        if match := _parse_shape(shape.decode()):
            fields = _Fields(match, digits[rows])
            found = (*fields.days(), fields.clock_s(), fields.offset_s())
            for part, values in zip(parts, found, strict=True):
                part[rows] = values
    return Stamps(*parts)


@functools.lru_cache(maxsize=4096)
def _parse_shape(shape: str) -> re.Match[str] | None:
    match = _SHAPE.fullmatch(shape.lower(), len(shape) - len(shape.lstrip()), len(shape.rstrip()))
    if not match or not match[0]:
        return None
    month = _month_name(match)
    return None if month and not _month_number(month) else match


def _month_name(match: re.Match[str]) -> str:
    return match["month"] or match["month2"] or match["month3"] or match["month4"]


def _month_number(name: str) -> int:
    return next((n for n, pattern in enumerate(_MONTHS, 1) if re.match(pattern, name)), 0)


@dataclass(frozen=True)
class _Fields:
    """Reads the date and time fields from the digits of cells that share one shape."""

    match: re.Match[str]
    digits: NDArray[np.uint8]

    def between(self, start: int, end: int) -> Floats:
        total = np.zeros(len(self.digits))
        for place in range(start, end):
            total = total * 10 + self.digits[:, place]
        return total

    def number(self, *groups: str) -> Floats:
        return self.between(*max(self.match.span(group) for group in groups))

    def days(self) -> tuple[Floats | float, Floats | float]:
        match = self.match
        if name := _month_name(match):
            year = self.number("year", "year2", "year3", "year4")
            day = self.number("day", "day2", "day3", "day4")
            days = days_since_1970(year, np.full(len(day), float(_month_number(name))), day)
        elif match["packed"]:
            at = match.start("packed")
            days = days_since_1970(
                self.between(at, at + 4), self.between(at + 4, at + 6), self.between(at + 6, at + 8)
            )
        elif not match["a"]:
            return np.nan, np.nan
        elif len(match["a"]) == 4:
            days = days_since_1970(self.number("a"), self.number("b"), self.number("c"))
        else:
            a, b, year = map(self.number, "abc")
            days = days_since_1970(year, b, a)
            # Nobody writes the month first with dots.
            return days, (days if match["mark"] == "." else days_since_1970(year, a, b))
        return days, days

    def clock_s(self) -> Floats | float:
        match = self.match
        if not (match["hour"] or match["hour2"]):
            return np.nan
        hour, minute, second, fraction = (
            self.number(part, f"{part}2") for part in ("hour", "minute", "second", "fraction")
        )
        fraction /= 10.0 ** len(match["fraction"] or match["fraction2"] or "")
        if match["fraction"] and not match["second"]:  # 12:34.5 is minutes and seconds
            return hour * 60 + minute + fraction
        hour += 24 * self.number("days")
        if match["half"]:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        return np.where((minute < 60) & (second <= 60), hour * 3600 + minute * 60 + second + fraction, np.inf)

    def offset_s(self) -> Floats | float:
        if sign := self.match["sign"]:
            return (self.number("zone_hour") * 60 + self.number("zone_minute")) * (60 if sign == "+" else -60)
        return 0.0 if self.match["utc"] else _NAMED_ZONES_H.get(self.match["zone"], np.nan) * 3600


def days_since_1970(year: Floats, month: Floats, day: Floats) -> Floats:
    """Day numbers of these dates, NaN where there is no such date."""
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    real = (year >= 1899) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(real, (year - 1899) * 12 + month - 1, 0).astype(np.int64)
    first, following = _FIRSTS_OF_MONTHS[months], _FIRSTS_OF_MONTHS[months + 1]
    return np.where(real & (day <= following - first), first + day - 1, np.nan)
