"""`Io`: the values, output demands and events that blocks read and write during one scan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from labctl.base.frames import Frame
from labctl.base.signals import Event, Quality, Reading, Signal, Value
from labctl.control.holds import Driver, Holds

LARGEST_NUMBER = 1e9
"""With up to six decimals, anything smaller is stored exactly."""


Outcome = Literal["given", "cut", "stretched", "not sent", "unknown"]


@dataclass
class Override:
    value: bool | float
    unit: str
    by: Driver
    for_s: float
    until_s: float | None = None
    """Set by the first scan that writes it, so that it lasts the time that was asked."""

    def left_s(self, now_s: float) -> float:
        return self.for_s if self.until_s is None else self.until_s - now_s


@dataclass
class Dose:
    volume_ml: float
    by: Driver = "block"
    contents: dict[str, Any] = field(default_factory=dict)
    """For a recipe's dose: the data of its `dose` event, and the `wording` of its amount."""
    number: int = 0
    asked_s: float = 0.0
    seconds: float = 0.0
    ends_s: float = 0.0
    """When it ended or, while it is under way, when its outcome is given up."""
    is_cut: bool = False
    outcome: Outcome | None = None
    """None while it is under way."""
    given_ml: float | None = None
    why: str = ""


class Setter(Protocol):
    def __call__(
        self, name: str, value: object, for_s: float | None = None, contents: Mapping[str, Any] | None = None
    ) -> None: ...


class Io:
    def __init__(
        self, signals: Mapping[str, Signal], constants: Mapping[str, Value], holds: Holds, set_: Setter
    ) -> None:
        self.now = 0.0
        """Seconds since the recording began, stops of the daemon included."""
        self.dt = 0.0
        """Seconds of running since the last scan."""
        self.values: dict[str, Any] = dict.fromkeys(signals) | dict(constants)
        """The latest value of each signal, or None if it is not good. An output has what was last written."""
        self.flaws: dict[str, Quality] = {}
        """Why a value is None, once that is known."""
        self.frame = Frame()
        """This scan's record. `frame.samples` tells a new reading from one that was only carried over."""
        self.safe: Mapping[str, Value] = {}
        """The safe value of each steady output."""
        self.demands: dict[str, Value] = {}
        """What blocks ask of steady outputs. Each scan starts from the safe values."""
        self.doses_ml: dict[str, float] = {}
        """What blocks ask of pulse outputs."""
        self.doses: dict[str, Dose] = {}
        """The latest dose of each pulse output."""
        self.overrides: dict[str, Override] = {}
        self.holds, self.held = holds, holds.on_output
        self.blind: set[str] = set()
        """The outputs that are not decided in this scan, as for lack of a reading. Blocks add theirs."""
        self.unjudged: set[str] = set()
        """The same, of the values that the outputs have. No delay starts afresh because of these."""
        self.set = set_
        """For a recipe: set a setpoint, override or dose. May raise `InputError` or `RefusedError`."""
        self._storage = {
            name: (10**s.decimals if s.type == "number" else 0, s.held) for name, s in signals.items()
        }

    def put(self, name: str, value: Value | None, dated_s: float | None = None) -> None:
        """Give a signal a value. None, or a number that cannot be stored, marks it bad."""
        scale, held = self._storage[name]
        if scale and value is not None:
            number: float = value  # type: ignore[assignment]
            value = round(number * scale) / scale if -LARGEST_NUMBER < number < LARGEST_NUMBER else None
        before = self.values[name]
        if value is None:
            self.withdraw(name, Quality.BAD)
        elif not held or value != before:
            if before is None:
                self.flaws.pop(name, None)
            self.values[name] = self.frame.samples[name] = value
            if dated_s is not None:
                self.frame.dated_ms[name] = round(dated_s * 1000)

    def withdraw(self, name: str, quality: Quality = Quality.STALE) -> None:
        """Mark a signal as having no value at present. Only the change is recorded."""
        if self.flaws.get(name) is not quality:
            self.values[name] = None
            self.flaws[name] = self.frame.samples[name] = quality
            self.frame.dated_ms.pop(name, None)

    def take(self, samples: Mapping[str, Reading]) -> None:
        """Take in the new readings of the inputs, which come rounded."""
        values, flaws = self.values, self.flaws
        self.frame.samples.update(samples)
        for name, reading in samples.items():
            if type(reading) is Quality:
                values[name], flaws[name] = None, reading
            else:
                values[name] = reading
                if name in flaws:
                    del flaws[name]

    def reading(self, name: str) -> Reading:
        value: Value | None = self.values[name]
        return self.flaws.get(name, Quality.STALE) if value is None else value

    def event(self, about: str, kind: str, message: str, /, **data: Any) -> None:
        """Record and publish an event. `about` is the apparatus, or any full name within it."""
        self.frame.events.append(Event(self.now, about.partition(".")[0], kind, message, data))
