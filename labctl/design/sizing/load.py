"""Sizing by sludge load, with air and the checks of a clarifier, as in Italian design practice."""

import math
from typing import Annotated, Literal, Self

from pydantic import model_validator

from labctl.analysis.indicators import nitrification_safety
from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.base.water import oxygen_saturation_mg_l
from labctl.design.sizing.inputs import (
    Concentration,
    Days,
    Depth,
    DissolvedOxygen,
    Fraction,
    Inflow,
    PositiveConcentration,
    Solids,
    Svi,
    add_basis,
    quantity,
)
from labctl.design.sizing.sheet import Sheet, figure
from labctl.design.sizing.steps import add_total_volume, add_waste_flow, last_true, return_ratio

_ABSORBED = {"fine": 0.11, "medium": 0.065, "coarse": 0.055}
_OXYGEN_IN_AIR_KG_M3 = 0.28
_FREE_SETTLING_M_H = 7.8


class LoadInfluent(Inflow):
    bod: PositiveConcentration
    tkn: Concentration | None = None


class LoadEffluent(Settings):
    bod: Concentration
    tss: Concentration
    tkn: Concentration | None = None


class LoadBiology(Settings):
    sludge_load: Annotated[float, quantity("kg/kg/d", 0.005, 10)]
    mlss: Solids
    do: DissolvedOxygen = 2.0
    sludge_age: Days | None = None


class LoadAeration(Settings):
    bubbles: Literal["fine", "medium", "coarse"] = "fine"
    alpha: Fraction = 0.8
    beta: Fraction = 0.95
    altitude: Annotated[float, quantity("m", -500, 5000)] = 0.0


class LoadClarifier(Settings):
    area: Annotated[float, quantity("m²", 0.001, 1e7)]
    depth: Depth
    return_solids: Solids
    svi: Svi


class LoadPlant(Settings):
    influent: LoadInfluent
    effluent: LoadEffluent
    biology: LoadBiology
    aeration: LoadAeration = LoadAeration()
    clarifier: LoadClarifier

    @model_validator(mode="after")
    def _effluent_is_cleaner(self) -> Self:
        if self.effluent.bod >= self.influent.bod:
            raise InputError("effluent.bod must be below influent.bod.")
        if self.effluent.tss >= self.biology.mlss:
            raise InputError("effluent.tss must be below biology.mlss.")
        if (self.influent.tkn is None) != (self.effluent.tkn is None):
            raise InputError("give both influent.tkn and effluent.tkn to count nitrification, or neither.")
        if (self.effluent.tkn or 0) > (self.influent.tkn or 0):
            raise InputError("effluent.tkn must not be above influent.tkn.")
        return self


def size_by_load(plant: LoadPlant) -> Sheet:
    sheet, influent, biology = Sheet(), plant.influent, plant.biology
    add_basis(sheet, influent)
    load = sheet.add("bod_load", "BOD5 load", influent.flow * influent.bod / 1000, "kg/d", "Q BOD5")

    sheet.section = "Reactor"
    sheet.add("sludge_load", "Sludge load", biology.sludge_load, "kg/(kg d)", "F/M, given")
    sheet.expect("sludge_load", 0, 0.3, "Less than 90 % of the BOD5 may be removed.")
    if influent.tkn is not None:
        sheet.expect("sludge_load", 0, 0.1, "The sludge may not nitrify, though oxygen is counted for it.")
    sheet.add("mlss", "MLSS", biology.mlss, "mg/L", "given")
    volume = load * 1000 / (biology.sludge_load * biology.mlss)
    add_total_volume(sheet, volume, "V = Q BOD5 / (F/M MLSS)")
    sheet.add("volumetric_load", "Volumetric load", load / volume, "kg/(m³ d)", "Q BOD5 / V")
    if biology.sludge_age is not None:
        _add_wasting(sheet, plant, biology.sludge_age)
    _add_oxygen(sheet, plant)
    _add_air(sheet, plant)
    _add_clarifier(sheet, plant)
    return sheet


def _add_wasting(sheet: Sheet, plant: LoadPlant, age: float) -> None:
    sheet.section = "Sludge"
    sheet.add("sludge_age", "Sludge age", age, "d", "SRT, given")
    safety = nitrification_safety(age, sheet["temperature"])
    sheet.add("nitrification_safety", "Nitrification safety", safety, "", "SRT 0.47 × 1.103^(T-15)")
    if plant.influent.tkn is not None:
        advice = "Nitrification is critical, and below 1 it fails. Raise biology.sludge_age."
        sheet.expect("nitrification_safety", 2, math.inf, advice)
    wasted = (sheet["volume"] * sheet["mlss"] / age - sheet["flow"] * plant.effluent.tss) / 1000
    if wasted < 0:
        longest = sheet["volume"] * sheet["mlss"] / (sheet["flow"] * plant.effluent.tss)
        raise InputError(
            f"biology.sludge_age: the solids in the effluent alone limit it to {figure(longest, 'd')}. "
            "Lower it, or effluent.tss."
        )
    sheet.add("sludge", "Sludge to waste", wasted, "kg/d", "V MLSS / SRT - Q TSS out")
    add_waste_flow(
        sheet, plant.clarifier.return_solids, "sludge / return solids", "Raise biology.sludge_age."
    )


def _add_oxygen(sheet: Sheet, plant: LoadPlant) -> None:
    sheet.section = "Oxygen"
    flow, above_20 = sheet["flow"], sheet["temperature"] - 20
    removed = plant.influent.bod - plant.effluent.bod
    nitrified = max((plant.influent.tkn or 0) - (plant.effluent.tkn or 0) - 0.05 * removed, 0)
    carbon = 0.5 * math.pow(1.02, above_20) * flow * removed
    endogenous = 0.1 * math.pow(1.084, above_20) * sheet["volume"] * sheet["mlss"]
    uses = (
        ("substrate", "For the BOD5 removed", carbon, "0.5 × 1.02^(T-20) Q dBOD5"),
        ("endogenous", "For endogenous respiration", endogenous, "0.1 × 1.084^(T-20) V MLSS"),
        ("nitrification", "For nitrification", 4.57 * flow * nitrified, "4.57 Q (dTKN - 0.05 dBOD5)"),
    )
    demand = sum(sheet.add(f"{key}_oxygen", label, g_d / 1000, "kg/d", how) for key, label, g_d, how in uses)
    sheet.add("oxygen", "Oxygen demand", demand, "kg/d", "sum")
    our = demand * 1000 / 24 / sheet["volume"]
    sheet.add("our", "OUR to expect", our, "mg/L/h", "oxygen / V; compare with the measured OUR")


def _add_air(sheet: Sheet, plant: LoadPlant) -> None:
    sheet.section = "Air"
    aeration, do, temperature = plant.aeration, plant.biology.do, sheet["temperature"]
    sheet.add("do", "DO", do, "mg/L", "given")
    sheet.expect("do", 10 * plant.biology.sludge_load, math.inf, "Under 10 × F/M the sludge tends to bulk.")
    saturation = aeration.beta * (1 - aeration.altitude / 10_000) * oxygen_saturation_mg_l(temperature)
    if do >= saturation:
        raise InputError(f"biology.do: air saturates this water at {figure(saturation, 'mg/L')}. Give less.")
    factor = (
        aeration.alpha * math.pow(1.024, temperature - 20) * (saturation - do) / oxygen_saturation_mg_l(20)
    )
    formula = "K = alpha 1.024^(T-20) (beta p Cs - DO) / Cs20"
    sheet.add("field_factor", "Field over standard transfer", factor, "", formula)
    standard = sheet["oxygen"] / factor
    sheet.add("standard_oxygen", "Standard oxygen demand", standard, "kg/d", "oxygen / K")
    absorbed = _ABSORBED[aeration.bubbles]
    air = standard / (_OXYGEN_IN_AIR_KG_M3 * absorbed) / 24
    sheet.add("air", "Air", air, "m³/h", f"standard demand / (0.28 kg/m³ × {absorbed})")


def limiting_flux_kg_m2_h(mlss_g_l: float, svi_ml_g: float, underflow_m_h: float) -> float:
    """The least solids flux of any layer that is as thick as the feed, or thicker."""
    hindrance = 0.148 + 0.0021 * svi_ml_g

    def flux(solids: float) -> float:
        return solids * (_FREE_SETTLING_M_H * math.exp(-hindrance * solids) + underflow_m_h)

    def falls(solids: float) -> bool:
        return _FREE_SETTLING_M_H * math.exp(-hindrance * solids) * (hindrance * solids - 1) > underflow_m_h

    # The curve falls fastest at 2/hindrance. If it rises even there, it has no trough.
    steepest = 2 / hindrance
    trough = last_true(falls, steepest, 100 * steepest) if falls(steepest) else mlss_g_l
    return min(flux(mlss_g_l), flux(max(trough, mlss_g_l)))


def _add_clarifier(sheet: Sheet, plant: LoadPlant) -> None:
    sheet.section = "Clarifier"
    clarifier, mlss = plant.clarifier, plant.biology.mlss
    ratio = return_ratio(
        mlss, clarifier.return_solids, "Lower biology.mlss or raise clarifier.return_solids."
    )
    sheet.add("return_ratio", "Return ratio", ratio, "× Q", "R = MLSS / (return solids - MLSS)")
    sheet.add("clarifier_area", "Clarifier area", clarifier.area, "m²", "A, given")
    sheet.add("clarifier_depth", "Clarifier depth", clarifier.depth, "m", "given")
    overflow_m_h = sheet["flow"] / 24 / clarifier.area
    underflow_m_h = ratio * overflow_m_h
    sheet.add(
        "clarifier_retention", "Clarifier retention", clarifier.depth / overflow_m_h, "h", "A depth / Q"
    )
    sheet.expect("clarifier_retention", 3, 5, "Change clarifier.area or clarifier.depth.")
    solids = (overflow_m_h + underflow_m_h) * mlss / 1000
    sheet.add("solids_load", "Solids load", solids, "kg/(m² h)", "(1 + R) Q MLSS / A")
    sheet.expect("solids_load", 3, 6, "Change clarifier.area.")

    limit = limiting_flux_kg_m2_h(mlss / 1000, clarifier.svi, underflow_m_h)
    sheet.add("limiting_flux", "Limiting solids flux", limit, "kg/(m² h)", "least of X v(X) + X R Q/A")
    advice = "That is the limiting solids flux: the sludge blanket rises. Enlarge clarifier.area."
    sheet.expect("solids_load", 0, limit, advice)
    if (peak_flow := plant.influent.peak_flow) is not None:
        peak = (peak_flow / 24 / clarifier.area + underflow_m_h) * mlss / 1000
        sheet.add(
            "peak_solids_load", "Solids load at peak flow", peak, "kg/(m² h)", "(Q_peak + R Q) MLSS / A"
        )
        sheet.expect("peak_solids_load", 0, limit, advice)
    efficiency = 100 * (1 - plant.effluent.tss / ((1 + ratio) * mlss))
    sheet.add("clarifier_efficiency", "Clarifier efficiency", efficiency, "%", "1 - TSS out / ((1 + R) MLSS)")
