"""A vessel with the air on: its kLa, and its OUR from kLa and the DO deficit."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, fit_line, median
from labctl.analysis.intervals import NoFigureError, around, finite, fit_curve, lack_of_fit, stderr_of
from labctl.analysis.our.point import S_PER_H, OurPoint
from labctl.analysis.our.readings import rounding_sd, scatter_sd, usable_readings
from labctl.analysis.pulse import Response, from_dose, make_response
from labctl.analysis.uptake import even_readings

_LEAST_RISE_MG_L = 0.3
_FEWEST_READINGS = 8
_SKIPPED_SHARE = 0.05  # of the rise: left-over sulphite, and the first bubbles
_SKIPPED_WITHOUT_LAG = 0.2
_LIMITING_DO_MG_L, _MOST_SKIPPED = 2.0, 0.3  # under this DO, uptake is not constant
_WORST_KLA_ERROR = 0.25
_SMOOTH_S = 30.0
_POINT_S = 60.0
_BEFORE_DOSE_S = 600.0


@dataclass(frozen=True)
class Reaeration:
    kla_per_h: Estimate
    level_mg_l: Estimate
    """Where DO is heading: saturation, less OUR / kLa."""
    time_s: Floats
    fitted_mg_l: Floats

    @property
    def share_seen(self) -> float:
        """The share of the rise towards `level_mg_l` that the fitted readings cover."""
        first, last = self.fitted_mg_l[[0, -1]]
        return float((last - first) / (self.level_mg_l.value - first))


def fit_reaeration(time_s: ArrayLike, do_mg_l: ArrayLike, probe_lag_s: float = 0.0) -> Reaeration:
    """kLa from one rise of DO under constant uptake.

    A probe with a time constant adds a second exponential. If that is not known, the first fifth of the
    rise is left out instead.
    """
    t, do = even_readings(time_s, do_mg_l)
    smooth = uniform_filter1d(do, max(len(do) // 200, 1), mode="nearest")
    lowest = int(smooth.argmin())
    rise = float(smooth[lowest:].max() - smooth[lowest])
    if rise < max(_LEAST_RISE_MG_L, 10 * scatter_sd(do)):
        raise NoFigureError(f"DO rises by only {rise:.2f} mg/L")
    skipped = _SKIPPED_SHARE if probe_lag_s else _SKIPPED_WITHOUT_LAG
    skipped = max(skipped, min((_LIMITING_DO_MG_L - smooth[lowest]) / rise, _MOST_SKIPPED))
    first = lowest + int((smooth[lowest:] >= smooth[lowest] + skipped * rise).argmax())
    return _fit_rise(t[first:], do[first:], probe_lag_s)


def _fit_rise(t: Floats, do: Floats, lag_s: float) -> Reaeration:
    if len(t) < _FEWEST_READINGS:
        raise NoFigureError(f"the rise of DO has fewer than {_FEWEST_READINGS} readings")
    elapsed_s, rise = t - t[0], float(do.max() - do[0])
    time_constant_s = max(float(elapsed_s[(do >= do[0] + 0.63 * rise).argmax()]), float(elapsed_s[1]))

    def curve(p: Floats) -> Floats:
        trailing = p[3] * np.exp(-elapsed_s / lag_s) if lag_s else 0
        return np.asarray(p[1] - p[2] * np.exp(-p[0] * elapsed_s / S_PER_H) + trailing)

    n = 4 if lag_s else 3
    start = (S_PER_H / time_constant_s, float(do.max()), rise, 0)
    bounds = (0.01, 0, 0, -60)[:n], (1e4, 60, 600, 600)[:n]
    fit = fit_curve(lambda p: curve(p) - do, start[:n], *bounds, least_sd=rounding_sd(do))
    kla = fit.estimate(lambda p: p[0])
    if stderr_of(kla) > _WORST_KLA_ERROR * kla.value or fit.parameters[1] > 59:
        raise NoFigureError("DO does not level off as an exponential does, so kLa is left open")
    return Reaeration(kla, fit.estimate(lambda p: p[1]), t, curve(fit.parameters))


def aerated_our(
    time_s: ArrayLike, do_mg_l: ArrayLike, kla_per_h: float, saturation_mg_l: float
) -> list[OurPoint]:
    """OUR = kLa (saturation - DO) - dDO/dt, for each minute, or each 5 readings if those take longer."""
    t, do = usable_readings(time_s, do_mg_l)
    if len(t) < 5 or t[-1] == t[0]:
        return []
    width_s = max(_POINT_S, 5 * median(np.diff(t)))
    edges = np.flatnonzero(np.diff((t - t[0]) // width_s, prepend=-1, append=-1)).tolist()
    points = []
    for first, end in pairwise(edges):
        start_s, end_s = float(t[first]), float(t[end - 1])
        if end - first >= 4 and end_s - start_s >= width_s / 2:
            line = fit_line(t[first:end], do[first:end])
            our = kla_per_h * (saturation_mg_l - float(do[first:end].mean())) - line.slope * S_PER_H
            stderr = math.hypot(line.stderr * S_PER_H, kla_per_h * line.rms / math.sqrt(line.n))
            points.append(OurPoint((start_s + end_s) / 2, start_s, end_s, our, stderr, line.rms, line.n))
    return points


def dip_starts_s(time_s: ArrayLike, do_mg_l: ArrayLike) -> list[float]:
    """The times at which DO starts to dip after a dose. A dip under a fifth of the deepest is passed over."""
    t, do = even_readings(time_s, do_mg_l)
    smooth = _smoothed(t, do)
    depth = float((np.maximum.accumulate(smooth) - smooth).max())
    if depth < _LEAST_RISE_MG_L:
        raise NoFigureError("DO shows no dip")
    least, starts_s, since = max(depth / 5, _LEAST_RISE_MG_L), [], 0
    while (fallen := np.maximum.accumulate(smooth[since:]) - smooth[since:] >= least).any():
        down = since + int(fallen.argmax())
        # Back up the slope for as long as it is steep.
        width = max(round(_SMOOTH_S / (t[1] - t[0])), 1)
        falling = smooth[np.maximum(np.arange(since, down + 1) - width, 0)] - smooth[since : down + 1]
        starts_s.append(float(t[since + np.flatnonzero(falling <= 0.1 * falling.max()).max(initial=0)]))
        top, lowest = smooth[since:down].max(), np.minimum.accumulate(smooth[down:])
        if not (back := smooth[down:] - lowest >= 0.7 * (top - lowest)).any():
            break
        since = down + int(back.argmax())
    return starts_s


def aerated_response(
    time_s: ArrayLike, do_mg_l: ArrayLike, dose_s: float, kla_per_h: float | None = None
) -> tuple[Response, Estimate]:
    """The response to a dose with the air on throughout, and kLa.

    The deficit is counted from the endogenous level of DO, so saturation need not be known. Unless kLa is
    given, it comes from the return of DO, which holds only if the substrate ran out abruptly.
    """
    times, readings = finite(time_s, do_mg_l)
    t, do = even_readings(*(column[times >= dose_s - _BEFORE_DOSE_S] for column in (times, readings)))
    smooth, later = _smoothed(t, do), t >= dose_s
    if later.sum() < 2 * _FEWEST_READINGS or t[0] > dose_s + _SMOOTH_S:
        raise NoFigureError("the DO readings do not span the dose")
    before = median(do[t <= max(dose_s, t[0])])
    lowest = int(np.where(later, smooth, np.inf).argmin())
    depth = before - float(smooth[lowest])
    if depth < max(_LEAST_RISE_MG_L, 10 * rounding_sd(do)):
        raise NoFigureError("DO does not dip after the dose")
    if smooth[lowest:].max() < before - 0.2 * depth:
        raise NoFigureError("DO does not come back to its endogenous level")
    # A third of the way up, uptake has had time to stop and the probe to catch up.
    first = lowest + int((smooth[lowest:] >= smooth[lowest] + depth / 3).argmax())
    most = first + int((smooth[first:] >= smooth[lowest] + 0.75 * depth).argmax())
    end = first + max(6 * (most - first), _FEWEST_READINGS)
    tail = _fit_rise(t[first:end], do[first:end], 0)
    misfit = lack_of_fit(tail.fitted_mg_l - do[first:end])
    kla = tail.kla_per_h if kla_per_h is None else Estimate(kla_per_h)
    t, do, step_h = t[:end], do[:end], float(t[1] - t[0]) / S_PER_H
    level = np.interp(t, (dose_s, t[first]), (before, tail.level_mg_l.value))
    deficit = np.cumsum(level - do) * step_h
    taken = from_dose(t, kla.value * deficit - do, dose_s)
    total = median(taken[-_FEWEST_READINGS:])
    # The level may have moved from the one to the other at any time within the pulse.
    hours = (t[first] - dose_s) / S_PER_H
    level_sd = math.hypot(
        (before - tail.level_mg_l.value) / math.sqrt(12), stderr_of(tail.level_mg_l), misfit
    )
    stderr = math.hypot(kla.value * level_sd * hours, stderr_of(kla) * deficit[-1], scatter_sd(do))
    inside = t >= dose_s
    response = make_response(t[inside], taken[inside], np.zeros(inside.sum()), around(total, stderr), stderr)
    return response, kla


def _smoothed(t: Floats, do: Floats) -> Floats:
    return np.asarray(uniform_filter1d(do, max(round(_SMOOTH_S / (t[1] - t[0])), 1), mode="nearest"))
