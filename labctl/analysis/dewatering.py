"""How well sludge filters on a Büchner funnel: specific resistance (SRF) and time to filter."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, Line, fit_line, robust_sd, slope_change
from labctl.analysis.intervals import NoFigureError, around, finite, last_digit, scaled
from labctl.base.water import viscosity_pa_s

_FEWEST_POINTS = 4
_MOST_POINTS = 200
_HARMLESS_BEND = 0.02  # of the rise of t/V along the line
_HARMLESS_CHANGE = 0.2  # of the slope, from one end of the line to the other
_FINEST = 1e-3  # no stopwatch and cylinder do better


@dataclass(frozen=True)
class Funnel:
    sample_ml: float = 100.0
    diameter_mm: float = 90.0
    vacuum_kpa: float = 49.0
    temperature_c: float = 20.0


@dataclass(frozen=True)
class Filtration:
    """t/V against V, and the line through its `straight` part."""

    volume_ml: Floats
    s_per_ml: Floats
    straight: slice
    line: Line
    slope: Estimate
    """Of the line, in s/mL²."""
    is_curved: bool
    """Whether even that part surely bends, so that the slope depends on where it is taken."""


def fit_filtration(time_s: ArrayLike, filtrate_ml: ArrayLike) -> Filtration:
    """The longest straight part of t/V against V. Filtrate that is there at time 0 is not counted in t/V."""
    t, volume = _rising(time_s, filtrate_ml)
    initial_ml = float(volume[0]) if len(t) and t[0] == 0 else 0.0
    flowed = (t > 0) & (volume > initial_ml)
    stride = math.ceil(flowed.sum() / _MOST_POINTS) or 1
    t, volume = t[flowed][::stride], volume[flowed][::stride]
    if len(t) < _FEWEST_POINTS:
        raise NoFigureError(f"there are {len(t)} readings with filtrate, and a line needs {_FEWEST_POINTS}")
    ratio = t / (volume - initial_ml)
    interpolated = ratio[:-2] + (ratio[2:] - ratio[:-2]) * (volume[1:-1] - volume[:-2]) / (
        volume[2:] - volume[:-2]
    )
    noise = robust_sd(ratio[1:-1] - interpolated) / math.sqrt(1.5)
    for length in range(len(t), max(_FEWEST_POINTS, len(t) // 3) - 1, -1):
        for first in range(len(t) - length + 1):
            part = slice(first, first + length)
            line = fit_line(volume[part], ratio[part])
            allowed = max(3 * noise, _HARMLESS_BEND * line.slope * np.ptp(volume[part]))
            if line.slope > 4 * line.stderr and np.abs(ratio[part] - line.at(volume[part])).max() <= allowed:
                slope, is_curved = _slope(t[part], volume[part], initial_ml, line)
                return Filtration(volume, ratio, part, line, slope, is_curved)
    raise NoFigureError("t/V against V has no straight, rising part")


def _slope(t: Floats, volume: Floats, initial_ml: float, line: Line) -> tuple[Estimate, bool]:
    """The slope with its interval, and whether the points bend."""
    passed_ml, centred = volume - initial_ml, volume - volume.mean()
    ratio, weights = t / passed_ml, centred / (centred @ centred)
    # The first points are far less sure than the last, so each counts with its own residual.
    leverage = 1 / line.n + weights * centred
    scatter = ((ratio - line.at(volume)) / (1 - leverage)) ** 2
    s_per_ml = ratio + line.slope * passed_ml
    rounding = (last_digit(t) ** 2 + (s_per_ml * last_digit(volume)) ** 2) / 12 / passed_ml**2
    stderr = math.sqrt(weights**2 @ np.maximum(scatter, rounding))
    bend, bend_stderr = slope_change(volume, ratio)
    is_sure = abs(bend) > 3 * bend_stderr
    stderr = math.hypot(stderr, bend / 4 if is_sure else 0, _FINEST * line.slope)
    return around(line.slope, stderr, line.n - 2), is_sure and abs(bend) > _HARMLESS_CHANGE * line.slope


def specific_resistance(filtration: Filtration, solids_g_l: float, funnel: Funnel) -> Estimate:
    """SRF = 2 m A² Δp / (μ c) in m/kg. c is the sample's solids over the filtrate at the end of the line."""
    area_m2 = math.pi * (funnel.diameter_mm / 2000) ** 2
    cake_kg_m3 = solids_g_l * funnel.sample_ml / float(filtration.volume_ml[filtration.straight][-1])
    slope_s_m6 = scaled(filtration.slope, 1e12)
    viscosity = viscosity_pa_s(funnel.temperature_c)
    return scaled(slope_s_m6, 2 * area_m2**2 * 1000 * funnel.vacuum_kpa / (viscosity * cake_kg_m3))


def time_to_filter_s(time_s: ArrayLike, filtrate_ml: ArrayLike, sample_ml: float) -> Estimate:
    """The time until half of the sample has passed. Its bounds are the readings to either side.

    They are at least as far off as the last digit of time and volume allows.
    """
    t, volume = _rising(time_s, filtrate_ml)
    half = sample_ml / 2
    if not len(t) or not volume[0] <= half <= volume[-1]:
        raise NoFigureError(f"the readings do not span {half:g} mL, which is half of the sample")
    # Under a cake, time goes with the square of the volume.
    value = float(np.interp(half**2, volume**2, t))
    low, high = float(t[volume <= half][-1]), float(t[volume >= half][0])
    margin = max(last_digit(t) / 2 + value * last_digit(volume) / half, _FINEST * value)
    return Estimate(value, max(min(low, value - margin), 0), max(high, value + margin))


def _rising(time_s: ArrayLike, filtrate_ml: ArrayLike) -> tuple[Floats, Floats]:
    """The readings in order of time, less those that bring no more filtrate."""
    t, volume = finite(time_s, filtrate_ml)
    order = np.argsort(t, kind="stable")
    t, volume = t[order], volume[order]
    more = np.diff(np.maximum.accumulate(volume), prepend=-np.inf) > 0
    return t[more], volume[more]
