"""The quantities and the influent table that the input files of all sizing methods share.

The bounds here refuse what no plant can be, which is usually a wrong unit. A method's own range only warns.
"""

from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.base.units import parse_quantity
from labctl.design.sizing.sheet import Sheet, figure


def quantity(unit: str, low: float, high: float) -> BeforeValidator:
    def parse(given: object) -> float:
        if unit == "%" and "%" not in str(given):
            raise InputError('write it as a percentage, such as "20 %"')
        number = parse_quantity(given, unit)
        if not low <= number <= high:
            raise InputError(
                f"should be from {figure(low)} to {figure(high, unit)}, but is {given!r:.60}. "
                "Check the number and its unit."
            )
        return number

    return BeforeValidator(parse)


Flow = Annotated[float, quantity("m³/d", 0.001, 1e8)]
Concentration = Annotated[float, quantity("mg/L", 0, 1e5)]
PositiveConcentration = Annotated[float, quantity("mg/L", 0.01, 1e5)]
Solids = Annotated[float, quantity("mg/L", 100, 1e5)]
DissolvedOxygen = Annotated[float, quantity("mg/L", 0.01, 20)]
Days = Annotated[float, quantity("d", 0.1, 1000)]
Depth = Annotated[float, quantity("m", 0.1, 30)]
Fraction = Annotated[float, quantity("", 0.01, 1)]
Svi = Annotated[float, quantity("mL/g", 10, 1000)]


class Inflow(Settings):
    flow: Flow
    peak_flow: Flow | None = None
    temperature: Annotated[float, quantity("°C", 0, 45)]

    @model_validator(mode="after")
    def _peak_is_highest(self) -> Self:
        if self.peak_flow is not None and self.peak_flow < self.flow:
            raise InputError("peak_flow is below flow. Give the highest flow that the plant must pass.")
        return self

    def required_peak_flow(self, needed_by: str) -> float:
        if self.peak_flow is None:
            raise InputError(f"influent.peak_flow: this key is missing. Add it: it sizes {needed_by}.")
        return self.peak_flow


def add_basis(sheet: Sheet, inflow: Inflow) -> None:
    sheet.section = "Basis"
    sheet.add("flow", "Flow", inflow.flow, "m³/d", "Q")
    if inflow.peak_flow is not None:
        sheet.add("peak_flow", "Peak flow", inflow.peak_flow, "m³/d", "Q_peak")
    sheet.add("temperature", "Temperature", inflow.temperature, "°C", "T")
