"""The `cycle` block: timed phases that repeat, such as the aerobic and anoxic phases of a tank."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from labctl.control.block import Block
from labctl.control.io import Io
from labctl.control.scope import checked_name, gives, reads

STOPPED = "stopped"


@dataclass
class CycleState:
    phase: str = STOPPED
    spent_s: float = 0.0

    def enter(self, phase: str, carried_s: float = 0.0) -> None:
        self.phase, self.spent_s = phase, carried_s

    def advance(self, durations_s: Mapping[str, float], dt: float) -> None:
        """Add `dt` to the phase, and move to the next when it is over. Phases of 0 s are skipped."""
        names = list(durations_s)
        if self.phase not in durations_s:
            self.enter(names[0])
        else:
            self.spent_s = round(self.spent_s + dt, 3)
        for _ in names:
            if (over_s := self.spent_s - durations_s[self.phase]) < 0:
                return
            # A phase that was shortened while it ran must not eat into the next one.
            self.enter(names[(names.index(self.phase) + 1) % len(names)], over_s if over_s < dt else 0.0)


def show_phase(io: Io, signal: str, phase: str, *, quiet: bool = False) -> None:
    if io.values[signal] != phase:
        io.put(signal, phase)
        if not quiet:
            io.event(signal, "phase", f"{signal} is {phase}", signal=signal, phase=phase)


class Cycle(Block[CycleState]):
    State = CycleState
    controls = True
    event_kinds = ("phase",)

    phases: dict[Annotated[str, AfterValidator(checked_name)], Annotated[str, reads("s")]] = Field(
        min_length=2
    )
    phase: str = gives(
        "phase",
        "The phase of the cycle",
        type="state",
        held=True,
        choices=lambda _, fields: tuple(dict.fromkeys([*fields["phases"], STOPPED])),
    )
    quiet: bool = False
    """Keep the changes of phase out of the events."""

    def step(self, state: CycleState, io: Io) -> None:
        values = io.values
        state.advance({name: values[key] or 0.0 for name, key in self.phases.items()}, io.dt)
        show_phase(io, self.phase, state.phase, quiet=self.quiet)

    def rest(self, state: CycleState, io: Io) -> None:
        state.enter(STOPPED)
        show_phase(io, self.phase, STOPPED, quiet=self.quiet)

    def status(self, state: CycleState, io: Io) -> Mapping[str, Any]:
        if self.quiet or state.phase not in self.phases:
            return {}
        return {"phase": state.phase, "left_s": (io.values[self.phases[state.phase]] or 0) - state.spent_s}
