"""Putting a pilot's measurements in place of a sizing method's defaults."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from labctl.analysis.yields import doubt_about
from labctl.base.errors import InputError
from labctl.base.settings import Place, Settings, TomlTable
from labctl.design.sizing.kinetics import COD_PER_VSS
from labctl.design.sizing.sheet import Sheet, figure

UNITS = {
    "net_flux": "LMH",
    "critical_flux": "LMH",
    "permeability": "LMH/bar",
    "mlss": "mg/L",
    "y_h_20": "",
    "b_h_20": "1/d",
    "mu_max_20": "1/d",
    "k_s": "mg/L",
}
"""What a pilot can measure, named as in its recordings."""

_KEYS = {
    "membrane": {"net_flux": "net_flux", "critical_flux": "critical_flux", "permeability": "permeability"},
    "kinetics": {"y_h_20": "y_h", "b_h_20": "b_h", "mu_max_20": "mu_max", "k_s": "k_s"},
}
_WIDEST_AGREEMENT = 1.5
_THICKER_THAN_PILOT = 1.25


@dataclass(frozen=True)
class Measurement:
    name: str
    value: float
    source: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class PilotValue:
    """The pilot's value for a key of the input file, in that key's convention, and whether it was used."""

    value: float
    unit: str
    source: str
    taken: bool
    reason: str
    """Why it was not taken."""


@dataclass
class PilotValues:
    by_key: dict[str, PilotValue] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def apply(self, plant: Settings, table: str, measurements: Sequence[Measurement]) -> Settings:
        """`plant` with the measured values in the keys of `table` that its file leaves open."""
        settings: Settings = getattr(plant, table)
        for name, key in _KEYS[table].items():
            if not (found := [each for each in measurements if each.name == name]):
                continue
            value, source = _combined(found)
            unit, reason = UNITS[name], ""
            if name == "y_h_20":
                value, source = value / COD_PER_VSS, f"{figure(value)} g COD/g COD over 1.42; {source}"
            try:
                TomlTable({key: f"{value!r} {unit}"}, Place(table)).parse(type(settings))
            except InputError:
                reason = "no plant can have such a value"
            if key in settings.model_fields_set:
                reason = f"the file gives {figure(getattr(settings, key), unit)}; remove the key to take it"
            self.by_key[f"{table}.{key}"] = PilotValue(
                value, unit or "g VSS/g COD", source, not reason, reason
            )
            if not reason:
                settings = settings.model_copy(update={key: value})
                self.warnings += _warnings(found)
        return plant.model_copy(update={table: settings})

    def compare_solids(self, sheet: Sheet, measurements: Sequence[Measurement]) -> None:
        """Warn if the design's MLSS is well above the pilot's: its flux may not hold in thicker sludge."""
        found = [each for each in measurements if each.name == "mlss"]
        if not found or "membrane_mlss" not in sheet.steps:
            return
        value, source = _combined(found)
        self.by_key["mbr.mlss"] = PilotValue(
            value, UNITS["mlss"], source, False, "it is a choice of the design"
        )
        if sheet["membrane_mlss"] > _THICKER_THAN_PILOT * value:
            self.warnings.append(
                f"The pilot ran at {figure(value, 'mg/L')} of MLSS. Its flux may not hold at the design's "
                f"{figure(sheet['membrane_mlss'], 'mg/L')} (mbr.mlss)."
            )


def _combined(found: Sequence[Measurement]) -> tuple[float, str]:
    if len(found) == 1:
        return found[0].value, found[0].source
    sources = "; ".join(f"{figure(each.value)} ({each.source})" for each in found)
    return statistics.median(each.value for each in found), f"median of {sources}"


def _warnings(found: Sequence[Measurement]) -> list[str]:
    warnings = [warning for each in found for warning in each.warnings]
    for each in found:
        if each.name == "y_h_20" and (doubt := doubt_about(each.value)):
            warnings.append(f"{each.source}: {doubt}. If so, give kinetics.y_h in the input file.")
    low, high = min(each.value for each in found), max(each.value for each in found)
    if high > _WIDEST_AGREEMENT * low:
        name = found[0].name
        warnings.append(
            f"The pilot's {name} ranges from {figure(low)} to {figure(high, UNITS[name])}. "
            "If the median is not the right one, give the value in the input file."
        )
    return warnings
