"""The vessels of an OECD 209 test, and reading them from runs of the recipe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from labctl.analysis.closed_cell import CellRate, cell_rate
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, mapped
from labctl.base.page import Plot
from labctl.base.units import show_duration
from labctl.results.plots import plotly_figure, series
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.runs import RespirometerRun

Kind = Literal["blank", "test", "reference", "abiotic"]
_TEMPERATURE_C = (18.0, 22.0)
_LEAST_AERATED_MG_L = 5.5  # 60 % of saturation at 20 °C
_SAME_CONTACT = 1.25
_MOST_PLOTTED = 300


@dataclass(frozen=True)
class Vessel:
    name: str
    kind: Kind
    concentration_mg_l: float
    """0 for a blank, and for an abiotic vessel that stands for all concentrations."""
    has_atu: bool
    rate: Estimate
    """In mg/L/h."""
    solids_g_l: float | None = None


def measured_rate(
    name: str, time_s: Floats, do: Floats, do_range: tuple[float, float], findings: Findings
) -> CellRate:
    """The rate of one vessel from its fall of DO, with a plot, and a warning if that is not straight."""
    cell = cell_rate(time_s, do, do_range)
    if not cell.is_straight:
        findings.warn(name, "The fall of DO has no straight part, so its rate is a mean")
    findings.add_plots(partial(_plots, name, time_s, do, cell))
    return cell


def recorded_vessels(
    runs: Sequence[RespirometerRun], do_range: tuple[float, float], findings: Findings
) -> list[Vessel]:
    """One vessel from each run of the recipe."""
    vessels, contacts_s = [], []
    for run in runs:
        name = f"{run.name} at {show_duration(run.start_s)}".strip()
        with findings.attempt(name, "rate"):
            feeds = [dose for dose in run.doses if dose.role in ("blank", "test", "reference", "abiotic")]
            if not feeds or len({dose.role for dose in feeds}) > 1 or run.aerating is None:
                raise NoFigureError("this is no run of the recipe oecd209")
            mixed_s = max(dose.time_s for dose in run.doses)
            closed = _longest_without_air(run.aerating, run.do.time_s > mixed_s)
            time_s, do = run.do.time_s[closed], run.do.values[closed]
            cell = measured_rate(name, time_s, do, do_range, findings)
            amounts = {dose.substance: dose.amount or 0.0 for dose in run.doses}
            kind: Kind = next(
                each for each in ("blank", "test", "reference", "abiotic") if each == feeds[0].role
            )
            rate, solids_g_l = _with_surface(run, cell, findings), amounts.get("sludge", 0) / 1000 or None
            concentration = amounts.get("inhibitor", 0.0)
            vessels.append(Vessel(name, kind, concentration, "atu" in amounts, rate, solids_g_l))
            contacts_s.append(float(time_s[0]) - mixed_s)
            if np.nanmax(do) < _LEAST_AERATED_MG_L:
                findings.warn(
                    name, f"The air kept DO at only {np.nanmax(do):.1f} mg/L, under 60 % of saturation"
                )
            celsius = findings.check_conditions(run, name, mixed_s, cell.end_s)
            if celsius is not None and not _TEMPERATURE_C[0] <= celsius <= _TEMPERATURE_C[1]:
                findings.warn(name, f"The temperature is {celsius:.1f} °C, outside 20 ± 2 °C")
    warn_of_contacts(contacts_s, findings)
    return vessels


def warn_of_contacts(contacts_s: Sequence[float], findings: Findings) -> None:
    if contacts_s and max(contacts_s) > _SAME_CONTACT * min(contacts_s):
        span = f"{show_duration(min(contacts_s))} to {show_duration(max(contacts_s))}"
        findings.warn("", f"The vessels were aerated for different times, from {span}")


def _longest_without_air(aerating: Floats, counted: np.typing.NDArray[np.bool_]) -> slice:
    edges = np.flatnonzero(np.diff((aerating == 0) & counted, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        raise NoFigureError("the air did not go off after the mixing")
    return slice(*edges[np.diff(edges).argmax()])


def _with_surface(run: RespirometerRun, cell: CellRate, findings: Findings) -> Estimate:
    if run.surface is None or run.surface.kla_per_h is None:
        findings.warn(
            "", "The vessel is taken to be closed. If it was open, inhibition reads high: give --surface-kla"
        )
        return cell.rate
    entered = run.surface.kla_per_h * (run.surface.saturation_mg_l - cell.do_mg_l)
    return mapped(cell.rate, lambda rate: rate + entered)


def _plots(name: str, time_s: Floats, do: Floats, cell: CellRate) -> list[Plot]:
    thinned = slice(None, None, len(do) // _MOST_PLOTTED + 1)
    ends_s = np.array([cell.start_s, cell.end_s])
    line = cell.do_mg_l - cell.rate.value * (ends_s - ends_s.mean()) / 3600
    data = [
        series("DO", (time_s[thinned] - time_s[0]) / 60, do[thinned], "markers"),
        series(f"{cell.rate.show_value()} mg/L/h", (ends_s - time_s[0]) / 60, line),
    ]
    return [plotly_figure(name, data, "Time [min]", "DO [mg/L]", height=300)]
