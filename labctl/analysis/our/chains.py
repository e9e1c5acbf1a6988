"""The OUR of the falls of a long log that follow one another closely, and the probe's lag along it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.our.alone import Alone
from labctl.analysis.our.balance import LAG, TAIL
from labctl.analysis.our.evidence import Evidence, Setting, likeliest, measured_lag_s, strain
from labctl.analysis.our.phases import make_phase
from labctl.analysis.our.point import OurPoint, Rejection
from labctl.analysis.our.together import Guess, TeethFit, fit_teeth
from labctl.analysis.our.window import EXHAUSTED_DO_MG_L

LONGEST_RISE_S = 1800.0
LEAD_S = 180.0  # of the rises before and after a chain
_TEETH_IN_WINDOW = 6
_MOST_SURVEYED, _MOST_GUESSED, _MOST_RECENT = 24, 3, 4  # windows
_LEAST_WEIGHT = 0.001
_MOST_DRIFT = 2.0
_SHORTEST_PHASE_S = 0.1
_MEMORY_S, _MEMORY_TEETH = 6 * 3600.0, 12
GUESSES_S = ((15.0, 2.0), (3.0, 8.0), (45.0, 2.0))  # the lag, and the tail of bubbles


@dataclass(frozen=True)
class Chain:
    """Readings with no gap, in which the air goes off and on by turns."""

    time_s: Floats
    do: Floats
    falls: Sequence[tuple[float, float]]
    """When the air goes off and comes on. If it is not logged, when the readings peak and turn up again."""
    alone_s: Sequence[tuple[float, float]]
    """The first and the last reading of each, if it is fitted by itself."""


@dataclass(frozen=True)
class _Window:
    chain: Chain
    falls: range
    """Those that it gives points for. One more to either side is fitted along."""

    @property
    def time_s(self) -> float:
        return self.chain.falls[self.falls[len(self.falls) // 2]][0]

    @property
    def fitted(self) -> range:
        return range(max(self.falls.start - 1, 0), min(self.falls.stop + 1, len(self.chain.falls)))


@dataclass(frozen=True)
class ChainsFit:
    outcomes: list[OurPoint | Rejection | None]
    """One for each fall of each chain."""
    lags_s: list[tuple[float, Estimate]]
    """The probe's lag, and when it had that, wherever the teeth show it."""
    misfits: bool
    alone: Alone | None = None
    """For the falls that are left over, if these teeth have shown the noise."""


def can_be_chained(fall_do: Floats) -> bool:
    """Whether a fall keeps clear of the end of its oxygen, where the balance does not hold."""
    return len(fall_do) > 0 and bool(np.sort(fall_do)[len(fall_do) // 10] > EXHAUSTED_DO_MG_L)


def weight_of(apart_s: float, teeth_apart: float) -> float:
    """How much a tooth tells of the probe at another. Where teeth are rare, they are remembered longer."""
    return math.exp(-min(abs(apart_s) / _MEMORY_S, abs(teeth_apart) / _MEMORY_TEETH))


def fit_chains(chains: Sequence[Chain], setting: Setting) -> ChainsFit:
    """First learn the probe and the noise from teeth all along the log. Then fit every tooth with that."""
    windows = [window for chain in chains for window in _windows(chain)]
    surveyed = sorted(set(np.linspace(0, len(windows) - 1, min(len(windows), _MOST_SURVEYED)).astype(int)))
    teeth = np.cumsum([len(window.falls) for window in windows])
    fits: dict[int, TeethFit] = {}

    def known(index: int, without: int | None) -> Evidence:
        total = Evidence()
        for other, fit in fits.items():
            window = windows[other]
            apart_s = window.time_s - windows[index].time_s
            weight = weight_of(apart_s, teeth[other] - teeth[index]) * len(window.falls) / len(window.fitted)
            if other != without and weight > _LEAST_WEIGHT:
                total = total.plus(fit.evidence.loosened(setting.drift_s(fit.lag_s, apart_s)), weight)
        return total

    def fit(index: int) -> TeethFit:
        so_far = known(index, without=None)
        # A fit can get stuck near where it began, so the first ones are begun from several guesses.
        is_open = len(fits) < _MOST_GUESSED and index not in fits and not measured_lag_s(so_far, setting)
        guesses_s = GUESSES_S if is_open else [tuple(likeliest(so_far, setting)[[LAG, TAIL]])]
        return _fit(windows[index], known(index, without=index), setting, guesses_s)

    for index in surveyed:
        fits[index] = fit(index)
    while setting.drift < _MOST_DRIFT and len(fits) > 1:
        strains = [strain(each.evidence, known(index, index), setting) for index, each in fits.items()]
        if sum(strains) < len(fits) + 3 * math.sqrt(2 * len(fits)):
            break
        setting = replace(setting, drift=3 * setting.drift)
    outcomes: list[OurPoint | Rejection | None] = []
    for index, window in enumerate(windows):
        if index not in fits and (points := _alone(window, Alone(known(index, None), setting))):
            outcomes += points
            continue
        if len(windows) > 1:  # or it has been fitted with all that is known
            fits[index] = fit(index)
        outcomes += [fits[index].outcomes[window.fitted.index(fall)] for fall in window.falls]
        for old in [other for other in fits if other not in surveyed][:-_MOST_RECENT]:
            del fits[old]
    lags = ((windows[index].time_s, measured_lag_s(known(index, None), setting)) for index in surveyed)
    misfits = 3 * sum(fits[index].misfits for index in surveyed) > len(surveyed)
    usual = known(surveyed[len(surveyed) // 2], None) if surveyed else Evidence()
    alone = Alone(usual, setting) if usual.response.any() else None
    return ChainsFit(outcomes, [(time_s, lag) for time_s, lag in lags if lag], misfits, alone)


def _windows(chain: Chain) -> Iterator[_Window]:
    count = len(chain.falls)
    edges = np.linspace(0, count, math.ceil(count / _TEETH_IN_WINDOW) + 1).round().astype(int)
    return (_Window(chain, range(first, after)) for first, after in pairwise(edges.tolist()))


def _alone(window: _Window, alone: Alone) -> list[OurPoint]:
    """The points of a window whose falls are all sure by themselves, or else none."""
    t, do = window.chain.time_s, window.chain.do
    points: list[OurPoint] = []
    for fall in window.falls:
        first_s, last_s = window.chain.alone_s[fall]
        rows = slice(t.searchsorted(first_s), t.searchsorted(last_s, side="right"))
        if not (point := alone.point(t[rows], do[rows], points[-1].our if points else None)):
            return []
        points.append(point)
    return points


def _fit(
    window: _Window, known: Evidence, setting: Setting, guesses_s: Sequence[Sequence[float]]
) -> TeethFit:
    guessed_s = [_switches_s(window, setting, lag_s) for lag_s, _ in guesses_s]
    switches_s = guessed_s[0]
    lasts = np.diff(switches_s) > _SHORTEST_PHASE_S
    if not lasts[1:-1].all():
        return TeethFit([None] * len(window.fitted))
    phases = [
        make_phase(
            window.chain.time_s, window.chain.do, switches_s[index], switches_s[index + 1], index % 2 == 0
        )
        for index in np.flatnonzero(lasts).tolist()
    ]
    guesses = [
        Guess(lag_s, tail_s, (each_s - switches_s)[1:-1][lasts[1:] & lasts[:-1]])
        for (lag_s, tail_s), each_s in zip(guesses_s, guessed_s, strict=True)
    ]
    return fit_teeth(phases, known, setting, guesses)


def _switches_s(window: _Window, setting: Setting, lag_s: float) -> Floats:
    """When the air comes on before the first fall, goes off and on for each, and goes off after the last."""
    t, do, falls, fitted = window.chain.time_s, window.chain.do, window.chain.falls, window.fitted
    begins_s = min(falls[fitted.start - 1][1] if fitted.start else t[0], falls[fitted.start][0])
    ends_s = falls[fitted.stop][0] if fitted.stop < len(falls) else t[-1] + setting.step_s / 2
    turns_s = np.concatenate(([begins_s], np.ravel(falls[fitted.start : fitted.stop]), [ends_s]))
    if setting.air_is_logged:
        return np.maximum.accumulate(turns_s)
    # A slow probe turns late. The true DO is the reading plus the lag times its slope, and turns on time.
    switches_s = turns_s.copy()
    for index in np.flatnonzero((turns_s > begins_s) & (turns_s < ends_s)).tolist():
        phase_s = turns_s[index] - turns_s[index - 1]
        tried_s = turns_s[index] - np.linspace(0, min(0.8 * phase_s, 3 * lag_s), 16)
        offsets_s = np.linspace(-1, 1, 9) * max(min(lag_s / 3, phase_s / 6), setting.step_s / 2)
        around = np.interp(tried_s[:, None] + offsets_s, t, do)
        true_do = around @ (1 / len(offsets_s) + lag_s * offsets_s / (offsets_s @ offsets_s))
        switches_s[index] = tried_s[true_do.argmax() if index % 2 else true_do.argmin()]
    if fitted.stop < len(falls):  # end before the next switch shows
        switches_s[-1] = (turns_s[-2] + turns_s[-1]) / 2
    return np.maximum.accumulate(switches_s)
