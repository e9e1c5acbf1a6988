"""A fouling membrane as resistances in series. Resistances are in 1/m, and fluxes in LMH."""

import math
from dataclasses import dataclass

from labctl.base.water import viscosity_pa_s

STRONGEST_SUCTION_KPA, STRONGEST_BACKWASH_KPA = 80.0, 250.0
_SCOURING_S = 100.0
_EROSION_S = 600.0
_CONSOLIDATION_S = 10 * 86400.0
_BACKWASH_L_M2 = 0.2  # lifts all but 1/e of the cake
_UNSCOURED_CRITICAL = 0.3  # of the critical flux
_OVERLOAD = 10.0  # at a tenth above the critical flux, pores foul twice as fast
_ORGANIC = 0.85
_FOULED_AT_START = 0.25  # of the clean resistance
_REMOVED = {"hypochlorite": (0.95, 0.05), "naoh": (0.6, 0.0), "hcl": (0.05, 0.95)}  # organic, inorganic


@dataclass(frozen=True)
class Material:
    """How one kind of membrane fouls in its usual sludge."""

    clean: float
    cake_per_l_m2: float
    deposit_per_l_m2: float
    """For the permeate in excess of the critical flux."""
    irreversible_per_l_m2: float


class MembraneModel:
    def __init__(self, material: Material, critical_flux_lmh: float) -> None:
        self._material, self._critical_lmh = material, critical_flux_lmh
        self._cake = self._deposit = 0.0
        self._set_irreversible(_FOULED_AT_START * material.clean)
        self.set_conditions(20.0, solids=1.0, foulants=1.0)

    def set_conditions(self, temperature_c: float, *, solids: float, foulants: float) -> None:
        """`solids` and `foulants` are multiples of the usual."""
        self._kpa_per_lmh_resistance = viscosity_pa_s(temperature_c) / 3.6e9
        self._solids, self._foulants = solids, foulants

    def kpa_per_lmh(self) -> float:
        fouling = self._cake + self._deposit + self._organic + self._inorganic
        return self._kpa_per_lmh_resistance * (self._material.clean + fouling)

    def advance(self, dt_s: float, wanted_lmh: float, scour: float) -> float:
        """Foul for `dt_s`, and return the flux achieved. `scour` is a share of full cross-flow and air."""
        slope = self.kpa_per_lmh()
        flux = min(max(wanted_lmh, -STRONGEST_BACKWASH_KPA / slope), STRONGEST_SUCTION_KPA / slope)
        passed_l_m2 = flux * dt_s / 3600
        if flux < 0:
            left = math.exp(passed_l_m2 / _BACKWASH_L_M2)
            self._cake *= left
            self._deposit *= left
            return flux
        material = self._material
        self._cake += material.cake_per_l_m2 * self._solids * passed_l_m2
        self._cake /= 1 + scour * dt_s / _SCOURING_S
        critical = self._critical_lmh * (_UNSCOURED_CRITICAL + (1 - _UNSCOURED_CRITICAL) * scour)
        irreversible = material.irreversible_per_l_m2 * self._foulants * passed_l_m2
        if flux > critical:
            self._deposit += material.deposit_per_l_m2 * self._solids * (flux - critical) * dt_s / 3600
            irreversible *= 1 + _OVERLOAD * (flux / critical - 1)
        else:
            self._deposit /= 1 + scour * (1 - flux / critical) * dt_s / _EROSION_S
        if flux:
            irreversible += (self._cake + self._deposit) * self._foulants * dt_s / _CONSOLIDATION_S
        self._organic += _ORGANIC * irreversible
        self._inorganic += (1 - _ORGANIC) * irreversible
        return flux

    def clean(self, chemical: str) -> None:
        """A chemical that the model does not know has no effect."""
        if chemical in _REMOVED:
            organic, inorganic = _REMOVED[chemical]
            self._organic *= 1 - organic
            self._inorganic *= 1 - inorganic
            self._cake = self._deposit = 0.0

    def match(self, tmp_kpa: float, flux_lmh: float) -> None:
        """Take on the irreversible fouling that explains this pressure, if any can."""
        resistance = tmp_kpa / flux_lmh / self._kpa_per_lmh_resistance
        if resistance >= self._material.clean:
            self._cake = self._deposit = 0.0
            self._set_irreversible(resistance - self._material.clean)

    def _set_irreversible(self, resistance: float) -> None:
        self._organic, self._inorganic = _ORGANIC * resistance, (1 - _ORGANIC) * resistance
