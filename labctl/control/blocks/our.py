"""The `our` block: the oxygen uptake rate of each fall of DO with the air off."""

import dataclasses
from dataclasses import dataclass, field
from typing import Annotated

from labctl.analysis.our.one_fall import Method, early_point, fit_fall
from labctl.analysis.our.point import OurPoint, Rejection
from labctl.base.settings import Seconds
from labctl.base.signals import Quality
from labctl.control.block import Block
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import gives, measures

_LOOK_EVERY_S = {"auto": 20.0, "martina": 7.0, "bioresp": float("inf")}
_MOST_READINGS = 7200  # a fall that lasts longer is fitted in pieces


@dataclass
class OurState:
    time_s: list[float] = field(default_factory=list)
    do_mg_l: list[float] = field(default_factory=list)
    looked_s: float = 0.0
    done: bool = False


class Our(Block[OurState]):
    State = OurState
    event_kinds = ("our", "our_rejected")

    do: Annotated[str, measures("mg/L")]
    falling: When
    """Holds while DO is left to fall: the air is off and the vessel is stirred."""
    method: Method = "auto"
    probe_lag: Seconds = 0.0
    early: bool = True
    """Give the OUR as soon as the method is sure of it, and not only at the end of the fall."""
    our: str = gives("our", "Oxygen uptake rate", "mg/L/h")
    stderr: str = gives("our_stderr", "Standard error of the OUR", "mg/L/h")
    ready: str = gives("our_ready", "This fall has given its OUR", type="switch", held=True)

    def interrupted(self, state: OurState) -> None:
        state.time_s, state.do_mg_l, state.done = [], [], False

    def step(self, state: OurState, io: Io) -> None:
        do = io.values[self.do]
        if not self.falling.holds(io.values) or len(state.time_s) >= _MOST_READINGS:
            if state.time_s and not state.done:
                self._report(io, fit_fall(state.time_s, state.do_mg_l, self.method, self.probe_lag))
            if state.time_s:
                self.interrupted(state)
        elif do is None:
            # A probe that turns out frozen or implausible may have been wrong before that was noticed.
            if state.time_s and not state.done and io.flaws.get(self.do) is Quality.BAD:
                self._report(io, Rejection(state.time_s[0], io.now, "The DO reading turned bad."))
                self.interrupted(state)
        elif self.do in io.frame.samples and not state.done:
            self._collect(state, io, do)
        if io.values[self.ready] is not state.done:
            io.put(self.ready, state.done)

    def _collect(self, state: OurState, io: Io, do: float) -> None:
        state.time_s.append(io.now)
        state.do_mg_l.append(do)
        if self.early and io.now - state.looked_s >= _LOOK_EVERY_S[self.method]:
            state.looked_s = io.now
            if point := early_point(state.time_s, state.do_mg_l, self.method, self.probe_lag):
                self._report(io, point)
                state.done = True

    def _report(self, io: Io, outcome: OurPoint | Rejection) -> None:
        figures = {
            key: round(x, 4) if isinstance(x, float) else x for key, x in dataclasses.asdict(outcome).items()
        }
        figures |= {"signal": self.our, "method": self.method, "probe_lag_s": self.probe_lag}
        if isinstance(outcome, Rejection):
            io.event(self.our, "our_rejected", f"no {self.our}: {outcome.reason}", **figures)
            return
        io.put(self.our, outcome.our, outcome.time_s)
        io.put(self.stderr, outcome.stderr, outcome.time_s)
        io.event(self.our, "our", f"{self.our} is {outcome.our:.2f} ± {outcome.stderr:.2f} mg/L/h", **figures)
