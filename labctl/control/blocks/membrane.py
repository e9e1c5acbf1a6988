"""The `membrane` block: flux, net flux, permeability and resistance."""

from dataclasses import dataclass
from typing import Annotated

from labctl.base.settings import Seconds
from labctl.base.water import viscosity_pa_s
from labctl.control.block import Block
from labctl.control.blocks.filtration_cycle import ML_MIN_PER_L_H
from labctl.control.io import Io
from labctl.control.scope import gives, measures, reads

_LEAST_TMP_KPA = 0.2  # below this, the quotient is mostly the noise of the gauges
_LEAST_FLUX_LMH = 1.0
_VISCOSITY_20_PA_S = viscosity_pa_s(20)


@dataclass
class MembraneState:
    flux: float = 0.0
    forward_s: float = 0.0
    cycle_s: float | None = None
    """None until a cycle has been seen to begin."""
    filtered: float = 0.0


class Membrane(Block[MembraneState]):
    State = MembraneState

    flow: Annotated[str, measures("mL/min")]
    """A flow meter, or else the permeate pump."""
    area: Annotated[str, reads("m2", positive=True)]
    tmp: Annotated[str, measures("kPa")]
    temperature: Annotated[str, reads("°C")]
    settle: Seconds = 10.0
    flux: str = gives("flux", "Flux; negative in backwash", "LMH", 2)
    net_flux: str = gives("net_flux", "Mean flux of the last whole cycle", "LMH", 2)
    permeability: str = gives("permeability", "Permeability at 20 °C", "LMH/bar", 0)
    resistance: str = gives("resistance", "Total resistance to filtration", "1e12/m", 3)

    def interrupted(self, state: MembraneState) -> None:
        state.cycle_s, state.forward_s, state.flux = None, 0.0, 0.0

    def step(self, state: MembraneState, io: Io) -> None:
        values = io.values
        flow, tmp, temperature = values[self.flow], values[self.tmp], values[self.temperature]
        if flow is None:
            self.interrupted(state)
            io.withdraw(self.flux)
        else:
            flux = flow / ML_MIN_PER_L_H / values[self.area]
            io.put(self.flux, flux)
            self._follow_cycle(state, io, flux)
        if flow is None or tmp is None or temperature is None:
            io.withdraw(self.permeability)
            io.withdraw(self.resistance)
        elif state.forward_s > self.settle and tmp >= _LEAST_TMP_KPA and self.tmp in io.frame.samples:
            resistance_per_m = tmp * 1000 / (viscosity_pa_s(temperature) * state.flux / 3.6e6)
            io.put(self.resistance, resistance_per_m / 1e12)
            io.put(self.permeability, 1e5 * 3.6e6 / (_VISCOSITY_20_PA_S * resistance_per_m))

    def _follow_cycle(self, state: MembraneState, io: Io, flux: float) -> None:
        """Average the net flux over each cycle, from one start of forward flow to the next."""
        if flux > _LEAST_FLUX_LMH >= state.flux:
            if state.cycle_s:
                io.put(self.net_flux, state.filtered / state.cycle_s)
            state.cycle_s, state.filtered = 0.0, 0.0
        if state.cycle_s is not None:
            state.cycle_s += io.dt
            state.filtered += flux * io.dt
        state.forward_s = state.forward_s + io.dt if flux > _LEAST_FLUX_LMH else 0.0
        state.flux = flux
