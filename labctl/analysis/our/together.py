"""The OUR of a few teeth together, and the probe's lag, from a fit of the oxygen balance to them."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.our.balance import DELAY, FIRST_DO, KLA, LAG, TAIL, Balance
from labctl.analysis.our.evidence import (
    LEAP_S,
    RESPONSE,
    Evidence,
    Setting,
    inverse,
    likeliest,
    misfit_factor,
    normal_equations,
    strain,
    within_bounds,
)
from labctl.analysis.our.phases import Phase
from labctl.analysis.our.point import S_PER_H, OurPoint, Rejection
from labctl.analysis.our.scatter import Scatter, prior_of
from labctl.analysis.our.solution import Solution

_MOST_ROUNDS = 20
_FEWEST_BINS = 8
_ROUGH_ROUNDS = 5
_MOST_STRAIN = 0.3
_SUSPECT, _RULED_OUT = 5.0, 10.0  # χ²
_WORST_MISFIT_FACTOR, _WORST_SPEEDING = 4.0, 0.06
_SETTLED = 0.3  # of a standard error


@dataclass(frozen=True)
class TeethFit:
    outcomes: list[OurPoint | Rejection | None]
    """One for each fall. None where the balance does not serve."""
    evidence: Evidence = field(default_factory=Evidence)
    surprise: float = math.inf
    """Minus twice the logarithm of the odds of these readings. The better of two fits has less."""
    lag_s: float = 0.0
    misfits: bool = False
    """Whether every tooth strays from the balance in the same way."""
    leapt: bool = False
    """Whether these teeth rule out the lag that was known, so that they were fitted without it."""


@dataclass(frozen=True)
class Guess:
    lag_s: float
    tail_s: float
    shifts_s: Floats


def fit_teeth(
    phases: Sequence[Phase], known: Evidence, setting: Setting, guesses: Sequence[Guess]
) -> TeethFit:
    """The best fit of phases that follow one another, given what is `known` from other teeth."""
    fit = _best(phases, known, setting, guesses)
    if not known.response.any() or (
        fit.evidence.response.any() and strain(fit.evidence, known, setting) < _SUSPECT
    ):
        return fit
    # A fit that is held to a wrong lag blames the noise and the uptake, so only a free one can tell.
    free = _best(phases, known.loosened(LEAP_S), setting, guesses)
    return replace(free, leapt=True) if strain(free.evidence, known, setting) > _RULED_OUT else fit


def _best(phases: Sequence[Phase], known: Evidence, setting: Setting, guesses: Sequence[Guess]) -> TeethFit:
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
    scatter = Scatter(balance, known, setting)
    linear = np.arange(FIRST_DO, balance.supply.stop)
    stride, last_step = np.ones(len(x)), np.zeros(len(x))
    rough = _ROUGH_ROUNDS if not (setting.air_is_logged and known.response.any()) else 2
    for done in range(_MOST_ROUNDS):
        trial = balance.trial(x)
        prior = prior_of(balance, x, setting)
        equations = np.diag(1 / scatter.variances(prior, rough=done < rough))
        pull = equations @ (prior.mean - x)
        for rate in (balance.uptake, balance.supply):
            pull[rate] += _pull_of_scale(x[rate], equations.diagonal()[rate])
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
    both = known.plus(learnt)
    solution = Solution(balance, trial, x, covariance, misfit, both)
    outcomes = [
        solution.outcome(phases, at, setting) for at, phase in enumerate(phases) if not phase.aerating
    ]
    surprise = misfit @ weights @ misfit + scatter.surprise(x - prior.mean)
    surprise += x[RESPONSE] @ (before[:, :-1] @ x[RESPONSE] - 2 * before[:, -1])
    surprise -= np.linalg.slogdet(weights)[1] + np.linalg.slogdet(covariance)[1]
    rates = [outcome.our / S_PER_H for outcome in outcomes if isinstance(outcome, OurPoint)]
    holds = 2 * len(rates) > len(outcomes)
    misfits = misfit_factor(both) > _WORST_MISFIT_FACTOR or solution.speeding > _WORST_SPEEDING * max(
        rates, default=0
    )
    return TeethFit(outcomes, learnt if holds else Evidence(), float(surprise), float(x[LAG]), misfits)


def _pull_of_scale(changes: Floats, weights: Floats) -> Floats:
    """A rate changes by shares of itself. Without this, a short lag is favoured for making changes small."""
    level = np.cumsum(changes)
    if level.mean() <= 0:
        return np.zeros(len(changes))
    strain = np.minimum(weights[1:] * changes[1:] ** 2, _MOST_STRAIN).sum()
    return np.asarray(strain * np.arange(len(changes), 0, -1) / np.abs(level).sum())


def _trusted(balance: Balance, x: Floats, step: Floats) -> Floats:
    """As much of a step as leaves each time constant and each phase within a half of what it was."""
    lengths_s = np.diff(balance.shifted_s(x))
    most = np.full(len(x), np.inf)
    most[[LAG, TAIL]] = x[[LAG, TAIL]] / 2 + 2
    most[DELAY], most[balance.shifts] = lengths_s.mean() / 4, np.minimum(lengths_s[1:], lengths_s[:-1]) / 3
    shares = np.minimum(most / (np.abs(step) + 1e-30), 1)
    return np.asarray(step * np.minimum(shares, shares[RESPONSE].min()))
