"""Fitting a smooth curve to DO readings whose noise may wander, and testing what it leaves.

A slow wander looks like a part of the curve, so the residuals show only some of it. The fit is therefore
weighted by every size and speed of wander that they leave possible, each by its restricted likelihood.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import CurveFit, NoFigureError, fit_curve, lack_of_fit
from labctl.analysis.our.readings import rounding_sd, scatter_sd
from labctl.analysis.vessel.stretches import FEWEST_READINGS

_MOST_MEANS = 150
_WANDER_S = (30.0, 80.0, 220.0, 600.0)
_WANDER_MG_L = np.geomspace(0.001, 0.1, 14)
_WHITE_MG_L = np.geomspace(0.0001, 0.5, 40)
_Z = 2.0  # a little over 1.96, as the noise is only estimated
_LEAST_PATTERN_MG_L, _LEAST_UNTESTED_MG_L, _WORST_MISS_MG_L = 0.015, 0.02, 0.1

Model = Callable[[float, Floats], Floats]
"""DO at each reading, from a shape and the parameters."""


@dataclass(frozen=True)
class DoFit:
    """A fit for each shape: a parameter that the data settle so loosely that it is tried on a grid."""

    fits: Mapping[float, CurveFit]
    misfits: Mapping[float, float]
    """χ² of each shape, less that of the best."""
    shape: float
    time_s: Floats
    fitted_mg_l: Floats
    pattern_mg_l: float
    """The RMS size of a pattern in the residuals, or 0 if there is none that matters."""

    def estimate(self, figure: Callable[[float, Floats], float], *, of_best_shape: bool = False) -> Estimate:
        """A figure that follows from shape and parameters, with an interval over every shape that fits."""
        bounds = []
        for shape, fit in self.fits.items():
            if (room := _Z**2 - self.misfits[shape]) > 0 and (shape == self.shape or not of_best_shape):
                value, half = figure(shape, fit.parameters), fit.stderr(partial(figure, shape)) * room**0.5
                bounds += [float(value - half), float(value + half)]
        return Estimate(float(figure(self.shape, self.fits[self.shape].parameters)), min(bounds), max(bounds))


def fit_do(
    time_s: Floats,
    do: Floats,
    model: Model,
    start: Sequence[float],
    lowest: Sequence[float],
    highest: Sequence[float],
    shapes: Mapping[float, float] | None = None,
) -> DoFit:
    """`shapes` gives the χ² that what is known beforehand holds against each."""
    if len(do) < max(FEWEST_READINGS, len(start) + 4):
        raise NoFigureError(f"there are only {len(do)} readings to fit")
    shapes = shapes or {0.0: 0.0}
    firsts = np.linspace(0, len(do), len(do) // math.ceil(len(do) / _MOST_MEANS), endpoint=False).astype(int)
    counts = np.diff(firsts, append=len(do))

    def means(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, firsts) / counts)

    def misses(shape: float, parameters: Floats) -> Floats:
        return means(model(shape, parameters) - do)

    def weighted(shape: float, parameters: Floats) -> Floats:
        return np.asarray(weights @ misses(shape, parameters))

    plain, near = {}, np.clip(start, lowest, highest)
    for shape in sorted(shapes):
        plain[shape] = least_squares(partial(misses, shape), near, bounds=(lowest, highest), x_scale="jac")
        near = plain[shape].x
    closest = min(plain.values(), key=lambda each: each.cost)
    noise = _noise_covariance(means(time_s), counts, closest.fun, np.asarray(closest.jac))
    # Rounding does not average out where a steady reading keeps its last digit.
    noise += rounding_sd(do) ** 2 * np.eye(len(counts))
    weights = np.linalg.inv(np.linalg.cholesky(noise))
    fits = {
        shape: fit_curve(
            partial(weighted, shape), each.x.tolist(), lowest, highest, in_time=False, least_sd=1
        )
        for shape, each in plain.items()
    }
    squares = {shape: float(fit.residuals @ fit.residuals) + shapes[shape] for shape, fit in fits.items()}
    best = min(squares, key=lambda shape: squares[shape])
    misfits = {shape: each - squares[best] for shape, each in squares.items()}
    return DoFit(fits, misfits, best, time_s, model(best, fits[best].parameters), _pattern_mg_l(closest.fun))


def check_residuals(fit: DoFit, unless: str) -> str | None:
    """A warning if the residuals have a pattern, and `NoFigureError` if no probe wanders that far."""
    strays = f"DO strays from the fitted curve by {fit.pattern_mg_l:.2f} mg/L"
    if fit.pattern_mg_l > _WORST_MISS_MG_L:
        raise NoFigureError(f"{strays}, as it does if {unless}")
    if fit.pattern_mg_l:
        return f"{strays}. The interval holds if the probe's reading wanders, but not if {unless}"
    return None


def _pattern_mg_l(residuals: Floats) -> float:
    # The test of stretches can take a miss that bends within them for noise, so size alone counts too.
    smooth = math.sqrt(max(float(np.mean(residuals**2)) - 2 * scatter_sd(residuals) ** 2, 0))
    is_found = lack_of_fit(residuals) > _LEAST_PATTERN_MG_L or smooth > _LEAST_UNTESTED_MG_L
    return max(smooth, lack_of_fit(residuals)) if is_found else 0.0


def _noise_covariance(time_s: Floats, counts: Floats, residuals: Floats, jacobian: Floats) -> Floats:
    """The covariance of white and wandering noise, averaged over all that may have left these residuals."""
    free = null_space((jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-30)).T)
    white, wander = np.meshgrid(_WHITE_MG_L**2, _WANDER_MG_L**2)
    kernels = [np.exp(-np.abs(time_s[:, None] - time_s) / over_s) for over_s in _WANDER_S]
    logs = []
    for kernel in kernels:
        gains, axes = np.linalg.eigh(free.T @ kernel @ free)
        variances = white[..., None] + wander[..., None] * np.maximum(gains, 0)
        logs.append(-0.5 * (np.log(variances) + (residuals @ free @ axes) ** 2 / variances).sum(axis=-1))
    odds = np.exp(np.array(logs) - np.max(logs))
    odds /= odds.sum()
    wandering = sum((each * wander).sum() * kernel for each, kernel in zip(odds, kernels, strict=True))
    return np.asarray(np.diag((odds * white).sum() * counts.mean() / counts) + wandering)
