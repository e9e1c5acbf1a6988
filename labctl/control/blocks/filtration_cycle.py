"""The `filtration` block: a membrane's cycle of filtering at a set flux, backwashing and relaxing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import ValidationInfo, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Seconds
from labctl.control.block import Block, low_pass
from labctl.control.blocks.cycle import STOPPED, CycleState, show_phase
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import Scope, drives, gives, measures, reads

ML_MIN_PER_L_H = 1000 / 60
_SETTLE_S, _SMOOTH_S = 15.0, 10.0


@dataclass
class FiltrationCycleState(CycleState):
    backwashing: bool = False
    """Which way the valves stand."""
    settled_s: float = 0.0
    """How long they have stood so."""
    start_tmp: float | None = None
    smooth_tmp: float | None = None


class FiltrationCycle(Block[FiltrationCycleState]):
    State = FiltrationCycleState
    controls = True
    event_kinds = ("phase",)

    membrane: Literal["tubular", "hollow-fibre", "flat-sheet"]
    area: Annotated[str, reads("m2", positive=True)]
    pump: Annotated[str, drives("number", "mL/min")]
    flux: Annotated[str, reads("LMH")]
    filter_time: Annotated[str, reads("s")]
    relax_time: Annotated[str, reads("s")]
    backwash_time: Annotated[str, reads("s")] | None = None
    backwash_flux: Annotated[str, reads("LMH")] | None = None
    filter_valve: Annotated[str, drives("switch")] | None = None
    backwash_valve: Annotated[str, drives("switch")] | None = None
    valve_time: Seconds = 1.0
    """The pump stands still for this long after the valves have switched."""
    when: When | None = None
    tmp: Annotated[str, measures("kPa")] | None = None
    tmp_rise: Annotated[str, reads("kPa")] | None = None
    """End filtration once TMP has risen by this much, so that `filter_time` is only the longest. 0 is off."""
    shortest_filter_time: Seconds = 120.0
    phase: str = gives(
        "filtration_phase",
        "The phase of the filtration cycle",
        type="state",
        held=True,
        choices=("filter", "backwash", "relax", STOPPED),
    )

    @model_validator(mode="after")
    def _is_safe(self, info: ValidationInfo) -> Self:
        assert isinstance(info.context, Scope)
        reverses = (info.context.signals[self.pump].minimum or 0) < 0
        if self.membrane == "flat-sheet" and (self.backwash_time or self.backwash_flux or reverses):
            raise InputError(
                "a flat-sheet membrane must never be backwashed. Remove backwash_time and backwash_flux, "
                f"and give {self.pump} min = 0."
            )
        if bool(self.backwash_time) != bool(self.backwash_flux):
            raise InputError("a backwash needs both backwash_time and backwash_flux")
        if self.backwash_time and not reverses:
            raise InputError(f"{self.pump} cannot run backwards to backwash. Give it a min below 0.")
        if self.tmp_rise and not self.tmp:
            raise InputError('tmp_rise needs the TMP. Add tmp = "tmp", and put its block above this one.')
        return self

    def step(self, state: FiltrationCycleState, io: Io) -> None:
        values = io.values
        allowed = self.when is None or self.when.holds(values)
        # A pump that may be run by hand, as to calibrate it, needs its valves to go on.
        if not allowed or io.holds.against(self.pump, "operator") or values[self.pump] is None:
            self._wait(state, io)
            return
        durations_s = self._durations_s(io)
        if self._has_fouled(state, io):
            durations_s["filter"] = 0.0
        state.advance(durations_s, io.dt)
        show_phase(io, self.phase, state.phase)
        settled = self._set_valves(state, io, backwashing=state.phase == "backwash")
        flux = 0.0
        if settled and state.phase == "filter":
            flux = values[self.flux] or 0.0
        elif settled and state.phase == "backwash" and self.backwash_flux:
            flux = -(values[self.backwash_flux] or 0.0)
        io.demands[self.pump] = flux * values[self.area] * ML_MIN_PER_L_H

    def rest(self, state: FiltrationCycleState, io: Io) -> None:
        state.enter(STOPPED)
        self._wait(state, io)

    def _wait(self, state: FiltrationCycleState, io: Io) -> None:
        """Pause, keeping the place in the cycle: every start waits like this until the devices answer."""
        self.interrupted(state)
        show_phase(io, self.phase, STOPPED)

    def interrupted(self, state: FiltrationCycleState) -> None:
        # The valves went to their safe values, and must be given time again.
        state.settled_s, state.start_tmp, state.smooth_tmp = -1.0, None, None

    def status(self, state: FiltrationCycleState, io: Io) -> Mapping[str, Any]:
        phase = io.values[self.phase] or STOPPED
        duration_s = self._durations_s(io).get(phase)
        return {"phase": phase, "left_s": None if duration_s is None else duration_s - state.spent_s}

    def _durations_s(self, io: Io) -> dict[str, float]:
        values = io.values
        return {
            "filter": values[self.filter_time] or 0.0,
            "backwash": (self.backwash_time and values[self.backwash_time]) or 0.0,
            "relax": values[self.relax_time] or 0.0,
        }

    def _set_valves(self, state: FiltrationCycleState, io: Io, *, backwashing: bool) -> bool:
        """Set the valves, and say whether they have had time to switch, so that the pump may run."""
        if backwashing != state.backwashing or state.settled_s < 0:
            state.backwashing, state.settled_s = backwashing, 0.0
        else:
            state.settled_s = min(state.settled_s + io.dt, self.valve_time)
        valves_follow = True
        for valve, is_open in ((self.filter_valve, not backwashing), (self.backwash_valve, backwashing)):
            if valve:
                io.demands[valve] = is_open
                # Not so in manual, under an interlock, or when its device is silent.
                valves_follow = valves_follow and io.values[valve] is is_open
        return valves_follow and state.settled_s >= self.valve_time

    def _has_fouled(self, state: FiltrationCycleState, io: Io) -> bool:
        rise = self.tmp_rise and io.values[self.tmp_rise]
        if not (rise and self.tmp and state.phase == "filter" and state.spent_s >= _SETTLE_S):
            state.start_tmp = state.smooth_tmp = None
            return False
        if (tmp := io.values[self.tmp]) is None:
            return False
        state.smooth_tmp = low_pass(state.smooth_tmp, tmp, _SMOOTH_S, io.dt)
        if state.start_tmp is None or state.spent_s < _SETTLE_S + _SMOOTH_S:
            state.start_tmp = state.smooth_tmp
        return state.spent_s >= self.shortest_filter_time and bool(state.smooth_tmp - state.start_tmp >= rise)
