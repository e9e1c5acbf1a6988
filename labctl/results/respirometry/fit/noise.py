"""The standard errors of OUR points. They take no model, and so can judge one."""

import math

import numpy as np

from labctl.analysis.fitting import Floats, robust_sd
from labctl.results.respirometry.runs import Points

_LEAST_NOISE = 0.002
_PROBE_S = 1.5
_MOST_INDEPENDENT = 150
_LEVEL, _FEWEST_LEVEL = 1.3, 4


def point_noise(points: Points) -> Floats:
    return np.asarray(np.hypot(scatter_of(points), least_error(points)))


def least_error(points: Points) -> Floats:
    """What no smoothness of the points disproves. A short fall depends more on the probe's lag."""
    span_s = points.end_s - points.start_s
    least = np.hypot(_LEAST_NOISE, _PROBE_S / span_s if (span_s > 0).all() else 0) * points.our
    # The ends of a log cut their falls short, no test for spikes reaches them, and they lever the baseline.
    least[[0, -1]] = np.hypot(least[[0, -1]], points.our[[0, -1]] - points.our[[1, -2]])
    return np.asarray(least)


def scatter_of(points: Points) -> Floats:
    """From how far points lie off the line between their neighbours."""
    span_s = points.end_s - points.start_s
    # The error of a slope falls with the span to the power of 1.5 in white noise, and of 1 if noise wanders.
    shapes = span_s**-1.2 if (span_s > 0).all() else points.our
    # A logger that gives OUR every few seconds has smoothed it, so next neighbours share their noise.
    apart = slice(None, None, len(span_s) // _MOST_INDEPENDENT + 1)
    t, our, shape = points.time_s[apart], points.our[apart], shapes[apart]
    share = (t[1:-1] - t[:-2]) / np.maximum(t[2:] - t[:-2], 1e-9)
    off = our[1:-1] - (1 - share) * our[:-2] - share * our[2:]
    off /= np.sqrt(shape[1:-1] ** 2 + ((1 - share) * shape[:-2]) ** 2 + (share * shape[2:]) ** 2)
    # Where OUR itself turns sharply, that is no noise.
    threes = np.array([our[:-2], our[1:-1], our[2:]])
    level = threes.max(axis=0) < _LEVEL * threes.min(axis=0)
    off = off[level] if level.sum() >= _FEWEST_LEVEL else off
    calm = off[np.abs(off) <= 3 * robust_sd(off)]
    return np.asarray(math.sqrt(calm @ calm / len(calm)) * shapes)
