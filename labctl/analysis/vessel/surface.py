"""kLa with the air off, from how the slope of DO changes with DO: dC/dt = kLa (saturation - C) - OUR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import exprel

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, median
from labctl.analysis.intervals import NoFigureError, around, combined, stderr_of, widened
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.vessel.curves import DoFit, fit_do
from labctl.analysis.vessel.stretches import FEWEST_READINGS, legs, passage

_LEAST_CHANGE_MG_L = 0.5
_SPENT_MG_L = 0.5  # under it, sulphite may be left over
_LIMITING_DO_MG_L = 2.0
_QUICK_S, _SHORTEST_FALL_S, _SHORTEST_IN_WATER_S = 600.0, 300.0, 900.0
_MOST_FALLS = 8
_MOST_K_O_MG_L = 0.2
_OUR_DOUBT = 0.04  # how far OUR during the rise may be from that of the falls, which is hours away
_MOST_DRIFT_PER_H = 0.05  # what a recipe still takes for endogenous


@dataclass(frozen=True)
class AirOff:
    """The balance, as a line through the mean DO of the readings."""

    kla_per_h: Estimate
    slope_mg_l_h: Estimate
    do_mg_l: float
    fit: DoFit


def slow_falls(time_s: Floats, do: Floats) -> list[slice]:
    """Where the air must have been off in sludge, for a log that does not say."""
    passages = [passage(do, leg) for leg in legs(do, 2 * _LEAST_CHANGE_MG_L) if do[leg][0] > do[leg][-1]]
    return [each for each in passages if np.ptp(time_s[each]) > _QUICK_S]


def in_water(time_s: Floats, do: Floats, off: slice, settle_s: float) -> slice | None:
    """The part of a stretch without air in which DO comes back, or stays, after it was taken out."""
    t = time_s[off]
    if len(t) < FEWEST_READINGS:
        return None
    smooth = uniform_filter1d(do[off], max(round(30 / median(np.diff(t))), 1), mode="nearest")
    lowest = float(smooth.min())
    bottom = int((smooth <= lowest + _LEAST_CHANGE_MG_L / 3).argmax())
    high = np.flatnonzero(smooth[:bottom] > lowest + max(0.8 * (smooth.max() - lowest), _LEAST_CHANGE_MG_L))
    # Respiration that the surface has come to balance also leaves DO level, but takes its time.
    is_quick = not len(high) or t[bottom] - t[high[-1]] < _QUICK_S
    spent_s = t[smooth < _SPENT_MG_L].max(initial=t[bottom])
    first = int(t.searchsorted(spent_s + settle_s))
    if first >= len(t) or t[-1] - t[first] < _SHORTEST_IN_WATER_S:
        return None
    return (
        slice(off.start + first, off.stop) if is_quick or smooth[-1] > lowest + _LEAST_CHANGE_MG_L else None
    )


def in_sludge(time_s: Floats, do: Floats, offs: Sequence[slice], settle_s: float) -> list[slice]:
    """The latest falls from the highest DO, each from when it has settled until oxygen limits it."""
    falls = []
    for off in offs:
        t = time_s[off]
        first = int(t.searchsorted(t[0] + settle_s))
        end = int(np.append(do[off] < _LIMITING_DO_MG_L, True).argmax())
        fall = slice(off.start + first, off.start + end)
        lasts = end - first >= FEWEST_READINGS and np.ptp(time_s[fall]) >= _SHORTEST_FALL_S
        if lasts and do[fall][0] - do[fall][-1] > _LEAST_CHANGE_MG_L:
            falls.append(fall)
    top = max((do[fall][0] for fall in falls), default=0)
    return [fall for fall in falls if do[fall][0] > top - 2 * _LEAST_CHANGE_MG_L][-_MOST_FALLS:]


def fit_air_off(time_s: Floats, do: Floats, stretches: Sequence[slice]) -> AirOff:
    """One kLa for all stretches, each from a DO of its own. With several, OUR may drift along a line."""
    t, readings = (np.concatenate([column[each] for each in stretches]) for column in (time_s, do))
    which = np.repeat(np.arange(len(stretches)), [len(do[each]) for each in stretches])
    began_s = np.array([time_s[each.start] for each in stretches])[which]
    hours, began_h = (t - began_s) / S_PER_H, (began_s - t.mean()) / S_PER_H
    mean_do, drifts = float(readings.mean()), len(stretches) > 1

    def model(_: float, p: Floats) -> Floats:
        kla, slope, drift, first = p[0], p[1], p[-1] if drifts else 0.0, p[2:][which]
        held_h = hours * exprel(-kla * hours)
        ramp_h2 = (hours - held_h) / kla if abs(kla) > 1e-5 else hours**2 * (0.5 - kla * hours / 6)
        return np.asarray(
            first + (slope + drift * began_h - kla * (first - mean_do)) * held_h + drift * ramp_h2
        )

    one = stretches[0]
    slope = float(do[one][-1] - do[one][0]) / float(np.ptp(time_s[one])) * S_PER_H
    start = [0.3, slope, *(float(do[each.start]) for each in stretches), *([0.0] if drifts else [])]
    rest = len(start) - 1
    # A kLa under 0 means nothing, but a bound there would bias a sealed vessel's.
    fit = fit_do(t, readings, model, start, [-min(5, 20 / hours.max())] + [-1e3] * rest, [500] + [1e3] * rest)
    return AirOff(fit.estimate(lambda _, p: p[0]), fit.estimate(lambda _, p: p[1]), mean_do, fit)


def sludge_biases_per_h(found: AirOff, falls: int) -> tuple[float, float]:
    """How far under and over the fitted kLa the true one may lie, for changes of OUR that bend a fall alike.

    Respiration slows a little as DO falls, and within a single fall its drift cannot be seen.
    """
    do, slope = found.fit.fitted_mg_l, found.slope_mg_l_h.value
    our = max(found.kla_per_h.value, 0) * (float(do.max()) - found.do_mg_l) - slope
    slowing = our * _MOST_K_O_MG_L * float(np.mean((do + _MOST_K_O_MG_L) ** -2.0))
    drift = _MOST_DRIFT_PER_H * our / abs(slope) if falls == 1 else 0.0
    return slowing + drift, drift


def sludge_saturation_mg_l(found: AirOff, kla_on_per_h: Estimate, level_mg_l: Estimate) -> Estimate:
    """Where the balances with the air on and off meet: at saturation, neither brings in any oxygen."""
    if kla_on_per_h.value < 3 * found.kla_per_h.value:
        raise NoFigureError("the air brings in too little more than the surface does")
    saturation = combined(
        lambda on, level, off, slope: (on * level - off * found.do_mg_l - slope) / (on - off),
        kla_on_per_h,
        level_mg_l,
        found.kla_per_h,
        found.slope_mg_l_h,
    )
    return around(
        saturation.value,
        math.hypot(stderr_of(saturation), _OUR_DOUBT * (saturation.value - level_mg_l.value)),
    )


def water_kla_per_h(found: AirOff, saturation_mg_l: Estimate) -> tuple[Estimate, bool]:
    """kLa, and whether DO heads for saturation. If it does, slope over deficit is better than the bend."""
    by_bend, rise = found.kla_per_h, float(np.ptp(found.fit.fitted_mg_l))
    if (saturation_mg_l.low or 0) - found.do_mg_l < 2 * _LEAST_CHANGE_MG_L:
        if rise < _LEAST_CHANGE_MG_L:
            raise NoFigureError("DO stays too near saturation while the air is off")
        return by_bend, True
    by_slope = combined(lambda slope, top: slope / (top - found.do_mg_l), found.slope_mg_l_h, saturation_mg_l)
    if rise < _LEAST_CHANGE_MG_L:  # a level line has no bend to go by
        return by_slope, True
    apart = by_bend.value - by_slope.value
    if abs(apart) > 3 * math.hypot(stderr_of(by_slope), stderr_of(by_bend)):
        return widened(by_bend, max(apart, 0), max(-apart, 0)), False
    return min(by_slope, by_bend, key=stderr_of), True
