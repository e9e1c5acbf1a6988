"""A saw-tooth of DO as phases with the air on and off, with the readings of each gathered in bins."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.fitting import Floats

_FIRST_STEP_S = 2.0
_GROWTH = 1.45
_FEWEST_STEPS = 7


@dataclass(frozen=True)
class Phase:
    start_s: float
    end_s: float
    aerating: bool
    bins: Floats
    """A row for each: the mean time, the mean DO, the number of readings and the variance of their times."""


def steps_s(length_s: float) -> Floats:
    """Times from 0 to `length_s`, which lie closest together after the switch, where DO bends."""
    longest_s = length_s / _FEWEST_STEPS
    growing = max(math.ceil(math.log(longest_s / _FIRST_STEP_S, _GROWTH)), 0)
    early = np.cumsum(np.append(0, _FIRST_STEP_S * _GROWTH ** np.arange(growing)))
    later = np.linspace(early[-1], length_s, math.ceil((length_s - early[-1]) / longest_s - 1e-9) + 1)
    return np.append(early, later[1:])


def make_phase(time_s: Floats, do: Floats, start_s: float, end_s: float, aerating: bool) -> Phase:
    """The phase between two times, out of readings in order of time that may reach beyond it."""
    inside = slice(*time_s.searchsorted((start_s, end_s)))
    elapsed_s = time_s[inside] - start_s
    index = steps_s(end_s - start_s).searchsorted(elapsed_s, side="right")
    sums = np.array([np.bincount(index, each) for each in (None, elapsed_s, do[inside], elapsed_s**2)])
    count, t, level, squares = sums[:, sums[0] > 0].astype(float)  # the sums of no readings are integers
    t /= count
    bins = np.column_stack((start_s + t, level / count, count, np.maximum(squares / count - t**2, 0)))
    return Phase(start_s, end_s, aerating, bins)
