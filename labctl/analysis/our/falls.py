"""Finding the falls of dissolved oxygen (DO) in a long log, by the state of the air or by their shape."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labctl.analysis.fitting import Floats, median
from labctl.analysis.our.readings import TALLEST_NOISE_MG_L, scatter_sd, usable
from labctl.analysis.our.teeth import SMALLEST_FALL_MG_L, Teeth
from labctl.analysis.our.window import FEWEST_READINGS, ROUNDED_BOTTOM

GAP_STEPS = 5
_NEIGHBOURS = 5
_PLATEAU_SHARE, _SHORTEST_PLATEAU_S = 0.05, 150.0
_LONG_FALL_S = 200.0  # from a tenth to nine tenths of the way down
_LONE_DIP_MG_L = 0.3
_UNEVEN_PERIODS, _UNEVEN_LEVELS = 0.1, 0.14
# How much longer the lower half of a fall may take than the upper. An exponential takes 2.7 times as long.
_MOST_SLOWING, _MOST_SLOWING_FROM_PLATEAU = 2.1, 1.3
_LONGEST_BOTTOM = 0.6  # the time in the lowest tenth of a dip, over that of its fall


@dataclass(frozen=True)
class Fall:
    rows: slice
    alone: slice
    """The rows to fit if it is fitted by itself."""
    refusal: str | None = None
    """Why it gives no OUR, whatever a fit may say."""
    after_plateau: bool = False
    """Then its shape does not tell when the air went off."""


def falls_by_air(t: Floats, do: Floats, aerating: Floats) -> list[Fall]:
    falls = []
    for start, end in np.flatnonzero(np.diff(aerating == 0, prepend=False, append=False)).reshape(-1, 2):
        kept = start + np.flatnonzero(usable(t[start:end], do[start:end]))
        cuts = [kept[piece.start] for piece in _split_at_gaps(t[kept], do[kept])[1:]]
        falls += [Fall(slice(*rows), slice(*rows)) for rows in pairwise([start, *cuts, end])]
    return falls


def falls_by_shape(teeth: Teeth) -> list[Fall]:
    t, smooth = teeth.time_s, teeth.smooth
    found = [
        slice(fall.start + piece.start, fall.start + piece.stop)
        for fall in teeth.falls
        for piece in _split_at_gaps(t[fall], teeth.do[fall])
    ]
    found = [rows for rows in found if np.ptp(smooth[rows]) >= teeth.turn_mg_l]
    if not found:
        return []
    tops, bottoms = np.array([(smooth[rows].max(), smooth[rows].min()) for rows in found]).T
    heights = tops - bottoms
    step_s = median(np.diff(t))
    regular = _regular(t[[rows.start for rows in found]], tops, bottoms, step_s)
    are_noise = regular.count(False) > len(regular) / 3
    quarters = [_quarters(t[rows], smooth[rows]) for rows in found]
    pulses = [_is_pulse(t, smooth, rows, *times) for rows, (times, _) in zip(found, quarters, strict=True)]
    slows = [
        pulse or _slowing(*times) > _MOST_SLOWING
        for pulse, (times, _) in zip(_with_their_like(pulses, tops, heights), quarters, strict=True)
    ]
    falls = []
    for index, (rows, height, (times_s, alone)) in enumerate(zip(found, heights, quarters, strict=True)):
        sides = heights[max(index - _NEIGHBOURS, 0) : index], heights[index + 1 : index + 1 + _NEIGHBOURS]
        refusal = None
        if height < teeth.smallest_mg_l:
            refusal = f"A dip of {height:.2f} mg/L does not stand out from the noise."
        # Among other teeth, it is the one in which a substrate runs out.
        elif slows[index] and not (regular[index] and slows[index - 1 : index + 2] == [False, True, False]):
            refusal = "DO levels off, as it does with the air on or while a probe settles."
        elif (
            are_noise
            and not regular[index]
            and height < min(TALLEST_NOISE_MG_L, 4 * median(np.concatenate(sides)))
        ):
            refusal = f"A dip of {height:.2f} mg/L among others that come and go at random is noise."
        elif regular[index] is None and height < _LONE_DIP_MG_L and np.ptp(t[rows]) < np.ptp(t) / 2:
            refusal = f"A lone dip of {height:.2f} mg/L may be noise that wanders."
        elif 5 * height < min((side.max() for side in sides if len(side)), default=0) and not (
            regular[index] and height > median(np.concatenate(sides)) / 2
        ):
            refusal = f"A dip of {height:.2f} mg/L is too small beside the falls around it."
        since_last = smooth[found[index - 1].stop if index else 0 : rows.stop]
        plateau_s = step_s * np.count_nonzero(np.abs(since_last - tops[index]) < _PLATEAU_SHARE * height)
        after_plateau = plateau_s > max(_SHORTEST_PLATEAU_S, 0.6 * (times_s[-1] - times_s[0]))
        alone = slice(rows.start + alone.start, rows.start + alone.stop)
        if after_plateau and times_s[-1] - times_s[0] < _LONG_FALL_S:
            # It is too short to do without the probe's lag, so the fit must find when it began.
            began_s = times_s[0] - 0.2 * (times_s[-1] - times_s[0])
            rows, after_plateau = slice(max(int(t.searchsorted(began_s)), rows.start), rows.stop), False
        falls.append(Fall(rows, alone, refusal, bool(after_plateau)))
    return falls


def _split_at_gaps(t: Floats, do: Floats) -> list[slice]:
    """Split a fall where time runs backwards, and at each gap that hides some aeration."""
    periods = t[1:] - t[:-1]
    if len(t) < 2 or periods.max() < GAP_STEPS * periods.min():
        return [slice(0, len(t))]
    forward = periods[periods > 0]
    cuts = np.flatnonzero(periods < 0).tolist()
    if len(forward) and (gaps := periods > GAP_STEPS * median(forward)).any():
        drops = do[:-1] - do[1:]
        seen = ~gaps & (periods >= 0)
        expected = periods * drops[seen].sum() / periods[seen].sum()
        allowed = 0.5 * np.abs(expected) + SMALLEST_FALL_MG_L + 4 * scatter_sd(do)
        cuts += np.flatnonzero(gaps & (np.abs(drops - expected) > allowed)).tolist()
    return [slice(start + 1, end + 1) for start, end in pairwise([-1, *sorted(cuts), len(t) - 1])]


def _regular(starts_s: Floats, tops: Floats, bottoms: Floats, step_s: float) -> list[bool | None]:
    """Whether the falls around each keep time or keep to a band, as noise does not. None if there are few."""
    if len(tops) < 4:
        return [None] * len(tops)
    periods_s, heights = np.abs(np.diff(starts_s)) + 1e-9, tops - bottoms
    off_time = (np.abs(np.diff(periods_s)) - step_s / 2) / np.minimum(periods_s[1:], periods_s[:-1])
    off_band = (np.abs(np.diff(tops)) + np.abs(np.diff(bottoms))) / heights[1:]
    around = [slice(max(index - 2 * _NEIGHBOURS, 0), index + 2 * _NEIGHBOURS) for index in range(len(tops))]
    return [median(off_time[at]) < _UNEVEN_PERIODS or median(off_band[at]) < _UNEVEN_LEVELS for at in around]


def _quarters(t: Floats, smooth: Floats) -> tuple[Floats, slice]:
    """When a fall is a tenth, half and nine tenths of the way down, and its rows above the rounded bottom."""
    peak = int(smooth.argmax())
    lowest_yet = np.minimum.accumulate(smooth[peak:])
    fallen = (lowest_yet[0] - lowest_yet) / max(lowest_yet[0] - lowest_yet[-1], 1e-9)
    early_s, _, late_s = times_s = np.interp((0.1, 0.5, 0.9), fallen, t[peak:])
    end = max(peak + int(fallen.searchsorted(1 - ROUNDED_BOTTOM)) + 1, FEWEST_READINGS + 1)
    # The highest reading of a long plateau can be anywhere on it.
    start = min(int(t.searchsorted(early_s - (late_s - early_s))), max(end - 2 * FEWEST_READINGS, 0))
    return times_s, slice(start, min(end, len(t)))


def _slowing(early_s: float, half_s: float, late_s: float) -> float:
    return (late_s - half_s) / max(half_s - early_s, 1e-9)


def _is_pulse(t: Floats, smooth: Floats, rows: slice, early_s: float, half_s: float, late_s: float) -> bool:
    """Whether DO dips from a plateau and comes back as it does after a dose with the air on."""
    slowing, fall_s = _slowing(early_s, half_s, late_s), late_s - early_s
    top, height = smooth[rows].max(), np.ptp(smooth[rows])
    before = smooth[slice(*t.searchsorted((early_s - 2 * fall_s, early_s)))]
    if len(before) <= FEWEST_READINGS or before.min() <= top - 0.2 * height:
        return False
    after = slice(rows.stop, int(t.searchsorted(t[rows.stop - 1] + 4 * fall_s)))
    risen = (np.maximum.accumulate(smooth[after]) - top) / height + 1
    if not len(risen) or risen[-1] < 0.5:
        return False
    leaves_s, half_back_s = t[after.start - 1 + risen.searchsorted((0.1, 0.5))]  # at the earliest
    # With the air on, DO comes back at much the pace at which it levelled off. A flush is far quicker.
    returns_slowly = half_back_s - t[rows.stop - 1] > fall_s / 4
    lingers = slowing > 1 and leaves_s - late_s > _LONGEST_BOTTOM * fall_s
    return bool(returns_slowly and (slowing > _MOST_SLOWING_FROM_PLATEAU or lingers))


def _with_their_like(pulses: list[bool], tops: Floats, heights: Floats) -> list[bool]:
    """A short pulse with the air on ends before DO levels off. It is known by the company that it keeps."""
    among = []
    for index, (top, height) in enumerate(zip(tops, heights, strict=True)):
        near = slice(max(index - _NEIGHBOURS, 0), index + _NEIGHBOURS + 1)
        level = np.abs(tops[near] - top) < 0.4 * np.maximum(heights[near], height)
        alike = level & (heights[near] > height / 4)
        among.append(pulses[index] or bool(2 * (alike & pulses[near]).sum() >= alike.sum() > 0))
    return among
