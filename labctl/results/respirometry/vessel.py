"""The tests of the vessel itself: oxygen transfer (kLa)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from labctl.analysis.aeration import fit_reaeration
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.our.readings import usable
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.plots import Curve, do_plots
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.result import Result

_LEAST_SEEN = 0.8
_FAST_FOR_PROBE_S = 120.0  # 1 / kLa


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
