"""The `our-test` block, for a tank whose usual DO is too low to give a fall: raise DO, then let it fall."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from labctl.base.frames import Command
from labctl.base.settings import PositiveSeconds
from labctl.control.block import Block, Effect
from labctl.control.blocks.cycle import CycleState, show_phase
from labctl.control.commands import nothing_more
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import gives, measures, reads

_LEAST_FALL_MG_L = 0.5


@dataclass
class OurTestState(CycleState):
    phase: str = "idle"
    due_s: float = 0.0


class OurTest(Block[OurTestState]):
    """Gives only its phase. The aeration loop follows it through `on_when` and `off_when`."""

    State = OurTestState
    controls = True
    event_kinds = ("phase",)

    do: Annotated[str, measures("mg/L")]
    every: Annotated[str, reads("s", positive=True)]
    raise_to: Annotated[str, reads("mg/L")]
    fall_to: Annotated[str, reads("mg/L")]
    longest_raise: PositiveSeconds = 300.0
    longest_fall: PositiveSeconds = 600.0
    when: When | None = None
    phase: str = gives("our_test", "The OUR test", type="state", held=True, choices=("idle", "raise", "fall"))

    def ordered(self) -> tuple[tuple[str, str], ...]:
        return ((self.fall_to, self.raise_to),)

    def interrupted(self, state: OurTestState) -> None:
        state.enter("idle")

    def rest(self, state: OurTestState, io: Io) -> None:
        self.interrupted(state)
        show_phase(io, self.phase, state.phase)

    def step(self, state: OurTestState, io: Io) -> None:
        values = io.values
        do = values[self.do]
        state.spent_s += io.dt
        if do is None or (self.when is not None and not self.when.holds(values)):
            state.enter("idle")
        elif state.phase == "idle":
            if io.now >= state.due_s:
                state.enter("raise")
                state.due_s = io.now + values[self.every]
        elif state.phase == "raise":
            if do >= values[self.raise_to] or state.spent_s >= self.longest_raise:
                # If DO would not rise, the tank needs its air more than we need an OUR.
                state.enter("fall" if do >= values[self.fall_to] + _LEAST_FALL_MG_L else "idle")
        elif do <= values[self.fall_to] or state.spent_s >= self.longest_fall:
            state.enter("idle")
        show_phase(io, self.phase, state.phase)

    def actions(self) -> Mapping[str, str]:
        return {"test_our": "Run the OUR test at the next chance."}

    def prepare(self, action: str, command: Command, state: OurTestState, io: Io) -> Effect:
        nothing_more(command)
        return lambda: setattr(state, "due_s", io.now)
