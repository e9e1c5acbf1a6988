"""The `our` block: the oxygen uptake rate of each fall of DO with the air off, and the lag of the probe."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from labctl.analysis.estimate import Estimate
from labctl.analysis.our.evidence import contradicts
from labctl.analysis.our.latest import Recent, setting_of
from labctl.analysis.our.one_fall import Method, early_point, fit_fall
from labctl.analysis.our.point import OurPoint, Rejection
from labctl.analysis.our.surface import USUAL_SATURATION_MG_L, Surface
from labctl.base.settings import Seconds, in_unit
from labctl.base.signals import Quality
from labctl.control.block import Block
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import Scope, gives, measures

_LOOK_EVERY_S = {"auto": 20.0, "martina": 7.0, "bioresp": float("inf")}
_MOST_READINGS = 7200  # a fall that lasts longer is fitted in pieces
_MOST_RISE_READINGS = 1800


@dataclass
class OurState:
    time_s: list[float] = field(default_factory=list)
    do_mg_l: list[float] = field(default_factory=list)
    looked_s: float = 0.0
    done: bool = False
    phase: str = "other"
    """What those readings are of: a `fall`, a `rise` with the air on, or `other`."""
    since_s: float = 0.0
    recent: Recent = field(default_factory=Recent)
    contradicted: bool = False


def _lag_name(_: Scope, fields: Mapping[str, Any]) -> str:
    return f"{str(fields.get('our', 'our')).rpartition('.')[2]}_probe_lag"


class Our(Block[OurState]):
    State = OurState
    method_version = 2
    event_kinds = ("our", "our_rejected", "probe_lag")

    do: Annotated[str, measures("mg/L")]
    falling: When
    """Holds while DO is left to fall: the air is off and the vessel is stirred."""
    method: Method = "auto"
    probe_lag: Seconds = 0.0
    """A first guess, which the teeth overrule. 0 if there is none."""
    surface_kla: Annotated[float, in_unit("1/h"), Field(ge=0, le=20)] | None = None
    """With the air off. None if it is not known, and 0 for a sealed vessel."""
    saturation: Annotated[float, in_unit("mg/L"), Field(ge=1, le=60)] = USUAL_SATURATION_MG_L
    early: bool = True
    """Give the OUR as soon as the method is sure of it, and not only at the end of the fall."""
    our: str = gives("our", "Oxygen uptake rate", "mg/L/h")
    stderr: str = gives("our_stderr", "Standard error of the OUR", "mg/L/h")
    ready: str = gives("our_ready", "This fall has given its OUR", type="switch", held=True)
    lag: str = gives(_lag_name, "Lag of the DO probe, as the teeth show it", "s", 1)

    def interrupted(self, state: OurState) -> None:
        state.time_s, state.do_mg_l, state.done, state.phase = [], [], False, "other"

    def step(self, state: OurState, io: Io) -> None:
        do = io.values[self.do]
        phase = "fall" if self.falling.holds(io.values) else "rise" if self._is_aerated(io) else "other"
        if phase != state.phase or len(state.time_s) >= _MOST_READINGS:
            self._end_phase(state, io)
            state.phase, state.since_s = phase, io.now
        if do is None:
            # A probe that turns out frozen or implausible may have been wrong before that was noticed.
            if state.time_s and io.flaws.get(self.do) is Quality.BAD:
                if phase == "fall" and not state.done:
                    self._report(io, Rejection(state.time_s[0], io.now, "The DO reading turned bad."))
                state.time_s, state.do_mg_l, state.since_s = [], [], io.now
        elif self.do in io.frame.samples and phase != "other":
            self._collect(state, io, do)
        if io.values[self.ready] is not state.done:
            io.put(self.ready, state.done)

    def _is_aerated(self, io: Io) -> bool:
        """Whether the air is on. It is the switch of `falling` that rules a fall out by being on."""
        if self.method != "auto":
            return False
        reads = self.falling.reads
        switches = [name for name in reads if isinstance(io.values[name], bool)]
        switches = [
            name for name in switches if self.falling.is_ruled_out({**io.values, name: True}, reads - {name})
        ]
        if len(switches) > 1:
            switches = [name for name in switches if re.search("air|aerat|blow", name.partition(".")[2])]
        return any(io.values[name] for name in switches)

    def _end_phase(self, state: OurState, io: Io) -> None:
        if state.time_s:
            if state.phase == "fall" and not state.done:
                self._fit(state, io)
            if self.method == "auto":
                state.recent.add(state.time_s, state.do_mg_l, (state.since_s, io.now), state.phase == "rise")
        self.interrupted(state)

    def _collect(self, state: OurState, io: Io, do: float) -> None:
        state.time_s.append(io.now)
        state.do_mg_l.append(do)
        if state.phase == "rise":
            if len(state.time_s) > _MOST_RISE_READINGS:  # of a long one, only the end is of use
                del state.time_s[: _MOST_RISE_READINGS // 2], state.do_mg_l[: _MOST_RISE_READINGS // 2]
                state.since_s = state.time_s[0]
        elif self.early and not state.done and io.now - state.looked_s >= _LOOK_EVERY_S[self.method]:
            state.looked_s = io.now
            if early_point(state.time_s, state.do_mg_l, self.method, state.recent.lag_s or self.probe_lag):
                self._fit(state, io)
                state.done = True

    def _fit(self, state: OurState, io: Io) -> None:
        if self.method != "auto":
            self._report(io, fit_fall(state.time_s, state.do_mg_l, self.method))
            return
        setting = setting_of(state.do_mg_l, self.probe_lag, io.dt)
        span_s = state.since_s, max(io.now, state.time_s[-1] + io.dt)
        outcome, lag = state.recent.fit(state.time_s, state.do_mg_l, span_s, setting)
        self._report(io, outcome)
        if lag:
            io.put(self.lag, lag.value)
            self._check_stated_lag(state, io, lag)

    def _check_stated_lag(self, state: OurState, io: Io, lag: Estimate) -> None:
        """Tell once that the interval rules it out, and not again until the value itself has agreed."""
        if not self.probe_lag or not contradicts(Estimate(lag.value, lag.value, lag.value), self.probe_lag):
            state.contradicted = False
        elif not state.contradicted and contradicts(lag, self.probe_lag):
            state.contradicted = True
            message = (
                f"{self.do} lags by {lag.show_interval()} s, and not by the {self.probe_lag:g} s of the "
                "rig file. OUR allows for that. A probe that grows slower may need cleaning"
            )
            io.event(self.our, "probe_lag", message, signal=self.lag, lag_s=round(lag.value, 1))

    def _report(self, io: Io, outcome: OurPoint | Rejection) -> None:
        if isinstance(outcome, OurPoint):
            outcome = Surface(self.surface_kla, self.saturation).corrected(outcome)
        figures = {
            key: round(x, 4) if isinstance(x, float) else x for key, x in dataclasses.asdict(outcome).items()
        }
        figures |= {"signal": self.our, "method": self.method, "probe_lag_s": self.probe_lag}
        if self.surface_kla is not None:
            figures |= {"surface_kla_per_h": self.surface_kla, "saturation_mg_l": self.saturation}
        if isinstance(outcome, Rejection):
            io.event(self.our, "our_rejected", f"no {self.our}: {outcome.reason}", **figures)
            return
        io.put(self.our, outcome.our, outcome.time_s)
        io.put(self.stderr, outcome.stderr, outcome.time_s)
        io.event(self.our, "our", f"{self.our} is {outcome.our:.2f} ± {outcome.stderr:.2f} mg/L/h", **figures)
