"""An MBR that removes carbon only: Wen and others (1999), as modified by G. Viviani."""

import math
from typing import Annotated

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.design.sizing.inputs import Days, Inflow, PositiveConcentration, Solids, add_basis, quantity
from labctl.design.sizing.kinetics import Heterotrophs, add_heterotrophs
from labctl.design.sizing.membranes import MembraneDesign, add_membranes
from labctl.design.sizing.sheet import Sheet, figure
from labctl.design.sizing.steps import add_total_volume, chosen_age


class CarbonInfluent(Inflow):
    cod: PositiveConcentration


class CarbonEffluent(Settings):
    cod: PositiveConcentration


class CarbonBiology(Settings):
    mlvss: Solids
    cod_retention: Annotated[float, quantity("%", 0, 99)] = 70.0
    minimum_sludge_age: Days = 0.0


class CarbonPlant(Settings):
    influent: CarbonInfluent
    effluent: CarbonEffluent
    biology: CarbonBiology
    kinetics: Heterotrophs = Heterotrophs()
    membrane: MembraneDesign = MembraneDesign()


def size_carbon_only(plant: CarbonPlant) -> Sheet:
    sheet, influent, biology = Sheet(), plant.influent, plant.biology
    add_basis(sheet, influent)
    sheet.add("cod_load", "COD load", influent.flow * influent.cod / 1000, "kg/d", "Q S0")
    rates = add_heterotrophs(sheet, plant.kinetics)
    sheet.expect("temperature", 5, 30, "The temperature corrections are extrapolated.")

    sheet.section = "Sludge"
    supernatant = plant.effluent.cod / (1 - biology.cod_retention / 100)
    if supernatant >= influent.cod:
        raise InputError(
            f"the supernatant would hold {figure(supernatant, 'mg/L')} of COD, no less than the influent. "
            "Lower effluent.cod or biology.cod_retention."
        )
    sheet.add("supernatant_cod", "COD of the supernatant", supernatant, "mg/L", "S = Sp / (1 - retention)")
    growth = rates.net_growth_per_d(supernatant)
    if growth <= 0:
        raise InputError(
            f"the biomass washes out: on {figure(supernatant, 'mg/L')} of COD it decays faster than it "
            "grows. Raise effluent.cod, or check [kinetics]."
        )
    formula = "SRT = 1 / (mu S/(k_s + S) - b)"
    age = sheet.add("sludge_age", "Sludge age", *chosen_age(1 / growth, formula, biology.minimum_sludge_age))

    y = plant.kinetics.y_h
    held = (1 + rates.decay_per_d * age) * biology.mlvss - y * (influent.cod - supernatant)
    grown = y * (influent.cod - plant.effluent.cod)
    # Otherwise the retention time would exceed the sludge age, or the volume be negative.
    if held <= grown:
        least = biology.mlvss + (grown - held) / (1 + rates.decay_per_d * age)
        raise InputError(
            "biology.mlvss: this influent grows more biomass than that even if no sludge is held back. "
            f"Give more than {figure(least, 'mg/L')}."
        )
    volume = grown * influent.flow * age / held
    sheet.add("biomass", "Biomass grown", volume * biology.mlvss / age / 1000, "kg VSS/d", "V X / SRT")
    sheet.add("waste_flow", "Wasting flow", volume / age, "m³/d", "V / SRT")
    add_membranes(sheet, plant.membrane, influent)

    add_total_volume(sheet, volume, "V = (S0 - Sp) Q Y SRT / ((1 + b SRT) X - Y (S0 - S))")
    sheet.expect("hrt", 4, math.inf, "An MBR wants more: lower biology.mlvss or set its minimum_sludge_age.")
    sheet.expect("volume", sheet["membrane_volume"], math.inf, "The membranes need a tank of that size.")
    return sheet
