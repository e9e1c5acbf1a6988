"""The flux-step test: the rise of TMP at each flux, the critical flux, and the onset of fouling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import (
    Floats,
    fit_line,
    median,
    robust_sd,
    rounding_slope_sd,
    slope_change,
    variance_inflation,
)
from labctl.analysis.membrane.runs import LEAST_FLUX_LMH
from labctl.analysis.membrane.trend import student_95

THRESHOLD_KPA_MIN = 0.01
SHORTEST_STEP_S = 180.0

_FEWEST_FITTED = 4
_SMOOTHED = 9  # readings, for a flow meter
_LEAST_STEP_LMH, _STEP_SDS = 0.4, 2.5
_GAP_INTERVALS, _GAP_S = 5.0, 60.0
_SLUDGE_SD = 0.05  # of a step's rise: the solids at a membrane vary, which no fit within a step shows
_SURE_BEND_SDS = 3.5
_LEAST_NOISE = 0.3  # of the variance about a staircase, since slow noise shifts its stairs
_UNKNOWN_BEND = 0.5  # of the gradient, where there is no third step to measure it


@dataclass(frozen=True)
class FluxStep:
    flux: float
    start_s: float
    end_s: float
    fit_start_s: float
    tmp_end: float
    """kPa, on the fitted line."""
    slope: float
    """kPa/min over the second half of the step, with its 95 % interval in `low` and `high`."""
    low: float
    high: float
    bend: float = 0.0
    """By how much the slope grows over that half. 0 unless TMP surely leaves the straight line."""


def find_steps(time_s: Floats, tmp_kpa: Floats, flux_lmh: Floats, step_kpa: float) -> list[FluxStep]:
    """Each stretch of unbroken filtration at one flux. A flux that is NaN or not forward is a pause.

    `step_kpa` is the resolution of TMP.
    """
    known = ~np.isnan(tmp_kpa) & ~np.isnan(flux_lmh)
    time_s, tmp_kpa, flux_lmh = time_s[known], tmp_kpa[known], flux_lmh[known]
    if len(time_s) < 2 * _FEWEST_FITTED:
        return []
    return [
        _fit_step(time_s[first:last], tmp_kpa[first:last], flux, step_kpa)
        for first, last in pairwise(_step_edges(time_s, flux_lmh))
        if last - first >= 2 * _FEWEST_FITTED
        and time_s[last - 1] - time_s[first] >= SHORTEST_STEP_S
        and time_s[last - 1] > time_s[(first + last) // 2]
        and (flux := median(flux_lmh[first:last])) >= LEAST_FLUX_LMH
    ]


def ascent(steps: Sequence[FluxStep]) -> list[FluxStep]:
    """The longest series of rising fluxes, and of several the last. Each flux keeps its longest stretch."""
    series: list[list[FluxStep]] = [[]]
    for step in steps:
        before = series[-1][-1] if series[-1] else None
        if before and abs(step.flux - before.flux) < _LEAST_STEP_LMH:
            series[-1][-1] = max(step, before, key=lambda each: round(each.end_s - each.start_s, -1))
        elif before and step.flux < before.flux:
            series.append([step])
        else:
            series[-1].append(step)
    return max(reversed(series), key=len)


def critical_flux(steps: Sequence[FluxStep], threshold: float = THRESHOLD_KPA_MIN) -> Estimate | None:
    """The first flux at which TMP rises faster than `threshold`. None unless the steps lie on both sides.

    Its interval is meant to hold the flux at which fouling sets in, and ends at the first step that surely
    passed the threshold. A step just above the onset still looks steady. So the interval begins at the last
    steady step only if `fouling_onset` lies surely above that, and without an onset, one step lower.
    """
    if not (index := _first_over(steps, threshold)):
        return None
    under = [step for step in steps[:index] if step.high < threshold]
    steady_lmh = [step.flux for step in under if step.high < threshold / 2] or [step.flux for step in under]
    if (onset := fouling_onset(steps, threshold)) and onset.low is not None:
        low: float | None = min([onset.low, *steady_lmh[-1:]])
    else:
        low = max(steady_lmh[:-1], default=None)
    high = min((step.flux for step in steps[index:] if step.low > threshold), default=None)
    return Estimate(steps[index].flux, low, high, "LMH", "Critical flux")


def fouling_onset(steps: Sequence[FluxStep], threshold: float = THRESHOLD_KPA_MIN) -> Estimate | None:
    """Where the line through the first two steps over `threshold` meets the level of the steady steps.

    It is drawn for the rise of resistance, dTMP/dt over the flux, since a deposit grows with the flux in
    excess of the onset. None unless that line surely climbs, and agrees with the steps below it.
    """
    index = _first_over(steps, threshold)
    if not index or index + 1 == len(steps):
        return None
    before, first, second = steps[index - 1 : index + 2]
    if (gradient := _gradient(first, second)) <= 0:
        return None
    rough_lmh = first.flux - _resistance_rise(first) / gradient
    steady = [step for step in steps[:index] if step.flux <= rough_lmh] or [steps[0]]
    baseline = median(np.array([_resistance_rise(step) for step in steady]))
    # Steady steps differ by more than their own fits allow, through temperature and the plant's cycles.
    slopes = [step.slope for step in steady]
    scatter = student_95(len(slopes) - 1) * float(np.std(slopes, ddof=1)) if len(slopes) > 2 else 0.0
    first_margin, second_margin = (
        math.hypot(max(scatter, step.high - step.slope), 1.96 * _SLUDGE_SD * step.slope) / step.flux
        for step in (first, second)
    )
    back_lmh, apart_lmh = (_resistance_rise(first) - baseline) / gradient, second.flux - first.flux
    onset_lmh = first.flux - back_lmh
    expected_before = before.flux * (baseline + gradient * (before.flux - onset_lmh))
    if (
        gradient * apart_lmh <= math.hypot(first_margin, second_margin)
        or expected_before > before.high + threshold
        or onset_lmh < steps[0].flux
    ):
        return None
    lever = back_lmh / apart_lmh
    noise_lmh = math.hypot((1 + lever) * first_margin, lever * second_margin) / gradient
    third = steps[index + 2 : index + 3]
    bend = _gradient(second, third[0]) / gradient - 1 if third else _UNKNOWN_BEND
    margin_lmh = math.hypot(noise_lmh, bend * back_lmh)
    low, high = max(onset_lmh - margin_lmh, 0.0), min(onset_lmh + margin_lmh, first.flux)
    return Estimate(onset_lmh, low, high, "LMH", "Onset of fouling")


def _first_over(steps: Sequence[FluxStep], threshold: float) -> int:
    """The index of the first step over `threshold`, and also 0 if there is none."""
    return next((index for index, step in enumerate(steps) if step.slope > threshold), 0)


def _resistance_rise(step: FluxStep) -> float:
    return step.slope / step.flux


def _gradient(lower: FluxStep, higher: FluxStep) -> float:
    return (_resistance_rise(higher) - _resistance_rise(lower)) / (higher.flux - lower.flux)


def _step_edges(time_s: Floats, flux_lmh: Floats) -> list[int]:
    """The indices at which the flux takes a new level, or the log has a gap."""
    intervals_s = np.diff(time_s)
    gaps = np.append(False, intervals_s > max(_GAP_S, _GAP_INTERVALS * median(intervals_s)))
    noise = robust_sd(np.diff(flux_lmh)) / math.sqrt(2)
    tolerance = max(_LEAST_STEP_LMH, _STEP_SDS * noise)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(flux_lmh, _SMOOTHED // 2, "edge"), _SMOOTHED)
    # However brief a pause is, the cake builds up anew after it.
    smooth = np.where(flux_lmh < LEAST_FLUX_LMH, 0.0, np.median(windows, axis=1))
    edges, level = [0], float(smooth[0])
    for index, (flux, gap) in enumerate(zip(smooth.tolist(), gaps.tolist(), strict=True)):
        if gap or abs(flux - level) > tolerance or (flux == 0) != (level == 0):
            edges.append(index)
            level = flux
        else:
            level += (flux - level) / min(index - edges[-1] + 1, 3 * _SMOOTHED)
    return [*edges, len(time_s)]


def _fit_step(time_s: Floats, tmp_kpa: Floats, flux_lmh: float, step_kpa: float) -> FluxStep:
    """Fit TMP over a step's second half. In the first, cake still settles even below the critical flux."""
    start_s = float(time_s[0])
    time_s, tmp_kpa = time_s[len(time_s) // 2 :], tmp_kpa[len(time_s) // 2 :]
    # A pump that already moves on to the next flux, or a bubble at the gauge, must not tilt the line.
    residuals = tmp_kpa - fit_line(time_s, tmp_kpa).at(time_s)
    residuals -= median(residuals)
    kept = np.abs(residuals) <= max(5 * robust_sd(residuals), 1.5 * step_kpa)
    if kept.sum() >= _FEWEST_FITTED and np.ptp(time_s[kept]):
        time_s, tmp_kpa = time_s[kept], tmp_kpa[kept]
    line = fit_line(time_s, tmp_kpa)
    inflation = variance_inflation(tmp_kpa - line.at(time_s))
    margin = student_95(max(line.n / inflation - 2, 2)) * line.stderr * math.sqrt(inflation)
    span_s = float(np.ptp(time_s))
    # Noise of half a step or more smooths the staircase of a coarse gauge away.
    dither = max(float(np.var(np.diff(tmp_kpa))) / 2 / step_kpa**2 - 1 / 12, 0) if step_kpa else 0.0
    stairs = math.exp(-2 * math.pi**2 * dither)
    rounding = stairs * rounding_slope_sd(step_kpa, span_s, line.n, line.slope * span_s)
    if line.rms and (np.diff(tmp_kpa) >= 0).all():  # a clean staircase must not count as noise too
        margin *= math.sqrt(max(1 - (stairs * step_kpa / line.rms) ** 2 / 12, _LEAST_NOISE))
    bend, bend_stderr = slope_change(time_s, tmp_kpa)
    if abs(bend) <= _SURE_BEND_SDS * math.hypot(bend_stderr, 4 * rounding):
        bend = 0.0
    margin = math.hypot(margin, 1.96 * rounding, bend / 2)
    slope, low, high = (60 * (line.slope + shift) for shift in (0, -margin, margin))
    end_s = float(time_s[-1])
    tmp_end = line.intercept + line.slope * end_s
    return FluxStep(flux_lmh, start_s, end_s, float(time_s[0]), tmp_end, slope, low, high, 60 * bend)
