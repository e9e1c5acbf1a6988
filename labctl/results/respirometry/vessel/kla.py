"""`labctl analyze kla`: oxygen transfer with the air on."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from labctl.analysis.intervals import NoFigureError, stderr_of
from labctl.analysis.vessel.curves import check_residuals
from labctl.analysis.vessel.rise import Rise, fit_rise
from labctl.analysis.vessel.stretches import legs, where
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.plots import Curve, do_plots
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.respirometry.vessel.common import Readings, readings_of
from labctl.results.result import Result

_LEAST_SEEN = 0.8
_WORST_ERROR = 0.25
_FAST_FOR_PROBE_S, _AS_FAST_AS_PROBE_S = 120.0, 60.0  # 1 / kLa
_MOST_LAG_FACTOR = 1.5
_LEAST_LEG_MG_L = 0.5
_NEAR_S = 3600.0
_MOST_LEVEL_SHIFT = 0.01  # of the rise
_BIAS_PER_SHIFT = 3.0


def analyze_kla(runs: Sequence[RespirometerRun]) -> Result:
    """kLa from the tallest rise of DO in each run."""
    findings = Findings("kla", runs)
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(do_plots, run, curves))
        with findings.attempt(run.name, "kLa"):
            rise = tallest_rise(run, readings_of(run), findings, curves)
            _check_probe(run, rise, findings)
            start_s, end_s = rise.fit.time_s[[0, -1]].tolist()
            _check_uptake(run, rise, findings)
            figures = {"kla": rise.kla_per_h, "do_level": rise.level_mg_l}
            temperature_c = findings.check_conditions(run, run.name, start_s, end_s)
            findings.add(run.name, figures, temperature_c, from_s=start_s, to_s=end_s)
    return findings.result(
        "kLa is the exponent with which DO approaches its level once the air is on, with a second "
        "exponential for the lag of the probe. It is brought to 20 °C with θ = 1.024."
    )


def tallest_rise(
    run: RespirometerRun, readings: Readings, findings: Findings, curves: list[Curve], after_s: float = 0.0
) -> Rise:
    """Fit the tallest rise with the air on that ends after `after_s`, check it, and add its curve."""
    time_s, do = readings.time_s, readings.do
    if not (stretches := [each for each in _aerated(readings) if time_s[each][-1] > after_s]):
        raise NoFigureError("the air does not come on" if after_s else "the air is never on")
    tallest = max(stretches, key=lambda part: do[part][-1] - do[part].min())
    # Not the lag of the teeth, which may have come from this same rise, with kLa in the probe's place.
    rise = fit_rise(time_s[tallest], do[tallest], run.stated_lag_s)
    curves.append(Curve("Fitted rise", rise.fit.time_s, rise.fit.fitted_mg_l))
    seen = f"DO covers only {rise.share_seen:.0%} of the way to its level: aerate for longer"
    if rise.share_seen < _LEAST_SEEN / 2:
        raise NoFigureError(seen)
    if doubt := check_residuals(rise.fit, "OUR or the flow of air changes during the rise"):
        findings.warn(run.name, doubt)
    if stderr_of(rise.kla_per_h) > _WORST_ERROR * rise.kla_per_h.value:
        raise NoFigureError("the rise is too short to tell kLa from the probe's lag and its noise")
    if rise.share_seen < _LEAST_SEEN:
        findings.warn(run.name, seen)
    return rise


def _check_probe(run: RespirometerRun, rise: Rise, findings: Findings) -> None:
    """A rise has two time constants, and only a stated lag tells which of them is the probe's."""
    liquid_s, probe_s = 3600 / rise.kla_per_h.value, rise.fit.shape
    if liquid_s < _FAST_FOR_PROBE_S and probe_s > _MOST_LAG_FACTOR * run.stated_lag_s:
        cure = "check" if run.stated_lag_s else "give"
        findings.warn(
            run.name, f"DO rises so fast that kLa is hard to tell from the probe's lag: {cure} --probe-lag"
        )
        if liquid_s < _AS_FAST_AS_PROBE_S:
            findings.allow("kla", up=math.inf, cause="probe")


def _check_uptake(run: RespirometerRun, rise: Rise, findings: Findings) -> None:
    """An OUR that fades smoothly leaves the rise an exponential, but the falls on either side show it."""
    start_s, end_s = rise.fit.time_s[[0, -1]].tolist()
    before = run.points.between(start_s - _NEAR_S, start_s).our[-1:]
    after = run.points.between(end_s, end_s + _NEAR_S).our[:1]
    if len(before) and len(after):
        change = float(after[0] - before[0])
        share = change / rise.kla_per_h.value / float(np.ptp(rise.fit.fitted_mg_l))
        if abs(share) > _MOST_LEVEL_SHIFT:
            findings.allow("kla", down=_BIAS_PER_SHIFT * share, up=-_BIAS_PER_SHIFT * share)
            findings.warn(
                run.name,
                f"OUR is {before[0]:.3g} mg/L/h before the rise and {after[0]:.3g} after it, "
                "which biases kLa: wait until respiration is endogenous",
            )


def _aerated(readings: Readings) -> list[slice]:
    if readings.air_on is not None:
        return where(readings.air_on)
    # The last stretch goes on to the end of the log, past the highest reading of its level.
    *earlier, last = legs(readings.do, _LEAST_LEG_MG_L) or [slice(0, None)]
    return [*earlier, slice(last.start, None)]
