"""Interlocks (limit, exclusive and cap), which overrule blocks, recipes and manual overrides."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from labctl.base.settings import PositiveSeconds, Seconds, Settings, in_unit
from labctl.control.conditions import Condition, Values, When, parse_condition
from labctl.control.holds import Hold
from labctl.control.io import Io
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

    def hold_reason(self, state: InterlockState, io: Io) -> str | None:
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

    def hold_reason(self, state: InterlockState, io: Io) -> str | None:
        values, when = io.values, self.when
        if state.tripped and not self.latch and self.is_over(values) and self.is_over(self._unheld(io)):
            state.tripped = False
        if not state.tripped:
            if not (holds := when.holds(values)):
                # A delay whose condition cannot be judged stands still.
                unheld = self._unheld(io)
                is_blind = holds is None or (unheld is not values and when.holds(unheld) is None)
                if state.pending_s and not is_blind and when.is_ruled_out(values, io.unjudged):
                    state.pending_s = 0.0
                # Not a trip: every start begins without readings, and must not latch.
                return f"no good reading for '{when.text}'" if is_blind else None
            state.tripped = state.pending_s >= self.delay
            state.pending_s += io.dt
        return self.message or when.text if state.tripped else None

    def _unheld(self, io: Io) -> Values:
        """The values as they would be without this hold, which must not end just because it has acted."""
        if self.when.reads.isdisjoint(self.holds):
            return io.values
        own = (name for name in self.holds if name in io.demands and io.values[name] is not None)
        asked = {name: io.demands[name] for name in own if io.demands[name] != io.values[name]}
        return ChainMap(asked, io.values) if asked else io.values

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

    def hold_reason(self, state: InterlockState, io: Io) -> str | None:
        while state.doses and state.doses[0][0] + self.per <= io.now:
            del state.doses[0]
            # The margin keeps a steady demand from raising the alarm afresh with every pulse.
            if state.tripped and not self.latch and _total_ml(state) <= 0.8 * self.most:
                state.tripped = False
        if not (state.doses or self.latch):  # as when an edit has made a cap of another interlock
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


class Interlocks:
    """The interlocks of a rig, each of which places and releases its own hold."""

    def __init__(self, interlocks: Mapping[str, Interlock], io: Io) -> None:
        self._interlocks, self._io = interlocks, io
        self.load({})

    def load(self, states: Mapping[str, InterlockState]) -> None:
        self.states = {name: states.get(name, InterlockState()) for name in self._interlocks}
        self._each = [(name, each, self.states[name]) for name, each in self._interlocks.items()]
        self._holding = {hold.subject for hold in self._io.holds.all("interlock")}

    def step(self) -> None:
        io = self._io
        for name, interlock, state in self._each:
            if reason := interlock.hold_reason(state, io):
                self._hold(name, reason)
            elif name in self._holding:
                self._holding.remove(name)
                io.holds.release("interlock", name)
            if io.values[name] is not state.tripped:
                io.put(name, state.tripped)

    def reset(self, name: str) -> None:
        self.states[name].tripped, self.states[name].pending_s = False, 0.0

    def sharing(self, output: str) -> set[str]:
        """`output`, and those that share an interlock with it."""
        return {output, *(other for interlock, _ in self._on(output) for other in interlock.holds)}

    def forbid(self, output: str, volume_ml: float) -> str | None:
        reasons = (each.forbids(state, output, volume_ml, self._io.now) for each, state in self._on(output))
        return next(filter(None, reasons), None)

    def note(self, output: str, volume_ml: float, end_s: float) -> None:
        for interlock, state in self._on(output):
            interlock.note(state, output, volume_ml, end_s)

    def note_refusal(self, output: str, volume_ml: float) -> None:
        for interlock, state in self._on(output):
            if interlock.forbids(state, output, volume_ml, self._io.now):
                interlock.note_refusal(state, output, self._io.now)

    def amend(self, output: str, noted_end_s: float, volume_ml: float, end_s: float) -> None:
        """Put what a dose gave in place of what was asked."""
        for _, state in self._on(output):
            noted = (noted_end_s, output)
            state.doses = [(end_s, output, volume_ml) if each[:2] == noted else each for each in state.doses]

    def _on(self, output: str) -> list[tuple[Interlock, InterlockState]]:
        return [(interlock, state) for _, interlock, state in self._each if output in interlock.holds]

    def _hold(self, name: str, reason: str) -> None:
        interlock, is_tripped = self._interlocks[name], self.states[name].tripped
        if not is_tripped:
            self._io.blind.update(interlock.holds)
        self._holding.add(name)
        self._io.holds.place(hold_of(name, interlock, reason, is_tripped=is_tripped))


def hold_of(name: str, interlock: Interlock, reason: str, *, is_tripped: bool) -> Hold:
    if not is_tripped:
        return Hold("interlock", name, reason, "by a good reading", interlock.holds)
    if interlock.latch:
        release = "by `reset`, once its cause has gone"
        return Hold("interlock", name, reason, release, interlock.holds, actions=("reset",))
    return Hold("interlock", name, reason, "once its cause has gone", interlock.holds)
