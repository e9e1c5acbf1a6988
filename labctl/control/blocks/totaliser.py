"""The `totaliser` block: sums a flow into a volume."""

from dataclasses import dataclass
from typing import Annotated

from labctl.control.block import Block
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import gives, measures

ML_MIN_S_PER_L = 60_000


@dataclass
class TotaliserState:
    total_l: float = 0.0


class Totaliser(Block[TotaliserState]):
    State = TotaliserState

    flow: Annotated[str, measures("mL/min")]
    when: When | None = None
    total: str = gives("total", "Volume pumped so far", "L", 2, held=True)

    def step(self, state: TotaliserState, io: Io) -> None:
        if (flow := io.values[self.flow]) and (self.when is None or self.when.holds(io.values)):
            state.total_l += flow * io.dt / ML_MIN_S_PER_L
        io.put(self.total, state.total_l)
