"""The response of sludge to a dose: its endogenous baseline, ΔO₂ and peak exogenous OUR.

pulse = find_pulse(time_s, our, dose_s)
response = respond(pulse, uptake_by_balance(do_time_s, do, aerating, dose_s, pulse.end_s))
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, fit_line, median, variance_inflation
from labctl.analysis.intervals import (
    NoFigureError,
    around,
    finite,
    lack_of_fit,
    last_digit,
    local_misfit,
    mapped,
)
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.our.readings import scatter_sd
from labctl.analysis.uptake import Uptake

FEWEST_ENDOGENOUS = 3
FASTEST_DECAY_PER_H = 0.05
_BASELINE_S = 6 * S_PER_H
_USUAL_DECAY_PER_H, _USUAL_DECAY_SD = 0.01, 0.02  # decides only where the points span too little time
_LEAST_SCATTER = 0.002
_HIGHEST_RETURN = 1.5
PEAK_WINDOW_S = 180.0
_LEVEL_WINDOW_S = 90.0
_EARLY_DOSE_S = 20.0  # a dose by hand goes in a little before it is confirmed


@dataclass(frozen=True)
class Pulse:
    """The start and end of an OUR pulse, and the exponential baseline through the points on both sides."""

    dose_s: float
    end_s: float
    coefficients: Floats
    """ln OUR at the dose, its slope per hour, and its step across the pulse."""
    covariance: Floats
    dof: int
    points_s: Floats
    """The times of the endogenous points."""
    misfit: float = 0.0
    """The relative size of a pattern in their residuals, or 0 if they are noise."""

    @property
    def endogenous_our(self) -> Estimate:
        return mapped(around(self.coefficients[0], math.sqrt(self.covariance[0, 0]), self.dof), math.exp)

    @property
    def growth(self) -> float:
        """The share by which endogenous OUR, and so the biomass, rose across the pulse."""
        return math.expm1(self.coefficients[2])

    def baseline(self, time_s: Floats) -> Floats:
        """Endogenous OUR at times before the dose or after the pulse."""
        level, slope, step = self.coefficients
        log_our = level + slope * (time_s - self.dose_s) / S_PER_H
        return np.asarray(np.exp(np.where(time_s > self.dose_s, log_our + step, log_our)))


@dataclass(frozen=True)
class Response:
    time_s: Floats
    """From the dose to the end of its pulse."""
    taken_mg_l: Floats
    """The exogenous uptake so far."""
    our_ex: Floats
    baseline: Floats
    """Endogenous OUR, or zero where that is not known."""
    delta_o2: Estimate
    peak_our_ex: Estimate


def settled_s(time_s: ArrayLike, our: ArrayLike, dose_s: float) -> float:
    """The time at which OUR is back on its endogenous trend after a dose."""
    t, rate = finite(time_s, our)
    t, rate = (column[(t > dose_s) & (rate > 0)] for column in (t, rate))
    if len(t) <= FEWEST_ENDOGENOUS:
        raise NoFigureError(f"only {len(t)} OUR points follow the dose")
    late = t >= (t[0] + t[-1]) / 2
    level = np.full(len(t), median(rate[-FEWEST_ENDOGENOUS:]))
    if t[-1] - t[0] > _BASELINE_S and late.sum() > 2 * FEWEST_ENDOGENOUS:
        slope = fit_line(t[late], np.log(rate[late])).slope
        decay = np.exp(np.clip(slope, -FASTEST_DECAY_PER_H / S_PER_H, 0) * (t - t[-1]))
        level = decay * median((rate / decay)[late])
    excess, noise = rate - level, scatter_sd(rate[late])
    peak = int(excess[t <= t[0] + _BASELINE_S].argmax())
    last_s = float(t[-FEWEST_ENDOGENOUS - 1])
    if excess[peak] <= 5 * noise:
        return min(dose_s + S_PER_H, last_s)
    low_s, gone_s = (
        float(t[peak + (excess[peak:] <= max(share * excess[peak], 2 * noise)).argmax()])
        for share in (0.2, 0.02)
    )
    # A tail that fell tenfold between those two goes on at that pace, under the noise.
    return max(min(gone_s + 1.5 * (gone_s - low_s), last_s), gone_s)


def next_jump_s(time_s: Floats, our: Floats, dose_s: float) -> float | None:
    """When OUR next jumps well above a level that it has held for an hour, as only another dose makes it."""
    noise = scatter_sd(our)
    for index in np.flatnonzero(time_s[:-2] > dose_s + 1.5 * S_PER_H):
        held = our[min(int(np.searchsorted(time_s, time_s[index] - S_PER_H)), max(index - 3, 0)) : index]
        if len(held) and our[index : index + 3].min() > _HIGHEST_RETURN * median(held) + 6 * noise:
            return float(time_s[index - 1])
    return None


def find_pulse(time_s: ArrayLike, our: ArrayLike, dose_s: float) -> Pulse:
    """The pulse in a respirogram that is endogenous up to `dose_s`, and holds no later dose."""
    t, rate = finite(time_s, our)
    t, rate = t[rate > 0], rate[rate > 0]
    end_s = settled_s(t, rate, dose_s)
    before = (t <= dose_s) & (t > dose_s - _BASELINE_S)
    after = (t > end_s) & (t < end_s + _BASELINE_S)
    if not before.any():
        raise NoFigureError("no endogenous OUR point comes before the dose, so there is no baseline")
    level, final = median(rate[before][-FEWEST_ENDOGENOUS:]), rate[after] if after.any() else rate[-1:]
    if not after.any() or median(final) > _HIGHEST_RETURN * level:
        raise NoFigureError(
            f"OUR does not settle back to endogenous: it is {level:.3g} mg/L/h before the dose, "
            f"and {median(final):.3g} at the end"
        )
    used = before | after
    hours, logs = (t[used] - dose_s) / S_PER_H, np.log(rate[used])
    design = np.column_stack((np.ones(len(hours)), hours, after[used].astype(float)))
    dof = len(hours) - 3
    if dof < 1:
        raise NoFigureError(f"only {len(hours)} OUR points are endogenous, too few for a baseline")
    residuals = logs - design @ np.linalg.lstsq(design, logs, rcond=None)[0]
    variance = max(
        float(residuals @ residuals) / dof, _LEAST_SCATTER**2, (last_digit(rate) / level) ** 2 / 12
    )
    misfit = max(lack_of_fit(residuals), local_misfit(residuals))
    if misfit:
        variance *= variance_inflation(residuals)
    prior = np.array([0, _USUAL_DECAY_SD**-2, 0])
    covariance = np.linalg.inv(design.T @ design / variance + np.diag(prior))
    coefficients = covariance @ (design.T @ logs / variance - prior * _USUAL_DECAY_PER_H)
    return Pulse(dose_s, end_s, coefficients, covariance, dof, t[used], misfit)


def respond(pulse: Pulse, uptake: Uptake) -> Response:
    """The exogenous uptake: that above the baseline, which steps up as the substrate is used."""
    t = uptake.time_s
    hours, step_h = (t - pulse.dose_s) / S_PER_H, (t[1] - t[0]) / S_PER_H
    inside = (t >= pulse.dose_s) & (t <= pulse.end_s)
    used = np.clip((t - pulse.dose_s) / (pulse.end_s - pulse.dose_s), 0, 1)
    for _ in range(3):
        design = np.column_stack((np.ones(len(t)), hours, used))
        baseline = np.exp(design @ pulse.coefficients)
        taken = from_dose(t, uptake.mg_l - np.cumsum(baseline) * step_h, pulse.dose_s)
        total = float(taken[np.abs(t - pulse.end_s) <= _LEVEL_WINDOW_S].mean())
        if total > 3 * uptake.stderr:
            used = np.where(t >= pulse.dose_s, np.clip(taken / total, 0, 1), 0.0)
    gradient = baseline[inside] @ design[inside] * step_h
    from_baseline = float(gradient @ pulse.covariance @ gradient)
    variance = from_baseline + uptake.stderr**2
    delta_o2 = around(total, math.sqrt(variance), pulse.dof * (variance / from_baseline) ** 2)
    return make_response(t[inside], taken[inside], baseline[inside], delta_o2, uptake.stderr)


def from_dose(time_s: Floats, taken: Floats, dose_s: float) -> Floats:
    """Shift the cumulative uptake `taken` so that it is zero just before the dose."""
    before = np.abs(time_s - (dose_s - _EARLY_DOSE_S - _LEVEL_WINDOW_S / 2)) <= _LEVEL_WINDOW_S / 2
    return taken - float(taken[before].mean() if before.any() else np.interp(dose_s, time_s, taken))


def make_response(
    time_s: Floats, taken: Floats, baseline: Floats, delta_o2: Estimate, stderr: float
) -> Response:
    """Build a `Response`. Its peak OUR is the highest 3 min mean, whose error includes `stderr`."""
    if len(time_s) < 10:
        raise NoFigureError("the pulse has too few readings")
    step_h = (time_s[1] - time_s[0]) / S_PER_H
    half = min(max(round(PEAK_WINDOW_S / S_PER_H / step_h / 2), 1), (len(time_s) - 1) // 2)
    offsets = np.arange(-half, half + 1)
    our_ex = np.pad(np.correlate(taken, offsets / (offsets @ offsets * step_h)), half, mode="edge")
    top = int(np.clip(our_ex.argmax(), half, len(time_s) - half - 1))
    window = slice(top - half, top + half + 1)
    line = fit_line(time_s[window] / S_PER_H, taken[window])
    share = stderr / (abs(delta_o2.value) + baseline.sum() * step_h + stderr or 1)
    peak = around(line.slope, math.hypot(line.stderr, share * (line.slope + baseline[top])))
    return Response(time_s, taken, our_ex, baseline, delta_o2, peak)
