"""The blocks for transmembrane pressure (TMP), of side-stream and of submerged membranes."""

from dataclasses import dataclass
from typing import Annotated

from labctl.base.settings import Seconds, in_unit
from labctl.base.water import HEAD_KPA_PER_M
from labctl.control.block import Block, NoState, low_pass
from labctl.control.io import Io
from labctl.control.scope import gives, measures, reads

_ZERO_AVERAGED_S = 10.0


class SideStreamTmp(Block[NoState]):
    inlet: Annotated[str, reads("kPa")]
    outlet: Annotated[str, reads("kPa")]
    permeate: Annotated[str, measures("kPa")]
    tmp: str = gives("tmp", "Transmembrane pressure", "kPa", 2)

    def step(self, state: NoState, io: Io) -> None:
        inlet, outlet, permeate = io.values[self.inlet], io.values[self.outlet], io.values[self.permeate]
        if inlet is None or outlet is None or permeate is None:
            io.withdraw(self.tmp)
        elif self.permeate in io.frame.samples:
            io.put(self.tmp, (inlet + outlet) / 2 - permeate)


@dataclass
class SubmergedState:
    zero_kpa: float | None = None
    still_s: float = 0.0


class SubmergedTmp(Block[SubmergedState]):
    """TMP from one gauge. Its zero is the static head, which it shows while the pump is still."""

    State = SubmergedState

    permeate: Annotated[str, measures("kPa")]
    pump: Annotated[str, measures("mL/min")]
    depth: Annotated[float, in_unit("m")]
    """The gauge's depth under the surface, which gives the zero until the first relaxation."""
    settle: Seconds = 20.0
    tmp: str = gives("tmp", "Transmembrane pressure", "kPa", 2)

    def step(self, state: SubmergedState, io: Io) -> None:
        pressure = io.values[self.permeate]
        state.still_s = state.still_s + io.dt if io.values[self.pump] == 0 else 0.0
        if pressure is None:
            io.withdraw(self.tmp)
            return
        if state.still_s > self.settle:
            state.zero_kpa = low_pass(state.zero_kpa, pressure, _ZERO_AVERAGED_S, io.dt)
        if self.permeate in io.frame.samples:
            zero_kpa = HEAD_KPA_PER_M * self.depth if state.zero_kpa is None else state.zero_kpa
            io.put(self.tmp, zero_kpa - pressure)
