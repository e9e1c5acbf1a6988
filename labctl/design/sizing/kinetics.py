"""Growth and decay of the biomass, with the defaults of Metcalf & Eddy (4th edition)."""

import math
from dataclasses import dataclass
from typing import Annotated

from labctl.base.settings import Settings
from labctl.design.sizing.inputs import PositiveConcentration, quantity
from labctl.design.sizing.sheet import Sheet

COD_PER_VSS = 1.42

_Growth = Annotated[float, quantity("1/d", 0.01, 100)]
_Decay = Annotated[float, quantity("1/d", 0, 5)]


class Heterotrophs(Settings):
    """Heterotroph kinetics at 20 °C. The yield is in g VSS/g COD: at 1/1.42, all COD would become cells."""

    mu_max: _Growth = 6.0
    k_s: PositiveConcentration = 20.0
    b_h: _Decay = 0.12
    y_h: Annotated[float, quantity("", 0.01, 0.7)] = 0.40


class Kinetics(Heterotrophs):
    f_d: Annotated[float, quantity("", 0, 0.5)] = 0.15
    mu_n: _Growth = 0.75
    k_n: PositiveConcentration = 0.74
    b_n: _Decay = 0.08
    k_o: PositiveConcentration = 0.5
    y_n: Annotated[float, quantity("", 0.01, 0.5)] = 0.12


@dataclass(frozen=True)
class DesignRates:
    """Monod kinetics at the design temperature."""

    growth_per_d: float
    half_saturation: float
    decay_per_d: float

    def net_growth_per_d(self, substrate: float, switch: float = 1.0) -> float:
        return self.growth_per_d * substrate / (self.half_saturation + substrate) * switch - self.decay_per_d


def _add_corrected(sheet: Sheet, key: str, label: str, at_20: float, theta: float, unit: str) -> float:
    value = at_20 * math.pow(theta, sheet["temperature"] - 20)
    return sheet.add(key, label, value, unit, f"{key} = {at_20:.4g} × {theta}^(T-20)")


def add_heterotrophs(sheet: Sheet, given: Heterotrophs) -> DesignRates:
    sheet.section = "Kinetics"
    sheet.add("y_h", "Yield", given.y_h, "g VSS/g COD", "Y")
    return DesignRates(
        _add_corrected(sheet, "mu_max", "Heterotroph growth", given.mu_max, 1.07, "1/d"),
        sheet.add("k_s", "Half-saturation, substrate", given.k_s, "mg/L", "k_s"),
        _add_corrected(sheet, "b_h", "Heterotroph decay", given.b_h, 1.04, "1/d"),
    )


def add_nitrifiers(sheet: Sheet, given: Kinetics) -> DesignRates:
    return DesignRates(
        _add_corrected(sheet, "mu_n", "Nitrifier growth", given.mu_n, 1.08, "1/d"),
        _add_corrected(sheet, "k_n", "Half-saturation, ammonium", given.k_n, 1.053, "mg/L"),
        _add_corrected(sheet, "b_n", "Nitrifier decay", given.b_n, 1.04, "1/d"),
    )
