"""The inhibition test: each dose with an inhibitor against its control and chemical blank, and EC50."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from typing import Any

from labctl.analysis.dose_response import (
    LackOfFitError,
    LogLogistic,
    bracketed,
    ec50_by_interpolation,
    fit_log_logistic,
    inhibition_percent,
    with_doubt_of_shape,
)
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import (
    NoFigureError,
    around,
    at_least,
    last_digit,
    pool,
    pool_alike,
    scaled,
)
from labctl.results.respirometry.effects import warn_of_gap
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.plots import inhibition_plots
from labctl.results.respirometry.pulses import each_dose
from labctl.results.respirometry.responses import METHOD, EvaluatedDose
from labctl.results.respirometry.runs import Dose, RespirometerRun
from labctl.results.result import Result

MEASURES = {"delta_o2": "ΔO₂", "our": "peak OUR"}
INHIBITION_METHOD = (
    "Inhibition is 100 (1 - (test - chemical blank) / control), on ΔO₂ and on peak exogenous OUR. EC50 is "
    "read from the straight line between the two neighbouring concentrations, and from a log-logistic curve "
    "if that follows the points."
)
_FINEST_PERCENT = 0.1
_FIGURE = {"delta_o2": "delta_o2", "our": "peak_our_ex"}


@dataclass(frozen=True)
class Trial:
    """One test dose, by one of `MEASURES`."""

    run: str
    measure: str
    concentration_mg_l: float
    control: Estimate
    test: Estimate
    blank: Estimate


def analyze_inhibition(runs: Sequence[RespirometerRun]) -> Result:
    """Inhibition and EC50. A blank serves every test at its concentration, whichever run it is in."""
    findings = Findings("inhibition", runs)
    tests: list[tuple[RespirometerRun, list[EvaluatedDose], EvaluatedDose, float]] = []
    blanks: dict[float, list[EvaluatedDose]] = {}
    for run in runs:
        evaluated = each_dose(run, _is_in_test, findings)
        controls = [dosed for dosed in evaluated if not run.inhibitor_mg_l(dosed.dose)]
        for dosed in evaluated:
            if concentration := run.inhibitor_mg_l(dosed.dose):
                if dosed.dose.substance == "inhibitor":
                    blanks.setdefault(concentration, []).append(dosed)
                else:
                    tests.append((run, controls, dosed, concentration))
    trials = []
    for run, controls, test, concentration in tests:
        with findings.attempt(test.place, "inhibition"):
            if not controls:
                raise NoFigureError("the run has no control")
            if any(control.dose.amount != test.dose.amount for control in controls):
                raise NoFigureError("the control had another amount of acetate")
            if concentration not in blanks:
                findings.warn(
                    "", f"There is no chemical blank for {concentration:g} mg/L, so it is taken as zero"
                )
            for measure, key in _FIGURE.items():
                control, blank = (
                    pool([dosed.figures[key] for dosed in group] or [Estimate(0.0)])
                    for group in (controls, blanks.get(concentration, []))
                )
                trials.append(Trial(run.name, measure, concentration, control, test.figures[key], blank))
    if not tests:
        findings.warn("", "There is no inhibition without a dose of acetate and inhibitor together")
        for concentration, own in blanks.items():
            for dosed in own:
                findings.add(dosed.place, dosed.figures, dosed.temperature_c, blank_mg_l=concentration)
    solids = [run.vss_g_l for run, *_ in tests if run.vss_g_l]
    return summarise(trials, fmean(solids) if solids else None, findings, f"{METHOD} {INHIBITION_METHOD}")


def _is_in_test(run: RespirometerRun, dose: Dose) -> bool:
    (together,) = (group for group in run.additions() if dose in group)
    if dose.substance == "inhibitor":
        return not any(other.substance == "acetate" for other in together)
    return dose.substance == "acetate" and dose.role != "acclimatise"


def summarise(trials: Sequence[Trial], vss_g_l: float | None, findings: Findings, method: str) -> Result:
    """The inhibition at each concentration, and EC50."""
    estimates: dict[str, Estimate] = {}
    rows: list[dict[str, Any]] = []
    for measure, name in MEASURES.items():
        replicates: dict[float, list[Estimate]] = {}
        alike = [trial for trial in trials if trial.measure == measure]
        for trial in alike:
            with findings.attempt(trial.run, f"inhibition on {name} at {trial.concentration_mg_l:g} mg/L"):
                percent = inhibition_percent(trial.control, trial.test, trial.blank)
                replicates.setdefault(trial.concentration_mg_l, []).append(percent)
                rows.append(_row(trial, percent))
        if not replicates:
            continue
        tested = sorted(replicates)
        means, rounding = pool_alike([replicates[each] for each in tested]), _rounding_percent(alike)
        if any(len(own) > 1 for own in replicates.values()):  # those that agree exactly pool to no interval
            means = [around(mean.value, rounding) if mean.low is None else mean for mean in means]
        curve = {each: at_least(mean, rounding) for each, mean in zip(tested, means, strict=True)}
        for concentration, percent in curve.items():
            label = f"Inhibition on {name} at {concentration:g} mg/L"
            key = f"inhibition_{measure}" + (f"_at_{concentration:g}" if len(curve) > 1 else "")
            estimates[key] = replace(percent, unit="%", label=label)
        pairs = [(concentration, each.value) for concentration, own in replicates.items() for each in own]
        ec50s, fit = _ec50s(measure, curve, pairs, findings)
        for key, ec50 in ec50s.items():
            estimates[key] = ec50
            warn_of_gap(ec50, tested, findings)
            if vss_g_l:
                specific = scaled(ec50, 1 / vss_g_l)
                estimates[f"specific_{key}"] = replace(specific, unit="mg/g", label=f"Specific {ec50.label}")
        findings.add_plots(partial(inhibition_plots, name, pairs, fit))
    return findings.result(method, estimates, **({"replicates": rows} if rows else {}))


def _rounding_percent(trials: Sequence[Trial]) -> float:
    """The standard error of an inhibition that comes from the last digit of a table's control and test."""
    step = last_digit([each.value for trial in trials for each in (trial.control, trial.test)])
    controls = [trial.control.value for trial in trials if trial.control.value > 0]
    return max(100 * step / math.sqrt(6) / fmean(controls), _FINEST_PERCENT)


def _ec50s(
    measure: str, curve: dict[float, Estimate], pairs: list[tuple[float, float]], findings: Findings
) -> tuple[dict[str, Estimate], LogLogistic | None]:
    if len(curve) < 2:
        findings.warn("", "No EC50 from one concentration: analyse the runs of several together")
        return {}, None
    found, fit, name = {}, None, f"EC50 on {MEASURES[measure]}"
    widen = with_doubt_of_shape
    with findings.attempt("", f"{name} by interpolation"):
        ec50 = ec50_by_interpolation(list(curve), list(curve.values()))
        found[f"ec50_{measure}"] = replace(ec50, unit="mg/L", label=f"{name}, interpolated")
    with findings.attempt("", f"{name} by a log-logistic fit"):
        try:
            fit = fit_log_logistic(*zip(*pairs, strict=True))
        except LackOfFitError:
            widen = bracketed
            raise
    found = {key: widen(ec50, list(curve)) for key, ec50 in found.items()}
    if fit:
        found[f"ec50_{measure}_fit"] = replace(fit.ec50, unit="mg/L", label=f"{name}, log-logistic")
    return found, fit


def _row(trial: Trial, percent: Estimate) -> dict[str, Any]:
    return {
        "run": trial.run,
        "measure": trial.measure,
        "concentration": trial.concentration_mg_l,
        "control": trial.control.value,
        "test": trial.test.value,
        "blank": trial.blank.value,
        "inhibition": percent.value,
    }
