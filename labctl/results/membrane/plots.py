"""The figures of the two membrane analyses. Each has a bounded number of points."""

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
from labctl.results.respirometry.plots import figure

_MOST_POINTS = 1500
_BLUE, _ORANGE, _RED = "#1f63a8", "#c8551b", "#b3261e"


def fouling_plots(cycles: Sequence[FiltrationRun], limit_kpa: float | None) -> list[Plot]:
    size = math.ceil(len(cycles) / _MOST_POINTS)
    groups = [cycles[first : first + size] for first in range(0, len(cycles), size)]
    unit, unit_s = ("d", 86_400) if cycles[-1].end_s - cycles[0].start_s > 3 * 86_400 else ("h", 3600)
    times = [round(group[len(group) // 2].start_s / unit_s, 4) for group in groups]

    def dots(key: str, name: str, colour: str) -> dict[str, Any]:
        known = ([x for cycle in group if (x := getattr(cycle, key)) is not None] for group in groups)
        values = [round(statistics.median(each), 4) if each else None for each in known]
        return {
            "x": times,
            "y": values,
            "name": name,
            "mode": "markers",
            "marker": {"size": 4, "color": colour},
        }

    tmp = [dots("tmp_end", "end of the run", _ORANGE), dots("tmp_start", "start of the run", _BLUE)]
    # A limit far above the data would flatten them.
    if limit_kpa is not None and limit_kpa < 2 * max(cycle.tmp_end for cycle in cycles):
        tmp.append(_guide([times[0], times[-1]], [limit_kpa] * 2, "cleaning limit"))
    each = "each filtration run" if size == 1 else f"filtration runs, as medians of {size}"
    time = f"Time since the start of the log [{unit}]"
    plots = [
        figure(f"TMP of {each}", tmp, time, "TMP [kPa]"),
        figure(
            "Reversible fouling",
            [dots("tmp_slope", "", _BLUE)],
            time,
            "Rise in the run [kPa/min]",
            height=300,
        ),
    ]
    if any(cycle.recovery is not None for cycle in cycles):
        recovery = [dots("recovery", "", _BLUE)]
        plots.append(
            figure("Recovery by backwash or relaxation", recovery, time, "Share of the rise [%]", height=300)
        )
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
    course = [
        {"x": minutes, "y": tmp, "name": "TMP", "mode": "lines", "line": {"width": 1, "color": _BLUE}},
        fits
        | {"name": "fit, and flux in LMH", "mode": "lines+text", "textposition": "top left"}
        | {"line": {"width": 2.5, "color": _ORANGE}},
    ]
    fluxes = [step.flux for step in steps]
    rises = {"x": fluxes, "y": [step.slope for step in steps], "name": "step, with its 95 % interval"}
    rises_style = {"line": {"color": _BLUE}, "error_y": {"array": [step.high - step.slope for step in steps]}}
    curve: list[dict[str, Any]] = [
        {**rises, **rises_style, "mode": "lines+markers"},
        _guide([fluxes[0], fluxes[-1]], [threshold] * 2, "threshold"),
    ]
    if critical:
        ring = {"size": 15, "symbol": "circle-open", "color": _RED, "line": {"width": 2}}
        place = {"x": [critical.value], "y": [steps[fluxes.index(critical.value)].slope]}
        curve.append({**place, "name": "critical flux", "mode": "markers", "marker": ring})
    if onset:
        mark = {"size": 11, "symbol": "triangle-up", "color": _ORANGE}
        curve.append(
            {"x": [onset.value], "y": [0], "name": "onset of fouling", "mode": "markers", "marker": mark}
        )
    return [
        figure("TMP in the flux steps", course, "Time since the first step [min]", "TMP [kPa]"),
        figure("Rise of TMP against flux", curve, "Flux [LMH]", "Rise [kPa/min]"),
    ]


def _guide(x: list[float], y: list[float], name: str) -> dict[str, Any]:
    return {
        "x": x,
        "y": y,
        "name": name,
        "mode": "lines",
        "line": {"dash": "dash", "width": 1, "color": _RED},
    }
