"""The analyses that measure a rate of the heterotrophs: decay and growth."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.analysis.dose.sludge import INERT_SHARE
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, around, combined, scaled, stderr_of, with_error
from labctl.analysis.kinetics import (
    S_PER_D,
    active_biomass,
    death_regeneration,
    decay_rate,
    fit_exponential,
    fit_growth,
)
from labctl.base.units import show_duration
from labctl.results.respirometry.findings import LIMITING_DO_MG_L, Findings
from labctl.results.respirometry.plots import Curve, our_plots
from labctl.results.respirometry.responses import check_endogenous, endogenous_before, food_ratio
from labctl.results.respirometry.runs import Points, RespirometerRun
from labctl.results.respirometry.surface_doubt import allow_for_surface
from labctl.results.result import Result
from labctl.results.source import Trace

ASM1_YIELD = 0.67
_SHORTEST_DECAY_S, _USUAL_DECAY_S = 6 * 3600.0, 2.5 * S_PER_D
_USUAL_B_H = Estimate(0.3, 0.1, 0.5)
_LEAST_FOOD_RATIO = 4.0
_HIGHEST_K_S_MG_L = 50.0
_FEW_POINTS = 10
_HARMLESS_BEND, _WORST_BEND, _WORST_MISFIT = 0.02, 0.1, 0.02
_COD_PER_VSS = 1.42
_LEAST_TILT = 0.003
_THETA = 1.08
_FROM_B_H = ("b_h", "b_h_asm1", "x_h", "active_share")
_LATER_STARTS = (1 / 16, 1 / 8, 1 / 4, 1 / 3)  # as shares of the points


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
            measured = endogenous_before(run, math.inf)
            points = _after_fast_start(_at_mean_temperature(run, measured), run, findings)
            fit = fit_exponential(points.time_s, points.our)
            curves.append(Curve("Endogenous decay", points.time_s, fit.at(points.time_s)))
            if (span_s := fit.end_s - fit.start_s) < _USUAL_DECAY_S:
                brief = f"the endogenous phase lasts only {show_duration(span_s)}"
                if span_s < _SHORTEST_DECAY_S:
                    raise NoFigureError(brief)
                findings.warn(run.name, f"b_H may not hold for long, since {brief} and not 3 d")
            figures = allow_for_surface(run, findings, points, partial(_decay_figures, run, y_h))
            check_endogenous(findings, run.name, points.between(-math.inf, fit.start_s + _SHORTEST_DECAY_S))
            _check_exponential(findings, run.name, points, figures["b_h"], _FROM_B_H)
            _allow_for_theta(findings, measured[-len(points.our) :], figures["b_h"])
            if (active := figures.get("active_share")) and (active.low or 0) > 100:
                findings.warn(
                    run.name,
                    "The active heterotrophs are more than the VSS. Check the VSS, and that the sludge "
                    "neither nitrifies nor has food left",
                )
            findings.check_oxygen(run, run.name, fit.start_s, fit.end_s)
            temperature_c = findings.check_conditions(run, run.name, fit.start_s, fit.end_s)
            findings.add(
                run.name, figures, temperature_c, run.vss_g_l, from_s=fit.start_s, to_s=fit.end_s, n=fit.n
            )
    return findings.result(
        f"{decay_method(y_h)} The active heterotrophs are 24 OUR / ((1 - {INERT_SHARE:g}) b_H) at the "
        "start of the fit."
    )


def _at_mean_temperature(run: RespirometerRun, points: Points) -> Points:
    """A drift of 1 K in a day would otherwise pass for a third of the decay."""
    if not isinstance(trace := run.temperature, Trace) or not len(points.our):
        return points
    if not (known := (trace.values > -5) & (trace.values < 70)).any():
        return points
    celsius = np.interp(
        np.linspace(points.start_s, points.end_s, 9), trace.time_s[known], trace.values[known]
    )
    return replace(points, our=points.our * _THETA ** (celsius.mean() - celsius.mean(axis=0)))


def _allow_for_theta(findings: Findings, measured: Points, b_h: Estimate) -> None:
    """The sludge's own θ may make the correction for temperature half as large, or half as large again."""
    share = abs(fit_exponential(measured.time_s, measured.our).rate_per_d.value / b_h.value + 1) / 2
    for key in _FROM_B_H:
        findings.allow(key, share, share, cause="temperature")


def _after_fast_start(points: Points, run: RespirometerRun, findings: Findings) -> Points:
    """Leave out a start that falls faster than the rest, if one exponential then holds."""
    with contextlib.suppress(NoFigureError):
        early, late = _exponents(points)
        if late.value - early.value < max(3 * _noise(late), _HARMLESS_BEND * abs(late.value)):
            return points
        for share in _LATER_STARTS:
            later = points[round(share * len(points.our)) :]
            early, late = _exponents(later)
            is_long = later.end_s[-1] - later.start_s[0] > 2 * _SHORTEST_DECAY_S
            unseen = max(_noise(late), _HARMLESS_BEND * abs(late.value))
            if is_long and late.value < 0 and abs(late.value - early.value) < 2 * unseen:
                left_out = show_duration(later.start_s[0] - points.start_s[0])
                findings.warn(run.name, f"OUR falls faster in the first {left_out}, which are left out")
                for key in _FROM_B_H:  # a bend that is too faint to show may still be there
                    findings.allow(key, -unseen / late.value, -unseen / late.value, cause="bend")
                return later
    return points


def _noise(late: Estimate) -> float:
    """The standard error of the change of exponent. That of the first half is swollen by its own bend."""
    return math.sqrt(2) * stderr_of(late)


def _exponents(points: Points) -> list[Estimate]:
    """Of the first and the second half."""
    halves = zip(np.array_split(points.time_s, 2), np.array_split(points.our, 2), strict=True)
    return [fit_exponential(*half).rate_per_d for half in halves]


def _decay_figures(run: RespirometerRun, y_h: float, points: Points) -> dict[str, Estimate]:
    fit = fit_exponential(points.time_s, points.our)
    b_h, our = decay_rate(fit), with_error(fit.first_our, run.scale_error * fit.first_our.value)
    # What the probe does to a point changes with OUR, and so tilts the line by about as much.
    b_h = with_error(b_h, math.hypot(run.scale_error, _LEAST_TILT) * b_h.value)
    # Only in the middle of the fit is the error of OUR independent of that of b_H, and about half as large.
    half_d, first = (fit.end_s - fit.start_s) / 2 / S_PER_D, fit.first_our.value
    middle = around(first, math.hypot(stderr_of(fit.first_our) / 2, run.scale_error * first))
    x_h = active_biomass(scaled(middle, math.exp(-b_h.value * half_d)), b_h, half_d)
    figures = {
        "b_h": b_h,
        "b_h_asm1": death_regeneration(b_h, Estimate(y_h)),
        "x_h": x_h,
        "endogenous_our": our,
    }
    if run.vss_g_l:
        figures["active_share"] = scaled(x_h, 100 / (1000 * _COD_PER_VSS * run.vss_g_l))
    return figures


def _check_exponential(
    findings: Findings, place: str, points: Points, rate: Estimate, keys: Sequence[str]
) -> None:
    """If the points bend, widen the figures that follow from `rate` to the exponent of either half."""
    if len(points.our) < _FEW_POINTS:
        findings.warn(place, f"The fit rests on only {len(points.our)} OUR points")
    with contextlib.suppress(NoFigureError):
        misfit = fit_exponential(points.time_s, points.our).misfit
        early, late = _exponents(points)
        change = abs(early.value - late.value)
        sure = change - 3 * _noise(late)
        if sure > _WORST_BEND * rate.value or misfit > _WORST_MISFIT:
            findings.warn(
                place,
                f"OUR follows no single exponential: the exponent is {early.value:.2g} 1/d in the first "
                f"half, and {late.value:.2g} in the second. The interval allows for both",
            )
        if sure > 0 or misfit > _WORST_MISFIT:
            share = change / 2 / rate.value
            for key in keys:
                findings.allow(key, share, share, cause="bend")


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
            if (ratio := food_ratio(run, dose)) and ratio < _LEAST_FOOD_RATIO:
                findings.warn(
                    run.name,
                    f"F/M is {ratio:.2g}, under {_LEAST_FOOD_RATIO:g}: the substrate may limit growth",
                )
            before = endogenous_before(run, dose.time_s)
            b_h = _decay_before(run, before, findings) if b_h_per_d is None else Estimate(b_h_per_d)
            # Both exponents are worked out again for each surface, which moves them the same way.
            from_decay = before if b_h_per_d is None and b_h is not _USUAL_B_H else before[:0]
            both = run.points[np.isin(run.points.time_s, np.append(from_decay.time_s, points.time_s))]
            figures = allow_for_surface(run, findings, both, partial(_growth_figures, run, dose.time_s, b_h))
            _check_exponential(findings, run.name, points, figures["mu_max"], ("mu_max", "net_growth"))
            # The correction for temperature takes the θ of decay, and that of growth may be as low as 1.02.
            uncorrected = fit_exponential(points.time_s, points.our).rate_per_d
            doubt = 0.75 * abs(uncorrected.value - figures["net_growth"].value)
            for key in ("mu_max", "net_growth"):
                findings.allow(key, doubt / figures[key].value, doubt / figures[key].value, "temperature")
            figures["lag"] = Estimate(lag_s / 3600)
            if dose.amount:
                findings.allow("mu_max", up=_HIGHEST_K_S_MG_L / dose.amount, cause="K_S")
            temperature_c = findings.check_conditions(run, run.name, fit.start_s, fit.end_s)
            findings.add(
                run.name, figures, temperature_c, from_s=fit.start_s, to_s=fit.end_s, n=fit.n, b_h=b_h.value
            )
    return findings.result(
        "μ_max is the exponent of the rising OUR plus b_H, brought to 20 °C with θ = 1.02. The lag phase, "
        "found by a broken line through ln OUR, and the points after the peak are left out. The upper bound "
        f"allows for a K_S of up to {_HIGHEST_K_S_MG_L:g} mg/L."
    )


def _growth_figures(
    run: RespirometerRun, dose_s: float, b_h: Estimate, points: Points
) -> dict[str, Estimate]:
    """From the points of the growth phase. If there are any before the dose, b_H is from those."""
    before = _at_mean_temperature(run, points[points.time_s < dose_s])
    after = _at_mean_temperature(run, points[points.time_s > dose_s])
    if len(before.our):
        b_h = combined(lambda rate: -rate, fit_exponential(before.time_s, before.our).rate_per_d)
    net = fit_exponential(after.time_s, after.our).rate_per_d
    net = with_error(net, math.hypot(run.scale_error, _LEAST_TILT) * net.value)
    return {"mu_max": combined(lambda growth, decay: growth + decay, net, b_h), "net_growth": net}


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


def _decay_before(run: RespirometerRun, points: Points, findings: Findings) -> Estimate:
    with contextlib.suppress(NoFigureError):
        fit = fit_exponential(points.time_s, _at_mean_temperature(run, points).our)
        if fit.end_s - fit.start_s >= _SHORTEST_DECAY_S:
            return decay_rate(fit)
    findings.warn(
        run.name,
        f"No b_H is seen before the dose, so {_USUAL_B_H.show_interval()} 1/d is assumed: give --decay",
    )
    return _USUAL_B_H
