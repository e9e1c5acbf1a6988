"""Cumulative oxygen uptake of a vessel, from an oxygen balance over its DO or from OUR points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.linalg import solve_banded
from scipy.sparse import identity
from scipy.sparse.linalg import splu

from labctl.analysis.fitting import Floats, median
from labctl.analysis.intervals import CurveFit, NoFigureError, finite, fit_curve
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.our.readings import rounding_sd, scatter_sd, usable_readings, without_spikes
from labctl.analysis.our.surface import Surface

_BEFORE_S, _AFTER_S = 600.0, 3600.0  # readings around a pulse that go into its balance
_SLOWEST_SAMPLING_S = 15.0
_LONGEST_GAP_S = 60.0
_FEWEST_SWITCHES = 6
_KNOTS_APART_S, _CLOSE_KNOTS_S = 200.0, 20.0
_MOST_CORNERS = 3
_JUMP_S = 90.0  # until the probe has followed the jump in OUR at a dose
_SLOWEST_LAG_S = 180.0
_WORST_TRANSFER_ERROR = 0.05
_POINT_STEP_S = 5.0
_BENT_FALL_ERROR = 0.02  # the slope of a line through a bending fall is not quite its mean slope


@dataclass(frozen=True)
class Uptake:
    time_s: Floats
    """Evenly spaced."""
    mg_l: Floats
    """Counted from an arbitrary zero."""
    stderr: float
    """Of the uptake between the dose and the end of its pulse."""

    def between(self, start_s: float, end_s: float) -> float:
        return float(np.diff(np.interp((start_s, end_s), self.time_s, self.mg_l))[0])


def surer(balance: Uptake, points: Uptake, dose_s: float, end_s: float) -> Uptake:
    """Whichever has the smaller error, once the balance has been held against the points.

    The kinks can mislead it where teeth are short and the probe is slow. That shows both over the whole
    pulse and in its second half, where OUR changes little. An error of the points seldom does.
    """
    late = (dose_s + end_s) / 2, end_s
    share = balance.between(*late) / points.between(*late) - 1
    whole = points.between(dose_s, end_s)
    stderr = math.hypot(balance.stderr, min(abs(share * whole), abs(balance.between(dose_s, end_s) - whole)))
    return replace(balance, stderr=stderr) if stderr < points.stderr else points


def even_readings(time_s: ArrayLike, do_mg_l: ArrayLike) -> tuple[Floats, Floats]:
    """Resample DO at even steps of 1 s or more, without its spikes."""
    t, do = usable_readings(time_s, do_mg_l)
    if len(t) < 20 or t[-1] - t[0] < 20:
        raise NoFigureError("there are too few DO readings")
    t, do = _without_sudden_spikes(t, do)
    steps = np.diff(t)
    step = max(median(steps[steps > 0]), 1.0)
    if steps.max() > max(_LONGEST_GAP_S, 5 * step):
        raise NoFigureError(f"DO is missing for {steps.max():.0f} s from {t[steps.argmax()]:.0f} s on")
    even = np.arange(t[0], t[-1] + step / 1000, step)
    return even, np.interp(even, t, do)


def _without_sudden_spikes(t: Floats, do: Floats) -> tuple[Floats, Floats]:
    """The tip of a steep tooth passes for a spike in slow readings, but DO comes up to it by degrees."""
    kept = np.isin(t, without_spikes(t, do, max(scatter_sd(do), rounding_sd(do)))[0])
    sizes = np.pad(np.abs(np.diff(do)), 1)
    for away, back in np.flatnonzero(np.diff(kept)).reshape(-1, 2).tolist():
        if sizes[away] + sizes[back + 2] > (sizes[away + 1] + sizes[back + 1]) / 3:
            kept[away : back + 1] = True
    return t[kept], do[kept]


def uptake_by_balance(
    time_s: ArrayLike,
    do_mg_l: ArrayLike,
    aerating: ArrayLike,
    dose_s: float,
    end_s: float,
    surface: Surface | None = None,
) -> Uptake:
    """Uptake as the oxygen supplied less the rise of DO, in a vessel whose air is switched on and off.

    Uptake runs smoothly through each switching, so the kink in DO there is due to the air alone. kLa, the
    saturation, and the lags of the probe and the bubbles are those that leave no kinks. What is known to
    enter through the `surface` is counted too.
    """
    times, readings, states = finite(time_s, do_mg_l, aerating)
    near = (times >= dose_s - _BEFORE_S) & (times <= end_s + _AFTER_S)
    t, do = even_readings(times[near], readings[near])
    step = float(t[1] - t[0])
    air = states[np.searchsorted(times, t + step / 1000, side="right") - 1]
    fitted = t >= dose_s + _JUMP_S
    if step > _SLOWEST_SAMPLING_S or np.count_nonzero(np.diff(air[fitted])) < _FEWEST_SWITCHES:
        raise NoFigureError("there are too few readings or teeth for an oxygen balance")
    if t[0] > dose_s - _JUMP_S or t[-1] < end_s:
        raise NoFigureError("the DO readings do not span the pulse")
    middle, rate = (do[1:] + do[:-1]) / 2, np.diff(do) / step
    blowing = (air[1:] + air[:-1]) / 2  # it may have switched at any time since the row before
    entering = (surface.kla_per_h or 0) / S_PER_H * (surface.saturation_mg_l - middle) if surface else 0.0

    def supplied(parameters: Floats) -> Floats:
        kla_per_h, saturation, probe_s, bubbles_s = parameters
        deficit = saturation - middle - probe_s * rate
        flow = kla_per_h / S_PER_H * _lagged(blowing, bubbles_s / step) * deficit
        return np.append(0, np.cumsum(_lagged(flow, probe_s / step) + entering) * step)

    start, least, most = (20, 9, 15, 3), (0.1, do.mean(), 0.01, 0.01), (1e3, 60, *[_SLOWEST_LAG_S] * 2)
    fit = _fit_smooth_uptake(t[fitted], lambda p: (supplied(p) - do)[fitted], start, least, most)

    def in_pulse(parameters: Floats) -> float:
        return float(np.diff(np.interp((dose_s, end_s), t, supplied(parameters)))[0])

    stderr = fit.stderr(in_pulse)
    if stderr > _WORST_TRANSFER_ERROR * in_pulse(fit.parameters):
        raise NoFigureError("DO does not follow the air closely enough for an oxygen balance")
    return Uptake(t, supplied(fit.parameters) - do, stderr)


def _fit_smooth_uptake(
    t: Floats,
    taken: Callable[[Floats], Floats],
    start: Sequence[float],
    least: Sequence[float],
    most: Sequence[float],
) -> CurveFit:
    """The parameters with which `taken` best follows a spline.

    Where a substrate runs out, uptake has a corner of its own, which would be put down to the air. So the
    spline gets close knots wherever it misses by more than noise.
    """
    step = float(t[1] - t[0])
    knots = np.linspace(t[0], t[-1], max(round((t[-1] - t[0]) / max(_KNOTS_APART_S, 12 * step)), 1) + 1)
    close_s = max(_CLOSE_KNOTS_S, 3 * step)
    width = round(2 * close_s / step)
    for _ in range(_MOST_CORNERS + 1):
        fit = fit_curve(_spline_misfit(t, knots, taken), start, least, most)
        misses = np.abs(np.convolve(fit.residuals, np.ones(width) / width, "same"))
        if misses.max() < 3.5 * scatter_sd(fit.residuals) / math.sqrt(width):
            break
        near = t[misses.argmax()] + np.arange(-_KNOTS_APART_S, _KNOTS_APART_S + 1, close_s)
        knots = np.union1d(
            knots, [k for k in near if t[0] < k < t[-1] and np.abs(knots - k).min() > close_s / 2]
        )
    return fit


def _spline_misfit(t: Floats, knots: Floats, taken: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    basis = BSpline.design_matrix(t, np.pad(knots, 3, mode="edge"), 3)
    smoother = splu((basis.T @ basis + 1e-12 * identity(basis.shape[1])).tocsc())

    def misfit(parameters: Floats) -> Floats:
        values = taken(parameters)
        return np.asarray(values - basis.dot(smoother.solve(np.asarray(basis.T @ values, dtype=float))))

    return misfit


def _lagged(values: Floats, steps: float) -> Floats:
    """The mean, over each step, of a first-order lag that follows `values`. Its delay is exactly `steps`."""
    kept = math.exp(-1 / steps)
    # The recursion as a two-banded system, since scipy.signal takes a second to import.
    bands = np.broadcast_to([[1.0], [-kept]], (2, len(values)))
    at_start = solve_banded((1, 0), bands, np.append(values[0], (1 - kept) * values[:-1]))
    return np.asarray(values + (at_start - values) * steps * (1 - kept))


def uptake_by_points(
    start_s: ArrayLike, end_s: ArrayLike, our: ArrayLike, dose_s: float, until_s: float
) -> Uptake:
    """The uptake from a dose on, given the mean OUR from each `start_s` to its `end_s`.

    Between two points OUR is interpolated. Since it could as well have jumped at any moment there, each
    gap adds to the error.
    """
    starts, ends, rates = finite(start_s, end_s, our)
    later = (starts + ends > 2 * dose_s) & (rates > 0)
    starts, ends, rates = starts[later], ends[later], rates[later]
    if np.count_nonzero(starts < until_s) < 3:
        raise NoFigureError("fewer than 3 OUR points lie in the pulse")
    t = np.arange(dose_s, until_s + _POINT_STEP_S, _POINT_STEP_S)
    middles = t[:-1] + _POINT_STEP_S / 2
    rate = np.exp(np.interp(middles, (starts + ends) / 2, np.log(rates)))
    latest = np.maximum(np.searchsorted(starts, middles) - 1, 0)
    rate = np.where(middles <= ends[latest], rates[latest], rate)
    taken = np.append(0, np.cumsum(rate)) * _POINT_STEP_S / S_PER_H
    jumps = (np.diff(rates) * (starts[1:] - ends[:-1]))[ends[:-1] < until_s]
    unseen = rates[0] * max(starts[0] - dose_s, 0)
    gaps = math.hypot(*jumps, unseen) / math.sqrt(12) / S_PER_H
    return Uptake(t, taken, math.hypot(gaps, _BENT_FALL_ERROR * taken[-1]))
