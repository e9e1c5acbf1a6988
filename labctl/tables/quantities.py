"""Converting a column to the wanted unit, which for DO may need temperature and air pressure."""

import re

import numpy as np

from labctl.base.errors import InputError, error_prefix
from labctl.base.units import conversion, parse_quantity
from labctl.base.water import STANDARD_PRESSURE_KPA, oxygen_saturation_mg_l
from labctl.tables.choose import BAROMETER, DO, TEMPERATURE, Wanted, candidates
from labctl.tables.column import Column
from labctl.tables.dates import Floats
from labctl.tables.headings import AIR_SATURATION, known_unit, split_heading, words
from labctl.tables.options import TableOptions
from labctl.tables.table import Table

_OXYGEN_MG_L = {"µmol/L": 0.031998, "mmol/L": 31.998}
_OXYGEN_IN_AIR = 0.2095
_MOST_DO_MG_L = 25
_HOTTEST_C = 50


def numbers(table: Table, column: Column, wanted: Wanted, options: TableOptions) -> Floats:
    """The values of `column` in the `wanted` unit, NaN where missing."""
    if column.empty:
        raise InputError(f"'{column.heading}' holds no numbers: choose another column with {wanted.option}")
    table.note(column.unreadable_note())
    if not wanted.unit:
        return column.values
    unit = column.unit or _assumed_unit(table, column, wanted)
    is_oxygen = wanted.unit == DO.unit and wanted.may_be_oxygen
    if is_oxygen and unit in (AIR_SATURATION, "%", "%O2"):
        percent = column.values / (_OXYGEN_IN_AIR if unit == "%O2" else 1)
        return percent / 100 * _saturation_mg_l(table, column, options)
    if is_oxygen and unit in BAROMETER.units and candidates([column], DO):
        return _from_partial_pressure(table, column, unit, options)
    if is_oxygen and unit in _OXYGEN_MG_L:
        return column.values * _OXYGEN_MG_L[unit]
    try:
        gain, offset = conversion("%" if unit == AIR_SATURATION else unit, wanted.unit)
    except InputError as error:
        raise InputError(
            f"'{column.heading}' is in {unit}, which cannot be turned into {wanted.unit}: choose another "
            f"column with {wanted.option}, or correct it with --unit"
        ) from error
    return column.values * gain + offset


def switches(table: Table, column: Column, option: str) -> Floats:
    """1 for on, 0 for off, and NaN where missing."""
    table.note(column.unreadable_note())
    levels = np.unique(column.values[~np.isnan(column.values)])
    if not len(levels) or len(levels[levels != 0]) > 1:
        raise InputError(
            f"'{column.heading}' ({option}) is not a switch: it must hold on and off, or 1 and 0"
        )
    return np.where(np.isnan(column.values), np.nan, column.values != 0)


def _assumed_unit(table: Table, column: Column, wanted: Wanted) -> str:
    if wanted.unit == "pH":
        return wanted.unit
    if stated := stated_unit(table, column, wanted):
        return stated
    usual = np.nanmedian(column.values)
    for unit, limit, likelier in ((DO.unit, _MOST_DO_MG_L, "%"), (TEMPERATURE.unit, _HOTTEST_C, "°F")):
        if wanted.unit == unit and wanted.may_be_oxygen and usual > limit:
            raise InputError(
                f"'{column.heading}' has no unit, and {usual:.3g} is a lot for {unit}: "
                f"say which it is, as in --unit '{column.heading}={likelier}'"
            )
    table.note(f"'{column.heading}' has no unit, and is taken to be in {wanted.unit} (--unit changes that).")
    return wanted.unit


def stated_unit(table: Table, column: Column, wanted: Wanted) -> str:
    """The one fitting unit that stands beside or under the word "unit" in the preamble."""
    cells = []
    for row, below in zip(table.preamble, [*table.preamble[1:], []], strict=False):
        for c, cell in enumerate(row):
            if re.search(r"(?<![a-z])units?(?![a-z])", cell, re.IGNORECASE):
                cells += [re.split("[:=]", cell)[-1], *row[c + 1 : c + 2], *below[c : c + 1]]
    found = {known_unit(cell) for cell in cells} & {wanted.unit, *wanted.units} - {"%"}
    if len(found) != 1:
        return ""
    unit = str(found.pop())
    table.note(f"'{column.heading}' is taken to be in {unit}, as it says above the table.")
    return unit


def _saturation_mg_l(table: Table, column: Column, options: TableOptions) -> Floats | float:
    if options.saturation:
        with error_prefix("--saturation"):
            saturation = parse_quantity(options.saturation, DO.unit, bare=True)
        if saturation <= 0:
            raise InputError("--saturation must be above 0 mg/L")
        return saturation
    cure = "give the DO at 100 %, as in --saturation '9.1 mg/L'"
    temperature_c, thermometer = _water_temperature_c(table, column, options, cure)
    pressure_kpa, origin = _air_pressure_kpa(table, options)
    saturation_mg_l = _solubility_mg_l(temperature_c, pressure_kpa)
    table.note(
        f"100 % in '{column.heading}' is taken as about {saturation_mg_l.mean():.2f} mg/L: fresh water at "
        f"'{thermometer}' and {pressure_kpa * 10:.0f} hPa, {origin} (--saturation changes that)."
    )
    return saturation_mg_l


def _from_partial_pressure(table: Table, column: Column, unit: str, options: TableOptions) -> Floats:
    temperature_c, thermometer = _water_temperature_c(table, column, options, "export the DO in mg/L")
    table.note(f"'{column.heading}' is taken as the pressure of oxygen in fresh water at '{thermometer}'.")
    # Henry's law: what one more kPa of dry air would dissolve.
    mg_l_per_kpa = _solubility_mg_l(temperature_c, 101) - _solubility_mg_l(temperature_c, 100)
    return column.values * conversion(unit, "kPa")[0] / _OXYGEN_IN_AIR * mg_l_per_kpa


def _solubility_mg_l(temperature_c: Floats, pressure_kpa: float) -> Floats:
    grid_c = np.linspace(temperature_c.min(), temperature_c.max(), 200)
    return np.asarray(
        np.interp(temperature_c, grid_c, [oxygen_saturation_mg_l(t, pressure_kpa) for t in grid_c])
    )


def _water_temperature_c(
    table: Table, oxygen: Column, options: TableOptions, cure: str
) -> tuple[Floats, str]:
    """The temperature of each row, and its heading: that of the same channel, or else the nearest."""
    found = candidates(table.columns, TEMPERATURE)
    if not found:
        raise InputError(f"'{oxygen.heading}' needs a temperature to be turned into mg/L: {cure}")

    def channel(column: Column) -> list[str]:
        return [word for word in words(column.name) if word.isdigit()]

    column = min(found, key=lambda c: (channel(c) != channel(oxygen), abs(c.number - oxygen.number)))
    temperature_c = numbers(table, column, TEMPERATURE, options)
    usable = np.flatnonzero((temperature_c > -2) & (temperature_c < _HOTTEST_C))
    if not len(usable):
        raise InputError(f"'{column.heading}' is not a temperature of water: {cure}")
    return np.interp(np.arange(len(temperature_c)), usable, temperature_c[usable]), column.heading


def _air_pressure_kpa(table: Table, options: TableOptions) -> tuple[float, str]:
    found = [
        (float(np.nanmedian(numbers(table, column, BAROMETER, options))), f"from '{column.heading}'")
        for column in candidates(table.columns, BAROMETER)
        if column.unit in BAROMETER.units
    ]
    for row in reversed(table.preamble):
        if stated := re.fullmatch(
            r"((?:air |baro\w* |atm\w* )?press[^:=\d]*?)[:= ]+(\d+)\S* ?(\w*)", " ".join(row).strip(), re.I
        ):
            unit = known_unit(stated[3]) or split_heading(stated[1].strip())[1]
            if unit in BAROMETER.units:
                found.append((float(stated[2]) * conversion(unit, "kPa")[0], "from above the table"))
    # A pressure in a pipe is not that of the air.
    return next((each for each in found if 60 < each[0] < 110), (STANDARD_PRESSURE_KPA, "as at sea level"))
