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

from labctl.analysis.fitting import Floats, median
from labctl.analysis.membrane_runs import LONGEST_PAUSE_S, Cycle, same_flux

FEWEST_RISES = 6
LATEST_RISES = 72

_HOUR_S, _DAY_S = 3600.0, 86_400.0
_RECENT_RISES = 3  # their median ignores one step, such as a new relaxation time makes
_CLEAN_FALL, _CLEAN_SDS = 0.05, 4.0
_CLEAN_BEFORE_H, _CLEAN_AFTER_H = 24, 3
_BATCHES = 6
_LEAST_TMP_KPA = 0.2  # below this, the pump moves nothing

Rise = tuple[float, float, float]
"""Gain in resistance, the flux times the days over which it came, and the resistance before."""


@dataclass(frozen=True)
class Rate:
    """kPa/d, with its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class DaysLeft:
    """While the rate cannot be told from zero, only `low` is known."""

    value: float | None
    low: float | None
    high: float | None


@dataclass
class Trend:
    """Gathers cycles into hourly rises. It holds only JSON values."""

    hour: list[tuple[float, float]] = field(default_factory=list)
    """Time and resistance of the cycles of this hour."""
    mark: tuple[float, float] | None = None
    """The medians of the hour before, unless something came between."""
    flux: float | None = None
    corrected: bool = False
    """Whether the hour's resistances allow for temperature."""
    end_s: float = 0.0
    stopped_s: float = 0.0
    """The length of all stops, which the times above leave out."""

    def add(self, cycle: Cycle) -> Rise | None:
        """Take in a cycle. Returns the rise of an hour that it completes."""
        if cycle.tmp_slope is None or cycle.tmp_start < _LEAST_TMP_KPA:
            return None
        corrected, rise = cycle.temperature is not None, None
        if cycle.start_s - self.end_s > LONGEST_PAUSE_S:
            self.stopped_s += cycle.start_s - self.end_s
        start_s = cycle.start_s - self.stopped_s
        if corrected != self.corrected or not same_flux(self.flux, cycle.flux):
            self.hour, self.mark, self.flux, self.corrected = [], None, cycle.flux, corrected
        elif self.hour and start_s - self.hour[0][0] >= _HOUR_S:
            time_s, resistance = (statistics.median(column) for column in zip(*self.hour, strict=True))
            if self.mark:
                filtered = (self.flux or 1.0) * (time_s - self.mark[0]) / _DAY_S
                rise = (_short(resistance - self.mark[1]), _short(filtered), _short(self.mark[1]))
            self.hour, self.mark = [], (time_s, resistance)
        self.hour.append((start_s, _short(cycle.tmp_start / _kpa_per_resistance(cycle))))
        self.end_s = cycle.end_s
        return rise


def irreversible_rate(rises: Sequence[Rise], at: Cycle) -> Rate | None:
    """The mean drift, at the flux and temperature of the cycle `at`.

    Neighbouring hours are not independent, so the interval comes from how the sixths of the period differ.
    """
    if len(rises) < FEWEST_RISES:
        return None
    gain, filtered, before = np.array(rises).T
    kept = [hour for hour in range(len(gain)) if not _is_clean(hour, before, gain)]
    if len(kept) < FEWEST_RISES:
        return None
    gain, filtered = gain[kept], filtered[kept]
    slope = float(gain.sum() / filtered.sum())
    excess = [batch.sum() for batch in np.array_split(gain - slope * filtered, _BATCHES)]
    stderr = float(np.std(excess, ddof=1) * math.sqrt(_BATCHES) / filtered.sum())
    margin, scale = student_95(_BATCHES - 1) * stderr, _kpa_per_resistance(at) * (at.flux or 1.0)
    return Rate(slope * scale, (slope - margin) * scale, (slope + margin) * scale)


def recent_rate(rises: Sequence[Rise], at: Cycle) -> float | None:
    """The drift of the last three hours of steady running, in kPa/d."""
    if len(rises) < _RECENT_RISES:
        return None
    slope = statistics.median(gain / filtered for gain, filtered, _ in rises[-_RECENT_RISES:])
    return slope * _kpa_per_resistance(at) * (at.flux or 1.0)


def days_left(rate: Rate | None, tmp_end_kpa: float, limit_kpa: float) -> DaysLeft:
    """Until TMP at the end of a run reaches the limit, if the membrane goes on fouling as it has."""
    room_kpa = limit_kpa - tmp_end_kpa
    if room_kpa <= 0:
        return DaysLeft(0.0, 0.0, 0.0)
    if rate is None or rate.high <= 0:
        return DaysLeft(None, None, None)
    if rate.low <= 0:
        return DaysLeft(None, room_kpa / rate.high, None)
    return DaysLeft(room_kpa / rate.value, room_kpa / rate.high, room_kpa / rate.low)


def student_95(freedom: float) -> float:
    """Student's t for a 95 % interval, within 1 % from 2 degrees of freedom on, without scipy."""
    return 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3 + 1.59 / freedom**4


def _is_clean(hour: int, before: Floats, gain: Floats) -> bool:
    """A sudden fall that lasts, to below the day before. The end of a peak flow only comes back to it."""
    if gain[hour] > -_CLEAN_FALL * before[hour]:
        return False
    later = slice(hour, hour + _CLEAN_AFTER_H)
    earlier = np.quantile(before[max(hour - _CLEAN_BEFORE_H, 0) : hour + 1], 0.2)
    # Where TMP often leaps up by itself, a fall of that size tells nothing either.
    scatter = np.std(np.maximum(gain, 0))
    fall = earlier - median(before[later] + gain[later])
    return bool(fall > max(_CLEAN_FALL * earlier, _CLEAN_SDS * scatter))


def _kpa_per_resistance(cycle: Cycle) -> float:
    """Resistance is here TMP over flux at 20 °C, or TMP itself where those are unknown."""
    return (cycle.flux or 1.0) * cycle.relative_viscosity


def _short(number: float) -> float:
    """Six digits keep the saved state small."""
    return float(f"{number:.6g}")
