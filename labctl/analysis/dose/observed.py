"""What a dose's fit is held against: DO readings around the fast phase, and OUR points before and after."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.dose.vessel import Air
from labctl.analysis.fitting import Floats, median
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.our.readings import rounding_sd

AERATED_OUR = 10.0
"""With the air on, endogenous OUR cannot be seen. This stands for it, in mg/L/h."""
_LEAD_IN_S = 300.0  # for the modelled probe to forget how it started
_SWITCHES_BEFORE, _SWITCHES_AFTER, _MOST_SWITCHES = 4, 6, 60
_LEAST_MARGIN_S = 600.0
_MOST_READINGS, _MOST_STEPS = 1000, 2000
_SHORTEST_STEP_S = 2.0
_SHORTEST_PHASE_S = 60.0


@dataclass(frozen=True)
class Falls:
    """OUR points, in seconds from the dose."""

    start_s: Floats
    end_s: Floats
    our: Floats

    def outside(self, start_s: float, end_s: float) -> "Falls":
        kept = (self.start_s + self.end_s < 2 * start_s) | (self.start_s + self.end_s > 2 * end_s)
        return Falls(self.start_s[kept], self.end_s[kept], self.our[kept])

    @property
    def roughness(self) -> Floats:
        """In proportion to each one's error: its OUR, and more if its fall was cut short."""
        drops = self.our * (self.end_s - self.start_s)
        if not len(drops) or drops.min() <= 0:
            return self.our
        return np.asarray(self.our * np.maximum(median(drops) / drops, 1))


@dataclass(frozen=True)
class Readings:
    """Evenly spaced DO, in seconds from the dose."""

    time_s: Floats
    do: Floats
    air: Air
    edges_s: Floats
    """The steps in which the vessel is modelled."""
    least_sd: float
    """What the resolution leaves."""
    supply_error: float = 0.0
    """The relative standard error of a kLa that is not fitted."""


@dataclass(frozen=True)
class Outline:
    """A first guess at the response: a plateau, and a lower one after it. Rates are in mg/L/h."""

    endogenous: float
    plateau: float
    drop_s: float
    tail: float
    tail_mg_l: float


def readings_around(time_s: Floats, do: Floats, air: Air, drop_s: float) -> Readings:
    """From a few teeth before the dose to a few after the drop. With no teeth, all of them."""
    start_s, end_s = float(time_s[0]), float(time_s[-1])
    if len(air.switch_s):
        edges_s = np.concatenate(([start_s], air.switch_s, [end_s]))
        dose, drop = (int(index) for index in np.searchsorted(edges_s, (0, drop_s)))
        start_s = max(min(edges_s[max(dose - _SWITCHES_BEFORE, 0)], -_LEAST_MARGIN_S) - 60, start_s)
        wanted = max(drop + _SWITCHES_AFTER, int(np.searchsorted(edges_s, 1.5 * drop_s + _LEAST_MARGIN_S)))
        end_s = edges_s[min(wanted, dose + _MOST_SWITCHES, len(edges_s) - 1)]
    lead_in_s = max(start_s - _LEAD_IN_S, time_s[0])
    if len(air.switch_s):
        start_s = min(lead_in_s + _LEAD_IN_S, start_s / 2)
    kept = (time_s >= start_s) & (time_s <= end_s)
    if kept.sum() < 20 or start_s >= 0:
        raise NoFigureError("the DO readings do not span the dose")
    size = math.ceil(kept.sum() / _MOST_READINGS)
    times, means = (
        each[kept][: kept.sum() // size * size].reshape(-1, size).mean(axis=1) for each in (time_s, do)
    )
    steps = min(math.ceil((end_s - lead_in_s) / _SHORTEST_STEP_S), _MOST_STEPS)
    edges_s = np.linspace(lead_in_s, end_s, steps + 1)
    return Readings(times, means, air.between(lead_in_s, end_s), edges_s, rounding_sd(do) / math.sqrt(size))


def outline(time_s: Floats, taken_mg_l: Floats, endogenous: float) -> Outline:
    """From a rough cumulative uptake: the corner that best parts a steep start from a fading tail."""
    hours = np.unique(np.geomspace(1 / 180, max(time_s[-1] / S_PER_H, 0.1), 150))
    before = np.interp(
        np.linspace(max(time_s[0], -300), 0, 20), time_s, taken_mg_l - endogenous * time_s / S_PER_H
    )
    exogenous = np.interp(hours * S_PER_H, time_s, taken_mg_l) - before.mean() - endogenous * hours
    weights = 1 / np.sqrt(1 + hours / 0.25)
    best = math.inf, Outline(endogenous, endogenous, S_PER_H / 4, 0, 0)
    for drop_h in hours[(hours * S_PER_H >= _SHORTEST_PHASE_S) & (hours < hours[-1] / 2)][::2]:
        for fading_h in (0.5, 1, 2, 5):
            tail = -np.expm1(-np.maximum(hours - drop_h, 0) / fading_h) * fading_h
            design = np.column_stack((np.minimum(hours, drop_h), tail))
            high, low = np.linalg.lstsq(design * weights[:, None], exogenous * weights, rcond=None)[0]
            misses = (design @ (high, low) - exogenous) * weights
            if high > max(1.2 * low, 0) and misses @ misses < best[0]:
                best = (
                    misses @ misses,
                    Outline(endogenous, high, drop_h * S_PER_H, low, low * (fading_h + drop_h)),
                )
    return best[1]
