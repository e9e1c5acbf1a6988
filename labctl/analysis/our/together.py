"""The OUR of a few teeth together, and the probe's lag, by fitting the oxygen balance to all their readings.

The uptake and the supply may change from one part to the next, the air may have switched a little off its
time, and the readings scatter and wander. How much each of these does so is learnt along with the fit, by
MacKay's rule: a variance is the sum of squares put down to it, over the degrees of freedom that it took.
Single changes may be far larger than the usual ones, as when a dose goes in.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.our.balance import DAMPING, DELAY, FIRST_DO, HISTORY, KLA, LAG, TAIL, Balance, Trial
from labctl.analysis.our.evidence import (
    RESPONSE,
    SHIFT,
    SUPPLY,
    UPTAKE,
    WANDER,
    WANDER_S,
    WHITE,
    Evidence,
    Setting,
    inverse,
    likeliest,
    normal_equations,
    within_bounds,
)
from labctl.analysis.our.phases import Phase
from labctl.analysis.our.point import S_PER_H, WORST_RELATIVE_ERROR, OurPoint, Rejection, too_uneven
from labctl.analysis.our.readings import TALLEST_NOISE_MG_L
from labctl.analysis.our.window import lowest_do_mg_l

_MOST_ROUNDS = 20
_FEWEST_BINS = 8
_ROUGH_ROUNDS, _ROUGH_UPTAKE_SD, _ROUGH_NOISE_MG_L = 5, 0.3, 0.01
_SETTLED = 0.3  # of a standard error
# Standard deviations, in the order of `Evidence.scatter`. Those of the readings are in mg/L. That of the
# uptake is a share of it in _UPTAKE_S, the supply's is a share from rise to rise, and shifts are in steps.
_USUAL_SD = np.array([0.01, 0.003, 0.01, 0.01, 0.02, 0.01, 0.2])
_LEAST_SD = np.array([0.0, 0.0, 0.0, 0.0, 0.007, 0.002, 0.02])
_USUAL_DOF = 0.3
_UPTAKE_S = 300.0
_TAILS = {WHITE: 6.0, UPTAKE: 1.0, SUPPLY: 3.0, SHIFT: 4.0}  # Student's degrees of freedom
_SATURATION_MG_L, _SATURATION_SD = 9.0, 1.2
_SURFACE_SD_PER_H, _HALF_SATURATION_MG_L = 0.6, 0.3
_JUMP_DOUBT = 0.15  # of a part
_LEAST_ERROR = 0.002  # for what the balance leaves out
_LEAST_DROP_MG_L = 0.08
_WORST_MISFIT = 0.1  # of the height of a tooth


@dataclass(frozen=True)
class TeethFit:
    outcomes: list[OurPoint | Rejection | None]
    """One for each fall. None where the readings do not follow the balance."""
    evidence: Evidence = field(default_factory=Evidence)
    surprise: float = math.inf
    """Minus twice the logarithm of the odds of these readings. The better of two fits has less."""


@dataclass(frozen=True)
class Guess:
    lag_s: float
    tail_s: float
    shifts_s: Floats


@dataclass(frozen=True)
class _Prior:
    mean: Floats
    variance: Floats
    """Of each unknown. For those that scatter, it is still to be multiplied by their common variance."""


def fit_teeth(
    phases: Sequence[Phase], known: Evidence, setting: Setting, guesses: Sequence[Guess]
) -> TeethFit:
    """The best fit of phases that follow one another, given what is `known` from other teeth."""
    fits = [TeethFit([None] * sum(not phase.aerating for phase in phases))]
    for guess in guesses if sum(len(phase.bins) for phase in phases) >= _FEWEST_BINS else ():
        # Readings that are nothing like teeth can lead anywhere.
        with (
            contextlib.suppress(np.linalg.LinAlgError, ArithmeticError),
            np.errstate(all="raise", under="ignore"),
        ):
            fits.append(_fit(phases, known, setting, guess))
    return min(fits, key=lambda fit: fit.surprise)


def _fit(phases: Sequence[Phase], known: Evidence, setting: Setting, guess: Guess) -> TeethFit:
    balance = Balance(phases)
    before = normal_equations(known, setting)
    x = np.zeros(balance.shifts.stop)
    x[RESPONSE] = likeliest(known, setting)
    x[LAG], x[TAIL], x[balance.shifts] = guess.lag_s, guess.tail_s, guess.shifts_s
    scatter = _Scatter(balance, known, setting)
    linear = np.arange(FIRST_DO, balance.supply.stop)
    stride, last_step = np.ones(len(x)), np.zeros(len(x))
    rough = _ROUGH_ROUNDS if not (setting.air_is_logged and known.response.any()) else 2
    for done in range(_MOST_ROUNDS):
        trial = balance.trial(x)
        prior = _prior(balance, x, setting, phases[0].aerating)
        equations = np.diag(1 / scatter.variances(prior, rough=done < rough))
        pull = equations @ (prior.mean - x)
        equations[RESPONSE, RESPONSE], pull[RESPONSE] = before[:, :-1], before @ np.append(-x[RESPONSE], 1)
        weights = inverse(scatter.of_readings(rough=done < rough - 1))
        weighted, misfit = weights @ trial.jacobian, balance.readings - trial.readings
        equations += trial.jacobian.T @ weighted
        covariance, pull = inverse(equations), pull + weighted.T @ misfit
        free = x + covariance @ pull
        step = within_bounds(free, covariance) - x
        settled = np.all(np.abs(step) <= _SETTLED * np.sqrt(covariance.diagonal()))
        if not done:  # nothing but the uptake and the supply can be told before those are known
            step[:] = 0
        # An unknown that swings to and fro takes shorter steps. Those that act linearly then do their best.
        stride = np.where(step * last_step < 0, stride / 2, np.minimum(1.3 * stride, 1))
        last_step, step = step, _trusted(balance, x, stride * step)
        step[linear] += inverse(equations[np.ix_(linear, linear)]) @ (pull - equations @ step)[linear]
        x, misfit = x + step, misfit - trial.jacobian @ step
        x[KLA] = max(x[KLA], 0)
        if done >= rough - 1:
            changed = scatter.learn(x, covariance, prior, weights, weighted, misfit)
            if done >= rough and settled and changed < 0.2:
                break
    after = inverse(covariance[RESPONSE, RESPONSE])
    learnt = Evidence(np.column_stack((after, after @ free[RESPONSE])) - before, scatter.learnt)
    falls = [index for index, phase in enumerate(phases) if not phase.aerating]
    points = [_point(balance, trial, x, covariance, misfit, phases, index, setting) for index in falls]
    outcomes = [
        _judged(point, phases[index], np.ptp(balance.readings))
        for index, point in zip(falls, points, strict=True)
    ]
    surprise = misfit @ weights @ misfit + scatter.surprise(x - prior.mean)
    surprise += x[RESPONSE] @ (before[:, :-1] @ x[RESPONSE] - 2 * before[:, -1])
    surprise -= np.linalg.slogdet(weights)[1] + np.linalg.slogdet(covariance)[1]
    holds = 2 * sum(isinstance(outcome, OurPoint) for outcome in outcomes) > len(outcomes)
    return TeethFit(outcomes, learnt if holds else Evidence(), float(surprise))


def _judged(point: OurPoint | None, fall: Phase, range_mg_l: float) -> OurPoint | Rejection | None:
    start_s, end_s = float(fall.start_s), float(fall.end_s)
    # Such a fall would only be given the OUR of its neighbours.
    if point and (point.n < 2 or point.our * (point.end_s - point.start_s) / S_PER_H < _LEAST_DROP_MG_L):
        return Rejection(start_s, end_s, "The fall is too short, or DO hardly falls in it.")
    if point and point.stderr <= WORST_RELATIVE_ERROR * point.our:
        return point
    if point:
        return Rejection(start_s, end_s, too_uneven(point))
    if range_mg_l < TALLEST_NOISE_MG_L:
        return Rejection(start_s, end_s, "DO does not follow the air, and may be only noise.")
    return None


def _trusted(balance: Balance, x: Floats, step: Floats) -> Floats:
    """As much of a step as leaves each time constant and each phase within a half of what it was."""
    lengths_s = np.diff(balance.shifted_s(x))
    most = np.full(len(x), np.inf)
    most[[LAG, TAIL]] = x[[LAG, TAIL]] / 2 + 2
    most[DELAY], most[balance.shifts] = lengths_s.mean() / 4, np.minimum(lengths_s[1:], lengths_s[:-1]) / 3
    shares = np.minimum(most / (np.abs(step) + 1e-30), 1)
    return np.asarray(step * np.minimum(shares, shares[RESPONSE].min()))


def _prior(balance: Balance, x: Floats, setting: Setting, begins_with_air: bool) -> _Prior:
    mean, sd = np.zeros(len(x)), np.ones(len(x))
    lengths_s = np.diff(balance.switches_s)
    usual = np.ptp(balance.readings) / lengths_s.mean() + 1e-6  # a rate of the right size, to start with
    uptake = np.abs(np.cumsum(x[balance.uptake])) if x[balance.uptake].any() else np.full(1, usual)
    supply = abs(float(np.cumsum(x[balance.supply])[-1])) or usual
    sd[FIRST_DO], sd[HISTORY] = 10, 5
    deficit = max(_SATURATION_MG_L - balance.mean_do, 1)
    mean[KLA], sd[KLA] = supply / deficit, supply / deficit * _SATURATION_SD / deficit * 1.5
    do = max(balance.mean_do, _HALF_SATURATION_MG_L)
    limiting = uptake.mean() * _HALF_SATURATION_MG_L / (do * (do + _HALF_SATURATION_MG_L))
    mean[DAMPING], sd[DAMPING] = limiting / 3, math.hypot(_SURFACE_SD_PER_H / S_PER_H, limiting)
    sd[balance.uptake] = (np.maximum(uptake, np.roll(uptake, 1)) + 0.05 * uptake.mean()) * np.sqrt(
        balance.parts_s / _UPTAKE_S
    )
    sd[balance.supply] = supply
    guessed_s = 0.3 * np.minimum(lengths_s[1:], lengths_s[:-1]) + setting.step_s
    sd[balance.shifts] = setting.step_s if setting.air_is_logged else guessed_s
    sd[[balance.uptake.start, balance.supply.start]] = 30 * usual
    return _Prior(mean, sd**2)


class _Scatter:
    """The variances of everything that scatters: those common to a kind, and a factor for each single one."""

    def __init__(self, balance: Balance, known: Evidence, setting: Setting) -> None:
        self._count, self._known = balance.count, known.scatter
        self._least = np.append(setting.rounding_mg_l, _LEAST_SD[1:]) ** 2
        self._wander = np.array([_correlation(balance, time_s) for time_s in WANDER_S])
        self._kinds = {
            UPTAKE: slice(balance.uptake.start + 1, balance.uptake.stop),
            SUPPLY: slice(balance.supply.start + 1, balance.supply.stop),
        } | ({SHIFT: balance.shifts} if setting.air_is_logged else {})
        self._factors, self._reading_factors = np.ones(balance.shifts.stop), np.ones(len(balance.count))
        self.learnt = np.zeros_like(known.scatter)
        self._common = self._pooled()
        self._used = self._factors

    def _pooled(self) -> Floats:
        squares, dof = self._known + self.learnt
        pooled: Floats = (squares + _USUAL_DOF * _USUAL_SD**2) / (dof + _USUAL_DOF)
        return np.maximum(pooled, self._least)

    def variances(self, prior: _Prior, rough: bool) -> Floats:
        """Of the unknowns. A `rough` fit leaves the uptake free, or its jumps are put down to noise."""
        self._used = prior.variance * self._factors
        for kind, unknowns in self._kinds.items():
            self._used[unknowns] *= _ROUGH_UPTAKE_SD**2 if rough and kind == UPTAKE else self._common[kind]
        return self._used

    def surprise(self, offsets: Floats) -> float:
        """Minus twice the logarithm of the odds of the unknowns and the factors."""
        single = [(_TAILS[kind], self._factors[at]) for kind, at in self._kinds.items()]
        tails = sum(
            dof * (np.log(f) + 1 / f).sum() for dof, f in [*single, (_TAILS[WHITE], self._reading_factors)]
        )
        return float(tails + (offsets**2 / self._used + np.log(self._used))[RESPONSE.stop :].sum())

    def _white(self) -> Floats:
        return np.asarray(self._common[WHITE] * self._reading_factors / self._count)

    def of_readings(self, rough: bool) -> Floats:
        white = self._white() + (_ROUGH_NOISE_MG_L**2 if rough else 0)
        return np.asarray(np.tensordot(self._common[WANDER], self._wander, 1) + np.diag(white))

    def learn(
        self,
        x: Floats,
        covariance: Floats,
        prior: _Prior,
        weights: Floats,
        weighted: Floats,
        misfit: Floats,
    ) -> float:
        """Update the variances from a fit, and return by what share those that matter have changed."""
        pulls, left = weights @ misfit, weights - weighted @ covariance @ weighted.T
        wander, white = self._common[WANDER], self._white()
        self.learnt[0, WANDER] = wander**2 * (self._wander @ pulls @ pulls)
        self.learnt[1, WANDER] = wander * np.tensordot(self._wander, left)
        squares, dof = x**2 / prior.variance, np.clip(1 - covariance.diagonal() / self._used, 0, 1)
        own = {WHITE: ((white * pulls) ** 2 * self._count, white * left.diagonal(), self._reading_factors)}
        own |= {kind: (squares[at], dof[at], self._factors[at]) for kind, at in self._kinds.items()}
        for kind, (squares, dof, factors) in own.items():
            factors[:] = (_TAILS[kind] + squares / self._common[kind]) / (_TAILS[kind] + dof)
            self.learnt[:, kind] = (squares / factors).sum(), dof.sum()
        before, self._common = self._common, self._pooled()
        return float(np.abs(np.log(self._common / before))[self.learnt[1] > 1].max(initial=0))


def _correlation(balance: Balance, time_s: float) -> Floats:
    """The covariance between the bins, of noise with unit variance that is correlated over `time_s`."""
    widths = np.clip(np.sqrt(12 * balance.time_variance) / time_s, 1e-3, 200)
    gaps = np.abs(balance.time_s[:, None] - balance.time_s) / time_s - (widths[:, None] + widths) / 2
    means = -np.expm1(-widths) / widths
    correlation: Floats = np.exp(-np.clip(gaps, 0, 40)) * np.outer(means, means)
    np.fill_diagonal(correlation, 2 * (1 - means) / widths)
    return correlation


def _point(
    balance: Balance,
    trial: Trial,
    x: Floats,
    covariance: Floats,
    misfit: Floats,
    phases: Sequence[Phase],
    index: int,
    setting: Setting,
) -> OurPoint | None:
    """The mean uptake over one fall, down to where oxygen starts to limit it."""
    pieces = np.flatnonzero(balance.phase == index)
    do = trial.do[pieces] + balance.mean_do
    if setting.air_is_logged:
        start_s, end_s = phases[index].start_s, phases[index].end_s - setting.step_s / 2
    else:
        start_s, end_s = trial.edges_s[[pieces[0], pieces[-1] + 1]].tolist()
    short = (do < lowest_do_mg_l(float(do.max()))) & (np.arange(len(do)) > do.argmax())
    end_s = min(end_s, float(trial.edges_s[pieces[short]].min(initial=math.inf)))
    first, after = np.cumsum([0, *(len(phase.bins) for phase in phases)])[[index, index + 1]]
    counts, near = balance.count[first:after], slice(first, after + 4)
    shares = np.diff(np.clip(trial.edges_s, start_s, end_s))
    if not shares.sum() > 0 or not counts.sum():
        return None
    rms = math.sqrt(np.average(misfit[near] ** 2, weights=balance.count[near]))
    if rms > _WORST_MISFIT * np.ptp(do) + setting.rounding_mg_l:
        return None
    shares /= shares.sum()
    gradient = np.zeros(len(x))
    gradient[balance.uptake], gradient[DAMPING] = shares @ balance.uptake_so_far, shares @ trial.do
    our, moved = float(gradient @ x), covariance @ gradient
    left_out = (_LEAST_ERROR * our) ** 2
    # A jump of the uptake may lie a little before or after where the parts put it.
    parts_s, jumps = balance.parts_s[1:], x[balance.uptake][1:]
    parts = balance.part[pieces]
    near_fall = slice(max(parts[0] - 2, 0), parts[-1] + 1)
    doubt_s = _JUMP_DOUBT * np.minimum(parts_s, 2 * (x[LAG] + setting.step_s))
    timing = float(((jumps * doubt_s)[near_fall] ** 2).sum()) / (end_s - start_s) ** 2
    shared = moved[RESPONSE] @ inverse(covariance[RESPONSE, RESPONSE]) @ moved[RESPONSE]
    stderr, shared_stderr = (
        S_PER_H * math.sqrt(max(float(each), 0) + left_out) for each in (gradient @ moved + timing, shared)
    )
    mean_do = float(gradient[DAMPING] + balance.mean_do)
    start_s, end_s = float(start_s), float(end_s)
    middle_s = (start_s + end_s) / 2
    return OurPoint(
        middle_s, start_s, end_s, S_PER_H * our, stderr, rms, int(counts.sum()), mean_do, shared_stderr
    )
