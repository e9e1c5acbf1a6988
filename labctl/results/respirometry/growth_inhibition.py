"""Inhibition at high F/M: growth tests with an inhibitor, against plain ones and a chemical blank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from labctl.analysis.dose_response import ASSUMED_SCATTER_PERCENT, DoseResponse, group_means
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import median, robust_sd
from labctl.analysis.intervals import NoFigureError, around, lack_of_fit, stderr_of
from labctl.analysis.kinetics import at_20, fit_exponential, fit_growth
from labctl.base.units import show_duration
from labctl.results.respirometry.effects import EFFECTS_HEADINGS, EFFECTS_METHOD, Effects
from labctl.results.respirometry.findings import LIMITING_DO_MG_L, Findings
from labctl.results.respirometry.plots import Curve, our_plots
from labctl.results.respirometry.pulses import each_dose
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun
from labctl.results.result import Result
from labctl.results.source import Source

ANALYSIS = "growth-inhibition"
_METHOD = (
    "At high F/M. Inhibition is 100 (1 - (test - chemical blank) / control) on peak exogenous OUR, and "
    "100 (1 - test / control) on the exponent of the rising OUR. Both are brought to 20 °C with θ = 1.02. "
    f"{EFFECTS_METHOD}"
)
_MEASURES = {"our": "peak OUR", "growth": "growth rate"}
_HEADINGS = EFFECTS_HEADINGS | {
    "run": "Run",
    "concentration": "Inhibitor [mg/L]",
    "our": "Peak exogenous OUR at 20 °C [mg/L/h]",
    "growth": "Exponent of OUR at 20 °C [1/d]",
}
_THETA = 1.02
_LEAST_DOSE_MG_L = 500.0
_FEWEST_POINTS = 6
_LONGEST_GAP_S, _LONGEST_STARVED_S = 1800.0, 600.0
_LEAST_GROWTH = 1.5
_ROUGH = 0.25  # of the exponent, or of 1/d
_HARMLESS_MISFIT = 0.07  # of OUR


@dataclass(frozen=True)
class _Growth:
    run: str
    concentration_mg_l: float
    cod_mg_l: float | None
    figures: dict[str, Estimate]
    """By measure, at 20 °C."""


def recipes_in(source: Source, apparatus: str | None, start_s: float, end_s: float) -> list[str]:
    """The analyses whose runs in this period can serve as tests, controls or blanks."""
    events = source.between(start_s, end_s).events("recipe")
    named = {event.data.get("analysis") for event in events if apparatus in (None, event.apparatus)}
    return [name for name in (ANALYSIS, "growth", "inhibition") if name in named] or [ANALYSIS]


def analyze_growth_inhibition(runs: Sequence[RespirometerRun]) -> Result:
    """A run with a large dose is a test or a control. One with the inhibitor alone is a chemical blank."""
    findings = Findings(ANALYSIS, runs)
    growths: list[_Growth] = []
    blanks: dict[float, list[Estimate]] = {}
    for run in runs:
        food = [
            d for d in run.doses if d.substance == "acetate" and (d.amount or math.inf) >= _LEAST_DOSE_MG_L
        ]
        with findings.attempt(run.name, "figures"):
            if food:
                growths.append(_growth(run, food[-1], findings))
            elif any(_is_blank(run, dose) for dose in run.doses):
                for dosed in each_dose(run, _is_blank, findings):
                    peak = _at_20(dosed.figures["peak_our_ex"], dosed.temperature_c, findings)
                    blanks.setdefault(run.inhibitor_mg_l(dosed.dose), []).append(peak)
            else:
                raise NoFigureError(
                    f"there is no dose of {_LEAST_DOSE_MG_L:g} mg/L or more, nor a blank: see --dose"
                )
    effects = Effects(findings)
    if len({each.concentration_mg_l > 0 for each in growths}) < 2:
        findings.warn("", "No inhibition without both a test and a control: analyse their runs together")
    else:
        if len({each.cod_mg_l for each in growths}) > 1:
            findings.warn("", "The runs had different amounts of acetate, which changes the peak OUR too")
        for measure, name in _MEASURES.items():
            with findings.attempt("", f"inhibition on {name}"):
                response = _response(growths, measure, blanks if measure == "our" else None, findings)
                effects.add(response, measure, name)
    estimates = _own_figures(growths[0]) if len(growths) == 1 else effects.estimates
    result = findings.result(_METHOD, estimates, replicates=[*map(_row, growths)], effects=effects.rows)
    return replace(result, headings=_HEADINGS)


def _is_blank(run: RespirometerRun, dose: Dose) -> bool:
    return dose.substance == "inhibitor" and [dose] in run.additions()


def _growth(run: RespirometerRun, dose: Dose, findings: Findings) -> _Growth:
    end_s = run.undisturbed_until_s(dose.time_s)
    points, curves, figures = run.points.between(dose.time_s, end_s), list[Curve](), {}
    findings.add_plots(partial(our_plots, run, curves, logarithmic=True))
    if len(points.our) < _FEWEST_POINTS:
        raise NoFigureError(f"only {len(points.our)} OUR points follow the dose")
    celsius = findings.check_conditions(run, run.name, dose.time_s, end_s)
    with findings.attempt(run.name, "peak OUR"):
        figures["our"] = _at_20(_peak_our_ex(run, dose, points, findings), celsius, findings)
    with findings.attempt(run.name, "growth rate"):
        if len(run.do.time_s):
            points = points[~(run.do.at(points.time_s) < LIMITING_DO_MG_L)]
        # A sludge that is inhibited enough has no growth phase to find.
        if len(points.our) < _FEWEST_POINTS or points.our.max() >= _LEAST_GROWTH * median(points.our[1:6]):
            fit, _ = fit_growth(points.time_s, points.our, dose.time_s)
        else:
            fit = fit_exponential(points.time_s[1:], points.our[1:])
        fitted_s = np.linspace(fit.start_s, fit.end_s)
        curves.append(Curve("Exponential", fitted_s, fit.at(fitted_s)))
        used = points[(points.time_s >= fit.start_s) & (points.time_s <= fit.end_s)]
        is_rough = stderr_of(fit.rate_per_d) > _ROUGH * max(abs(fit.rate_per_d.value), 1)
        if is_rough or lack_of_fit(np.log(used.our / fit.at(used.time_s))) > _HARMLESS_MISFIT:
            raise NoFigureError("OUR follows no single exponential")
        figures["growth"] = _at_20(fit.rate_per_d, celsius, findings)
    return _Growth(run.name, run.inhibitor_mg_l(dose), dose.amount, figures)


def _peak_our_ex(run: RespirometerRun, dose: Dose, points: Points, findings: Findings) -> Estimate:
    """The highest median of three OURs, less the last three before the dose."""
    if not len(before := run.points.between(-math.inf, dose.time_s).our[-3:]):
        raise NoFigureError("no endogenous OUR point comes before the dose")
    threes = np.lib.stride_tricks.sliding_window_view(points.our, 3)
    top = int(np.median(threes, axis=1).argmax())
    peak, end_s = median(threes[top]), run.undisturbed_until_s(dose.time_s)
    # Once the sludge outruns the aerator there are no more falls, and the highest OUR is the aerator's.
    gaps_s = np.diff(points.time_s, append=end_s)
    is_low = (run.do.time_s > dose.time_s) & (run.do.time_s < end_s) & (run.do.values < LIMITING_DO_MG_L)
    if (
        gaps_s[max(top - 1, 0) : top + 4].max() > max(_LONGEST_GAP_S, 4 * median(gaps_s))
        or np.diff(run.do.time_s)[is_low[1:]].sum() > _LONGEST_STARVED_S
    ):
        raise NoFigureError(
            f"OUR passed {peak:.3g} mg/L/h and could then not be measured, as when the aerator cannot keep "
            "up. Give less acetate, or more air"
        )
    if top + 4 >= len(points.our):
        ended = show_duration(end_s - dose.time_s)
        findings.warn(run.name, f"OUR still rises at the end, so its peak is that of the first {ended}")
    scatter = robust_sd(np.diff(points.our, 2) / points.our[1:-1]) / math.sqrt(6)
    # The peak is a cusp, which lies between two points.
    missed = float(threes[top].max()) - peak
    return around(peak - median(before), math.hypot(scatter * peak, run.scale_error * peak, missed))


def _at_20(estimate: Estimate, temperature_c: float | None, findings: Findings) -> Estimate:
    if temperature_c is None:
        findings.warn("", "The temperature is not known, so 20 °C is assumed: give --temperature")
    return estimate if temperature_c is None else at_20(estimate, temperature_c, _THETA)


def _response(
    growths: Sequence[_Growth], measure: str, blanks: dict[float, list[Estimate]] | None, findings: Findings
) -> DoseResponse:
    groups: dict[float, list[Estimate]] = {}
    for each in sorted(growths, key=lambda each: each.concentration_mg_l):
        if measure in each.figures:
            groups.setdefault(each.concentration_mg_l, []).append(each.figures[measure])
    if not (tested := [concentration for concentration in groups if concentration]) or 0 not in groups:
        raise NoFigureError(f"no {'control' if tested else 'test'} gives that figure")
    if any(control.value <= 2 * stderr_of(control) for control in groups[0]):
        raise NoFigureError("a control shows none")
    for concentration in tested:
        if blanks is not None and concentration not in blanks:
            findings.warn(
                "", f"There is no chemical blank for {concentration:g} mg/L, so it is taken as zero"
            )
    chemical = np.array([np.mean([b.value for b in (blanks or {}).get(c, [Estimate(0)])]) for c in tested])
    means = group_means(list(groups.values()))
    if means.scatter_assumed:
        findings.warn(
            "", f"There are too few replicates, so runs are taken to differ by {ASSUMED_SCATTER_PERCENT:g} %"
        )
    counts = [len(groups[concentration]) for concentration in tested]
    return means.response(tested, counts, lambda rates: 100 * (1 - (rates[1:] - chemical) / rates[0]))


def _own_figures(growth: _Growth) -> dict[str, Estimate]:
    names = {
        "our": ("peak_our_ex_20", "mg/L/h", "Peak exogenous OUR at 20 °C"),
        "growth": ("net_growth_20", "1/d", "Exponent of OUR at 20 °C"),
    }
    return {
        key: replace(growth.figures[measure], unit=unit, label=label)
        for measure, (key, unit, label) in names.items()
        if measure in growth.figures
    }


def _row(growth: _Growth) -> dict[str, Any]:
    figures = {measure: figure.value for measure, figure in growth.figures.items()}
    return {"run": growth.run, "concentration": growth.concentration_mg_l, **figures}
