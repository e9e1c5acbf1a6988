"""A single-stage activated-sludge plant after ATV-DVWK-A 131."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import StrictBool, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.base.water import oxygen_saturation_mg_l
from labctl.design.sizing.a131_clarifier import A131Clarifier, add_clarifier
from labctl.design.sizing.inputs import (
    Concentration,
    Days,
    Inflow,
    PositiveConcentration,
    add_basis,
    quantity,
)
from labctl.design.sizing.sheet import Sheet, figure
from labctl.design.sizing.steps import add_total_volume, add_waste_flow, chosen_age, nitrifiable

_SMALL_AND_LARGE_KG_D = (1200, 6000)
_ANOXIC_SHARES = (0.2, 0.3, 0.4, 0.5)
_NITRATE_PER_BOD = {"pre-anoxic": (0.11, 0.13, 0.14, 0.15), "intermittent": (0.06, 0.09, 0.12, 0.15)}
_AGES_D = (4, 8, 10, 15, 20, 25)
_CARBON_PEAKS = (1.3, 1.25, 1.2, 1.2, 1.15, 1.1)
_COD_PER_KG = {"methanol": 1.50, "ethanol": 2.09, "acetic acid": 1.07}
_ORGANIC_N_OUT = 2.0
_DO_MG_L = 2.0


class A131Influent(Inflow):
    bod: PositiveConcentration
    tss: Concentration
    tkn: Concentration | None = None
    nitrate: Concentration = 0.0
    cod: PositiveConcentration | None = None


class A131Effluent(Settings):
    ammonium: Concentration = 0.0
    nitrate: PositiveConcentration | None = None


class A131Biology(Settings):
    process: Literal["carbon", "nitrification", "pre-anoxic", "intermittent"]
    stabilisation: StrictBool = False
    minimum_sludge_age: Days = 0.0
    anoxic_share: Annotated[float, quantity("%", 1, 90)] | None = None
    nitrogen_peak_factor: Annotated[float, quantity("", 1, 10)] | None = None
    carbon_source: Literal["methanol", "ethanol", "acetic acid"] = "methanol"

    @property
    def nitrifies(self) -> bool:
        return self.process != "carbon"

    @property
    def denitrifies(self) -> bool:
        return self.process in _NITRATE_PER_BOD

    @model_validator(mode="after")
    def _fits_the_process(self) -> Self:
        if self.anoxic_share is not None and not self.denitrifies:
            raise InputError('anoxic_share needs process = "pre-anoxic" or "intermittent".')
        if self.stabilisation and not self.nitrifies:
            raise InputError("sludge old enough to be stabilised nitrifies. Choose another process.")
        return self


class A131Plant(Settings):
    influent: A131Influent
    effluent: A131Effluent = A131Effluent()
    biology: A131Biology
    clarifier: A131Clarifier


def nitrifying_age_d(bod_kg_d: float, temperature_c: float, anoxic_share: float) -> float:
    safety = float(np.interp(bod_kg_d, _SMALL_AND_LARGE_KG_D, (1.8, 1.45)))
    return safety * 3.4 * math.pow(1.103, 15 - temperature_c) / (1 - anoxic_share)


def _decayed(age_d: float, temperature_c: float) -> float:
    corrected = age_d * math.pow(1.072, temperature_c - 15)
    return corrected / (1 + 0.17 * corrected)


def sludge_per_bod(age_d: float, temperature_c: float, tss_per_bod: float) -> float:
    return 0.75 + 0.6 * tss_per_bod - 0.8 * 0.17 * 0.75 * _decayed(age_d, temperature_c)


def oxygen_per_bod(age_d: float, temperature_c: float) -> float:
    return 0.56 + 0.15 * _decayed(age_d, temperature_c)


def size_a131(plant: A131Plant) -> Sheet:
    sheet, influent = Sheet(), plant.influent
    add_basis(sheet, influent)
    sheet.expect("temperature", 8, math.inf, "A 131 rests on no experience in colder water.")
    sheet.add("bod_load", "BOD5 load", influent.flow * influent.bod / 1000, "kg/d", "B = Q BOD5")
    if influent.cod is not None:
        if influent.cod < influent.bod:
            raise InputError("influent: bod is above cod, of which it is a part. Check both.")
        sheet.add("cod_per_bod", "COD/BOD5", influent.cod / influent.bod)
        sheet.expect("cod_per_bod", 0, 2.2, "The oxygen demand for carbon is understated.")
    share = _add_nitrogen(sheet, plant) if plant.biology.nitrifies else 0.0
    _add_sludge(sheet, plant, share)
    add_clarifier(sheet, plant.clarifier, influent.required_peak_flow("the clarifier"))

    volume = sheet["sludge_age"] * sheet["sludge"] * 1000 / sheet["mlss"]
    add_total_volume(sheet, volume, "V = t sludge / MLSS")
    sheet.add("aerobic_volume", "Aerobic volume", (1 - share) * volume, "m³", "(1 - v) V")
    sheet.add("anoxic_volume", "Anoxic volume", share * volume, "m³", "v V")
    add_waste_flow(sheet, sheet["return_solids"], "sludge / SS_R", "Check the influent and clarifier.svi.")
    _add_oxygen(sheet, plant, share)
    return sheet


def _required(value: float | None, key: str, process: str) -> float:
    if value is None:
        raise InputError(f'{key}: this key is missing. Add it: process = "{process}" needs it.')
    return value


def _add_nitrogen(sheet: Sheet, plant: A131Plant) -> float:
    """The nitrogen balance. Gives the anoxic share of the volume."""
    sheet.section = "Nitrogen"
    influent, effluent, biology = plant.influent, plant.effluent, plant.biology
    tkn = _required(influent.tkn, "influent.tkn", biology.process)
    spare = tkn - _ORGANIC_N_OUT - effluent.ammonium - 0.045 * influent.bod
    nitrified = nitrifiable(sheet, tkn, spare)
    sheet.add("nitrified", "Nitrified N", nitrified, "mg/L", "TKN - 2 - NH4 - 0.045 BOD5")
    nitrate = nitrified + influent.nitrate
    if not biology.denitrifies:
        if effluent.nitrate is not None and nitrate > effluent.nitrate:
            sheet.warn(
                f"The effluent holds {figure(nitrate, 'mg/L')} of nitrate, above the limit of "
                f"{figure(effluent.nitrate, 'mg/L')} in effluent.nitrate. Choose a process that denitrifies."
            )
        return 0.0
    allowed = _required(effluent.nitrate, "effluent.nitrate", biology.process)
    formula = "S_D = nitrified + NO3 in - NO3 out"
    sheet.add("denitrified", "Nitrate to remove", max(nitrate - allowed, 0), "mg/L", formula)
    if biology.process == "pre-anoxic":
        recycle = max(nitrified / allowed - 1, 0)
        sheet.add("total_recycle", "Total recycle", recycle, "× Q", "nitrified / NO3 out - 1")
    return _add_anoxic_share(sheet, biology, influent.bod)


def _add_anoxic_share(sheet: Sheet, biology: A131Biology, bod: float) -> float:
    wanted = sheet.add(
        "nitrate_per_bod", "Nitrate for each BOD5", sheet["denitrified"] / bod, "", "S_D / BOD5"
    )
    temperature_factor = 1 + 0.01 * max(sheet["temperature"] - 12, 0)
    capacities = [temperature_factor * capacity for capacity in _NITRATE_PER_BOD[biology.process]]
    if biology.anoxic_share is not None:
        share, origin = biology.anoxic_share / 100, "given"
    elif wanted == 0:
        return sheet.add("anoxic_share", "Anoxic share", 0, "%", "the nitrate limit is met without")
    else:
        share, origin = float(np.interp(wanted, capacities, _ANOXIC_SHARES)), "from the standard's table"
    sheet.add("anoxic_share", "Anoxic share", 100 * share, "%", f"v, {origin}")
    sheet.expect("anoxic_share", 20, 50, "A 131 has no figures for such a share.")

    capacity = float(np.interp(share, (0, *_ANOXIC_SHARES), (0, *capacities)))
    if wanted > capacity and not math.isclose(wanted, capacity):
        advice = f"Dose {biology.carbon_source}; its own sludge and oxygen are not counted."
        sheet.expect("nitrate_per_bod", 0, capacity, advice)
        cod = 5 * (wanted - capacity) * sheet["bod_load"]
        sheet.add("dosed_cod", "COD to dose", cod, "kg/d", "5 kg for each kg of N beyond the capacity")
        strength = _COD_PER_KG[biology.carbon_source]
        formula = f"{biology.carbon_source}, {strength} kg COD/kg"
        sheet.add("dosed_carbon", "Carbon source to dose", cod / strength, "kg/d", formula)
    return share


def _add_sludge(sheet: Sheet, plant: A131Plant, share: float) -> None:
    sheet.section = "Sludge"
    biology, load, temperature = plant.biology, sheet["bod_load"], sheet["temperature"]
    if biology.nitrifies:
        needs = [(nitrifying_age_d(load, temperature, share), "t = SF 3.4 × 1.103^(15-T) / (1 - v)")]
    else:
        needs = [(float(np.interp(load, _SMALL_AND_LARGE_KG_D, (5, 4))), "t = 5 (small plant) to 4 (large)")]
    if biology.stabilisation:
        needs.append((25 * math.pow(1.072, 12 - temperature), "t = 25 × 1.072^(12-T), to stabilise"))
    age = sheet.add("sludge_age", "Sludge age", *chosen_age(*max(needs), biology.minimum_sludge_age))
    sheet.add("aerobic_sludge_age", "Aerobic sludge age", age * (1 - share), "d", "t (1 - v)")
    if not biology.nitrifies and age >= nitrifying_age_d(load, temperature, 0):
        sheet.warn(
            f"Above the limit of {figure(nitrifying_age_d(load, temperature, 0), 'd')} this sludge "
            'nitrifies, and needs more oxygen than is counted. Set biology.process = "nitrification".'
        )
    sludge = load * sludge_per_bod(age, temperature, plant.influent.tss / plant.influent.bod)
    formula = "B (0.75 + 0.6 TSS/BOD5 - 0.102 tF/(1 + 0.17 tF)), F = 1.072^(T-15)"
    sheet.add("sludge", "Sludge production", sludge, "kg/d", formula)


def _add_oxygen(sheet: Sheet, plant: A131Plant, share: float) -> None:
    sheet.section = "Oxygen"
    biology, age, temperature = plant.biology, sheet["sludge_age"], sheet["temperature"]
    carbon = sheet["bod_load"] * oxygen_per_bod(age, temperature)
    sheet.add("carbon_oxygen", "For carbon", carbon, "kg/d", "OU_C = B (0.56 + 0.15 tF/(1 + 0.17 tF))")
    if biology.denitrifies:
        saved = 2.9 * sheet["flow"] * sheet["denitrified"] / 1000
        sheet.add("denitrification_oxygen", "Saved by denitrification", saved, "kg/d", "OU_D = 2.9 Q S_D")
        carbon = max(carbon - saved, 0)
    nitrogen, nitrogen_peak = 0.0, 1.0
    if biology.nitrifies:
        nitrogen = 4.3 * sheet["flow"] * sheet["nitrified"] / 1000
        sheet.add("nitrification_oxygen", "For nitrification", nitrogen, "kg/d", "OU_N = 4.3 Q nitrified")
        nitrogen_peak = _required(
            biology.nitrogen_peak_factor, "biology.nitrogen_peak_factor", biology.process
        )
        sheet.add("nitrogen_peak_factor", "Peak factor for nitrogen", nitrogen_peak, "", "fN, given")
        sheet.expect("nitrogen_peak_factor", 1.5, 2.5, "A 131 uses 1.5 to 2.5.")
    carbon_peak = float(np.interp(age, _AGES_D, _CARBON_PEAKS))
    sheet.add("carbon_peak_factor", "Peak factor for carbon", carbon_peak, "", "fC, by sludge age")
    sheet.add("oxygen", "Oxygen demand", carbon + nitrogen, "kg/d", "OU_C - OU_D + OU_N")

    # The two peaks do not come in the same hour.
    peak = max(carbon_peak * carbon + nitrogen, carbon + nitrogen_peak * nitrogen) / 24
    formula = "(fC (OU_C - OU_D) + fN OU_N) / 24, one factor at a time"
    sheet.add("peak_oxygen", "Peak oxygen demand", peak, "kg/h", formula)
    saturation = oxygen_saturation_mg_l(temperature)
    transfer, formula = peak * saturation / (saturation - _DO_MG_L), "peak Cs / (Cs - 2)"
    if biology.process == "intermittent":
        transfer, formula = transfer / (1 - share), f"{formula} / (1 - v)"
    sheet.add("oxygen_transfer", "Oxygen transfer needed", transfer, "kg/h", formula)
