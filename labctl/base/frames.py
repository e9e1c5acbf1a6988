"""`Command`, which goes into a scan, and `Frame`, which comes out of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from labctl.base.signals import Event, Reading, Value

Verb = Literal["set", "do"]


@dataclass(frozen=True)
class Command:
    """Set a signal, or do an action. `value` and `options` are plain JSON values, as they were sent."""

    verb: Verb
    target: str
    value: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    by: str = ""


@dataclass(slots=True)
class Frame:
    """Everything that one scan saw and decided."""

    time_ms: int = 0
    samples: dict[str, Reading] = field(default_factory=dict)
    """New readings and derived samples, and the held values that changed."""
    dated_ms: dict[str, int] = field(default_factory=dict)
    """Samples that belong to an earlier moment: an OUR is dated at the middle of its fit."""
    events: list[Event] = field(default_factory=list)
    outputs: dict[str, Value] = field(default_factory=dict)
    """The outputs to be written, because they changed."""
    pulses_s: dict[str, float] = field(default_factory=dict)
    must_keep: bool = False
    """A hold or a dose has changed, so the state that a restart reads must be written with this frame."""
