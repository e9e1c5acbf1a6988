"""The OUR of every fall of dissolved oxygen (DO) in a long log, with or without the state of the air."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, median
from labctl.analysis.our.chains import LEAD_S, LONGEST_RISE_S, Chain, ChainsFit, can_be_chained, fit_chains
from labctl.analysis.our.evidence import Setting
from labctl.analysis.our.falls import GAP_STEPS, Fall, falls_by_air, falls_by_shape
from labctl.analysis.our.one_fall import Method, fit_fall
from labctl.analysis.our.point import WORST_RELATIVE_ERROR, OurPoint, Rejection, too_uneven
from labctl.analysis.our.readings import rounding_sd, scatter_sd, usable, usable_readings, without_spikes
from labctl.analysis.our.teeth import Teeth, find_teeth
from labctl.analysis.our.window import FEWEST_READINGS

_SLOWEST_MG_L_H = 0.3
_HARMLESS_GAP_S = 15.0
_FEWEST_BY_SHAPE = 3  # teeth in a chain whose air is not logged
_NO_CHAINS = ChainsFit([], [], False)

Outcome = OurPoint | Rejection


@dataclass(frozen=True)
class LogFit:
    points: list[OurPoint]
    rejected: list[Rejection]
    lags_s: list[tuple[float, Estimate]] = field(default_factory=list)
    """The probe's lag, and when it had that, wherever the teeth show it."""
    misfits: bool = False
    """Whether the teeth stray from the balance in the same way. The standard errors allow for that."""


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
    fit = fit_whole_log(time_s, do_mg_l, aerating, method, probe_lag_s)
    return fit.points, fit.rejected


def fit_whole_log(
    time_s: ArrayLike, do_mg_l: ArrayLike, aerating: ArrayLike | None, method: Method, stated_lag_s: float
) -> LogFit:
    t, do = np.asarray(time_s, dtype=float), np.asarray(do_mg_l, dtype=float)
    good = usable(t, do)
    if good.sum() < FEWEST_READINGS:
        return _sorted([fit_fall(t, do)], _NO_CHAINS)
    if aerating is None:
        teeth = find_teeth(t[good], do[good])
        t, do, air, falls = teeth.time_s, teeth.do, None, falls_by_shape(teeth)
        if not falls:
            return LogFit([], [_no_fall(teeth)])
    else:
        timed = np.isfinite(t)
        t, do, air = t[timed], do[timed], np.asarray(aerating, dtype=float)[timed]
        if not (falls := falls_by_air(t, do, air)):
            return LogFit([], [Rejection(float(t[0]), float(t[-1]), "The air is never off.")])
    places, chained = _together(t, do, air, falls, stated_lag_s) if method == "auto" else ([], _NO_CHAINS)
    together, lags_s = dict(zip(places, chained.outcomes, strict=True)), chained.lags_s
    lag_s = median(np.array([lag.value for _, lag in lags_s])) if lags_s else stated_lag_s
    outcomes: list[Outcome] = []
    for index, fall in enumerate(falls):
        outcome: Outcome | str | None = fall.refusal or together.get(index)
        if not outcome:
            outcome = fit_fall(t[fall.alone], do[fall.alone], method, lag_s)
            if chained.alone and isinstance(outcome, OurPoint):
                outcome = chained.alone.with_wander(outcome)
        if air is None:
            outcome = _screened(outcome)
        span_s = float(t[fall.rows.start]), float(t[fall.rows.stop - 1])
        outcomes.append(Rejection(*span_s, outcome) if isinstance(outcome, str) else outcome)
    return _sorted(outcomes, chained)


def _sorted(outcomes: Sequence[Outcome], chained: ChainsFit) -> LogFit:
    points = [outcome for outcome in outcomes if isinstance(outcome, OurPoint)]
    rejected = [outcome for outcome in outcomes if isinstance(outcome, Rejection)]
    return LogFit(points, rejected, chained.lags_s, chained.misfits)


def _screened(outcome: Outcome | str) -> OurPoint | str:
    """A fall that is known only by its shape must be surer."""
    if not isinstance(outcome, OurPoint):
        return outcome if isinstance(outcome, str) else outcome.reason
    if outcome.stderr > WORST_RELATIVE_ERROR * outcome.our:
        return too_uneven(outcome)
    if outcome.our < _SLOWEST_MG_L_H:
        return f"DO sinks by only {outcome.our:.2g} mg/L/h, which may be drift."
    return outcome


def _together(
    t: Floats, do: Floats, air: Floats | None, falls: Sequence[Fall], stated_lag_s: float
) -> tuple[list[int], ChainsFit]:
    """The places in `falls` of those that lie in chains, and their fit."""
    steps_s = np.diff(t)
    if not (steps_s > 0).any():
        return [], _NO_CHAINS
    step_s, rounding = median(steps_s[steps_s > 0]), rounding_sd(do[usable(t, do)])
    broken = (steps_s < 0) | (steps_s > max(GAP_STEPS * step_s, _HARMLESS_GAP_S))
    if air is not None:
        broken |= np.isnan(air[1:] + air[:-1])
    section = np.append(0, np.cumsum(broken))
    chains, places = [], []
    for run in _runs(t, do, section, falls):
        if air is None and len(run) < _FEWEST_BY_SHAPE:
            continue
        first, last = falls[run[0]].rows.start, falls[run[-1]].rows.stop
        begin, end = section.searchsorted((section[first], section[first] + 1))
        begin = max(begin, falls[run[0] - 1].rows.stop if run[0] else 0)
        end = max(min(end, falls[run[-1] + 1].rows.start if run[-1] + 1 < len(falls) else end), last)
        times, readings = usable_readings(t[min(begin, first) : end], do[min(begin, first) : end])
        near = (times >= t[first] - LEAD_S) & (times <= t[last - 1] + LEAD_S)
        times, readings = without_spikes(times[near], readings[near], max(scatter_sd(readings), rounding))
        if near.sum() <= FEWEST_READINGS:
            continue
        ends = [falls[place].rows.stop - (air is None) for place in run]
        ends_s = [t[row] if row < end else t[end - 1] + step_s / 2 for row in ends]
        starts_s = t[[falls[place].rows.start for place in run]]
        alone_s = [(t[falls[place].alone][0], t[falls[place].alone][-1]) for place in run]
        chains.append(Chain(times, readings, list(zip(starts_s, ends_s, strict=True)), alone_s))
        places += run
    return places, fit_chains(chains, Setting(stated_lag_s, step_s, rounding, air is not None))


def _runs(t: Floats, do: Floats, section: Floats, falls: Sequence[Fall]) -> Iterator[list[int]]:
    """The places of falls that follow one another with nothing but aeration in between."""
    run: list[int] = []
    for place, fall in enumerate(falls):
        first, last = fall.rows.start, fall.rows.stop - 1
        readings = usable_readings(t[fall.rows], do[fall.rows])[1]
        fits = not fall.refusal and section[first] == section[last] and 2 * len(readings) > last - first
        fits = fits and not fall.after_plateau and can_be_chained(readings)
        before = falls[place - 1].rows.stop - 1
        if not (fits and section[before] == section[first] and 0 < t[first] - t[before] < LONGEST_RISE_S):
            yield from [run] if run else []
            run = []
        if fits:
            run.append(place)
    yield from [run] if run else []


def _no_fall(teeth: Teeth) -> Rejection:
    first, last, smallest = float(teeth.smooth[0]), float(teeth.smooth[-1]), teeth.smallest_mg_l
    if last - first > smallest:
        reason = f"DO rises, from {first:.2f} to {last:.2f} mg/L. OUR needs a fall with the air off."
    else:
        reason = f"DO never falls by {smallest:.2g} mg/L, the least that stands out from its noise."
    return Rejection(float(teeth.time_s[0]), float(teeth.time_s[-1]), reason)
