"""The analyses that measure a rate of the heterotrophs: decay and growth."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, combined
from labctl.analysis.kinetics import (
    S_PER_D,
    death_regeneration,
    decay_rate,
    fit_exponential,
    fit_growth,
)
from labctl.base.units import show_duration
from labctl.results.respirometry.findings import LIMITING_DO_MG_L, Findings
from labctl.results.respirometry.plots import Curve, our_plots
from labctl.results.respirometry.responses import check_endogenous, endogenous_before, food_ratio
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun
from labctl.results.result import Result

ASM1_YIELD = 0.67
_SHORTEST_DECAY_S, _USUAL_DECAY_S = 6 * 3600.0, 2.5 * S_PER_D
_USUAL_B_H = Estimate(0.3, 0.1, 0.5)
_LEAST_FOOD_RATIO = 4.0
_HIGHEST_K_S_MG_L = 50.0
_FEW_POINTS = 10


def decay_method(y_h: float) -> str:
    return (
        "b_H is the exponent of the falling endogenous OUR, brought to 20 °C with θ = 1.08. "
        f"For ASM1 it is b_H / (1 - Y_H (1 - 0.08)), here with Y_H = {y_h:g}."
    )


def analyze_decay(runs: Sequence[RespirometerRun], y_h: float = ASM1_YIELD) -> Result:
    """b_H from the endogenous points after the last dose. `y_h` is for its ASM1 form."""
    findings = Findings("decay", runs)
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(our_plots, run, curves, logarithmic=True))
        with findings.attempt(run.name, "b_H"):
            points = endogenous_before(run, math.inf)
            fit = fit_exponential(points.time_s, points.our)
            curves.append(Curve("Endogenous decay", points.time_s, fit.at(points.time_s)))
            if (span_s := fit.end_s - fit.start_s) < _USUAL_DECAY_S:
                brief = f"the endogenous phase lasts only {show_duration(span_s)}"
                if span_s < _SHORTEST_DECAY_S:
                    raise NoFigureError(brief)
                findings.warn(run.name, f"b_H may not hold for long, since {brief} and not 3 d")
            b_h = decay_rate(fit)
            check_endogenous(findings, run.name, points.between(-math.inf, fit.start_s + _SHORTEST_DECAY_S))
            _check_exponential(findings, run.name, points)
            findings.check_oxygen(run, run.name, fit.start_s, fit.end_s)
            figures = {
                "b_h": b_h,
                "b_h_asm1": death_regeneration(b_h, Estimate(y_h)),
                "endogenous_our": fit.first_our,
            }
            temperature_c = findings.check_conditions(run, run.name, fit.start_s, fit.end_s)
            findings.add(
                run.name, figures, temperature_c, run.vss_g_l, from_s=fit.start_s, to_s=fit.end_s, n=fit.n
            )
    return findings.result(decay_method(y_h))


def _check_exponential(findings: Findings, place: str, points: Points) -> None:
    if len(points.our) < _FEW_POINTS:
        findings.warn(place, f"The fit rests on only {len(points.our)} OUR points")
    with contextlib.suppress(NoFigureError):
        halves = zip(np.array_split(points.time_s, 2), np.array_split(points.our, 2), strict=True)
        early, late = (fit_exponential(*half).rate_per_d for half in halves)
        change = combined(lambda a, b: abs(a - b), early, late)
        if change.low is not None and change.low > 0.25 * abs(early.value + late.value) / 2:
            findings.warn(
                place,
                f"OUR follows no single exponential: the exponent is {early.value:.2g} 1/d in the first "
                f"half, and {late.value:.2g} in the second",
            )


def analyze_growth(runs: Sequence[RespirometerRun], b_h_per_d: float | None = None) -> Result:
    """μ_max from the largest dose. `b_h_per_d` is at the test's temperature."""
    findings = Findings("growth", runs)
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(our_plots, run, curves, logarithmic=True))
        with findings.attempt(run.name, "μ_max"):
            food = [d for d in run.doses if d.substance == "acetate" and d.role != "acclimatise"]
            if not food:
                raise NoFigureError("there is no dose to evaluate: give --dose")
            dose = max(food, key=lambda d: (d.amount or 0, d.time_s))
            points = _without_oxygen_limit(
                run, run.points.between(dose.time_s, run.undisturbed_until_s(dose.time_s)), findings
            )
            fit, lag_s = fit_growth(points.time_s, points.our, dose.time_s)
            points = points.between(fit.start_s - 1, fit.end_s)
            curves.append(Curve("Exponential growth", points.time_s, fit.at(points.time_s)))
            _check_exponential(findings, run.name, points)
            if (ratio := food_ratio(run, dose)) and ratio < _LEAST_FOOD_RATIO:
                findings.warn(
                    run.name,
                    f"F/M is {ratio:.2g}, under {_LEAST_FOOD_RATIO:g}: the substrate may limit growth",
                )
            b_h = _decay_before(run, dose, findings) if b_h_per_d is None else Estimate(b_h_per_d)
            mu_max = combined(lambda net, b: net + b, fit.rate_per_d, b_h)
            figures = {"mu_max": mu_max, "net_growth": fit.rate_per_d, "lag": Estimate(lag_s / 3600)}
            if dose.amount:
                findings.allow("mu_max", up=_HIGHEST_K_S_MG_L / dose.amount)
            temperature_c = findings.check_conditions(run, run.name, fit.start_s, fit.end_s)
            findings.add(
                run.name, figures, temperature_c, from_s=fit.start_s, to_s=fit.end_s, n=fit.n, b_h=b_h.value
            )
    return findings.result(
        "μ_max is the exponent of the rising OUR plus b_H, brought to 20 °C with θ = 1.02. The lag phase, "
        "found by a broken line through ln OUR, and the points after the peak are left out. The upper bound "
        f"allows for a K_S of up to {_HIGHEST_K_S_MG_L:g} mg/L."
    )


def _without_oxygen_limit(run: RespirometerRun, points: Points, findings: Findings) -> Points:
    """Drop the OUR points whose falls lie mostly under the DO at which oxygen limits uptake."""
    if not len(run.do.time_s):
        return points
    kept = ~(run.do.at(points.time_s) < LIMITING_DO_MG_L)
    if not kept.all():
        findings.warn(
            run.name, f"{(~kept).sum()} OUR points are left out, since DO was under {LIMITING_DO_MG_L:g} mg/L"
        )
    return points[kept]


def _decay_before(run: RespirometerRun, dose: Dose, findings: Findings) -> Estimate:
    points = endogenous_before(run, dose.time_s)
    with contextlib.suppress(NoFigureError):
        fit = fit_exponential(points.time_s, points.our)
        if fit.end_s - fit.start_s >= _SHORTEST_DECAY_S:
            return decay_rate(fit)
    findings.warn(
        run.name,
        f"No b_H is seen before the dose, so {_USUAL_B_H.show_interval()} 1/d is assumed: give --decay",
    )
    return _USUAL_B_H
