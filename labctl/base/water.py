"""Properties of water: viscosity, DO saturation and hydrostatic pressure."""

import math

STANDARD_PRESSURE_KPA = 101.325
HEAD_KPA_PER_M = 9.79  # ρ g at 20 °C


def viscosity_pa_s(temperature_c: float) -> float:
    """Dynamic viscosity by the Vogel equation, within 1 % from 5 to 100 °C."""
    return 2.414e-5 * math.pow(10, 247.8 / (temperature_c + 133.15))


def oxygen_saturation_mg_l(
    temperature_c: float, pressure_kpa: float = STANDARD_PRESSURE_KPA, salinity_g_kg: float = 0.0
) -> float:
    """DO in equilibrium with moist air, by Benson and Krause (1984), from 0 to 40 °C."""
    t = temperature_c + 273.15
    fresh = -139.34411 + 1.575701e5 / t - 6.642308e7 / t**2 + 1.2438e10 / t**3 - 8.621949e11 / t**4
    salt = salinity_g_kg * (1.7674e-2 - 10.754 / t + 2140.7 / t**2)
    vapour_atm = math.exp(11.8571 - 3840.70 / t - 216961 / t**2)
    return math.exp(fresh - salt) * (pressure_kpa / STANDARD_PRESSURE_KPA - vapour_atm) / (1 - vapour_atm)
