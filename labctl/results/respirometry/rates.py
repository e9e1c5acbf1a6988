"""The analyses that measure a rate: decay, growth, nitrification and oxygen transfer (kLa)."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from labctl.analysis.aeration import fit_reaeration
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, median
from labctl.analysis.intervals import NoFigureError, combined
from labctl.analysis.kinetics import (
    OXYGEN_PER_NITROGEN,
    S_PER_D,
    death_regeneration,
    decay_rate,
    fit_exponential,
    fit_growth,
    mean_our,
    nitrification_rate,
)
from labctl.analysis.our.readings import usable
from labctl.base.units import show_duration
from labctl.results.respirometry.findings import LIMITING_DO_MG_L, Findings
from labctl.results.respirometry.plots import Curve, do_plots, our_plots
from labctl.results.respirometry.responses import check_endogenous, endogenous_before, food_ratio
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun
from labctl.results.result import Result

ASM1_YIELD = 0.67
_SHORTEST_DECAY_S, _USUAL_DECAY_S = 6 * 3600.0, 2.5 * S_PER_D
_USUAL_B_H = Estimate(0.3, 0.1, 0.5)
_LEAST_FOOD_RATIO = 4.0
_HIGHEST_K_S_MG_L = 50.0
_FEW_POINTS = 10
_SETTLING_S = 120.0
_PLATEAU = 0.9
_AFTER_ATU_S = 2 * 3600.0
_LEAST_SEEN = 0.8
_FAST_FOR_PROBE_S = 120.0  # 1 / kLa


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
                findings.raise_upper_bound("mu_max", _HIGHEST_K_S_MG_L / dose.amount)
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


def analyze_nitrification(runs: Sequence[RespirometerRun]) -> Result:
    """The nitrification rate: OUR with excess ammonium, against that after ATU or else before the dose."""
    findings = Findings("nitrification", runs)
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(our_plots, run, curves))
        doses = [dose for dose in run.doses if dose.substance == "ammonium"]
        if not doses:
            findings.warn(run.name, "There is no dose of ammonium to evaluate: give --dose")
        for dose in doses:
            with findings.attempt(run.name, "nitrification rate"):
                _nitrification(run, dose, findings, curves)
    return findings.result(
        "The nitrification rate is the plateau of OUR with ammonium, less the OUR once ATU has stopped the "
        f"nitrifiers, over {OXYGEN_PER_NITROGEN} g O₂/g N. It is brought to 20 °C with θ = 1.07."
    )


def _nitrification(run: RespirometerRun, dose: Dose, findings: Findings, curves: list[Curve]) -> None:
    until_s = run.undisturbed_until_s(dose.time_s)
    atu_s = [d.time_s for d in run.doses if d.substance == "atu"]
    if any(time_s < until_s for time_s in atu_s):
        raise NoFigureError("ATU went in before the ammonium had been measured")
    fed = run.points.between(dose.time_s + _SETTLING_S, until_s)
    if len(fed.our) < 3:
        raise NoFigureError(f"only {len(fed.our)} OUR points follow the ammonium")
    high = np.flatnonzero(fed.our >= _PLATEAU * np.sort(fed.our)[-2])
    plateau = slice(high[0], high[-1] + 1)
    if until_s in atu_s:
        rest = run.points.between(
            until_s + _SETTLING_S, min(run.undisturbed_until_s(until_s), until_s + _AFTER_ATU_S)
        )
        rest = rest[len(rest.our) // 3 :]  # ATU takes a while
    else:
        findings.warn(
            run.name, "No ATU follows the ammonium, so the OUR before the dose stands for the heterotrophs"
        )
        rest = endogenous_before(run, dose.time_s).between(dose.time_s - _AFTER_ATU_S, math.inf)
        check_endogenous(findings, run.name, rest)
    top, bottom = mean_our(fed.our[plateau]), mean_our(rest.our)
    for name, time_s, level in (
        ("With ammonium", fed.time_s[plateau], top),
        ("Without nitrification", rest.time_s, bottom),
    ):
        curves.append(Curve(name, time_s, np.full(len(time_s), level.value)))
    rate = nitrification_rate(top, bottom)
    if median(fed.our[-2:]) < _PLATEAU * top.value and len(high) < _FEW_POINTS:
        findings.warn(run.name, "OUR holds no plateau: the ammonium ran short, so the rate may be too low")
    span_s = dose.time_s, float(fed.end_s[plateau][-1])
    findings.check_oxygen(run, run.name, *span_s)
    figures = {"nitrification_rate": rate, "endogenous_our": bottom}
    temperature_c = findings.check_conditions(run, run.name, *span_s)
    findings.add(run.name, figures, temperature_c, run.vss_g_l, dose_s=dose.time_s)


def analyze_kla(runs: Sequence[RespirometerRun]) -> Result:
    """kLa from the tallest rise of DO in each run."""
    findings = Findings("kla", runs)
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(do_plots, run, curves))
        with findings.attempt(run.name, "kLa"):
            fit = fit_reaeration(*_tallest_rise(run), run.probe_lag_s)
            curves.append(Curve("Fitted rise", fit.time_s, fit.fitted_mg_l))
            if fit.share_seen < _LEAST_SEEN:
                seen = f"DO covers only {fit.share_seen:.0%} of the way to its level: aerate for longer"
                if fit.share_seen < _LEAST_SEEN / 2:
                    raise NoFigureError(seen)
                findings.warn(run.name, seen)
            if not run.probe_lag_s and 3600 / fit.kla_per_h.value < _FAST_FOR_PROBE_S:
                findings.warn(
                    run.name, "DO rises so fast that a slow probe makes kLa read low: give --probe-lag"
                )
            start_s, end_s = fit.time_s[[0, -1]].tolist()
            figures = {"kla": fit.kla_per_h, "do_level": fit.level_mg_l}
            temperature_c = findings.check_conditions(run, run.name, start_s, end_s)
            findings.add(run.name, figures, temperature_c, from_s=start_s, to_s=end_s)
    return findings.result(
        "kLa is the exponent with which DO approaches its level once the air is on, with a second "
        "exponential for the lag of the probe where that is known. It is brought to 20 °C with θ = 1.024."
    )


def _tallest_rise(run: RespirometerRun) -> tuple[Floats, Floats]:
    good = usable(run.do.time_s, run.do.values)
    t, do = run.do.time_s[good], run.do.values[good]
    if not len(t):
        raise NoFigureError("there are no DO readings")
    if run.aerating is None:
        on = np.ones(len(t), dtype=bool)
        for start_s, end_s in zip(run.points.start_s, run.points.end_s, strict=True):
            # A fit starts some way down its fall.
            on[slice(*t.searchsorted((start_s - (end_s - start_s) / 2, end_s)))] = False
    else:
        on = run.aerating[good] == 1
    stretches = [
        slice(*edges) for edges in np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)
    ]
    if not stretches:
        raise NoFigureError("the air is never on")
    tallest = max(stretches, key=lambda part: do[part][-1] - do[part].min())
    return t[tallest], do[tallest]
