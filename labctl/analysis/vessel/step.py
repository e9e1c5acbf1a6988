"""A probe's response to a step in DO: a lag of one stage or two, and t90."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.vessel.curves import DoFit, fit_do
from labctl.analysis.vessel.stretches import legs, passage

LEAST_STEP_MG_L = 2.0
_SECOND_SHARES = (0.0, 0.03, 0.06, 0.09, 0.12, 0.15, 0.18, 0.21, 0.25, 0.3, 0.35, 0.41, 0.5)
_FEWEST_ON_THE_WAY = 2
_PASSAGES_AFTER = 2.5
_LEAST_SEEN = 0.95
_SLOWEST_PROBE_S = 120.0


@dataclass(frozen=True)
class Step:
    window: slice
    """The readings to fit: from the level before it to the level after it."""
    passage: slice


def find_steps(time_s: Floats, do: Floats) -> list[Step]:
    passages = [passage(do, leg) for leg in legs(do, LEAST_STEP_MG_L)]
    spans = [(float(time_s[each.start]), float(time_s[each.stop - 1])) for each in passages]
    steps = []
    for i, (from_s, to_s) in enumerate(spans):
        takes_s = to_s - from_s
        first_s, last_s = from_s - max(takes_s, 20), to_s + max(_PASSAGES_AFTER * takes_s, 30)
        if i:  # while the step before still settles, there is no level
            first_s = max(first_s, from_s - max((from_s - spans[i - 1][1]) / 4, takes_s / 4))
        if i + 1 < len(spans):
            last_s = min(last_s, spans[i + 1][0] - (spans[i + 1][1] - spans[i + 1][0]) / 4)
        window = slice(int(time_s.searchsorted(first_s)), int(time_s.searchsorted(last_s, side="right")))
        steps.append(Step(window, passages[i]))
    return steps


def fit_step(time_s: Floats, do: Floats, step: Step) -> DoFit:
    """The shape is the second stage's share of the lag. The parameters are lag, start, and the two levels.

    The start is fitted too, since nobody confirms a move to the second.
    """
    if step.passage.stop - step.passage.start - 2 < _FEWEST_ON_THE_WAY:
        raise NoFigureError("too few readings lie within the step: log DO more often")
    from_s, to_s = time_s[step.passage][[0, -1]].tolist()
    t, readings = time_s[step.window], do[step.window]
    takes_s = to_s - from_s

    def model(share: float, p: Floats) -> Floats:
        return np.asarray(p[3] + (p[2] - p[3]) * _left(np.maximum(t - from_s - p[1], 0) / p[0], share))

    start = (takes_s / 2.2, -0.05 * takes_s, float(do[step.passage.start]), float(do[step.passage.stop - 1]))
    bounds = (0.05, -takes_s, -5, -5), (10 * takes_s, takes_s, 60, 60)
    fit = fit_do(t, readings, model, start, *bounds, dict.fromkeys(_SECOND_SHARES, 0.0))
    lag_s, began_s, before, after = fit.fits[fit.shape].parameters
    if t[0] > from_s + began_s:
        raise NoFigureError("the readings begin after the step did")
    if (seen := (fit.fitted_mg_l[-1] - before) / (after - before)) < _LEAST_SEEN:
        raise NoFigureError(f"DO covers only {seen:.0%} of the way to its new level: wait for longer")
    if lag_s > _SLOWEST_PROBE_S:
        raise NoFigureError(f"a time constant of {lag_s:.0f} s is that of the liquid, or of a spent probe")
    return fit


@cache
def t90_in_lags(second_share: float) -> float:
    """ln 10 for one stage, and down to 1.94 for two that are equal."""
    return float(brentq(lambda x: float(_left(np.array(x), second_share)) - 0.1, 1, math.log(11)))


def _left(lags: Floats, second_share: float) -> Floats:
    """The share of a step that is still to come, after this many lags."""
    slow = lags / (1 - second_share)
    if not second_share:
        return np.exp(-slow)
    return np.asarray(np.exp(-slow) * (1 + slow * exprel(slow - lags / second_share)))
