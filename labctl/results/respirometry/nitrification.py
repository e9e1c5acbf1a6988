"""The nitrification rate, from a dose of ammonium and then ATU."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from labctl.analysis.fitting import median
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.kinetics import (
    OXYGEN_PER_NITROGEN,
    mean_our,
    nitrification_rate,
)
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.plots import Curve, our_plots
from labctl.results.respirometry.responses import check_endogenous, endogenous_before
from labctl.results.respirometry.runs import Dose, RespirometerRun
from labctl.results.result import Result

_SETTLING_S = 120.0
_PLATEAU = 0.9
_AFTER_ATU_S = 2 * 3600.0
_FEW_POINTS = 10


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
