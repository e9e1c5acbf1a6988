"""Least squares for a model with more unknowns than its data can settle.

Each unknown is counted in standard deviations from its typical value, and is drawn to that value with
the weight of one reading. The fit is then never singular, and an unknown that the data leave open keeps the
doubt that it came with, and passes it on to the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.fitting import Floats

_STEP = 4e-3
_FARTHEST = 6.0
_LONGEST_STRIDE = 1.0

Misfit = Callable[[Floats], Floats]
"""From the unknowns to the residuals, each over its standard error."""


def slopes(function: Callable[[Floats], Floats], at: Floats) -> Floats:
    """The derivatives of `function`, with a column for each unknown.

    They are taken to both sides, since an error in them would pass for knowledge of an unknown.
    """
    columns = [function(at + step) - function(at - step) for step in 2 * _STEP * np.eye(len(at))]
    return np.nan_to_num(np.array(columns).T / (4 * _STEP))


def descend(
    misfit: Misfit, start: Floats, free: NDArray[np.bool_], most_steps: int, enough: float = 0.02
) -> tuple[Floats, float]:
    """The best unknowns near `start` and their sum of squares, by Levenberg and Marquardt's method.

    It stops once a step gains less than `enough`. scipy's own would go on for many costly steps along the
    flat valleys of such a model, which change nothing that is reported.
    """

    def squares(at: Floats, residuals: Floats) -> float:
        total = float(residuals @ residuals + at[free] @ at[free])
        return total if math.isfinite(total) else math.inf

    at, residuals, damping = start, misfit(start), 1.0
    least, unit = squares(at, residuals), np.eye(free.sum())
    for _ in range(most_steps if math.isfinite(least) and free.any() else 0):
        nudged = np.array([misfit(at + step) for step in _STEP * np.eye(len(at))[free]])
        jacobian = np.nan_to_num(nudged - residuals).T / _STEP
        curvature, downhill = jacobian.T @ jacobian + unit, -jacobian.T @ residuals - at[free]
        if downhill @ np.linalg.solve(curvature, downhill) < enough:
            break
        for _ in range(12):
            damped = curvature + damping * unit
            step = np.linalg.solve(damped, downhill)
            if np.abs(step).max() <= _LONGEST_STRIDE:
                trial = _moved(at, free, step)
                found = misfit(trial)
                if np.isfinite(found).all() and squares(trial, found) > least - step @ downhill / 2:
                    # A straight step leaves a curved valley. The same slopes lead back into it.
                    back = np.linalg.solve(damped, -jacobian.T @ (found - residuals - jacobian @ step))
                    trial = _moved(trial, free, back)
                    found = misfit(trial)
                if squares(trial, found) < least:
                    break
            damping = max(4 * damping, 1.0)
        else:
            break
        gain = least - squares(trial, found)
        at, residuals, least, damping = trial, found, least - gain, damping / 5
        if gain < enough * max(1, least / len(residuals)):
            break
    return at, least


def _moved(at: Floats, free: NDArray[np.bool_], step: Floats) -> Floats:
    moved = at.copy()
    moved[free] = np.clip(at[free] + step, -_FARTHEST, _FARTHEST)
    return moved


@dataclass(frozen=True)
class Doubt:
    """What the data leave open at the best fit. `jacobian` is that of the misfit, for all unknowns."""

    jacobian: Floats
    free: NDArray[np.bool_]

    def of_fit(self) -> Floats:
        """The covariance of the unknowns, were the held ones exactly right."""
        own, covariance = self.jacobian[:, self.free], np.zeros((len(self.free),) * 2)
        covariance[np.ix_(self.free, self.free)] = np.linalg.inv(own.T @ own + np.eye(self.free.sum()))
        return covariance

    def of_held(self) -> Floats:
        """How far each unknown (a row) moves if a held one (a column) is off by a standard deviation."""
        moved = np.eye(len(self.free)) - self.of_fit() @ self.jacobian.T @ self.jacobian
        return np.asarray(moved * ~self.free)

    def covariance(self) -> Floats:
        held = self.of_held()
        return np.asarray(self.of_fit() + held @ held.T)

    def freedom(self) -> float:
        """The degrees of freedom of the residuals. An unknown takes as much of one as the data settle it."""
        return len(self.jacobian) - float(self.free.sum() - np.trace(self.of_fit()))

    def gains(self, residuals: Floats) -> Floats:
        """By how much the sum of squares would fall if a held unknown were set free, for each."""
        effects = self.jacobian @ self.of_held()
        curvatures = 1 + np.sum(effects * self.jacobian, axis=0)
        return np.asarray((residuals @ self.jacobian) ** 2 / curvatures * ~self.free)
