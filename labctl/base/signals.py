"""Signals, their readings, and events."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum
from typing import Any, Literal


class Quality(Enum):
    GOOD = "good"
    STALE = "stale"  # nothing was heard in time
    BAD = "bad"  # something was heard, and it cannot be believed


Value = float | bool | str
"""A number in the signal's unit, a switch, or one of a state's choices."""

Reading = Value | Quality
"""A good value, or the reason why there is none. A missing reading can thus never pass for a zero."""


class Role(StrEnum):
    INPUT = "input"
    OUTPUT = "output"
    DERIVED = "derived"
    SETPOINT = "setpoint"


@dataclass(frozen=True)
class Signal:
    """A named value, `apparatus.name`. Validation, topics, storage and export all follow from this."""

    name: str
    role: Role
    type: Literal["number", "switch", "state"] = "number"
    unit: str = ""
    decimals: int = 3
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    held: bool = False
    """A held value stands until it changes, and only changes are recorded. Others are samples of a moment."""
    description: str = ""

    @property
    def apparatus(self) -> str:
        return self.name.partition(".")[0]

    @property
    def short_name(self) -> str:
        return self.name.partition(".")[2]

    def rounded(self, number: float) -> float:
        """`number` at this signal's resolution, which is exactly what a recording gives back."""
        scale: int = 10**self.decimals
        return round(number * scale) / scale

    def show(self, value: Value | None) -> str:
        """The value as a person reads it, with its unit."""
        if value is None:
            return "no value"
        if isinstance(value, bool):
            return "on" if value else "off"
        return value if isinstance(value, str) else f"{value:.10g} {self.unit}".rstrip()


@dataclass(frozen=True)
class Event:
    """Something that happened: an alarm, a change of phase, a dose, a prompt, a result."""

    time_s: float
    apparatus: str
    kind: str
    message: str
    data: Mapping[str, Any] = field(default_factory=dict)
    """Plain JSON values."""
