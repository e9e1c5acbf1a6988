"""A conventional plant (Metcalf & Eddy) and an MBR (Judd). One input file describes both."""

import math
from typing import Annotated

from labctl.base.settings import Settings
from labctl.design.sizing.biology import NitrogenPlant, add_aerobic_tank, add_anoxic_tank, add_growth
from labctl.design.sizing.energy import Aeration, Energy, add_air, add_energy
from labctl.design.sizing.inputs import Solids, quantity
from labctl.design.sizing.membranes import MembraneDesign, add_membranes
from labctl.design.sizing.sheet import Sheet
from labctl.design.sizing.steps import add_total_volume, add_waste_flow, return_ratio


class Conventional(Settings):
    mlss: Solids = 3500.0
    return_solids: Solids = 8000.0


class MembraneTank(Settings):
    mlss: Solids = 10_000.0
    return_ratio: Annotated[float, quantity("", 0.1, 100)] = 4.0


class PlantDesign(NitrogenPlant):
    cas: Conventional = Conventional()
    mbr: MembraneTank = MembraneTank()
    membrane: MembraneDesign = MembraneDesign()
    aeration: Aeration = Aeration()
    energy: Energy = Energy()


def size_conventional(plant: PlantDesign) -> Sheet:
    sheet, tank = Sheet(), plant.cas
    ratio = return_ratio(tank.mlss, tank.return_solids, "Lower cas.mlss or raise cas.return_solids.")
    add_growth(sheet, plant)
    add_aerobic_tank(sheet, tank.mlss, "given")
    sheet.add("return_ratio", "Return ratio", ratio, "× Q", "R = MLSS / (return solids - MLSS)")
    sheet.expect("return_ratio", 0, 1.5, "A clarifier will hardly hold so much sludge: lower cas.mlss.")
    add_waste_flow(sheet, tank.return_solids, "sludge / return solids", "Raise cas.return_solids.")
    add_anoxic_tank(sheet, plant, ratio)
    add_total_volume(sheet, sheet["aerobic_volume"] + sheet["anoxic_volume"], "V = aerobic + anoxic")
    add_air(sheet, plant.aeration)
    add_energy(sheet, plant.energy, plant.aeration)
    return sheet


def size_mbr(plant: PlantDesign) -> Sheet:
    sheet, tank = Sheet(), plant.mbr
    add_growth(sheet, plant)
    mlss = tank.mlss * tank.return_ratio / (1 + tank.return_ratio)
    add_aerobic_tank(sheet, mlss, "membrane tank's MLSS × R/(1 + R)")
    sheet.add("return_ratio", "Return ratio", tank.return_ratio, "× Q", "R, from the membrane tank")
    add_waste_flow(sheet, tank.mlss, "sludge / membrane tank's MLSS", "Raise mbr.mlss.")
    add_anoxic_tank(sheet, plant, None)
    add_membranes(sheet, plant.membrane, plant.influent)
    sheet.add("membrane_mlss", "MLSS at the membranes", tank.mlss, "mg/L", "given")
    volume = sheet["aerobic_volume"] + sheet["anoxic_volume"] + sheet["membrane_volume"]
    add_total_volume(sheet, volume, "V = aerobic + anoxic + membrane tank")
    sheet.expect("hrt", 4, math.inf, "An MBR wants more: lower mbr.mlss or set biology.minimum_sludge_age.")
    add_air(sheet, plant.aeration, tank.mlss)
    add_energy(sheet, plant.energy, plant.aeration, plant.membrane.pump_pressure)
    sheet.expect("specific_energy", 0.75, 1.5, "Full-scale MBRs use 0.75 to 1.5 kWh/m³.")
    return sheet
