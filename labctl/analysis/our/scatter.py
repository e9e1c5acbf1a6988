"""How far the unknowns of the oxygen balance may stray, and how the readings scatter about it.

The uptake and the supply may change from one part to the next, the air may have switched a little off its
time, and the readings scatter and wander. How much each of these does so is learnt along with the fit, by
MacKay's rule: a variance is the sum of squares put down to it, over the degrees of freedom that it took.
Single changes may be far larger than the usual ones, as when a dose goes in.
"""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.our.balance import DAMPING, FIRST_DO, HISTORY, KLA, Balance
from labctl.analysis.our.evidence import (
    MISFIT,
    RESPONSE,
    SHIFT,
    SUPPLY,
    UPTAKE,
    WANDER,
    WANDER_S,
    WHITE,
    Evidence,
    Setting,
    variances_of,
)
from labctl.analysis.our.point import S_PER_H

_UPTAKE_S = 300.0  # the time in which the uptake changes by its scatter
_TAILS = {WHITE: 6.0, UPTAKE: 1.0, SUPPLY: 3.0, SHIFT: 4.0}  # Student's degrees of freedom
_ROUGH_UPTAKE_SD, _ROUGH_NOISE_MG_L = 0.3, 0.01
_SATURATION_MG_L, _SATURATION_SD = 9.0, 1.8
_SURFACE_SD_PER_H, _HALF_SATURATION_MG_L = 0.6, 0.6


@dataclass(frozen=True)
class Prior:
    mean: Floats
    variance: Floats
    """Of each unknown. For those that scatter, it is still to be multiplied by their common variance."""


def prior_of(balance: Balance, x: Floats, setting: Setting) -> Prior:
    mean, sd = np.zeros(len(x)), np.ones(len(x))
    lengths_s = np.diff(balance.switches_s)
    usual = np.ptp(balance.readings) / lengths_s.mean() + 1e-6  # a rate of the right size, to start with
    uptake = np.abs(np.cumsum(x[balance.uptake])) if x[balance.uptake].any() else np.full(1, usual)
    supply = abs(float(np.cumsum(x[balance.supply])[-1])) or usual
    sd[FIRST_DO], sd[HISTORY] = 10, 5
    # The supply is kLa times the deficit, and saturation is roughly known.
    deficit = max(_SATURATION_MG_L - balance.mean_do, 1)
    mean[KLA], sd[KLA] = supply / deficit, supply / deficit * _SATURATION_SD / deficit
    do = max(balance.falling_do, _HALF_SATURATION_MG_L)
    limiting = uptake.mean() * _HALF_SATURATION_MG_L / (do * (do + _HALF_SATURATION_MG_L))
    mean[DAMPING], sd[DAMPING] = limiting / 3, math.hypot(_SURFACE_SD_PER_H / S_PER_H, limiting)
    larger = np.maximum(uptake, np.roll(uptake, 1)) + 0.05 * uptake.mean()  # a drop is as likely as a jump
    sd[balance.uptake] = larger * np.sqrt(balance.parts_s / _UPTAKE_S)
    sd[balance.supply] = supply
    guessed_s = 0.3 * np.minimum(lengths_s[1:], lengths_s[:-1]) + setting.step_s
    sd[balance.shifts] = setting.step_s if setting.air_is_logged else guessed_s
    sd[[balance.uptake.start, balance.supply.start]] = 30 * usual
    return Prior(mean, sd**2)


class Scatter:
    """The variances of everything that scatters: those common to a kind, and a factor for each single one."""

    def __init__(self, balance: Balance, known: Evidence, setting: Setting) -> None:
        self._count, self._known, self._setting = balance.count, known.scatter, setting
        self._places = balance.places
        self._wander = np.array([_correlation(balance, time_s) for time_s in WANDER_S])
        self._kinds = {
            UPTAKE: slice(balance.uptake.start + 1, balance.uptake.stop),
            SUPPLY: slice(balance.supply.start + 1, balance.supply.stop),
        } | ({SHIFT: balance.shifts} if setting.air_is_logged else {})
        self._factors, self._reading_factors = np.ones(balance.shifts.stop), np.ones(len(balance.count))
        self.learnt = np.zeros_like(known.scatter)
        self._common = variances_of(self._known, setting)
        self._used = self._factors

    def variances(self, prior: Prior, rough: bool) -> Floats:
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
        prior: Prior,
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
        # Residuals that come back at the same place in every tooth are no noise.
        seen = np.eye(self._places.max() + 1)[self._places][:, np.bincount(self._places) > 1]
        expected = ((left @ seen) * seen).sum(axis=0)
        self.learnt[:, MISFIT] = ((pulls @ seen) ** 2 / expected).sum(), len(expected)
        before, self._common = self._common, variances_of(self._known + self.learnt, self._setting)
        return float(np.abs(np.log(self._common / before))[self.learnt[1, :MISFIT] > 1].max(initial=0))


def _correlation(balance: Balance, time_s: float) -> Floats:
    """The covariance between the bins, of noise with unit variance that is correlated over `time_s`."""
    widths = np.clip(np.sqrt(12 * balance.time_variance) / time_s, 1e-3, 200)
    gaps = np.abs(balance.time_s[:, None] - balance.time_s) / time_s - (widths[:, None] + widths) / 2
    means = -np.expm1(-widths) / widths
    correlation: Floats = np.exp(-np.clip(gaps, 0, 40)) * np.outer(means, means)
    np.fill_diagonal(correlation, 2 * (1 - means) / widths)
    return correlation
