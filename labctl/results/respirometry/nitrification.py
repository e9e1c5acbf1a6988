"""Nitrification after a dose of ammonium: by the oxygen that it takes, and by the pH-stat's titrant."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import fit_line, median, variance_inflation
from labctl.analysis.intervals import NoFigureError, around, at_least, lack_of_fit, last_digit, stderr_of
from labctl.analysis.kinetics import OXYGEN_PER_NITROGEN, mean_our, nitrification_rate
from labctl.results.respirometry.findings import Figure, Findings
from labctl.results.respirometry.plots import Curve, our_plots
from labctl.results.respirometry.responses import check_endogenous, endogenous_before
from labctl.results.respirometry.runs import Dose, Given, Points, RespirometerRun, find_runs
from labctl.results.respirometry.surface_doubt import allow_for_surface
from labctl.results.respirometry.titrant import PhStat, Titrant, read_titrant
from labctl.results.respirometry.titrated import ByOxygen, ByTitrant, by_titrant, titrant_plots
from labctl.results.result import Result
from labctl.results.source import Source

_SETTLING_S = 120.0
_PLATEAU = 0.9
_AFTER_ATU_S = 2 * 3600.0
_FEW_POINTS = 10
_LEAST_ERROR = 0.005  # of an OUR, whatever the number of points
_BASELINE_DRIFT_PER_H = 0.01
_MOST_PATTERN = 0.04
_ALIKE = 0.08
_TO_NITRITE = "3.2 to 3.4"  # g O₂/g N, with and without what the cells take

_FIGURES = {
    "nitrification_rate_titrant": Figure("Nitrification rate from titrant", "mg/L/h", 1.07),
    "specific_nitrification_rate_titrant": Figure("Nitrification rate from titrant, per VSS", "mg/g/h", 1.07),
    "nitrified": Figure("Nitrogen nitrified, from oxygen", "mg/L"),
    "nitrified_titrant": Figure("Nitrogen nitrified, from titrant", "mg/L"),
    "oxygen_per_nitrogen": Figure("Oxygen for the nitrogen by titrant", "g/g"),
}


def nitrification(source: Source, apparatus: str | None, start_s: float, end_s: float) -> Result:
    """With no options, as a recipe or a report asks for it."""
    runs = find_runs(source, "nitrification", Given(apparatus), start_s, end_s)
    return analyze_nitrification(runs, [read_titrant(source, run, PhStat()) for run in runs])


def analyze_nitrification(
    runs: Sequence[RespirometerRun], titrants: Sequence[Titrant | NoFigureError | None] = ()
) -> Result:
    """`titrants` has what `read_titrant` gave for each run."""
    findings = Findings("nitrification", runs, _FIGURES)
    for run, titrant in zip(runs, titrants or [None] * len(runs), strict=True):
        curves: list[Curve] = []
        findings.add_plots(partial(our_plots, run, curves))
        doses = [dose for dose in run.doses if dose.substance == "ammonium"]
        if not doses:
            findings.warn(run.name, "There is no dose of ammonium to evaluate: give --dose")
        for dose in doses:
            with findings.attempt(run.name, "nitrification rate"):
                _evaluate(run, dose, titrant, findings, curves)
    return findings.result(
        "The nitrification rate is the plateau of OUR with ammonium, less the OUR once ATU has stopped the "
        f"nitrifiers, over {OXYGEN_PER_NITROGEN} g O₂/g N. It is brought to 20 °C with θ = 1.07. From "
        "titrant, nitrogen is 7 mg for each meq of net base above the background before and after."
    )


def _evaluate(
    run: RespirometerRun,
    dose: Dose,
    titrant: Titrant | NoFigureError | None,
    findings: Findings,
    curves: list[Curve],
) -> None:
    until_s = run.undisturbed_until_s(dose.time_s)
    if any(d.substance == "atu" and d.time_s < until_s for d in run.doses):
        raise NoFigureError("ATU went in before the ammonium had been measured")
    figures: dict[str, Estimate | None] = {}
    oxygen = None
    with findings.attempt(run.name, "nitrification rate"):
        oxygen, figures["endogenous_our"] = _by_oxygen(run, dose, findings, curves)
        figures |= {"nitrification_rate": oxygen.rate, "nitrified": oxygen.nitrified}
    with findings.attempt(run.name, "figure from titrant"):
        if isinstance(titrant, NoFigureError):
            raise titrant
        if titrant:
            titrated = by_titrant(run, titrant, dose, oxygen, partial(findings.warn, run.name))
            findings.add_plots(partial(titrant_plots, run.name, titrated))
            figures |= {"nitrification_rate_titrant": titrated.rate, "nitrified_titrant": titrated.nitrified}
            if oxygen:
                figures["oxygen_per_nitrogen"] = _compare(oxygen, titrated, findings, run.name)
    for key, by in (("nitrified", "oxygen"), ("nitrified_titrant", "titrant")):
        if dose.amount and (found := figures.get(key)) and (found.low or 0) > (1 + _ALIKE) * dose.amount:
            findings.warn(run.name, f"The {by} stands for more nitrogen than the {dose.amount:g} mg/L dosed")
    if given := {key: each for key, each in figures.items() if each}:
        span_s = dose.time_s, oxygen.plateau_s[1] if oxygen else until_s
        findings.check_oxygen(run, run.name, *span_s)
        temperature_c = findings.check_conditions(run, run.name, *span_s)
        findings.add(run.name, given, temperature_c, run.vss_g_l, dose_s=dose.time_s)


def _by_oxygen(
    run: RespirometerRun, dose: Dose, findings: Findings, curves: list[Curve]
) -> tuple[ByOxygen, Estimate]:
    """And the endogenous OUR."""
    until_s = run.undisturbed_until_s(dose.time_s)
    fed = run.points.between(dose.time_s + _SETTLING_S, until_s)
    if len(fed.our) < 3:
        raise NoFigureError(f"only {len(fed.our)} OUR points follow the ammonium")
    high = np.flatnonzero(fed.our >= _PLATEAU * np.sort(fed.our)[-2])
    plateau, rest = fed[high[0] : high[-1] + 1], _without_nitrifiers(run, dose, findings)
    for name, points in (("With ammonium", plateau), ("Without nitrification", rest)):
        level = mean_our(points.our).value
        curves.append(Curve(name, points.time_s, np.full(len(points.our), level)))
        if (pattern := lack_of_fit(points.our - level) / level) > _MOST_PATTERN:
            findings.warn(run.name, f"{name}, OUR is not level: it strays by {pattern:.0%} beyond its noise")
    top, bottom = _level(plateau), _level(rest)
    # The heterotrophs decay between the plateau and the points that stand for them.
    apart_h = abs(float(rest.time_s.mean() - plateau.time_s.mean())) / 3600
    under = around(
        bottom.value, math.hypot(stderr_of(bottom), _BASELINE_DRIFT_PER_H * apart_h * bottom.value)
    )
    rate = _with_scale_error(nitrification_rate(top, under), run)
    if median(fed.our[-2:]) < _PLATEAU * top.value and len(high) < _FEW_POINTS:
        findings.warn(run.name, "OUR holds no plateau: the ammonium ran short, so the rate may be too low")
    nitrified = None
    with findings.attempt(run.name, "amount of nitrogen from oxygen"):
        nitrified = _with_scale_error(_nitrified(run, dose, top.value, under), run)
    endogenous = allow_for_surface(run, findings, rest, lambda points: {"endogenous_our": _level(points)})
    span_s = float(plateau.start_s[0]), float(plateau.end_s[-1])
    return ByOxygen(span_s, bottom.value, rate, nitrified), _with_scale_error(
        endogenous["endogenous_our"], run
    )


def _atu_s(run: RespirometerRun, dose: Dose) -> float | None:
    """When ATU went in, if it is the next addition."""
    until_s = run.undisturbed_until_s(dose.time_s)
    return until_s if any(d.substance == "atu" and d.time_s == until_s for d in run.doses) else None


def _without_nitrifiers(run: RespirometerRun, dose: Dose, findings: Findings) -> Points:
    if (atu_s := _atu_s(run, dose)) is not None:
        rest = run.points.between(
            atu_s + _SETTLING_S, min(run.undisturbed_until_s(atu_s), atu_s + _AFTER_ATU_S)
        )
        return rest[len(rest.our) // 3 :]  # ATU takes a while
    findings.warn(
        run.name, "No ATU follows the ammonium, so the OUR before the dose stands for the heterotrophs"
    )
    rest = endogenous_before(run, dose.time_s).between(dose.time_s - _AFTER_ATU_S, math.inf)
    check_endogenous(findings, run.name, rest)
    return rest


def _level(points: Points) -> Estimate:
    """The mean OUR. Points that stray together, or are rounded alike, do not average out."""
    mean = mean_our(points.our)
    order = np.arange(len(points.our), dtype=float)
    off = points.our - fit_line(order, points.our).at(order)
    scatter = stderr_of(mean) * math.sqrt(variance_inflation(off))
    rounding = last_digit(points.our) / math.sqrt(12)
    return at_least(mean, math.hypot(scatter, rounding, _LEAST_ERROR * mean.value))


def _with_scale_error(estimate: Estimate, run: RespirometerRun) -> Estimate:
    return at_least(estimate, math.hypot(stderr_of(estimate), run.scale_error * estimate.value))


def _nitrified(run: RespirometerRun, dose: Dose, top: float, baseline: Estimate) -> Estimate:
    """The area between OUR and the baseline, as nitrogen. OUR may have dropped anywhere in a gap."""
    atu_s = _atu_s(run, dose)
    points = run.points.between(dose.time_s, run.undisturbed_until_s(atu_s or dose.time_s))
    extra = points.our - baseline.value
    over = np.flatnonzero((extra < 0.1 * (top - baseline.value)) & (np.arange(len(extra)) > extra.argmax()))
    if not len(over):
        raise NoFigureError("OUR does not come back to its baseline")
    points, extra = points[: over[0] + 1], extra[: over[0] + 1]
    starts_s, ends_s = np.maximum(points.start_s, dose.time_s), points.end_s
    gaps_s, rims = starts_s - np.append(dose.time_s, ends_s[:-1]), np.append(extra[0], extra[:-1])
    area = extra @ (ends_s - starts_s) + (rims + extra) / 2 @ gaps_s
    errors = (
        float(np.linalg.norm((rims - extra) * gaps_s)) / math.sqrt(12),
        extra[0] * gaps_s[0] / 3,
        stderr_of(baseline) * (ends_s[-1] - dose.time_s),
        2 * _LEAST_ERROR * area,
    )
    return around(area / 3600 / OXYGEN_PER_NITROGEN, math.hypot(*errors) / 3600 / OXYGEN_PER_NITROGEN)


def _compare(oxygen: ByOxygen, titrated: ByTitrant, findings: Findings, place: str) -> Estimate | None:
    """Warn if the two measures disagree, and give the oxygen for each gram of nitrogen."""
    amounts, rates = _ratio(oxygen.nitrified, titrated.nitrified), _ratio(oxygen.rate, titrated.rate)
    for what, ratio in (("amounts", amounts), ("rates", rates)):
        if ratio is None or abs(ratio.value / OXYGEN_PER_NITROGEN - 1) < _ALIKE:
            continue
        if (ratio.high or math.inf) < OXYGEN_PER_NITROGEN:
            cause = f"Nitrification may stop at nitrite ({_TO_NITRITE}), so that oxygen gives too little"
        elif (ratio.low or 0) > OXYGEN_PER_NITROGEN:
            cause = "Something else may take oxygen, such as nitrite that was there already"
        else:
            continue
        findings.warn(
            place,
            f"Oxygen and titrant disagree: their {what} give {ratio.value:.2f} g O₂/g N, not "
            f"{OXYGEN_PER_NITROGEN}. {cause}. Or else the normality or a volume is wrong",
        )
        break
    return amounts or rates


def _ratio(by_oxygen: Estimate | None, titrated: Estimate | None) -> Estimate | None:
    if by_oxygen is None or titrated is None:
        return None
    value, own = OXYGEN_PER_NITROGEN * by_oxygen.value / titrated.value, 1.96 * stderr_of(by_oxygen)
    down, up = (
        math.hypot(own / by_oxygen.value, math.log(max(bound or math.inf, 1e-9) / titrated.value))
        for bound in (titrated.high, titrated.low)
    )
    return Estimate(value, value * math.exp(-down), value * math.exp(up))
