"""Transmembrane pressure, for both geometries."""

from dataclasses import dataclass
from typing import Annotated

from labctl.base.settings import Seconds, in_unit
from labctl.base.water import HEAD_KPA_PER_M
from labctl.control.block import Block, NoState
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
    """With the pump still, the gauge shows the static head alone. That is taken as the zero."""

    State = SubmergedState

    permeate: Annotated[str, measures("kPa")]
    pump: Annotated[str, measures("mL/min")]
    depth: Annotated[float, in_unit("m")]
    """Of the gauge under the surface: the zero until the first relaxation."""
    settle: Seconds = 20.0
    tmp: str = gives("tmp", "Transmembrane pressure", "kPa", 2)

    def step(self, state: SubmergedState, io: Io) -> None:
        pressure = io.values[self.permeate]
        state.still_s = state.still_s + io.dt if io.values[self.pump] == 0 else 0.0
        if pressure is None:
            io.withdraw(self.tmp)
            return
        if state.still_s > self.settle:
            before = pressure if state.zero_kpa is None else state.zero_kpa
            state.zero_kpa = before + (pressure - before) * io.dt / (_ZERO_AVERAGED_S + io.dt)
        if self.permeate in io.frame.samples:
            io.put(
                self.tmp,
                (HEAD_KPA_PER_M * self.depth if state.zero_kpa is None else state.zero_kpa) - pressure,
            )
