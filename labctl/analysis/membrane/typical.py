"""What many filtration runs have in common: their reversible fouling and recovery, and tests of both."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, median, robust_sd, rounding_slope_sd, variance_inflation
from labctl.analysis.membrane.runs import FiltrationRun
from labctl.analysis.membrane.trend import student_95

_COARSE = 0.25  # of the scatter between runs. Beyond it, rounding pins a median to one of a few values
_DITHER = 3.0  # how fast scatter between runs averages their rounding away; found by simulation
_REACH_SDS, _ROUNDS = 2.0, 30
_FEWEST_FOR_MEAN = 3
_FEWEST_FOR_TEST = 6
_HARMLESS_BEND, _HARMLESS_CHANGE = 0.5, 0.25  # of the rate


def resolution_kpa(runs: Sequence[FiltrationRun]) -> float:
    """The step in which TMP comes, or 0 if the runs do not tell. Each run can only overrate it."""
    steps = [run.tmp_step for run in runs if run.tmp_step]
    return float(np.quantile(steps, 0.25, method="lower")) if steps else 0.0


def reversible_rate(runs: Sequence[FiltrationRun]) -> Estimate | None:
    """The typical slope of a run, in kPa/min."""
    if not (runs := [run for run in runs if run.tmp_slope is not None]):
        return None
    slopes = np.array([run.tmp_slope for run in runs])
    minutes, readings = np.median([((run.end_s - run.start_s) / 60, run.n) for run in runs], axis=0)
    rounding = rounding_slope_sd(resolution_kpa(runs), minutes, int(readings), median(slopes) * minutes)
    return _typical(slopes, np.ones(len(slopes)), rounding)


def recovery(runs: Sequence[FiltrationRun]) -> Estimate | None:
    """The typical share of a rise that a pause took away, in %. None if rises are lost in the rounding."""
    pairs = [
        (run.recovery, before.tmp_end - before.tmp_start)
        for before, run in pairwise(runs)
        if run.recovery is not None and before.tmp_end > before.tmp_start
    ]
    step_kpa = resolution_kpa(runs)
    if not pairs or np.mean([run.tmp_end - run.tmp_start for run in runs]) < 0.9 * step_kpa:
        return None
    shares, rises = np.array(pairs).T
    return _typical(shares, rises, 100 * step_kpa / math.sqrt(6) / median(rises))


def run_bend(runs: Sequence[FiltrationRun]) -> float | None:
    """By how much the slope grows within a run, in kPa/min. None unless that is both sure and large."""
    runs = [run for run in runs if run.tmp_slope is not None]
    if len(runs) < _FEWEST_FOR_TEST or not (rate := reversible_rate(runs)):
        return None
    # The mean of a parabola lies under the middle of its chord.
    per_kpa = np.array([12 * 60 / (run.end_s - run.start_s) for run in runs])
    bends = per_kpa * np.array([(run.tmp_start + run.tmp_end) / 2 - run.tmp_mean for run in runs])
    bend = _typical(bends, np.ones(len(runs)), median(per_kpa) * resolution_kpa(runs) / math.sqrt(24))
    if bend.low is None or bend.high is None:
        return None
    return bend.value if max(bend.low, -bend.high) > _HARMLESS_BEND * abs(rate.value) else None


def rate_change(runs: Sequence[FiltrationRun]) -> tuple[float, float] | None:
    """The reversible rate of the first and of the last third, if the two surely differ by much."""
    runs = [run for run in runs if run.tmp_slope is not None]
    if (third := len(runs) // 3) < _FEWEST_FOR_TEST:
        return None
    (first, first_low, first_high), (last, last_low, last_high) = map(_span, (runs[:third], runs[-third:]))
    is_sure = first_high < last_low or last_high < first_low
    return (first, last) if is_sure and abs(last - first) > _HARMLESS_CHANGE * abs(first + last) / 2 else None


def _span(runs: Sequence[FiltrationRun]) -> tuple[float, float, float]:
    """The reversible rate and its bounds. Runs that drift too much to give any are bounded by their range."""
    rate, slopes = reversible_rate(runs), [run.tmp_slope or 0.0 for run in runs]
    assert rate is not None
    if rate.low is None or rate.high is None:
        return rate.value, min(slopes), max(slopes)
    return rate.value, rate.low, rate.high


def _typical(values: Floats, weights: Floats, rounding_sd: float) -> Estimate:
    """The median, with the interval of the sign test, or else the mean. Both allow for autocorrelation."""
    n, middle = len(values), median(values)
    rank = math.floor((n + 1) / 2 - 0.98 * math.sqrt(n * variance_inflation(np.sign(values - middle))))
    ordered, scatter = np.sort(values), robust_sd(values - middle)
    is_tied = (np.abs(values - middle) < 1e-9).sum() > max(math.sqrt(n), 2)
    if n >= _FEWEST_FOR_MEAN and (is_tied or rounding_sd > _COARSE * scatter):
        return _mean(values, weights, rounding_sd)
    if rank < 1:
        return Estimate(middle)
    below, above = (math.hypot(bound - middle, rounding_sd / 2) for bound in ordered[[rank - 1, -rank]])
    return Estimate(middle, middle - below, middle + above)


def _mean(values: Floats, weights: Floats, rounding_sd: float) -> Estimate:
    """Huber's mean: a mean as far out as rounding throws a run, and like a median beyond.

    Rounding averages out only as far as the runs differ.
    """
    mean, n, weights = median(values), len(values), weights / weights.mean()
    reach = _REACH_SDS * (rounding_sd or float(np.std(values)))
    for _ in range(_ROUNDS):
        residuals = np.clip((values - mean) * weights, -reach, reach)
        mean += float(residuals.mean())
    within = max(float(np.mean(weights * (np.abs(residuals) < reach))), 1 / n)
    variance, inflation = float(residuals @ residuals) / (n - 1) / within**2, variance_inflation(residuals)
    shared_sd = rounding_sd and rounding_sd * math.exp(-_DITHER * variance / rounding_sd**2)
    margin = student_95(max(n / inflation - 1, 2)) * math.sqrt(variance * inflation / n)
    margin = math.hypot(margin, 1.96 * shared_sd)
    return Estimate(mean, mean - margin, mean + margin) if margin > 1e-9 else Estimate(mean)
