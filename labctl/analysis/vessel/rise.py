"""kLa with the air on, with an interval that allows for wandering noise and for doubt about the probe."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from labctl.analysis.aeration import fit_reaeration
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import at_least
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.our.readings import rounding_sd
from labctl.analysis.vessel.curves import DoFit, fit_do

_LAGS_S = (4.0, 8.0, 12.0, 17.0, 23.0, 30.0, 38.0, 48.0, 60.0)
_FOULED_LAGS_S = (70.0, 80.0, 90.0, 100.0, 110.0, 120.0)
_SLOWEST_PROBE = 0.8  # of 1 / kLa: beyond it, the two exponentials would change places
_LEAST_ERROR = 0.003  # what one exponential leaves of a probe with two stages
_LAG_DOUBT, _MOST_AGAINST_LAG = 0.3, 6.0


@dataclass(frozen=True)
class Rise:
    kla_per_h: Estimate
    level_mg_l: Estimate
    share_seen: float
    fit: DoFit


def fit_rise(time_s: Floats, do: Floats, probe_lag_s: float = 0.0) -> Rise:
    """An exponential approach to a level, and a second for the probe. A stated lag is only a prior."""
    rough = fit_reaeration(time_s, do, probe_lag_s)
    kept = time_s >= rough.time_s[0]
    time_s, do = time_s[kept], do[kept]
    elapsed_s = time_s - time_s[0]

    def model(lag_s: float, p: Floats) -> Floats:
        liquid, probe = p[0] * elapsed_s / S_PER_H, elapsed_s / lag_s
        # The difference of the two exponentials, in a form that lets kLa pass 1 / lag during the search.
        delayed = probe * np.exp(-np.minimum(liquid, probe)) * exprel(-np.abs(liquid - probe))
        return np.asarray(p[1] - p[2] * np.exp(-liquid) - p[3] * delayed)

    kla, level = rough.kla_per_h.value, rough.level_mg_l.value
    start = (kla, level, level - float(do[0]), 0.01)
    for tried in (_LAGS_S, _LAGS_S + _FOULED_LAGS_S):
        lags = [lag for lag in tried if lag == _LAGS_S[0] or lag < _SLOWEST_PROBE * S_PER_H / kla]
        shapes = {lag: _MOST_AGAINST_LAG if lag in _FOULED_LAGS_S else 0.0 for lag in lags}
        if probe_lag_s:
            shapes = {
                lag: min((math.log(lag / probe_lag_s) / _LAG_DOUBT) ** 2, _MOST_AGAINST_LAG)
                for lag in (*lags, probe_lag_s)
            }
        fit = fit_do(time_s, do, model, start, (0.01, 0, 0, -600), (1e4, 60, 600, 600), shapes)
        if fit.shape != _LAGS_S[-1]:
            break
    level_mg_l = at_least(fit.estimate(lambda _, p: p[1]), rounding_sd(do))
    first, last = fit.fitted_mg_l[[0, -1]].tolist()
    kla_per_h = at_least(fit.estimate(lambda _, p: p[0]), _LEAST_ERROR * kla)
    return Rise(kla_per_h, level_mg_l, (last - first) / (level_mg_l.value - first), fit)
