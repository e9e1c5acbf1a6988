"""`TableOptions`: the user's options for reading a table, such as --time and --decimal."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class TableOptions:
    time: str | None = None
    """The time column, by name or number."""
    time_unit: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    """Units by column name or number. They replace what the heading says."""
    saturation: str | None = None
    """The DO at 100 % air saturation, such as "8.4 mg/L"."""
