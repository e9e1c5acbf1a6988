"""Choosing the DO readings to fit, out of a stretch with the air off, for the `auto` OUR method."""

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.our.readings import median_of_three

FEWEST_READINGS = 4
ROUNDED_BOTTOM = 0.2  # the share of a fall, above its trough, in which the air may be on again
_LIMITING_DO_MG_L = 2.0
EXHAUSTED_DO_MG_L = 0.4
_OUTLINE_POINTS = 32
_FEWEST_TO_SMOOTH = 12

# Shares of the height of a fall, from the top, at which the two windows start.
_SHOULDER_FROM = 0.03
_STRAIGHT_FROM = 0.2


def lowest_do_mg_l(top_mg_l: float) -> float:
    """How far a fall is followed. A saw-tooth that lives where oxygen limits uptake keeps its upper half."""
    return min(_LIMITING_DO_MG_L, top_mg_l / 2)


def _outline(do: Floats) -> tuple[Floats, int]:
    """A coarse outline of DO, as medians of batches of readings, and the size of a batch."""
    size = max(len(do) // _OUTLINE_POINTS, 1)
    if len(do) < _FEWEST_TO_SMOOTH:
        return do, size
    batches = np.sort(do[: len(do) // size * size].reshape(-1, size), axis=1)
    outline = median_of_three((batches[:, size // 2] + batches[:, (size - 1) // 2]) / 2)
    # A spike at either end has no second neighbour to give it away, so hold the ends to the trend.
    for end, inner, next_inner in ((0, 1, 2), (-1, -2, -3)):
        trend = 3 * outline[inner] - 2 * outline[next_inner]
        outline[end] = sorted((outline[end], outline[inner], trend))[1]
    return outline, size


def around_fall(do: Floats) -> slice:
    """Cut off a long plateau before or after the fall, which would leave its outline coarse."""
    size = len(do) // _OUTLINE_POINTS
    if size < 2:
        return slice(None)
    outline, _ = _outline(do)
    peak = int(outline.argmax())
    fall = outline[peak:]
    margin = 0.1 * (fall[0] - fall.min())
    low = int((fall <= fall.min() + margin).argmax())
    high = int(np.flatnonzero(fall[: low + 1] >= fall[0] - margin)[-1])
    spare = low - high + 1
    return slice(max(peak + high - spare, 0) * size, (peak + low + spare) * size)


def _distinct_times(time_s: Floats) -> int:
    """How many different times there are. A coarse clock gives several readings the same one."""
    return 1 + int(np.count_nonzero(time_s[1:] > time_s[:-1]))


def windows(time_s: Floats, do: Floats, noise: float) -> tuple[slice, slice] | str:
    """The readings of the fall with and without its shoulder, down to where oxygen starts to limit."""
    outline, size = _outline(do)
    peak = int(outline.argmax())
    fall = outline[peak:]
    top, bottom = float(fall[0]), float(fall.min())
    if top < EXHAUSTED_DO_MG_L:
        return f"DO is only {top:.2f} mg/L: there is too little oxygen to measure its uptake."
    if top - bottom < noise * max(4 / size**0.5, 2.5):
        rising = top - outline[0] > 10 * noise
        return "DO rises, as if the air were on." if rising else "DO does not fall by more than its noise."

    def first_under(level: float) -> int:
        return (peak + int((fall < level).argmax())) * size if bottom < level else len(do)

    def last_over(level: float, end: int) -> int:
        return (peak + int(np.flatnonzero(fall[: max(end // size - peak, 1)] >= level)[-1])) * size

    floor = lowest_do_mg_l(top)
    if fall[-1] - bottom > 4 * noise:  # the air came on sooner than the log says
        floor = max(floor, bottom + ROUNDED_BOTTOM * (top - bottom))
    height = top - max(bottom, floor)
    end = first_under(floor)
    straight = last_over(top - _STRAIGHT_FROM * height, end)
    shoulder = last_over(top - _SHOULDER_FROM * height, end)
    # A sparse log keeps enough for a line.
    end = max(end, min(straight + FEWEST_READINGS + 1, first_under(EXHAUSTED_DO_MG_L / 2)))
    straight = min(straight, end - FEWEST_READINGS)
    if straight < peak * size or _distinct_times(time_s[straight:end]) < FEWEST_READINGS:
        return f"The fall has fewer than {FEWEST_READINGS} readings before it ends or oxygen runs short."
    return slice(shoulder, end), slice(straight, end)
