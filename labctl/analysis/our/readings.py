"""Screening DO readings: their valid range, resolution, noise and spikes."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labctl.analysis.fitting import Floats, robust_sd

TALLEST_NOISE_MG_L = 0.6
_COARSEST_STEP_MG_L = 0.1
_FINEST_STEP_MG_L = 1e-4
_LONGEST_SPIKE_S = 30.0


def usable(time_s: Floats, do: Floats) -> NDArray[np.bool_]:
    """Which readings are numbers that water can hold. Loggers write 9999 or -99 for a missing one."""
    return np.isfinite(time_s) & (do > -2) & (do < 60)


def usable_readings(time_s: ArrayLike, do_mg_l: ArrayLike) -> tuple[Floats, Floats]:
    t, do = np.asarray(time_s, dtype=float), np.asarray(do_mg_l, dtype=float)
    good = usable(t, do)
    return t[good], do[good]


def rounding_sd(do: Floats) -> float:
    """The error that the resolution of the readings causes by itself."""
    steps = do[1:] - do[:-1]
    multiples = np.abs(np.concatenate((steps, steps[1:] - steps[:-1])))
    step = multiples.min(where=multiples > _FINEST_STEP_MG_L, initial=_COARSEST_STEP_MG_L)
    return float(step) / math.sqrt(12) if multiples.any() else _FINEST_STEP_MG_L


def scatter_sd(do: Floats, lag: int = 1) -> float:
    """The scatter of a reading about the line through its neighbours, `lag` readings to either side."""
    if len(do) <= 2 * lag:
        return 0.0
    return robust_sd(do[2 * lag :] - 2 * do[lag:-lag] + do[: -2 * lag]) / math.sqrt(6)


def median_of_three(do: Floats) -> Floats:
    """A running median. The two ends stay as they are."""
    before, here, after = do[:-2], do[1:-1], do[2:]
    smooth = do.copy()
    smooth[1:-1] = np.maximum(np.minimum(before, here), np.minimum(np.maximum(before, here), after))
    return smooth


def without_spikes(time_s: Floats, do: Floats, noise: float) -> tuple[Floats, Floats]:
    """Drop readings that jump away and soon jump back, as when a bubble sits on the probe."""
    steps = do[1:] - do[:-1]
    sizes = np.abs(steps)
    if len(steps) < 4 or sizes.max() < 7 * noise:
        return time_s, do
    upper_quartile = float(np.sort(sizes)[len(sizes) * 3 // 4])
    jumps = np.flatnonzero(sizes > max(7 * noise, 4 * upper_quartile)).tolist()
    keep = np.ones(len(do), dtype=bool)
    for away, back in pairwise(jumps):
        brief = back == away + 1 or time_s[back] - time_s[away] <= _LONGEST_SPIKE_S
        if brief and keep[away] and -2 < steps[back] / steps[away] < -0.5:
            keep[away + 1 : back + 1] = False
    return time_s[keep], do[keep]
