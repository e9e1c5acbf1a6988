"""Cleaning DO readings for a fit, and cutting them into rises, falls and steps."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.our.readings import median_of_three, rounding_sd, scatter_sd, usable, without_spikes

FEWEST_READINGS = 8


def sound_readings(time_s: Floats, do: Floats) -> NDArray[np.intp]:
    """The indexes of the readings that are usable, new, and no spike."""
    kept = np.flatnonzero(usable(time_s, do))
    kept = kept[np.diff(time_s[kept], prepend=-np.inf) > 0]
    if len(kept) < FEWEST_READINGS:
        raise NoFigureError("there are too few DO readings")
    kept = kept[_renewed(do[kept])]
    calm_s, _ = without_spikes(time_s[kept], do[kept], max(scatter_sd(do[kept]), rounding_sd(do[kept])))
    return kept[np.isin(time_s[kept], calm_s)]


def _renewed(do: Floats) -> NDArray[np.bool_]:
    """False for the copies that a meter gives when it is asked more often than it measures."""
    firsts = np.flatnonzero(np.diff(do, prepend=np.nan) != 0)
    lengths = np.diff(firsts, append=len(do))
    copies = int(np.quantile(lengths[1:-1], 0.05)) if len(lengths) > FEWEST_READINGS else 1
    place = np.arange(len(do)) - np.repeat(firsts, lengths)
    return np.asarray(
        (place == 0) | ((place % copies == 0) & (place + copies <= np.repeat(lengths, lengths)))
    )


def where(holds: NDArray[np.bool_]) -> list[slice]:
    """Each unbroken stretch in which something holds."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    return [slice(first, end) for first, end in edges.tolist()]


def legs(do: Floats, least_mg_l: float) -> list[slice]:
    """Each rise and fall of more than `least_mg_l`, from one turning point to the next."""
    values = median_of_three(do).tolist()
    turns, high, low, rising = [], 0, 0, None
    for i, value in enumerate(values):
        high = i if value > values[high] else high
        low = i if value < values[low] else low
        if rising is not True and value > values[low] + least_mg_l:
            turns.append(low)
            rising, high = True, i
        elif rising is not False and value < values[high] - least_mg_l:
            turns.append(high)
            rising, low = False, i
    return [slice(first, last + 1) for first, last in pairwise([*turns, high if rising else low])]


def passage(do: Floats, leg: slice) -> slice:
    """The part of a leg from its last reading under 10 % of the way to its first over 90 %."""
    smooth = median_of_three(do)[leg]
    share = (smooth - smooth[0]) / (smooth[-1] - smooth[0])
    last = int((share >= 0.9).argmax())
    return slice(leg.start + int(np.flatnonzero(share[:last] <= 0.1)[-1]), leg.start + last + 1)
