"""Irreversible fouling: how TMP at the start of a run drifts, and when it will reach the cleaning limit.

The drift is taken from the rises between one hour's median and the next. A change of flux or a clean then
costs one rise, and not the whole trend. Rises are kept as resistance gained for the volume filtered, so that
those at another flux or temperature still count.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from labctl.analysis.fitting import Floats, fit_line, median
from labctl.analysis.membrane.runs import LONGEST_PAUSE_S, FiltrationRun, same_flux

FEWEST_RISES = 6
LATEST_RISES = 72

_HOUR_S, _DAY_S = 3600.0, 86_400.0
_RECENT_RISES = 3  # their median ignores one step, such as a new relaxation time makes
_LEAST_VOLUME = 0.8  # of what an hour filters at the present flux
_CLEAN_FALL, _CLEAN_SDS = 0.05, 4.0
_CLEAN_BEFORE_H, _CLEAN_AFTER_H = 24, 3
_BATCHES = 6
_FURTHEST_PERIODS = 2.5  # a change of the rate says nothing of times beyond
_FEWEST_ENDS, _MOST_ENDS = 4, 48  # two days show a daily swing of temperature
_TOUCH_SDS = 2.0  # by which the first run to touch the limit may lie over the trend
_SURE_CHANGE_SDS, _HARMLESS_CHANGE = 4.0, 0.5
_LEAST_TMP_KPA = 0.2  # below this, the pump moves nothing

Rise = tuple[float, float, float]
"""Gain in resistance, the flux times the days over which it came, and the resistance before."""


@dataclass(frozen=True)
class Rate:
    """The rate of irreversible fouling in kPa/d, with its 95 % interval."""

    value: float
    low: float
    high: float
    change: float
    """By how much it grew from the start of its period to the end."""
    period_d: float
    """As the days that filter the same volume at the present flux."""
    is_steady: bool
    """False if `change` is both sure and over half the rate: one rate then does not describe the period."""


@dataclass(frozen=True)
class DaysLeft:
    """Days until a clean, with their interval. Each is None where the rate of fouling is too low to tell."""

    value: float | None
    low: float | None
    high: float | None


@dataclass
class Trend:
    """Reduces filtration runs to hourly rises of resistance. It holds only JSON values."""

    hour: list[tuple[float, float]] = field(default_factory=list)
    """Time and resistance of the cycles of this hour."""
    mark: tuple[float, float] | None = None
    """Median time and resistance of the previous hour. None after a change of flux or of `corrected`."""
    flux: float | None = None
    corrected: bool = False
    """Whether the hour's resistances allow for temperature."""
    end_s: float = 0.0
    stopped_s: float = 0.0
    """The length of all stops, which the other times leave out."""
    ends: list[tuple[float, float]] = field(default_factory=list)
    """Time and final TMP of one run in each hour, since the last clean or change of flux."""
    scatter: float = 0.0
    """The standard deviation of `ends` about their line, as a share of TMP."""

    def add(self, cycle: FiltrationRun) -> Rise | None:
        """Take in one cycle's filtration run. Returns the rise of an hour that it completes."""
        if cycle.tmp_slope is None or cycle.tmp_start < _LEAST_TMP_KPA:
            return None
        corrected, rise = cycle.temperature is not None, None
        if cycle.start_s - self.end_s > LONGEST_PAUSE_S:
            self.stopped_s += cycle.start_s - self.end_s
        start_s = cycle.start_s - self.stopped_s
        if corrected != self.corrected or not same_flux(self.flux, cycle.flux):
            self.hour, self.mark, self.flux, self.corrected = [], None, cycle.flux, corrected
            self.ends = []
        elif self.hour and start_s - self.hour[0][0] >= _HOUR_S:
            time_s, resistance = (statistics.median(column) for column in zip(*self.hour, strict=True))
            if self.mark:
                filtered = (self.flux or 1.0) * (time_s - self.mark[0]) / _DAY_S
                rise = (
                    _six_digits(resistance - self.mark[1]),
                    _six_digits(filtered),
                    _six_digits(self.mark[1]),
                )
            self.hour, self.mark = [], (time_s, resistance)
            self._add_end(start_s, cycle.tmp_end, cycle.tmp_step or 0.0)
        self.hour.append((start_s, _six_digits(cycle.tmp_start / _kpa_per_resistance(cycle))))
        self.end_s = cycle.end_s
        return rise

    def _add_end(self, time_s: float, tmp_kpa: float, step_kpa: float) -> None:
        if (
            self.ends
            and tmp_kpa + step_kpa < (1 - max(_CLEAN_FALL, _CLEAN_SDS * self.scatter)) * self.ends[-1][1]
        ):
            self.ends = []
        self.ends = [*self.ends, (round(time_s), _six_digits(tmp_kpa))][-_MOST_ENDS:]
        if (n := len(self.ends)) >= _FEWEST_ENDS:
            times_s, ends_kpa = np.array(self.ends).T
            sd_kpa = max(fit_line(times_s, ends_kpa).rms * math.sqrt(n / (n - 2)), step_kpa / math.sqrt(12))
            self.scatter = _six_digits(sd_kpa / max(float(ends_kpa.mean()), _LEAST_TMP_KPA))


def irreversible_rate(rises: Sequence[Rise], at: FiltrationRun) -> Rate | None:
    """The mean drift of TMP, at the flux and temperature of the run `at`.

    Neighbouring hours are not independent, so the interval comes from how the sixths of the period differ.
    It also holds the rounding of TMP at both ends of the period, which a staircase does not show.
    """
    if len(rises) < FEWEST_RISES:
        return None
    gain, filtered, before = np.array(rises).T
    step = (at.tmp_step or 0.0) / _kpa_per_resistance(at)
    kept = [hour for hour in range(len(gain)) if not _was_cleaned(hour, before, gain, step)]
    if len(kept) < FEWEST_RISES or not (step or gain.any()):
        return None
    gain, filtered = gain[kept], filtered[kept]
    slope = float(gain.sum() / filtered.sum())
    gains, volumes = (
        np.array([batch.sum() for batch in np.array_split(each, _BATCHES)]) for each in (gain, filtered)
    )
    excess = gains - slope * volumes
    change = fit_line((volumes.cumsum() - volumes / 2) / volumes.sum(), gains / volumes)
    is_steady = abs(change.slope) <= max(_SURE_CHANGE_SDS * change.stderr, _HARMLESS_CHANGE * abs(slope))
    stderr = float(np.std(excess, ddof=1) * math.sqrt(_BATCHES) / filtered.sum())
    margin = max(student_95(_BATCHES - 1) * stderr, step / float(filtered.sum()))
    scale = _kpa_per_resistance(at) * (at.flux or 1.0)
    period_d = float(filtered.sum()) / (at.flux or 1.0)
    low, high = (slope - margin) * scale, (slope + margin) * scale
    return Rate(slope * scale, low, high, change.slope * scale, period_d, is_steady)


def recent_rate(rises: Sequence[Rise], at: FiltrationRun) -> float | None:
    """The drift of the last three hours of steady running, in kPa/d.

    An hour at a lower flux is hardly scaled up by its smaller volume, since its noise would be too.
    """
    if len(rises) < _RECENT_RISES:
        return None
    least = _LEAST_VOLUME * (at.flux or 1.0) * _HOUR_S / _DAY_S
    slope = statistics.median(gain / max(filtered, least) for gain, filtered, _ in rises[-_RECENT_RISES:])
    return slope * _kpa_per_resistance(at) * (at.flux or 1.0)


def days_left(rate: Rate | None, tmp_end_kpa: float, limit_kpa: float, scatter: float) -> DaysLeft:
    """The days until TMP at the end of a run first reaches the limit, if fouling goes on as it has.

    The interval holds the error of the rate, and the chance that the rate goes on changing. It also holds
    `Trend.scatter` twice: the last run lies off the trend, and so will the one that touches the limit.
    """
    headroom_kpa = limit_kpa - tmp_end_kpa
    if headroom_kpa <= 0:
        return DaysLeft(0.0, 0.0, 0.0)
    if rate is None or rate.high <= 0:
        return DaysLeft(None, None, None)
    least_kpa = max(headroom_kpa - _TOUCH_SDS * scatter * limit_kpa, 0.0)
    margin_kpa = 1.96 * scatter * tmp_end_kpa
    if rate.low <= 0:
        return DaysLeft(None, max(least_kpa - margin_kpa, 0.0) / rate.high, None)
    days, least, margin = (kpa / rate.value for kpa in (headroom_kpa, least_kpa, margin_kpa))
    # From the middle of the period to the last of the days left.
    shift = rate.change * min(0.5 + days / rate.period_d, _FURTHEST_PERIODS)
    slowest, fastest = rate.low + min(shift, 0.0), rate.high + max(shift, 0.0)
    low = max(least - math.hypot(margin, least - least_kpa / fastest), 0.0)
    return DaysLeft(
        days, low, days + math.hypot(margin, headroom_kpa / slowest - days) if slowest > 0 else None
    )


def student_95(freedom: float) -> float:
    """Student's t for a 95 % interval, within 1 % from 2 degrees of freedom on, without scipy."""
    return 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3 + 1.59 / freedom**4


def _was_cleaned(hour: int, before: Floats, gain: Floats, step: float) -> bool:
    """Whether resistance fell suddenly and stayed below the day before, unlike at the end of a peak flow."""
    if gain[hour] > -max(_CLEAN_FALL * before[hour], 1.5 * step):
        return False
    later = slice(hour, hour + _CLEAN_AFTER_H)
    earlier = np.quantile(before[max(hour - _CLEAN_BEFORE_H, 0) : hour + 1], 0.2)
    # Where TMP often leaps up by itself, a fall of that size tells nothing either.
    scatter = np.std(np.maximum(gain, 0))
    fall = earlier - median(before[later] + gain[later])
    return bool(fall > max(_CLEAN_FALL * earlier, _CLEAN_SDS * scatter))


def _kpa_per_resistance(cycle: FiltrationRun) -> float:
    """Flux times relative viscosity, each 1 if unknown. TMP divided by this is the resistance."""
    return (cycle.flux or 1.0) * cycle.relative_viscosity


def _six_digits(number: float) -> float:
    """Six digits keep the saved state small."""
    return float(f"{number:.6g}")
