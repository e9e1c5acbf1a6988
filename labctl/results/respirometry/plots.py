"""The plots of the respirometric tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.base.page import Plot, plot_text
from labctl.results.plots import BLUE, GREY, plotly_figure, series
from labctl.results.respirometry.respirogram import Respirogram
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.source import Trace

if TYPE_CHECKING:  # `analyze our --plot` has no need of scipy
    from labctl.analysis.dose_response import LogLogistic
    from labctl.results.respirometry.responses import EvaluatedDose

_MOST_POINTS = 4000
_MOST_IN_PULSE = 400
_LOG_AXIS = {"type": "log", "tickvals": [n * 10.0**power for power in range(-3, 6) for n in (1, 2, 5)]}
_HOURS, _OUR, _DO = "Time [h]", "OUR [mg/L/h]", "DO [mg/L]"
_SHADE = "rgba(31, 99, 168, 0.2)"
_DOTTED = {"color": GREY, "width": 1, "dash": "dot"}


@dataclass(frozen=True)
class Curve:
    """A fitted curve, to draw over the readings."""

    name: str
    time_s: Floats
    values: Floats


def respirogram_plots(found: Respirogram) -> list[Plot]:
    hours, our, errors = np.array([(p.time_s / 3600, p.our, p.stderr) for p in found.points]).reshape(-1, 3).T
    bars = {"array": errors.round(4).tolist(), "color": GREY, "thickness": 1, "width": 0}
    points = series("OUR ± standard error", hours, our, "markers", error_y=bars)
    return [
        plotly_figure("Respirogram", [points], _HOURS, _OUR, yaxis={"rangemode": "tozero"}),
        plotly_figure(found.do.name, [_do_trace(found.do)], _HOURS, _DO),
    ]


def our_plots(run: RespirometerRun, curves: Sequence[Curve], logarithmic: bool = False) -> list[Plot]:
    data = [series("OUR", run.points.time_s / 3600, run.points.our, "markers"), *map(_fitted, curves)]
    axis = _LOG_AXIS if logarithmic else {"rangemode": "tozero"}
    return [plotly_figure(_titled(run, "respirogram"), data, _HOURS, _OUR, yaxis=axis, **_dose_marks(run))]


def do_plots(run: RespirometerRun, curves: Sequence[Curve]) -> list[Plot]:
    data = [_do_trace(run.do), *map(_fitted, curves)]
    return [plotly_figure(_titled(run, "dissolved oxygen"), data, _HOURS, _DO, **_dose_marks(run))]


def pulse_plots(run: RespirometerRun, evaluated: Sequence["EvaluatedDose"]) -> list[Plot]:
    """The whole run, then each pulse with its baseline and its ΔO₂ shaded."""
    has_our = len(run.points.our) and all(dosed.response.baseline.any() for dosed in evaluated)
    return [*(our_plots if has_our else do_plots)(run, ()), *(_pulse_plot(run, dosed) for dosed in evaluated)]


def _pulse_plot(run: RespirometerRun, dosed: "EvaluatedDose") -> Plot:
    response = dosed.response
    thinned = slice(None, None, len(response.time_s) // _MOST_IN_PULSE + 1)
    hours, baseline = response.time_s[thinned] / 3600, response.baseline[thinned]
    shaded: dict[str, Any] = {"fill": "tonexty", "fillcolor": _SHADE, "line": {"color": BLUE, "width": 1}}
    label = f"ΔO₂ = {response.delta_o2.show_value()} mg/L"
    data = [
        series("Endogenous baseline", hours, baseline),
        series(label, hours, baseline + response.our_ex[thinned], **shaded),
    ]
    if pulse := dosed.pulse:
        margin_s = pulse.end_s - pulse.dose_s
        near = run.points.between(
            max(pulse.dose_s - margin_s, pulse.points_s[0] - 1),
            min(pulse.end_s + margin_s, run.undisturbed_until_s(pulse.dose_s)),
        )
        data.append(series("OUR", near.time_s / 3600, near.our, "markers"))
        for side in (near.time_s[near.time_s < pulse.dose_s], near.time_s[near.time_s > pulse.end_s]):
            side = np.sort(np.append(side, np.clip(side[:1], pulse.dose_s, pulse.end_s)))
            data.append(series("Endogenous baseline", side / 3600, pulse.baseline(side), showlegend=False))
    elif baseline.any():
        first_s, last_s = response.time_s[[0, -1]]
        near = run.points.between(first_s - (last_s - first_s) / 4, last_s)
        data.append(series("OUR", near.time_s / 3600, near.our, "markers"))
    axis = _OUR if baseline.any() else f"Exogenous {_OUR}"
    return plotly_figure(dosed.place, data, _HOURS, axis, yaxis={"rangemode": "tozero"})


def inhibition_plots(
    measure: str, pairs: Sequence[tuple[float, float]], fit: "LogLogistic | None"
) -> list[Plot]:
    concentration, percent = np.array(pairs).T
    data = [series("Tests", concentration, percent, "markers")]
    if fit:
        fine = np.geomspace(concentration[concentration > 0].min(), concentration.max(), 100)
        data.append(series(f"Log-logistic, EC50 = {fit.ec50.show_value()} mg/L", fine, fit.at(fine)))
    half = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": 50, "y1": 50, "line": _DOTTED}
    title = f"Inhibition on {measure}"
    return [plotly_figure(title, data, "Inhibitor [mg/L]", "Inhibition [%]", xaxis=_LOG_AXIS, shapes=[half])]


def replicate_plots(axis: str, values: Sequence[tuple[str, float]]) -> list[Plot]:
    data = series("", [], [value for _, value in values], "markers")
    data["x"] = [plot_text(run) for run, _ in values]
    return [
        plotly_figure("Replicates, at the temperature of each", [data], "", axis, xaxis={"type": "category"})
    ]


def _titled(run: RespirometerRun, what: str) -> str:
    return f"{run.name}: {what}" if run.name else what.capitalize()


def _fitted(curve: Curve) -> dict[str, Any]:
    thinned = slice(None, None, len(curve.time_s) // _MOST_POINTS + 1)
    return series(curve.name, curve.time_s[thinned] / 3600, curve.values[thinned])


def _do_trace(do: Trace) -> dict[str, Any]:
    """The DO trace. A long log is thinned to each batch's lowest and highest reading, to keep its teeth."""
    known = np.flatnonzero(np.isfinite(do.values))
    if (size := 2 * len(known) // _MOST_POINTS) > 2:
        batches = np.pad(known, (0, -len(known) % size), mode="edge").reshape(-1, size)
        rows, values = np.arange(len(batches)), do.values[batches]
        known = np.union1d(batches[rows, values.argmin(axis=1)], batches[rows, values.argmax(axis=1)])
    return series("DO", do.time_s[known] / 3600, do.values[known], line={"color": BLUE, "width": 1})


def _dose_marks(run: RespirometerRun) -> dict[str, Any]:
    shapes, annotations = [], []
    for group in run.additions():
        hours, text = group[0].time_s / 3600, plot_text(", ".join(dose.substance for dose in group))
        shapes.append(
            {"type": "line", "yref": "paper", "x0": hours, "x1": hours, "y0": 0, "y1": 1, "line": _DOTTED}
        )
        label = {"text": text, "textangle": -90, "font": {"size": 11, "color": GREY}, "showarrow": False}
        annotations.append(
            {"x": hours, "y": 1, "yref": "paper", "xanchor": "right", "yanchor": "top", **label}
        )
    return {"shapes": shapes, "annotations": annotations}
