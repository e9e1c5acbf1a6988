"""`analyze_fit`: fits each run, judges whether the model holds, and reports what the data settle."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labctl.analysis.intervals import NoFigureError
from labctl.base.errors import InputError
from labctl.base.units import show_duration
from labctl.results.respirometry.findings import Figure, Findings
from labctl.results.respirometry.fit.figures import Fitted, correlation, fitted_figures, spanning
from labctl.results.respirometry.fit.plots import fit_plots
from labctl.results.respirometry.fit.preparing import Warn, modelled_part, set_up
from labctl.results.respirometry.fit.search import Fit, best_fits
from labctl.results.respirometry.fit.unknowns import (
    DELAY,
    OF_WASTEWATER,
    SURFACE,
    YIELD_UNIT,
    Choices,
    at_start,
    unit_of,
)
from labctl.results.respirometry.plots import our_plots
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.result import Result

_HOLDS, _FAILS = 0.01, 0.05
_MOST_DIRECT_YIELD = 0.75
_FAR_FROM_TYPICAL = 3.5
_NOTICEABLE = 0.002
_USUAL_C = 20.0

_LABELS = {
    "rbcod": "Readily biodegradable COD",
    "x_s": "Slowly biodegradable COD",
    "ammonium": "Ammonium of the wastewater, as N",
}
_DERIVED = {
    "y_net": Figure("Net yield", YIELD_UNIT),
    "removal_rate": Figure("Fastest removal of COD", "mg/L/h"),
    "nitrification_rate": Figure("Fastest nitrification, as N", "mg/L/h", 1.07),
}

Rows = list[dict[str, Any]]


def analyze_fit(runs: Sequence[RespirometerRun], choices: Choices) -> Result:
    """Fit each run by itself, and pool the figures that the runs settle."""
    figures = _figures(choices)
    findings = Findings("fit", runs, figures)
    tables: dict[str, Rows] = {"parameters": [], "correlations": [], "residual_test": [], "residuals": []}
    for whole in runs:
        run = modelled_part(whole, partial(findings.warn, whole.name))
        with findings.attempt(run.name, "fit"):
            _fit_run(run, choices, findings, figures, tables)
    result = findings.result(
        f"{choices.model.name.upper()} is fitted to the OUR points by weighted least squares, each point "
        "against the model's mean over its span. Free parameters are drawn weakly to typical values. The "
        "intervals allow for doubt about the held ones."
    )
    extra = {"model": choices.model.name, "residuals": tables.pop("residuals")}
    return replace(result, tables=tables, extra_json=extra)


def _figures(choices: Choices) -> dict[str, Figure]:
    model = choices.model
    figures = {name: Figure(_LABELS[name], "mg/L") for name in OF_WASTEWATER}
    for name, each in model.matrix.parameters.items():
        figures[name] = Figure(name, unit_of(model, name), each.theta if each.theta != 1 else None)
    for name, component in at_start(model).items():
        meaning = model.matrix.components[component].meaning
        figures[name] = Figure(f"{name}, {meaning} at the start", "mg/L")
    return figures | _DERIVED


def _fit_run(
    run: RespirometerRun,
    choices: Choices,
    findings: Findings,
    figures: Mapping[str, Figure],
    tables: dict[str, Rows],
) -> None:
    def add(table: str, rows: Iterable[dict[str, Any]]) -> None:
        tables[table] += [{"run": run.name} | row if run.name else row for row in rows]

    warn = partial(findings.warn, run.name)
    temperature_c = findings.check_conditions(run, run.name, run.start_s, run.end_s)
    findings.check_oxygen(run, run.name, run.start_s, run.end_s)
    try:
        fit, *rivals = _fits(run, choices, _USUAL_C if temperature_c is None else temperature_c, warn)
    except NoFigureError:
        findings.add_plots(partial(our_plots, run, ()))
        raise
    findings.add_plots(partial(fit_plots, run, fit))
    add("residual_test", [_residual_test(fit)])
    add("residuals", _residuals(fit))
    _judge(fit, warn)
    fitted = spanning(fitted_figures(fit), [fitted_figures(rival) for rival in rivals])
    add("parameters", _parameters(fit, fitted, choices, figures))
    add("correlations", _correlations(fit, fitted))
    _tell_doubts(fit, fitted, warn)
    if settled := {name: each.estimate for name, each in fitted.items() if each.settled}:
        findings.add(run.name, settled, temperature_c, run.vss_g_l)


def _fits(run: RespirometerRun, choices: Choices, temperature_c: float, warn: Warn) -> list[Fit]:
    """The best fit, and then any other that the data cannot tell from it."""
    experiment, guesses = set_up(run, choices, temperature_c, warn)
    dilutions = [dose.dilution or 1 for dose in experiment.doses if dose.substance == "wastewater"]
    if not dilutions and (named := OF_WASTEWATER.keys() & {*choices.freed, *choices.values}):
        raise InputError(f"{min(named)} belongs to a wastewater, and none was dosed. Give --wastewater TIME.")
    accounts = (
        [experiment, replace(experiment, dilutes=True)] if max(dilutions, default=1) > 1 else [experiment]
    )
    fits = best_fits(accounts, guesses)
    if len(fits) > 1:
        warn("The data do not show whether the wastewater diluted the sludge, so the intervals span both")
    elif fits[0].experiment.dilutes:
        warn("The wastewater is taken to have diluted the sludge, since that fits best")
    return fits


def _verdict(fit: Fit) -> str:
    return "holds" if fit.misfit < _HOLDS else "doubtful" if fit.misfit < _FAILS else "fails"


def _judge(fit: Fit, warn: Warn) -> None:
    """Warn of a model that is off, and raise NoFigureError for one that is far off."""
    if _verdict(fit) == "holds":
        return
    model, worst = fit.experiment.model.name, np.abs(fit.residuals / fit.stderr).argmax()
    when = show_duration(float(fit.experiment.points.time_s[worst]))
    other = "--model asm3 if the sludge stores substrate" if model == "asm1" else "--model asm1"
    text = (
        f"{model.upper()} does not hold: it misses OUR by {fit.misfit:.1%} beyond the noise, most clearly at "
        f"{when}. See the residuals with --plot, and check the doses. Try {other}, or --from if the sludge "
        "was not endogenous at the start"
    )
    if _verdict(fit) == "fails":
        raise NoFigureError(text)
    warn(f"{text}. The intervals are widened, but the figures may be off by more")


def _tell_doubts(fit: Fit, fitted: Mapping[str, Fitted], warn: Warn) -> None:
    experiment, values = fit.experiment, fit.outcome[1]
    if unsettled := [name for name, each in fitted.items() if not each.settled]:
        warn(f"The data do not settle {', '.join(unsettled)}")
    for cause in experiment.names:
        resting = [name for name, each in fitted.items() if cause in each.rests_on]
        if cause == SURFACE and resting:
            warn(
                "Oxygen through the surface is not known, which widens the intervals of "
                f"{', '.join(resting)}: give --surface-kla, which is 0 for a sealed vessel"
            )
        elif cause in experiment.model.parameters and (resting := [n for n in resting if fitted[n].settled]):
            warn(
                f"{cause} is held at the matrix's {values[cause]:.3g}, and doubt about it widens the "
                f"intervals of {', '.join(resting)}: give --set {cause}=VALUE if it is known"
            )
    for name, free, deviations in zip(experiment.names, fit.free, fit.at, strict=True):
        unknown = experiment.unknowns[name]
        if free and name == DELAY:
            warn(f"The doses seem to have taken effect {values[name]:+.0f} s from the times given")
        elif free and not unknown.free:
            warn(f"The matrix's {name} of {unknown.typical:.3g} does not fit, so it was fitted too")
        if name in experiment.model.parameters and abs(deviations) > _FAR_FROM_TYPICAL:
            warn(f"{name} lies far from what is known of sludge, so the model may fit for a wrong reason")
    if "Y_STO" not in values and "Y_H" in fitted and values["Y_H"] > _MOST_DIRECT_YIELD:
        warn(
            f"A Y_H of {values['Y_H']:.2f} is too high for growth. The sludge probably stores substrate, "
            "which ASM1 does not know: use --model asm3"
        )


def _parameters(
    fit: Fit, fitted: Mapping[str, Fitted], choices: Choices, figures: Mapping[str, Figure]
) -> Rows:
    """What was fitted, what was set, and those held values that have a bearing on OUR."""
    values, rows = fit.outcome[1], []
    for name, each in fitted.items():
        estimate, status = each.estimate, "settled" if each.settled else "not settled"
        rows.append((name, status, estimate.value if each.settled else None, estimate.low, estimate.high))
    rows += [(name, "set", value, None, None) for name, value in choices.values.items()]
    effects = np.abs(fit.slopes[0] / fit.experiment.points.our[:, None]).max(axis=0)
    for name, free, effect in zip(fit.experiment.names, fit.free, effects, strict=True):
        if not free and name in choices.model.parameters and (effect > _NOTICEABLE or name in choices.held):
            rows.append((name, "held", values[name], None, None))
    keys = "parameter", "status", "value", "low", "high"
    return [dict(zip(keys, row, strict=True)) | {"unit": figures[row[0]].unit} for row in rows]


def _correlations(fit: Fit, fitted: Mapping[str, Fitted]) -> Rows:
    free = {name: each for name, each in fitted.items() if name not in _DERIVED}
    return [
        {"correlation_of": name}
        | {key: round(correlation(fit, one, other), 2) for key, other in free.items()}
        for name, one in free.items()
    ]


def _residual_test(fit: Fit) -> dict[str, Any]:
    return {
        "model": _verdict(fit),
        "points": len(fit.residuals),
        "rms_mg_l_h": float(np.sqrt(np.mean(fit.residuals**2))),
        "times_noise": fit.scatter,
        "misfit_percent": 100 * fit.misfit,
    }


def _residuals(fit: Fit) -> Rows:
    points, keys = fit.experiment.points, ("start_s", "end_s", "our", "model", "stderr")
    columns = np.column_stack((points.start_s, points.end_s, points.our, fit.outcome[0], fit.stderr))
    return [dict(zip(keys, row, strict=True)) for row in columns.round(4).tolist()]
