"""The sizing methods by name, and `design`, which runs one on an input file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import InputError
from labctl.base.settings import Settings, TomlTable
from labctl.design.sizing.a131 import A131Plant, size_a131
from labctl.design.sizing.carbon_only import CarbonPlant, size_carbon_only
from labctl.design.sizing.load import LoadPlant, size_by_load
from labctl.design.sizing.measured import Measurement, PilotValue, PilotValues
from labctl.design.sizing.plants import PlantDesign, size_conventional, size_mbr
from labctl.design.sizing.sheet import Sheet, SheetLine, figure


@dataclass(frozen=True)
class SizingMethod:
    title: str
    input: type[Settings]
    size: Callable[[Any], Sheet]
    measurable: tuple[str, ...] = ()
    """The tables of the input that a pilot's measurements can fill."""


METHODS = {
    "cas": SizingMethod("Conventional plant, Metcalf & Eddy", PlantDesign, size_conventional, ("kinetics",)),
    "mbr": SizingMethod("MBR, Judd", PlantDesign, size_mbr, ("membrane", "kinetics")),
    "mbr-carbon": SizingMethod(
        "Carbon-only MBR, Wen", CarbonPlant, size_carbon_only, ("membrane", "kinetics")
    ),
    "a131": SizingMethod("Conventional plant, ATV-DVWK-A 131", A131Plant, size_a131),
    "load": SizingMethod("Conventional plant, by sludge load", LoadPlant, size_by_load),
}


@dataclass(frozen=True)
class Design:
    method: str
    title: str
    file: str
    pilot: dict[str, PilotValue]
    steps: dict[str, SheetLine]
    warnings: list[str]


def design(name: str, table: TomlTable, measurements: Sequence[Measurement] = ()) -> Design:
    method, pilot = METHODS[name], PilotValues()
    plant = table.parse(method.input)
    for measurable in method.measurable:
        plant = pilot.apply(plant, measurable, measurements)
    try:
        sheet = method.size(plant)
    except InputError as error:
        taken = [f"{key} = {figure(o.value, o.unit)}" for key, o in pilot.by_key.items() if o.taken]
        raise table.place.error(f"{error} From the pilot: {', '.join(taken)}." if taken else error) from None
    pilot.compare_solids(sheet, measurements)
    if measurements and method.measurable and not pilot.by_key:
        sheet.warn("The recordings hold nothing that this method takes.")
    warnings = list(dict.fromkeys(pilot.warnings + sheet.warnings))
    return Design(name, method.title, table.place.file, pilot.by_key, sheet.steps, warnings)
