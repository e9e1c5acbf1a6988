"""The plots of the fouling and flux-step analyses. Each has a bounded number of points."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.membrane.runs import FiltrationRun
from labctl.analysis.membrane.steps import FluxStep
from labctl.base.page import Plot
from labctl.results.plots import BLUE, ORANGE, RED, plotly_figure

_MOST_POINTS = 1500


def fouling_plots(cycles: Sequence[FiltrationRun], limit_kpa: float | None) -> list[Plot]:
    size = math.ceil(len(cycles) / _MOST_POINTS)
    groups = [cycles[first : first + size] for first in range(0, len(cycles), size)]
    unit, unit_s = ("d", 86_400) if cycles[-1].end_s - cycles[0].start_s > 3 * 86_400 else ("h", 3600)
    times = [round(group[len(group) // 2].start_s / unit_s, 4) for group in groups]

    def dots(key: str, name: str, colour: str) -> dict[str, Any]:
        known = ([x for cycle in group if (x := getattr(cycle, key)) is not None] for group in groups)
        values = [round(statistics.median(each), 4) if each else None for each in known]
        return _markers(name, times, values, size=4, color=colour)

    tmp = [dots("tmp_end", "end of the run", ORANGE), dots("tmp_start", "start of the run", BLUE)]
    # A limit far above the data would flatten them.
    if limit_kpa is not None and limit_kpa < 2 * max(cycle.tmp_end for cycle in cycles):
        tmp.append(_limit_line("cleaning limit", times, limit_kpa))
    each = "each filtration run" if size == 1 else f"filtration runs, as medians of {size}"
    time = f"Time since the start of the log [{unit}]"

    def small_plot(title: str, key: str, axis: str) -> Plot:
        return plotly_figure(title, [dots(key, "", BLUE)], time, axis, height=300)

    plots = [
        plotly_figure(f"TMP of {each}", tmp, time, "TMP [kPa]"),
        small_plot("Reversible fouling", "tmp_slope", "Rise in the run [kPa/min]"),
    ]
    if any(cycle.recovery is not None for cycle in cycles):
        plots.append(small_plot("Recovery by backwash or relaxation", "recovery", "Share of the rise [%]"))
    return plots


def flux_step_plots(
    time_s: Floats,
    tmp_kpa: Floats,
    steps: Sequence[FluxStep],
    threshold: float,
    critical: Estimate | None,
    onset: Estimate | None,
) -> list[Plot]:
    if not steps:
        return []
    start_s = steps[0].start_s
    rows = np.flatnonzero((time_s >= start_s) & (time_s <= steps[-1].end_s))
    rows = rows[:: math.ceil(len(rows) / _MOST_POINTS)]
    minutes, tmp = np.round((time_s[rows] - start_s) / 60, 2).tolist(), np.round(tmp_kpa[rows], 3).tolist()
    fits: dict[str, list[Any]] = {"x": [], "y": [], "text": []}
    for step in steps:
        first, last = ((each - start_s) / 60 for each in (step.fit_start_s, step.end_s))
        fits["x"] += [first, last, None]
        fits["y"] += [step.tmp_end - step.slope * (last - first), step.tmp_end, None]
        fits["text"] += [f"{step.flux:.3g}", "", ""]
    fits_style = {"mode": "lines+text", "textposition": "top left", "line": {"width": 2.5, "color": ORANGE}}
    over_time = [
        _line("TMP", minutes, tmp, width=1, color=BLUE),
        {**fits, "name": "fit, and flux in LMH", **fits_style},
    ]
    fluxes = [step.flux for step in steps]
    rises = {"x": fluxes, "y": [step.slope for step in steps], "name": "step, with its 95 % interval"}
    rises_style = {"line": {"color": BLUE}, "error_y": {"array": [step.high - step.slope for step in steps]}}
    curve: list[dict[str, Any]] = [
        {**rises, **rises_style, "mode": "lines+markers"},
        _limit_line("threshold", fluxes, threshold),
    ]
    if critical:
        ring = {"size": 15, "symbol": "circle-open", "color": RED, "line": {"width": 2}}
        slope = steps[fluxes.index(critical.value)].slope
        curve.append(_markers("critical flux", [critical.value], [slope], **ring))
    if onset:
        triangle = {"size": 11, "symbol": "triangle-up", "color": ORANGE}
        curve.append(_markers("onset of fouling", [onset.value], [0], **triangle))
    return [
        plotly_figure("TMP in the flux steps", over_time, "Time since the first step [min]", "TMP [kPa]"),
        plotly_figure("Rise of TMP against flux", curve, "Flux [LMH]", "Rise [kPa/min]"),
    ]


def _markers(name: str, x: list[Any], y: list[Any], **marker: Any) -> dict[str, Any]:
    return {"x": x, "y": y, "name": name, "mode": "markers", "marker": marker}


def _line(name: str, x: list[Any], y: list[Any], **line: Any) -> dict[str, Any]:
    return {"x": x, "y": y, "name": name, "mode": "lines", "line": line}


def _limit_line(name: str, x: list[float], level: float) -> dict[str, Any]:
    return _line(name, [x[0], x[-1]], [level, level], dash="dash", width=1, color=RED)
