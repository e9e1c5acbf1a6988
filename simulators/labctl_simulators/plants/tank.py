"""A stirred tank of mixed liquor whose volume varies."""

from collections.abc import Sequence

from labctl.design.models.matrix import Model, Rates
from labctl_simulators.plants.carbonate import Carbonate

_HEEL = 0.1  # of the nominal volume: below it, pumps draw air
_RIM = 1.3


def liquor(state: Sequence[float], alkalinity_meq_l: float, ph: float) -> list[float]:
    """A state of the model, followed by alkalinity and inorganic carbon, which not every model has."""
    return [*state, alkalinity_meq_l, Carbonate(alkalinity_meq_l, ph).carbon_mmol_l]


class SimulatedTank:
    def __init__(
        self, model: Model, nominal_l: float, state: Sequence[float], alkalinity_meq_l: float, ph: float
    ) -> None:
        self._model = model
        self._passage = (*model.passage, 1.0, 1.0)
        self._carbonate = Carbonate(alkalinity_meq_l, ph)
        self._heel_l, self._rim_l = _HEEL * nominal_l, _RIM * nominal_l
        self.nominal_l = self.volume_l = nominal_l
        self.liquor = liquor(state, alkalinity_meq_l, ph)

    @property
    def state(self) -> list[float]:
        return self.liquor[:-2]

    @property
    def ph(self) -> float:
        return self._carbonate.ph

    def set_ph(self, ph: float) -> None:
        self._carbonate.carbon_mmol_l = self.liquor[-1]
        self._carbonate.reset(ph)
        self.liquor[-2] = self._carbonate.alkalinity_meq_l

    def set_volume(self, litres: float) -> None:
        self.volume_l = min(max(litres, self._heel_l), self._rim_l)

    def within_reach(self, litres: float) -> float:
        """How much of `litres` a pump can draw."""
        spare_l = self.volume_l - self._heel_l
        return litres if litres < spare_l else spare_l

    def fill(self, litres: float, added: Sequence[float]) -> None:
        """Mix in `litres` of `added`. What does not fit under the rim is lost to the floor."""
        if litres > 0:
            total_l = self.volume_l + litres
            share = litres / total_l
            self.liquor = [x + (new - x) * share for x, new in zip(self.liquor, added, strict=True)]
            self.volume_l = total_l if total_l < self._rim_l else self._rim_l

    def drain(self, litres: float) -> None:
        if litres > 0:
            self.volume_l -= self.within_reach(litres)

    def pump(self, litres: float, target: "SimulatedTank") -> None:
        if litres > 0:
            litres = self.within_reach(litres)
            self.volume_l -= litres
            target.fill(litres, self.liquor)

    def overflow(self, dt_s: float, hold_up_s: float, target: "SimulatedTank") -> None:
        """Overflow a weir at the nominal volume, which holds back `hold_up_s` worth of the flow."""
        self.pump((self.volume_l - self.nominal_l) * dt_s / (hold_up_s + dt_s), target)

    def filter(self, litres: float) -> None:
        """Draw permeate that is within reach, or take it back if `litres` is negative."""
        left_l = self.volume_l - litres
        thickening = litres / left_l
        self.liquor = [x + x * (1 - p) * thickening for x, p in zip(self.liquor, self._passage, strict=True)]
        self.volume_l = left_l if left_l < self._rim_l else self._rim_l

    def react(self, days: float, rates: Rates, co2_transfer: float, *, keep_oxygen: bool = False) -> float:
        """React, and return the oxygen uptake in mg/(L d). With `keep_oxygen`, the caller subtracts it.

        Euler's step conserves mass. It may overdraw a solute by a trace, which the model reads as zero and
        the next inflow repays.
        """
        model, water = self._model, self._carbonate
        *state, water.alkalinity_meq_l, water.carbon_mmol_l = self.liquor
        change = rates(state)
        uptake = -change[model.oxygen]
        if keep_oxygen:
            change[model.oxygen] = 0.0
        water.alkalinity_meq_l += (change[model.ammonium] - change[model.nitrate]) * days / 14
        # Counted by oxygen and nitrate, since not every model conserves COD.
        nitrate = change[model.nitrate]
        respired = uptake - nitrate * (4.57 if nitrate > 0 else 2.86)
        water.carbon_mmol_l = max(water.carbon_mmol_l + respired * days / 32, 0.0)
        if co2_transfer:
            water.strip(co2_transfer)
        water.settle()
        self.liquor = [x + rate * days for x, rate in zip(state, change, strict=True)]
        self.liquor += (water.alkalinity_meq_l, water.carbon_mmol_l)
        return uptake
