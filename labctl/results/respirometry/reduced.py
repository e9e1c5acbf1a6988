"""Yield, decay and inhibition from tables of worked-out results, with a row for each dose or test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import last_digit
from labctl.analysis.kinetics import death_regeneration, heterotrophic_yield
from labctl.analysis.yields import doubt_about
from labctl.base.errors import InputError
from labctl.recording.reader import is_sqlite
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.inhibition import INHIBITION_METHOD, MEASURES, Trial, summarise
from labctl.results.respirometry.plots import replicate_plots
from labctl.results.respirometry.pulses import YIELD_METHOD
from labctl.results.respirometry.rates import decay_method
from labctl.results.result import Result
from labctl.tables.choose import Wanted
from labctl.tables.column import Column
from labctl.tables.options import TableOptions
from labctl.tables.quantities import numbers
from labctl.tables.table import Table, about, read_table

_LARGEST_BYTES = 2**20
# A table is known by the first of these columns.
_COLUMNS = {
    "yield": ("delta_o2", "cod"),
    "decay": ("b_per_hour",),
    "inhibition": ("control", "test", "concentration", "measure"),
}


@dataclass(frozen=True)
class Reduced:
    table: Table
    options: TableOptions
    prefix: str = ""
    """Tells its runs from those of other tables."""

    def column(self, name: str) -> Column | None:
        wanted = _comparable(name)
        return next(
            (c for c in self.table.columns if wanted in (_comparable(c.heading), _comparable(c.name))), None
        )

    def numbers(self, name: str, unit: str, least: float = -np.inf, most: float = np.inf) -> list[float]:
        column = self.column(name)
        assert column is not None
        with about(self.table.path):
            own_unit = unit if column.unit and _comparable(column.heading) != _comparable(name) else ""
            wanted = Wanted(name, "--unit", own_unit, may_be_oxygen=name != "concentration")
            values = numbers(self.table, column, wanted, self.options)
            if len(wrong := np.flatnonzero(~((values >= least) & (values <= most) & np.isfinite(values)))):
                span = f" from {least:g} to {most:g} {unit}" if np.isfinite(most) else ""
                raise InputError(f"line {column.lines[wrong[0]]}: '{column.heading}' needs a number{span}")
        return [float(value) for value in values]

    def runs(self, name: str) -> list[str]:
        """Each row's run, named from column `name`. Without that column, each row is a run of its own."""
        if (column := self.column(name)) is None:
            return [f"{self.prefix}line {line}" for line in self.table.columns[0].lines]
        labels = [f"{cell:g}" if isinstance(cell, float) else str(cell).strip() for cell in column.cells]
        return [f"{self.prefix}{name} {label}" for label in labels]

    def temperatures(self, given_c: float | None) -> Sequence[float | None]:
        name = next(filter(self.column, ("temperature_c", "temperature")), None)
        if name is None or given_c is not None:
            return [given_c] * len(self.table.columns[0].lines)
        return self.numbers(name, "°C", 0, 60)


def read_reduced(path: Path, analysis: str, options: TableOptions, prefix: str = "") -> Reduced | None:
    """Read `path` as a table of results for this analysis. None if it is anything else."""
    is_small_file = path.is_file() and path.stat().st_size <= _LARGEST_BYTES
    if analysis not in _COLUMNS or not is_small_file or is_sqlite(path):
        return None
    reduced = Reduced(read_table(path, options), options, prefix)
    if not reduced.column(_COLUMNS[analysis][0]):
        return None
    if missing := [name for name in _COLUMNS[analysis] if not reduced.column(name)]:
        raise InputError(f"{path}: a table of {analysis} results also needs a column '{missing[0]}'")
    return reduced


def reduced_yield(tables: Sequence[Reduced], temperature_c: float | None) -> Result:
    findings, yields = Findings("yield"), []
    for table in tables:
        oxygen, cods = table.numbers("delta_o2", "mg/L"), table.numbers("cod", "mg/L")
        temperatures = table.temperatures(temperature_c)
        for run, delta_o2, cod, celsius in zip(table.runs("test"), oxygen, cods, temperatures, strict=True):
            with findings.attempt(run, "Y_H"):
                y_h = heterotrophic_yield(Estimate(delta_o2), cod)
                if doubt := doubt_about(y_h.value):
                    findings.warn(run, doubt)
                _allow_for_rounding(findings, ["y_h"], last_digit(oxygen) / (cod - delta_o2))
                findings.add(run, {"y_h": y_h}, celsius, delta_o2=delta_o2, cod=cod)
                yields.append((run, y_h.value))
    findings.add_plots(partial(replicate_plots, "Y_H [g COD/g COD]", yields))
    return findings.result(YIELD_METHOD)


def _allow_for_rounding(findings: Findings, keys: Sequence[str], step_share: float) -> None:
    """Replicates that agree to their last digit may all be off by half of it."""
    for key in keys:
        findings.allow(key, step_share / 2, step_share / 2, cause="rounding")


def reduced_decay(tables: Sequence[Reduced], temperature_c: float | None, y_h: float) -> Result:
    findings, rates = Findings("decay"), []
    for table in tables:
        columns = table.numbers("b_per_hour", "1/h", 0, 1), table.temperatures(temperature_c)
        for run, per_hour, celsius in zip(table.runs("test"), *columns, strict=True):
            b_h = Estimate(24 * per_hour)
            _allow_for_rounding(findings, ["b_h", "b_h_asm1"], last_digit(columns[0]) / (per_hour or 1))
            findings.add(run, {"b_h": b_h, "b_h_asm1": death_regeneration(b_h, Estimate(y_h))}, celsius)
            rates.append((run, b_h.value))
    findings.add_plots(partial(replicate_plots, "b_H [1/d]", rates))
    return findings.result(decay_method(y_h))


def reduced_inhibition(tables: Sequence[Reduced], vss_g_l: float | None) -> Result:
    findings, trials = Findings("inhibition"), []
    for table in tables:
        concentrations = table.numbers("concentration", "mg/L", 0, 1e6)
        blank = next(filter(table.column, ("chemical", "blank")), None)
        if blank is None:
            findings.warn("", "There is no column 'chemical' for the blank, so it is taken as zero")
        blanks = table.numbers(blank, "") if blank else [0.0] * len(concentrations)
        figures = zip(table.numbers("control", ""), table.numbers("test", ""), blanks, strict=True)
        for run, measure, concentration, three in zip(
            table.runs("line"), _measures(table), concentrations, figures, strict=True
        ):
            trials.append(Trial(run, measure, concentration, *map(Estimate, three)))
    return summarise(trials, vss_g_l, findings, INHIBITION_METHOD)


def _measures(table: Reduced) -> list[str]:
    column = table.column("measure")
    assert column is not None
    known: Mapping[str, str] = {_comparable(measure): measure for measure in MEASURES}
    for line, cell in zip(column.lines, column.cells, strict=True):
        if _comparable(str(cell)) not in known:
            raise InputError(f"{table.table.path}: line {line}: 'measure' must be {' or '.join(MEASURES)}")
    return [known[_comparable(str(cell))] for cell in column.cells]


def _comparable(name: str) -> str:
    """Normalise a heading, so that "ΔO₂", "Delta O2" and "delta_o2" are the same."""
    return "".join(filter(str.isalnum, name.lower().replace("δ", "delta").replace("₂", "2")))
