"""Interlocks (limit, exclusive and cap), which overrule blocks, recipes and manual overrides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from labctl.base.settings import PositiveSeconds, Seconds, Settings, in_unit
from labctl.control.conditions import Condition, Values, When, parse_condition
from labctl.control.scope import resolved

_Output = Annotated[str, resolved(lambda scope, name, _: scope.output(name).name)]
_PulseOutput = Annotated[str, resolved(lambda scope, name, _: scope.output(name, "pulse").name)]


class Trigger(Settings):
    """When an interlock or an alarm begins and ends."""

    when: When
    delay: Seconds = 0.0
    deadband: (
        Annotated[
            Condition,
            resolved(lambda scope, given, fields: parse_condition(scope, fields["when"].text, given)),
        ]
        | None
    ) = None
    """The condition `when`, widened by the deadband."""
    until: When | None = None
    message: str = ""

    def is_over(self, values: Values) -> bool:
        if (self.deadband or self.when).holds(values) is not False:
            return False
        return self.until is None or self.until.holds(values) is True


@dataclass
class InterlockState:
    tripped: bool = False
    pending_s: float = 0.0
    doses: list[tuple[float, str, float]] = field(default_factory=list)
    """Recent pulses: when each ended, its output, and its volume in mL."""


class Interlock(Settings):
    holds: tuple[_Output, ...] = Field(min_length=1)
    latch: bool = False
    message: str = ""

    def hold_reason(self, state: InterlockState, values: Values, now: float, dt: float) -> str | None:
        """Bring `state` up to date, and say why all the outputs must be safe now, if they must."""
        return None

    def forbids(self, state: InterlockState, output: str, volume_ml: float, now: float) -> str | None:
        """Why this one pulse must not be given, if it must not."""
        return None

    def note(self, state: InterlockState, output: str, volume_ml: float, end_s: float) -> None:
        """Record a pulse that was given."""

    def note_refusal(self, state: InterlockState, output: str, now: float) -> None:
        """Record a pulse that this interlock forbade."""

    def can_reset(self, state: InterlockState, values: Values) -> bool:
        return True


class Limit(Trigger, Interlock):
    """Keeps outputs at their safe values while a condition holds, or lacks a good reading."""

    def hold_reason(self, state: InterlockState, values: Values, now: float, dt: float) -> str | None:
        if state.tripped and not self.latch and self.is_over(values):
            state.tripped = False
        if not state.tripped:
            holds = self.when.holds(values)
            if not holds:
                state.pending_s = 0.0
                # Not a trip: every start begins without readings, and must not latch.
                return None if holds is False else f"no good reading for '{self.when.text}'"
            state.tripped = state.pending_s >= self.delay
            state.pending_s += dt
        return self.message or self.when.text if state.tripped else None

    def can_reset(self, state: InterlockState, values: Values) -> bool:
        return self.is_over(values)


class Exclusive(Interlock):
    """Never two of these pulse outputs together, nor one within `gap` of another."""

    holds: tuple[_PulseOutput, ...] = Field(min_length=2)
    gap: Seconds = 5.0

    def forbids(self, state: InterlockState, output: str, volume_ml: float, now: float) -> str | None:
        for end_s, other, _ in state.doses:
            if other != output and now < end_s + self.gap:
                return self.message or f"{other} has only just been dosed"
        return None

    def note(self, state: InterlockState, output: str, volume_ml: float, end_s: float) -> None:
        state.doses = [(end_s, output, volume_ml)]


class Cap(Interlock):
    """No more than `most` from these pulse outputs together in any period of `per`."""

    holds: tuple[_PulseOutput, ...] = Field(min_length=1)
    most: Annotated[float, in_unit("mL"), Field(gt=0)]
    per: PositiveSeconds = 3600.0

    def hold_reason(self, state: InterlockState, values: Values, now: float, dt: float) -> str | None:
        while state.doses and state.doses[0][0] + self.per <= now:
            del state.doses[0]
            # The margin keeps a steady demand from raising the alarm afresh with every pulse.
            if state.tripped and not self.latch and _total_ml(state) <= 0.8 * self.most:
                state.tripped = False
        return self._reason if state.tripped else None

    def forbids(self, state: InterlockState, output: str, volume_ml: float, now: float) -> str | None:
        return self._reason if _total_ml(state) + volume_ml > self.most + 1e-9 else None

    def note_refusal(self, state: InterlockState, output: str, now: float) -> None:
        state.tripped = True
        self.note(state, output, 0.0, now)  # so that something ages out of the period, and releases it

    def note(self, state: InterlockState, output: str, volume_ml: float, end_s: float) -> None:
        state.doses.append((end_s, output, volume_ml))

    @property
    def _reason(self) -> str:
        return self.message or f"the cap of {self.most:g} mL is reached"


def _total_ml(state: InterlockState) -> float:
    return sum(volume_ml for _, _, volume_ml in state.doses)


INTERLOCK_TYPES: Mapping[Any, type[Interlock]] = {"limit": Limit, "exclusive": Exclusive, "cap": Cap}
