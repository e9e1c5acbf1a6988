"""The respiration rate of a sample in a closed, stirred cell: the slope of the straight part of its DO."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import (
    Floats,
    fit_line,
    robust_sd,
    rounding_slope_sd,
    slope_change,
    variance_inflation,
)
from labctl.analysis.intervals import NoFigureError, around, finite, lack_of_fit, last_digit

DO_RANGE_MG_L = (2.0, 7.0)
_FEWEST_READINGS, _SHORTEST_S = 4, 45.0
_HARMLESS_BEND, _HARMLESS_BEND_MG_L_H = 0.1, 1.0
_BEND_PER_RMS = 2 * math.sqrt(180)
_CLEAR_MG_L = 0.3
_LEAST_SHARE = 0.25  # of the fall in DO, which its straight part must hold
_PARTS = 10  # a fall is trimmed by tenths, and keeps at least half


@dataclass(frozen=True)
class CellRate:
    rate: Estimate
    """In mg/L/h."""
    start_s: float
    end_s: float
    do_mg_l: float
    """The mean over that time."""
    is_straight: bool


def cell_rate(
    time_s: ArrayLike, do_mg_l: ArrayLike, do_range: tuple[float, float] = DO_RANGE_MG_L
) -> CellRate:
    """The rate from one fall of DO. A slow one that hardly enters `do_range` counts from above it."""
    t, do = finite(time_s, do_mg_l)
    t, do = _fall(t[(do > -2) & (do < 60)], do[(do > -2) & (do < 60)], *do_range)
    hours, n = t / 3600, len(t)
    cuts = [(head, cut - head) for cut in range(_PARTS // 2 + 1) for head in range(cut, -1, -1)]
    parts = [slice(n * head // _PARTS, n - n * tail // _PARTS) for head, tail in cuts]
    for part in parts:
        if (
            len(t[part]) >= _FEWEST_READINGS
            and np.ptp(do[part]) >= _LEAST_SHARE * (np.ptp(do) - _CLEAR_MG_L)
            and not _bend(hours[part], do[part])
        ):
            break
    else:
        part = slice(None)
    hours, do, line = hours[part], do[part], fit_line(hours[part], do[part])
    inflation, bend, span_h = variance_inflation(do - line.at(hours)), _bend(hours, do), float(np.ptp(hours))
    rounding = rounding_slope_sd(last_digit(do), span_h, line.n, line.slope * span_h)
    stderr = math.hypot(line.stderr * math.sqrt(inflation), rounding, bend / 4)
    rate = around(-line.slope, stderr, line.n / inflation - 2)
    return CellRate(rate, float(t[part][0]), float(t[part][-1]), float(do.mean()), not bend)


def _fall(t: Floats, do: Floats, lowest: float, highest: float) -> tuple[Floats, Floats]:
    """The readings from the top of DO to its bottom, within the range, and without spikes."""
    if len(t) < _FEWEST_READINGS:
        raise NoFigureError(f"there are fewer than {_FEWEST_READINGS} readings of DO")
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(do, 2, "edge"), 5), axis=1)
    noise = max(robust_sd(np.diff(do, 2)) / math.sqrt(6), last_digit(do), 0.005)
    near = np.abs(do - smooth) <= 6 * noise + 3 * robust_sd(np.diff(smooth))
    t, do, smooth = t[near], do[near], smooth[near]
    fallen, clear = np.maximum.accumulate(smooth) - smooth, max(10 * noise, _CLEAR_MG_L)
    if fallen.max() > clear:
        bottom = int(fallen.argmax())
        # Counted by the times that DO, having risen most of the way, comes down again.
        marks = fallen[(fallen < fallen[bottom] / 3) | (fallen > 2 * fallen[bottom] / 3)] > fallen[bottom] / 2
        if (marks[1:] & ~marks[:-1]).sum() > 1:
            raise NoFigureError("DO falls more than once")
        fall = slice(_start(t[: bottom + 1], smooth[: bottom + 1], lowest), bottom + 1)
        t, do, smooth = t[fall], do[fall], smooth[fall]
    elif smooth[-1] - smooth[0] > 2 * clear:
        raise NoFigureError("DO rises, so the cell was not closed")
    kept = smooth >= lowest
    if (inside := kept & (smooth <= highest)).sum() >= max(kept.sum() / 3, _FEWEST_READINGS):
        kept = inside
    if len(np.unique(t[kept])) < _FEWEST_READINGS or np.ptp(t[kept]) < _SHORTEST_S:
        raise NoFigureError(
            f"DO stays over {lowest:g} mg/L for under {_SHORTEST_S:g} s or {_FEWEST_READINGS} readings"
        )
    return t[kept], do[kept]


def _start(t: Floats, smooth: Floats, lowest: float) -> int:
    """Where the fall begins. The top of DO may lie long before, while the air was still on."""
    top = int(smooth.argmax())
    quarter = (smooth[top] - max(smooth[-1], lowest)) / 4
    if quarter <= 0:
        return top
    upper, lower = (int(np.flatnonzero(smooth >= smooth[top] - k * quarter)[-1]) for k in (1, 3))
    # Twice as far back as a straight line would reach the top.
    return max(top, int(np.searchsorted(t, 2 * t[upper] - t[lower])) - 1)


def _bend(hours: Floats, do: Floats) -> float:
    """The change of slope along the readings, or 0 unless that is both sure and large enough to matter."""
    line, (change, stderr) = fit_line(hours, do), slope_change(hours, do)
    # A pattern of another shape, such as a leap, counts as the parabola that misses the line as far.
    pattern = max(lack_of_fit(do - line.at(hours)) - last_digit(do) / 2, 0)
    bend = max(
        abs(change) if abs(change) > 3 * stderr else 0.0, _BEND_PER_RMS * pattern / float(np.ptp(hours))
    )
    return bend if bend > max(_HARMLESS_BEND * abs(line.slope), _HARMLESS_BEND_MG_L_H) else 0.0
