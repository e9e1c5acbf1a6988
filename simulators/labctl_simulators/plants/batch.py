"""Activated sludge in a closed vessel: growth, storage, hydrolysis, nitrifiers, and what is dosed to it."""

import math
from dataclasses import dataclass

OXYGEN_PER_NITROGEN = 4.33  # 4.57 less what nitrifiers build into cells
_UNLIMITED_DO_MG_L = 2.0
_K_NH_MG_L = 0.5
_ATU_HALF_MG_L = 0.5
_THETA_GROWTH, _THETA_DECAY, _THETA_NITRIFIERS = 1.02, 1.08, 1.07
_WARMEST_C = 40.0  # the temperature laws say nothing beyond
_SHOCK_FROM, _SHOCK_FULL = 0.5, 4.0  # F/M, g COD/g solids
_LAG_STEEPNESS = 12.0
_BLANK_OXYGEN_PER_INHIBITOR, _BLANK_S = 0.005, 600.0
_FEED_COD, _FEED_AMMONIUM = 0.9, 0.04  # g for each g of dry matter; the nitrogen is that of its urea
_REFERENCE_EC50_MG_L = 8.0
_SULPHITE_PER_OXYGEN, _SULPHITE_L_PER_MG_S = 7.88, 0.02


@dataclass(frozen=True)
class Sludge:
    """Heterotrophs at 20 °C, in days and mg COD/L."""

    y_h: float
    b_h: float
    mu_max: float
    k_s: float
    active_fraction: float
    """COD of active heterotrophs for each gram of solids."""
    ec50: float
    y_sto: float = 0.0
    """Above 0, substrate is stored first as in ASM3, and `y_h` and `mu_max` are of growth on the store."""
    k_sto: float = 5.0
    k_store: float = 1.0
    k_h: float = 3.0
    k_x: float = 0.15


# Y_H, b_H, μ_max and EC50 are from L. d'Antonio's thesis, which has no EC50 for Ghent. K_S and the active
# fraction are chosen so that 40 mg COD/L gives the peak OUR that the thesis reports.
SLUDGES = {
    "naples": Sludge(y_h=0.527, b_h=0.222, mu_max=5.702, k_s=30, active_fraction=0.12, ec50=210),
    "ghent": Sludge(y_h=0.596, b_h=0.415, mu_max=6.712, k_s=30, active_fraction=0.13, ec50=210),
    "conventional": Sludge(y_h=0.556, b_h=0.287, mu_max=9.610, k_s=45, active_fraction=0.10, ec50=180),
    # No measured sludge: ASM3's processes, with constants that keep a test within some hours.
    "realistic": Sludge(
        y_h=0.63, b_h=0.24, mu_max=3, k_s=2, active_fraction=0.3, ec50=210, y_sto=0.8, k_sto=6, k_store=0.4
    ),
}


class SludgeBatch:
    """Concentrations are in mg/L. `rates` and `react` are called in turn."""

    def __init__(self, sludge: Sludge, solids_mg_l: float, nitrification_per_h: float, lag_s: float) -> None:
        self._sludge, self._lag_s = sludge, lag_s
        self._solids = solids_mg_l
        self._nitrification_per_s = nitrification_per_h / 3600
        self._biomass = sludge.active_fraction * solids_mg_l
        self._substrate = self._ammonium = self._atu = self._inhibitor = 0.0
        self._sulphite_demand = self._blank_demand = 0.0
        self._store = self._slow = self._from_store = self._hydrolysed = 0.0
        self._adapted = 1.0
        self._uptake = self._decay = self._nitrified = self._sulphite_rate = self._blank_rate = 0.0
        self.respired_mg_l = self.alkalinity_meq_l = 0.0
        """Running totals, for the carbonate balance to take and clear."""
        self.set_temperature(20.0)

    def set_temperature(self, temperature_c: float) -> None:
        sludge, warmer = self._sludge, min(temperature_c, _WARMEST_C) - 20
        growth = math.pow(_THETA_GROWTH, warmer)
        # An inhibited cell still takes substrate up, but burns and builds with only a part of it.
        self._unharmed = 1 / (1 + (self._inhibitor / sludge.ec50) ** 2)
        stimulus = 1 + 0.2 * self._unharmed * self._inhibitor / (self._inhibitor + 10)
        self._yield = min(sludge.y_h * growth, 0.95)
        self._uptake_per_s = stimulus * sludge.mu_max * growth / self._yield / 86400
        if sludge.y_sto:
            self._growth_yield, self._yield = self._yield, sludge.y_sto
            self._from_store_per_s = sludge.mu_max * growth / self._growth_yield / 86400
            self._uptake_per_s = stimulus * sludge.k_sto * growth / 86400
        self._hydrolysis_per_s = sludge.k_h * growth / 86400
        self._decay_per_s = sludge.b_h * math.pow(_THETA_DECAY, warmer) / 86400
        nitrifying = self._unharmed / (1 + (self._atu / _ATU_HALF_MG_L) ** 3)
        self._most_nitrified = (
            self._nitrification_per_s * self._solids * nitrifying * math.pow(_THETA_NITRIFIERS, warmer)
        )

    def rates(self, dt_s: float, do_mg_l: float) -> float:
        """The oxygen uptake for the next `dt_s`, in mg/(L s)."""
        # Unlike a Monod term this is exactly 1 within the saw-tooth, so that a fall of DO is straight.
        aerobic = 1.0 if do_mg_l >= _UNLIMITED_DO_MG_L else 1 - (1 - do_mg_l / _UNLIMITED_DO_MG_L) ** 4
        active = self._biomass * aerobic
        self._decay = self._decay_per_s * active
        self._uptake = _monod(self._uptake_per_s * active, self._substrate, self._sludge.k_s, dt_s)
        oxygen = self._decay + (1 - self._yield) * self._unharmed * self._uptake
        if self._store:
            fastest = self._from_store_per_s * active * self._unharmed * self._adapted
            self._from_store = _monod(fastest, self._store, self._sludge.k_store * self._biomass, dt_s)
            oxygen += (1 - self._growth_yield) * self._from_store
        if self._slow:
            half = self._sludge.k_x * self._biomass
            self._hydrolysed = _monod(self._hydrolysis_per_s * active, self._slow, half, dt_s)
        if self._ammonium:
            self._nitrified = _monod(self._most_nitrified * aerobic, self._ammonium, _K_NH_MG_L, dt_s)
            oxygen += OXYGEN_PER_NITROGEN * self._nitrified
        if self._sulphite_demand or self._blank_demand:
            speed = _SULPHITE_L_PER_MG_S * do_mg_l
            self._sulphite_rate = self._sulphite_demand * speed / (1 + speed * dt_s)
            self._blank_rate = self._blank_demand * aerobic / _BLANK_S
            oxygen += self._sulphite_rate + self._blank_rate
        return oxygen

    def react(self, dt_s: float) -> None:
        taken, decayed = self._uptake * dt_s, self._decay * dt_s
        used = taken * self._unharmed
        self._substrate -= taken
        if self._sludge.y_sto:
            spent = self._from_store * dt_s
            self._store += self._yield * used - spent
            self._biomass += self._growth_yield * spent - decayed
            self.respired_mg_l += (1 - self._growth_yield) * spent
        else:
            # In the lag phase the cells respire, but store what they would have grown with.
            self._biomass += self._yield * used * self._adapted - decayed
        if self._slow:
            freed = self._hydrolysed * dt_s
            self._slow -= freed
            self._substrate += freed
            self.alkalinity_meq_l -= freed / 64  # as the acid, so its uptake leaves the pH as it was
        if self._adapted < 1:
            self._adapted += self._adapted * (1 - self._adapted) * min(_LAG_STEEPNESS * dt_s / self._lag_s, 1)
        self.respired_mg_l += decayed + (1 - self._yield) * used
        self.alkalinity_meq_l += taken / 64  # acetate enters the cell as the acid
        if self._ammonium:
            self._ammonium -= self._nitrified * dt_s
            self.alkalinity_meq_l -= self._nitrified * dt_s / 7
        if self._sulphite_demand or self._blank_demand:
            self._sulphite_demand -= self._sulphite_rate * dt_s
            self._blank_demand -= self._blank_rate * dt_s

    def dose(self, substance: str, mg_l: float) -> None:
        """A substance that the model does not know has no effect."""
        match substance:
            case "acetate":
                self._feed(mg_l)
            case "feed":
                self._feed(_FEED_COD * mg_l)
                self._ammonium += _FEED_AMMONIUM * mg_l
            case "slow_cod":
                self._slow += mg_l
            case "ammonium":
                self._ammonium += mg_l
            case "atu":
                self._atu += mg_l
            case "inhibitor":
                self._inhibitor += mg_l
                self._blank_demand += _BLANK_OXYGEN_PER_INHIBITOR * mg_l
            case "reference":
                self._inhibitor += mg_l * self._sludge.ec50 / _REFERENCE_EC50_MG_L
            case "sulphite":
                self._sulphite_demand += mg_l / _SULPHITE_PER_OXYGEN
            case "dilution":
                self._dilute(mg_l)
            case "sludge":
                self._solids, self._biomass = mg_l, self._sludge.active_fraction * mg_l
                self._store, self._adapted = 0.0, 1.0
                self._feed(0.0)  # what is there already may be a shock to it

    def _feed(self, cod_mg_l: float) -> None:
        self._substrate += cod_mg_l
        shock = (self._substrate / self._solids - _SHOCK_FROM) / (_SHOCK_FULL - _SHOCK_FROM)
        if shock > 0 and self._lag_s:
            self._adapted = min(self._adapted, math.exp(-_LAG_STEEPNESS * min(shock, 1)))

    def _dilute(self, solids_mg_l: float) -> None:
        ratio = solids_mg_l / self._solids
        self._solids = solids_mg_l
        self._biomass *= ratio
        self._store *= ratio
        self._slow *= ratio
        if ratio < 1:  # settling thickens the solids alone
            self._substrate *= ratio
            self._ammonium *= ratio
            self._atu *= ratio
            self._inhibitor *= ratio


def _monod(fastest: float, concentration: float, half: float, dt_s: float) -> float:
    """A Monod rate that cannot take more than there is within `dt_s`."""
    rate = fastest * concentration / (half + concentration)
    return rate if rate * dt_s < concentration else 0.5 * concentration / dt_s
