"""Nitrification and pre-denitrification after Metcalf & Eddy, for a conventional plant or an MBR."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.design.sizing.inputs import (
    Concentration,
    Days,
    DissolvedOxygen,
    Inflow,
    PositiveConcentration,
    add_basis,
    quantity,
)
from labctl.design.sizing.kinetics import COD_PER_VSS, DesignRates, Kinetics, add_heterotrophs, add_nitrifiers
from labctl.design.sizing.sheet import Sheet, figure
from labctl.design.sizing.steps import chosen_age, last_true, nitrifiable

_BCOD_PER_BOD = 1.6
_N_PER_VSS = 0.12
_VSS_PER_TSS = 0.85

# The fit of the specific denitrification rate (5th edition), by the readily biodegradable share in %.
_SHARES = (10, 20, 30, 40, 50)
_SDNR_B0 = (0.186, 0.213, 0.235, 0.242, 0.270)
_SDNR_B1 = (0.078, 0.118, 0.141, 0.152, 0.162)


class NitrogenInfluent(Inflow):
    bod: PositiveConcentration
    tkn: Concentration
    inert_solids: Concentration
    readily_biodegradable: Annotated[float, quantity("%", 0, 100)]
    cod: PositiveConcentration | None = None
    tss: Concentration | None = None

    @model_validator(mode="after")
    def _parts_fit_the_whole(self) -> Self:
        if self.tss is not None and self.inert_solids > self.tss:
            raise InputError("inert_solids is above tss, of which it is a part. Check both.")
        if self.cod is not None and self.bod > self.cod:
            raise InputError("bod is above cod, of which it is a part. Check both.")
        return self


class NitrogenEffluent(Settings):
    ammonium: PositiveConcentration
    nitrate: PositiveConcentration


class NitrogenBiology(Settings):
    do: DissolvedOxygen = 2.0
    safety_factor: Annotated[float, quantity("", 1, 20)] = 1.5
    minimum_sludge_age: Days = 0.0


class NitrogenPlant(Settings):
    influent: NitrogenInfluent
    effluent: NitrogenEffluent
    biology: NitrogenBiology = NitrogenBiology()
    kinetics: Kinetics = Kinetics()


def add_growth(sheet: Sheet, plant: NitrogenPlant) -> None:
    """Add sludge age, sludge and oxygen: the steps that do not depend on how the solids are held back."""
    influent = plant.influent
    add_basis(sheet, influent)
    sheet.add("bod_load", "BOD5 load", influent.flow * influent.bod / 1000, "kg/d", "Q BOD5")
    bcod = sheet.add("bcod", "Biodegradable COD", _BCOD_PER_BOD * influent.bod, "mg/L", "S0 = 1.6 BOD5")
    if influent.cod is not None and bcod > influent.cod:
        sheet.warn(
            f"COD/BOD5 is {influent.cod / influent.bod:.3g}, below the limit of 1.6: the method counts more "
            "biodegradable COD than there is COD, and overstates sludge and oxygen."
        )
    heterotrophs = add_heterotrophs(sheet, plant.kinetics)
    nitrifiers = add_nitrifiers(sheet, plant.kinetics)
    sheet.expect("temperature", 5, 30, "The temperature corrections are extrapolated.")

    sheet.section = "Sludge"
    age = _add_aerobic_age(sheet, plant, nitrifiers)
    if heterotrophs.net_growth_per_d(bcod) * age <= 1:
        raise InputError(
            f"the heterotrophs wash out at a sludge age of {figure(age, 'd')}. Check influent.bod and "
            "[kinetics], or set a longer biology.minimum_sludge_age."
        )
    decay = heterotrophs.decay_per_d
    left = heterotrophs.half_saturation * (1 + decay * age) / (age * (heterotrophs.growth_per_d - decay) - 1)
    sheet.add("effluent_bcod", "Substrate left", left, "mg/L", "Se = k_s (1 + b SRT) / (SRT (mu - b) - 1)")
    _add_production(sheet, plant, bcod - left)


def _add_aerobic_age(sheet: Sheet, plant: NitrogenPlant, nitrifiers: DesignRates) -> float:
    biology, ammonium = plant.biology, plant.effluent.ammonium
    growth = nitrifiers.net_growth_per_d(ammonium, biology.do / (plant.kinetics.k_o + biology.do))
    if growth <= 0:
        raise InputError(
            f"the nitrifiers wash out: at {figure(sheet['temperature'], '°C')}, {figure(ammonium, 'mg/L')} "
            f"of ammonium and {figure(biology.do, 'mg/L')} of DO they decay faster than they grow. "
            "Raise effluent.ammonium or biology.do."
        )
    formula = "mu_n Ne/(k_n + Ne) DO/(k_o + DO) - b_n"
    sheet.add("nitrifier_growth", "Net nitrifier growth", growth, "1/d", formula)
    formula = f"SRT = {biology.safety_factor:g} / net growth"
    needed = biology.safety_factor / growth
    age = sheet.add(
        "aerobic_sludge_age", "Aerobic sludge age", *chosen_age(needed, formula, biology.minimum_sludge_age)
    )
    if needed > 50:
        sheet.expect(
            "aerobic_sludge_age", 0, 50, "The nitrifiers barely grow: raise effluent.ammonium or biology.do."
        )
    return age


def _add_production(sheet: Sheet, plant: NitrogenPlant, removed: float) -> None:
    influent, kinetics, age = plant.influent, plant.kinetics, sheet["aerobic_sludge_age"]
    thousand_m3_d = influent.flow / 1000  # times g/m³ gives kg/d
    active = kinetics.y_h * removed / (1 + sheet["b_h"] * age)
    with_debris = active * (1 + kinetics.f_d * sheet["b_h"] * age)
    nitrifier_yield = kinetics.y_n / (1 + sheet["b_n"] * age)
    # Biomass and nitrified N depend on each other linearly, so the book's iteration has a closed form.
    spare = influent.tkn - plant.effluent.ammonium - _N_PER_VSS * with_debris
    nitrified = nitrifiable(sheet, influent.tkn, spare) / (1 + _N_PER_VSS * nitrifier_yield)
    biomass = with_debris + nitrifier_yield * nitrified
    sludge = biomass / _VSS_PER_TSS + influent.inert_solids
    denitrified = max(nitrified - plant.effluent.nitrate, 0)
    oxygen = removed - COD_PER_VSS * biomass + 4.57 * nitrified - 2.86 * denitrified

    formula = "Q Y (S0 - Se) / (1 + b SRT)"
    sheet.add("heterotrophs", "Active heterotrophs grown", thousand_m3_d * active, "kg VSS/d", formula)
    formula = "P = heterotrophs + debris + nitrifiers"
    sheet.add("biomass", "Biomass grown", thousand_m3_d * biomass, "kg VSS/d", formula)
    sheet.add("sludge", "Sludge production", thousand_m3_d * sludge, "kg/d", "P / 0.85 + Q inert solids")
    sheet.section = "Nitrogen"
    sheet.add("nitrified", "Nitrified N", nitrified, "mg/L", "NOx = TKN - Ne - 0.12 P/Q")
    sheet.add("denitrified", "Nitrate to remove", denitrified, "mg/L", "NOx - NO3")
    sheet.section = "Oxygen"
    formula = "Q (S0 - Se + 4.57 NOx - 2.86 (NOx - NO3)) - 1.42 P"
    sheet.add("oxygen", "Oxygen demand", thousand_m3_d * oxygen, "kg/d", formula)


def add_aerobic_tank(sheet: Sheet, mlss: float, formula: str) -> None:
    sheet.section = "Aerobic tank"
    sheet.add("mlss", "MLSS", mlss, "mg/L", formula)
    volume = sheet["sludge"] * 1000 * sheet["aerobic_sludge_age"] / mlss
    sheet.add("aerobic_volume", "Aerobic volume", volume, "m³", "sludge SRT / MLSS")


def sdnr_per_d(load: float, share_percent: float, temperature_c: float, internal_recycle: float) -> float:
    """Specific denitrification rate, in g N for each g of active biomass, at a BOD₅ load F/M_b."""
    b0, b1 = _sdnr_fit(share_percent)
    rate = (0.24 * load if load <= 0.5 else b0 + b1 * math.log(load)) * math.pow(1.026, temperature_c - 20)
    if load <= 1:
        return rate
    slope, offset = (0.0166, 0.0078) if internal_recycle <= 3 else (0.029, 0.012)
    return rate - slope * math.log(load) - offset


def _sdnr_fit(share_percent: float) -> tuple[float, float]:
    """The SDNR coefficients. To err towards a larger tank, extrapolate below the table and hold above it."""
    below = min(share_percent - _SHARES[0], 0) / (_SHARES[1] - _SHARES[0])
    b0, b1 = (
        float(np.interp(share_percent, _SHARES, b)) + below * (b[1] - b[0]) for b in (_SDNR_B0, _SDNR_B1)
    )
    return b0, b1


def add_anoxic_tank(sheet: Sheet, plant: NitrogenPlant, clarifier_return: float | None) -> None:
    """Size the anoxic tank. With no clarifier, only the recycle brings it solids, which the inflow thins."""
    sheet.section = "Anoxic tank"
    recycle = max(sheet["nitrified"] / plant.effluent.nitrate - 1 - (clarifier_return or 0), 0)
    formula = "IR = NOx/NO3 - 1" + (" - R" if clarifier_return else "")
    sheet.add("internal_recycle", "Internal recycle", recycle, "× Q", formula)
    if sheet["denitrified"] == 0:
        sheet.add("anoxic_volume", "Anoxic volume", 0, "m³", "the nitrate limit is met without")
        return
    nitrate = sheet["flow"] * sheet["denitrified"] / 1000
    sheet.add("nitrate_load", "Nitrate load", nitrate, "kg/d", "Q (NOx - NO3)")
    biomass = sheet["heterotrophs"] * 1000 * sheet["aerobic_sludge_age"] / sheet["aerobic_volume"]
    formula = "Xb = heterotrophs SRT / V_aer"
    if clarifier_return is None:
        biomass, formula = biomass * recycle / (1 + recycle), f"{formula} × IR/(1 + IR)"
    sheet.add("anoxic_biomass", "Active biomass", biomass, "mg/L", formula)
    share = plant.influent.readily_biodegradable
    sheet.add("readily_biodegradable", "Readily biodegradable share", share, "%")
    sheet.expect("readily_biodegradable", 10, 50, "The denitrification curves end there.")

    load = _anoxic_load(sheet, share)
    sheet.add("anoxic_load", "Load on the biomass", load, "1/d", "F/Mb = Q BOD5 / (V_anox Xb)")
    rate = sdnr_per_d(load, share, sheet["temperature"], recycle)
    sheet.add("sdnr", "Denitrification rate", rate, "1/d", "SDNR at F/Mb, T and IR")
    volume = sheet["bod_load"] * 1000 / (load * biomass)
    sheet.add("anoxic_volume", "Anoxic volume", volume, "m³", "V_anox SDNR Xb = nitrate load")


def _anoxic_load(sheet: Sheet, share_percent: float) -> float:
    """The highest F/M_b, and so the smallest tank, that removes the nitrate."""

    def removable_kg_d(load: float) -> float:
        rate = sdnr_per_d(load, share_percent, sheet["temperature"], sheet["internal_recycle"])
        return sheet["bod_load"] * rate / load

    # SDNR over F/M_b peaks here. A larger tank removes no more, because the carbon is used up.
    b0, b1 = _sdnr_fit(share_percent)
    best = max(math.exp(1 - b0 / b1), math.nextafter(0.5, 1))
    if removable_kg_d(best) < sheet["nitrate_load"]:
        lowest = sheet["nitrified"] - removable_kg_d(best) * 1000 / sheet["flow"]
        raise InputError(
            "no anoxic tank can remove that much nitrate with the influent's BOD5. Raise effluent.nitrate "
            f"to {math.ceil(lowest * 10) / 10:g} mg/L or more, or dose carbon and count it in influent.bod."
        )
    return last_true(lambda load: removable_kg_d(load) >= sheet["nitrate_load"], best, 1e6)
