"""`labctl analyze probe`: the DO probe's response to steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, at_least, mapped
from labctl.analysis.vessel.curves import DoFit, check_residuals
from labctl.analysis.vessel.step import LEAST_STEP_MG_L, Step, find_steps, fit_step, t90_in_lags
from labctl.results.respirometry.findings import Figure, Findings
from labctl.results.respirometry.plots import Curve, do_plots
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.respirometry.vessel.common import Readings, readings_of, with_settings
from labctl.results.result import Result

_FIGURES = {
    "probe_lag": Figure("Probe lag, in all", "s"),
    "second_stage": Figure("Its shorter stage", "s"),
    "t90": Figure("t90", "s"),
}
_FROM_FIT: Mapping[str, Callable[[float, Floats], float]] = {
    "probe_lag": lambda _, p: p[0],
    "second_stage": lambda share, p: share * p[0],
    "t90": lambda share, p: t90_in_lags(share) * p[0],
}
_MOVE_S = 0.15  # the standard error that a move by hand, of about half a second, leaves in any of them
_MOST_STEPS = 20
_MOST_UNLIKE = 1.25


def analyze_probe(runs: Sequence[RespirometerRun]) -> Result:
    """The lag and t90 of each run's probe. Every step of DO is a replicate."""
    findings = Findings("probe", runs, _FIGURES)
    fits: dict[str, list[DoFit]] = {}
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(do_plots, run, curves))
        with findings.attempt(run.name, "probe lag"):
            for fit in _fitted_steps(run, findings):
                curves.append(Curve("Fitted step", fit.time_s, fit.fitted_mg_l))
                _add(findings, run, fit)
                fits.setdefault(run.name, []).append(fit)
    _allow_for_stages(findings, [fit for own in fits.values() for fit in own])
    settings = {}
    for name, own in fits.items():
        lags_s = [fit.estimate(_FROM_FIT["probe_lag"]) for fit in own]
        if max(each.low or 0 for each in lags_s) > _MOST_UNLIKE * min(each.high or 0 for each in lags_s):
            findings.warn(name, "The steps disagree: was each a quick move between two stirred liquids?")
        settings[name] = {"probe_lag": f"{fmean(each.value for each in lags_s):.3g} s"}
    result = findings.result(
        "Each step of DO is fitted by two first-order lags in series, with its start and both levels free. "
        "The lag is the sum of their time constants, and t90 runs from the start to 90 % of the step."
    )
    estimates = {key: _not_under_zero(e) if key in _FIGURES else e for key, e in result.estimates.items()}
    return with_settings(replace(result, estimates=estimates), settings)


def _fitted_steps(run: RespirometerRun, findings: Findings) -> list[DoFit]:
    readings = readings_of(run)
    steps, fits = _moves(readings), []
    for step in steps:
        place = f"{run.name} step at {readings.time_s[step.passage.start]:.0f} s".strip()
        with findings.attempt(place, "probe lag"):
            fit = fit_step(readings.time_s, readings.do, step)
            if doubt := check_residuals(fit, "the move was slow, or the probe has a slow tail"):
                findings.warn(place, doubt)
            fits.append(fit)
    only_rises = all(_rises(fit.fitted_mg_l) for fit in fits)
    if fits and only_rises and readings.air_on is None:
        if not all(_rises(readings.do[step.passage]) for step in steps):
            raise NoFigureError("no fall of DO is a step, so its rises may be those of aeration")
        findings.warn(run.name, "DO only rises. If aeration did that, the lag is not the probe's")
    return fits


def _rises(do: Floats) -> bool:
    return bool(do[-1] > do[0])


def _moves(readings: Readings) -> list[Step]:
    """The steps, but for those that the air has made: there it is the water that is slow."""
    steps, air_on = find_steps(readings.time_s, readings.do), readings.air_on
    if air_on is not None:
        steps = [step for step in steps if air_on[step.window].all() or not air_on[step.window].any()]
        # Where the log opens with a rise, the air may just have come on.
        steps = [step for step in steps if step.window.start or not _rises(readings.do[step.passage])]
    if not steps:
        cure = "" if air_on is None else " while the air stays as it is (--aeration none passes over the air)"
        raise NoFigureError(f"DO makes no step of {LEAST_STEP_MG_L:g} mg/L or more{cure}")
    if len(steps) > _MOST_STEPS:
        raise NoFigureError(f"DO rises and falls {len(steps)} times: choose the test with --from and --to")
    return steps


def _add(findings: Findings, run: RespirometerRun, fit: DoFit) -> None:
    figures = {key: _own_estimate(fit, key) for key in _FIGURES}
    start_s, end_s = fit.time_s[[0, -1]].tolist()
    temperature_c = findings.check_conditions(run, run.name, start_s, end_s)
    step = "up" if _rises(fit.fitted_mg_l) else "down"
    findings.add(run.name, figures, temperature_c, step=step, from_s=start_s, to_s=end_s)


def _own_estimate(fit: DoFit, key: str) -> Estimate:
    estimate = fit.estimate(_FROM_FIT[key], of_best_shape=key != "second_stage")
    return _not_under_zero(at_least(estimate, _MOVE_S))


def _not_under_zero(estimate: Estimate) -> Estimate:
    return mapped(estimate, lambda seconds: max(seconds, 0.0))


def _allow_for_stages(findings: Findings, fits: Sequence[DoFit]) -> None:
    """A short second stage passes for a later start in every step alike, so pooling does not remove it."""
    for key in ("probe_lag", "t90") if fits else ():
        pairs = [(fit.estimate(_FROM_FIT[key]), _own_estimate(fit, key)) for fit in fits]
        down = fmean(((own.low or 0) - (wide.low or 0)) / own.value for wide, own in pairs)
        up = fmean(((wide.high or 0) - (own.high or 0)) / own.value for wide, own in pairs)
        findings.allow(key, down, up)
