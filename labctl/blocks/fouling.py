"""A summary of each filtration run."""

from dataclasses import dataclass, field
from typing import Annotated

from labctl.analysis.fitting import fit_line
from labctl.base.settings import Seconds
from labctl.control.block import Block
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import gives, measures


@dataclass
class FoulingState:
    start_s: float | None = None
    time_s: list[float] = field(default_factory=list)
    tmp_kpa: list[float] = field(default_factory=list)


class Fouling(Block[FoulingState]):
    State = FoulingState

    tmp: Annotated[str, measures("kPa")]
    filtering: When
    settle: Seconds = 10.0
    tmp_start: str = gives("tmp_start", "TMP at the start of the last filtration run", "kPa")
    tmp_end: str = gives("tmp_end", "TMP at the end of the last filtration run", "kPa")
    tmp_slope: str = gives("tmp_slope", "Rise of TMP within the last filtration run", "kPa/min", 4)

    def interrupted(self, state: FoulingState) -> None:
        state.start_s, state.time_s, state.tmp_kpa = None, [], []

    def step(self, state: FoulingState, io: Io) -> None:
        if self.filtering.holds(io.values) and len(state.time_s) < 3600:
            if state.start_s is None:
                state.start_s = io.now
            tmp = io.values[self.tmp]
            if tmp is not None and self.tmp in io.frame.samples and io.now >= state.start_s + self.settle:
                state.time_s.append(io.now)
                state.tmp_kpa.append(tmp)
        elif state.start_s is not None:
            if len(state.time_s) >= 4:
                line = fit_line(state.time_s, state.tmp_kpa)
                io.put(self.tmp_start, line.intercept + line.slope * state.time_s[0])
                io.put(self.tmp_end, line.intercept + line.slope * state.time_s[-1])
                io.put(self.tmp_slope, line.slope * 60)
            self.interrupted(state)
