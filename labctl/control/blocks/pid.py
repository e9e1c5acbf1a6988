"""The `pid` block: PID control of a pump or a valve. An on/off output is on for a share of each period."""

from dataclasses import dataclass
from typing import Annotated

from labctl.base.settings import PositiveSeconds, Seconds
from labctl.control.block import low_pass
from labctl.control.blocks.loop import Loop, LoopState
from labctl.control.io import Io
from labctl.control.scope import reads_like


@dataclass
class PidState(LoopState):
    integral: float = 0.0
    filtered: float | None = None
    period_s: float = 0.0


class Pid(Loop[PidState]):
    State = PidState

    setpoint: Annotated[str, reads_like("input")]
    proportional_band: Annotated[str, reads_like("input", difference=True)]
    """The error that takes the output from nothing to full."""
    integral_time: PositiveSeconds | None = None
    derivative_time: Seconds = 0.0
    period: PositiveSeconds = 30.0

    def interrupted(self, state: PidState) -> None:
        state.filtered = None

    def regulate(self, state: PidState, io: Io, reading: float, forced: bool | None) -> float:
        setpoint, band = io.values[self.setpoint], io.values[self.proportional_band]
        if forced is not None or setpoint is None or not band:
            state.filtered = None
            return 1.0 if forced else 0.0
        gain = (1 if self.action == "raise" else -1) / abs(band)
        error = setpoint - reading
        share: float = gain * (error - self._derivative(state, reading, io.dt)) + state.integral
        # No winding up against a limit or an interlock.
        can_follow = self.output not in io.held and (0 < share < 1 or (share >= 1) != (gain * error > 0))
        if self.integral_time and can_follow:
            state.integral = min(max(state.integral + gain * error * io.dt / self.integral_time, 0.0), 1.0)
        share = min(max(share, 0.0), 1.0)
        if isinstance(io.values[self.full], bool):
            state.period_s = (state.period_s + io.dt) % self.period
            return 1.0 if state.period_s < share * self.period else 0.0
        return share

    def _derivative(self, state: PidState, reading: float, dt: float) -> float:
        """The D term: of the reading, so that a new setpoint gives no kick; filtered over 1/5 of its time."""
        if not self.derivative_time:
            return 0.0
        state.filtered = low_pass(state.filtered, reading, self.derivative_time / 5, dt)
        return 5 * (reading - state.filtered)
