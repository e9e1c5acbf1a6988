"""The `band` block: on/off control between two limits, for a respirometer's DO, a level or a heater."""

from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Seconds
from labctl.control.block import low_pass
from labctl.control.blocks.loop import Loop, LoopState
from labctl.control.io import Io
from labctl.control.scope import reads_like


@dataclass
class BandState(LoopState):
    on: bool = False
    lagged: float | None = None


class Band(Loop[BandState]):
    State = BandState

    low: Annotated[str, reads_like("input")] | None = None
    high: Annotated[str, reads_like("input")] | None = None
    setpoint: Annotated[str, reads_like("input")] | None = None
    width: Annotated[str, reads_like("input", difference=True)] | None = None
    lead: Seconds = 0.0
    """Switch on what the input will be after this time, to make up for a slow probe."""

    @model_validator(mode="after")
    def _has_one_band(self) -> Self:
        given = [key is not None for key in (self.low, self.high, self.setpoint, self.width)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise InputError("give either low and high, or setpoint and width")
        return self

    def ordered(self) -> tuple[tuple[str, str], ...]:
        return ((self.low, self.high),) if self.low and self.high else ()

    def interrupted(self, state: BandState) -> None:
        state.lagged = None

    def regulate(self, state: BandState, io: Io, reading: float, forced: bool | None) -> float:
        if self.lead:
            # A reading runs ahead of its own lagged copy by its slope times that lag.
            state.lagged = low_pass(state.lagged, reading, self.lead, io.dt)
            reading += reading - state.lagged
        low, high = self._limits(io)
        if forced is not None or low is None or high is None:
            state.on = bool(forced)
        elif reading <= low:
            state.on = self.action == "raise"
        elif reading >= high:
            state.on = self.action == "lower"
        return 1.0 if state.on else 0.0

    def _limits(self, io: Io) -> tuple[float | None, float | None]:
        if self.low and self.high:
            return io.values[self.low], io.values[self.high]
        assert self.setpoint and self.width
        setpoint, width = io.values[self.setpoint], io.values[self.width]
        if setpoint is None or width is None:
            return None, None
        return setpoint - width / 2, setpoint + width / 2
