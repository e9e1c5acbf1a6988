"""Sizing the process air and the energy use, after Judd (The MBR Book, 2nd edition)."""

import math
from typing import Annotated

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.base.water import HEAD_KPA_PER_M
from labctl.design.sizing.inputs import Depth, Fraction, quantity
from labctl.design.sizing.sheet import Sheet, figure

_INLET_KPA = 101.3
_ADIABATIC_EXPONENT = 0.4 / 1.4
_OXYGEN_IN_AIR = 0.232  # by mass
_BETA = 0.95
_KJ_PER_KWH = 3600

_Sote = Annotated[float, quantity("%/m", 0.1, 15)]


class Aeration(Settings):
    air_temperature: Annotated[float, quantity("°C", -40, 60)] = 20.0
    fine_depth: Depth = 5.0
    fine_sote: _Sote = 5.0
    fine_alpha: Fraction | None = None
    coarse_depth: Depth = 2.3
    coarse_sote: _Sote = 2.0
    coarse_alpha: Fraction | None = None


class Energy(Settings):
    blower_pressure: Annotated[float, quantity("kPa", _INLET_KPA, 500)] = 160.3
    blower_efficiency: Fraction = 0.5
    pump_efficiency: Fraction = 0.6
    recycle: Annotated[float, quantity("kWh/m³", 0, 10)] = 0.016
    mixing: Annotated[float, quantity("W/m³", 0, 1000)] = 8.0


def add_air(sheet: Sheet, aeration: Aeration, membrane_solids: float | None = None) -> None:
    """The air for the oxygen demand. In an MBR, what the scouring air transfers is credited first."""
    sheet.section = "Air"
    density = 1.2907 - 0.0042 * aeration.air_temperature
    sheet.add("air_density", "Density of air", density, "kg/m³", "rho = 1.2907 - 0.0042 T_air")
    demand, formula = sheet["oxygen"], "oxygen / transfer"
    if membrane_solids is not None:
        absorbed = aeration.coarse_sote * aeration.coarse_depth
        transfer = _add_transfer(sheet, "coarse", absorbed, aeration.coarse_alpha, membrane_solids)
        credit = sheet["scouring_air"] * 24 * transfer / 1000
        sheet.add("scouring_oxygen", "Oxygen from scouring", credit, "kg/d", "scouring air × transfer")
        if credit >= demand:
            sheet.warn(
                "The scouring air alone covers the oxygen demand, so no process air is counted. "
                "The aerobic tank still needs air or mixers."
            )
        demand, formula = max(demand - credit, 0), "(oxygen - oxygen from scouring) / transfer"
    absorbed = aeration.fine_sote * aeration.fine_depth
    transfer = _add_transfer(sheet, "fine", absorbed, aeration.fine_alpha, sheet["mlss"])
    sheet.add("process_air", "Process air", demand * 1000 / transfer / 24, "Nm³/h", formula)


def _add_transfer(
    sheet: Sheet, bubbles: str, absorbed_percent: float, alpha: float | None, solids: float
) -> float:
    if absorbed_percent > 100:
        raise InputError(f"aeration: {bubbles}_sote times {bubbles}_depth is above 100 %. Lower either.")
    origin = "given" if alpha else "exp(-0.084 solids in g/L)"
    alpha = alpha or math.exp(-0.084 * solids / 1000)
    sheet.add(f"{bubbles}_alpha", f"Alpha, {bubbles} bubbles", alpha, "", origin)
    in_clean_water = absorbed_percent / 100 * sheet["air_density"] * 1000 * _OXYGEN_IN_AIR
    transfer = in_clean_water * alpha * _BETA * math.pow(1.024, sheet["temperature"] - 20)
    formula = "SOTE depth rho 0.232 alpha 0.95 × 1.024^(T-20)"
    return sheet.add(f"{bubbles}_transfer", f"Transfer, {bubbles} bubbles", transfer, "g O2/Nm³", formula)


def blower_kwh_nm3(energy: Energy, air_temperature_c: float) -> float:
    intake_m3 = (air_temperature_c + 273.15) / 273.15
    rise = math.pow(energy.blower_pressure / _INLET_KPA, _ADIABATIC_EXPONENT) - 1
    return _INLET_KPA * intake_m3 * rise / _ADIABATIC_EXPONENT / energy.blower_efficiency / _KJ_PER_KWH


def add_energy(sheet: Sheet, energy: Energy, aeration: Aeration, permeate_kpa: float | None = None) -> None:
    sheet.section = "Energy"
    depth = aeration.fine_depth if permeate_kpa is None else max(aeration.fine_depth, aeration.coarse_depth)
    if energy.blower_pressure < (needed_kpa := _INLET_KPA + HEAD_KPA_PER_M * depth):
        raise InputError(
            f"energy.blower_pressure: {figure(energy.blower_pressure, 'kPa')} cannot blow air "
            f"{figure(depth, 'm')} under water. Give more than {figure(needed_kpa, 'kPa')}, absolute."
        )
    blower = blower_kwh_nm3(energy, aeration.air_temperature)
    formula = f"adiabatic, {_INLET_KPA} to {energy.blower_pressure:g} kPa, at {energy.blower_efficiency:g}"
    sheet.add("blower_work", "Blower work", blower, "kWh/Nm³", formula)

    flow = sheet["flow"]
    recycled = flow * (sheet["return_ratio"] + sheet["internal_recycle"])
    mixing = energy.mixing * sheet["anoxic_volume"] * 24 / 1000
    uses = [
        ("process_air", "Process blowers", blower * sheet["process_air"] * 24, "air × blower work"),
        ("recycle", "Recycle pumps", energy.recycle * recycled, f"{energy.recycle:g} kWh/m³ × (R + IR) Q"),
        ("mixing", "Anoxic mixers", mixing, f"{energy.mixing:g} W/m³ × V_anox"),
    ]
    if permeate_kpa is not None:
        pumping = flow * permeate_kpa / energy.pump_efficiency / _KJ_PER_KWH
        uses += [
            ("scouring", "Scouring blowers", blower * sheet["scouring_air"] * 24, "air × blower work"),
            ("permeate", "Permeate pumps", pumping, f"Q × {permeate_kpa:g} kPa / {energy.pump_efficiency:g}"),
        ]
    total = sum(sheet.add(f"{key}_energy", label, kwh, "kWh/d", how) for key, label, kwh, how in uses)
    sheet.add("energy", "Energy", total, "kWh/d", "sum")
    sheet.add("specific_energy", "Specific energy", total / flow, "kWh/m³", "energy / Q")
