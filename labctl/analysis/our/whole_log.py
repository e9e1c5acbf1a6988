"""The OUR of every fall of dissolved oxygen (DO) in a long log, with or without the state of the air."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.fitting import Floats, median
from labctl.analysis.our.one_fall import Method, fit_fall
from labctl.analysis.our.point import OurPoint, Rejection, too_uneven
from labctl.analysis.our.readings import scatter_sd, usable
from labctl.analysis.our.teeth import SMALLEST_FALL_MG_L, find_teeth
from labctl.analysis.our.window import FEWEST_READINGS, ROUNDED_BOTTOM

_SLOWEST_MG_L_H = 0.3
_WORST_RELATIVE_ERROR = 0.2  # stricter than where the air is known to have been off
_GAP_PERIODS = 5
_NEIGHBOURS = 5

Outcome = OurPoint | Rejection


def fit_log(
    time_s: ArrayLike,
    do_mg_l: ArrayLike,
    aerating: ArrayLike | None = None,
    method: Method = "auto",
    probe_lag_s: float = 0.0,
) -> tuple[list[OurPoint], list[Rejection]]:
    """The OUR of every fall, and the reason for each that gives none. The two are never both empty.

    `aerating` gives the state of the air at each reading: 0 for off, NaN for unknown. Without it, the
    falls are found by their shape.
    """
    t, do = np.asarray(time_s, dtype=float), np.asarray(do_mg_l, dtype=float)
    good = usable(t, do)
    if good.sum() < FEWEST_READINGS:
        outcomes = [fit_fall(t, do)]
    elif aerating is None:
        outcomes = _by_shape(t[good], do[good], method, probe_lag_s)
    else:
        outcomes = _by_aeration(t, do, np.asarray(aerating, dtype=float) == 0, method, probe_lag_s)
    return (
        [outcome for outcome in outcomes if isinstance(outcome, OurPoint)],
        [outcome for outcome in outcomes if isinstance(outcome, Rejection)],
    )


def _by_aeration(t: Floats, do: Floats, off: ArrayLike, method: Method, lag_s: float) -> list[Outcome]:
    edges = np.flatnonzero(np.diff(np.asarray(off), prepend=False, append=False)).reshape(-1, 2)
    good = usable(t, do)
    if not len(edges):
        return [Rejection(float(t[good][0]), float(t[good][-1]), "The air is never off.")]
    outcomes = []
    for start, end in edges.tolist():
        kept = start + np.flatnonzero(good[start:end])
        if len(kept) < FEWEST_READINGS:
            outcomes.append(fit_fall(t[start:end], do[start:end]))
            continue
        for piece in _split_at_gaps(t[kept], do[kept]):
            outcomes.append(fit_fall(t[kept[piece]], do[kept[piece]], method, lag_s))
    return outcomes


def _by_shape(t: Floats, do: Floats, method: Method, lag_s: float) -> list[Outcome]:
    teeth = find_teeth(t, do)
    t, do, smooth, smallest = teeth.time_s, teeth.do, teeth.smooth, teeth.smallest_mg_l
    outcomes, heights = [], []
    for fall in teeth.falls:
        for piece in _split_at_gaps(t[fall], do[fall]):
            smooth_piece = smooth[fall][piece]
            if (height := float(smooth_piece.max() - smooth_piece.min())) >= smallest:
                outcomes.append(_fit_tooth(t[fall][piece], do[fall][piece], smooth_piece, method, lag_s))
                heights.append(height)
    return _without_ripples(outcomes, heights) or [_no_fall(t, smooth, smallest)]


def _split_at_gaps(t: Floats, do: Floats) -> list[slice]:
    """Split a fall where time runs backwards, and at each gap that hides some aeration."""
    periods = t[1:] - t[:-1]
    if len(t) < 2 or periods.max() < _GAP_PERIODS * periods.min():
        return [slice(None)]
    forward = periods[periods > 0]
    cuts = np.flatnonzero(periods < 0).tolist()
    if len(forward) and (gaps := periods > _GAP_PERIODS * median(forward)).any():
        drops = do[:-1] - do[1:]
        seen = ~gaps & (periods >= 0)
        expected = periods * drops[seen].sum() / periods[seen].sum()
        allowed = 0.5 * np.abs(expected) + SMALLEST_FALL_MG_L + 4 * scatter_sd(do)
        cuts += np.flatnonzero(gaps & (np.abs(drops - expected) > allowed)).tolist()
    return [slice(start + 1, end + 1) for start, end in pairwise([-1, *sorted(cuts), len(t) - 1])]


def _fit_tooth(t: Floats, do: Floats, smooth: Floats, method: Method, lag_s: float) -> Outcome:
    """The OUR from a peak to a trough, unless the shape says that the air was not off."""
    start_s, end_s = float(t[0]), float(t[-1])
    peak = int(smooth.argmax())
    lowest_yet = np.minimum.accumulate(smooth[peak:])
    fallen = (lowest_yet[0] - lowest_yet) / max(lowest_yet[0] - lowest_yet[-1], 1e-9)
    early_s, half_s, late_s = np.interp((0.1, 0.5, 0.9), fallen, t[peak:])
    # An exponential approach to a new level takes 2.7 times as long over the second of these spans.
    if late_s - half_s > 2.1 * (half_s - early_s):
        return Rejection(
            start_s, end_s, "DO levels off, as it does with the air on or while a probe settles."
        )
    end = max(peak + int(fallen.searchsorted(1 - ROUNDED_BOTTOM)) + 1, FEWEST_READINGS + 1)
    # The highest reading of a long plateau can be anywhere on it.
    start = min(int(t.searchsorted(early_s - (late_s - early_s))), max(end - 2 * FEWEST_READINGS, 0))
    outcome = fit_fall(t[start:end], do[start:end], method, lag_s)
    if isinstance(outcome, Rejection):
        return Rejection(start_s, end_s, outcome.reason)
    if outcome.stderr > _WORST_RELATIVE_ERROR * outcome.our:
        return Rejection(start_s, end_s, too_uneven(outcome))
    if outcome.our < _SLOWEST_MG_L_H:
        return Rejection(start_s, end_s, f"DO sinks by only {outcome.our:.2g} mg/L/h, which may be drift.")
    return outcome


def _without_ripples(outcomes: list[Outcome], heights: list[float]) -> list[Outcome]:
    """Reject each small dip that lies among real teeth, such as one on the plateau of a flush."""
    teeth = [index for index, outcome in enumerate(outcomes) if isinstance(outcome, OurPoint)]
    sizes = [heights[index] for index in teeth]
    checked = list(outcomes)
    for place, index in enumerate(teeth):
        sides = sizes[max(place - _NEIGHBOURS, 0) : place], sizes[place + 1 : place + 1 + _NEIGHBOURS]
        if 5 * sizes[place] < min((max(side) for side in sides if side), default=0):
            reason = f"A dip of {sizes[place]:.2f} mg/L is too small beside the falls around it."
            checked[index] = Rejection(outcomes[index].start_s, outcomes[index].end_s, reason)
    return checked


def _no_fall(t: Floats, smooth: Floats, smallest: float) -> Rejection:
    first, last = float(smooth[0]), float(smooth[-1])
    if last - first > smallest:
        reason = f"DO rises, from {first:.2f} to {last:.2f} mg/L. OUR needs a fall with the air off."
    else:
        reason = f"DO never falls by {smallest:.2g} mg/L, the least that stands out from its noise."
    return Rejection(float(t[0]), float(t[-1]), reason)
