"""The `change` block: a reading's recent change, for alarms on a loss of volume or on air with no effect."""

from dataclasses import dataclass, field
from typing import Annotated

from labctl.base.settings import PositiveSeconds
from labctl.control.block import Block
from labctl.control.io import Io
from labctl.control.scope import gives, measures

_STEPS = 12


@dataclass
class ChangeState:
    marks: list[float] = field(default_factory=list)
    next_s: float = 0.0


class Change(Block[ChangeState]):
    State = ChangeState
    method_version = 2

    input: Annotated[str, measures()]
    over: PositiveSeconds
    change: str = gives("change", "Recent change", lambda scope, fields: scope.signals[fields["input"]].unit)

    def interrupted(self, state: ChangeState) -> None:
        state.marks, state.next_s = [], 0.0

    def step(self, state: ChangeState, io: Io) -> None:
        if io.now < state.next_s:
            return
        state.next_s = io.now + self.over / _STEPS
        if (reading := io.values[self.input]) is None:
            self.interrupted(state)
            io.withdraw(self.change)
        else:
            state.marks = [*state.marks[-_STEPS:], reading]
            io.put(self.change, reading - state.marks[0])
