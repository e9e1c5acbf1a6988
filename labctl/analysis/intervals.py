"""95 % confidence intervals: from a standard error, from a fitted curve, and from replicates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import chdtrc, fdtrc, stdtrit

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, fit_line, robust_sd, variance_inflation

_Z = 1.96
_STRETCHES, _FEWEST_IN_STRETCH = 6, 2
_FALSE_ALARMS = 0.002


class NoFigureError(ValueError):
    """The data cannot support the figure that was asked for. The message says why."""


def finite(*columns: ArrayLike) -> list[Floats]:
    """The columns, without the rows in which any of them is NaN or infinite."""
    arrays = [np.asarray(column, dtype=float) for column in columns]
    known = np.logical_and.reduce([np.isfinite(array) for array in arrays])
    return [array[known] for array in arrays]


def around(value: float, stderr: float, dof: float = math.inf) -> Estimate:
    half = float(stderr * (_Z if math.isinf(dof) else stdtrit(max(dof, 1), 0.975)))
    return Estimate(float(value), float(value - half), float(value + half))


def stderr_of(estimate: Estimate) -> float:
    """The standard error that gives an interval this wide, or 0 if there is none."""
    if estimate.low is None or estimate.high is None:
        return 0.0
    return (estimate.high - estimate.low) / (2 * _Z)


def at_least(estimate: Estimate, stderr: float) -> Estimate:
    """The estimate, with each of its bounds at least as far out as that standard error puts it."""
    floor = around(estimate.value, stderr)
    low, high = estimate.low, estimate.high
    return replace(
        estimate,
        low=None if low is None or floor.low is None else min(low, floor.low),
        high=None if high is None or floor.high is None else max(high, floor.high),
    )


def with_error(estimate: Estimate, stderr: float) -> Estimate:
    """The estimate with a further, independent error."""
    value, more = estimate.value, _Z * stderr
    low = None if estimate.low is None else value - math.hypot(value - estimate.low, more)
    high = None if estimate.high is None else value + math.hypot(estimate.high - value, more)
    return replace(estimate, low=low, high=high)


def spanning(rivals: Sequence[Estimate]) -> Estimate:
    """The first, with an interval that takes in those of the others."""
    bounds = [bound for each in rivals for bound in (each.low, each.high) if bound is not None]
    return replace(rivals[0], low=min(bounds, default=None), high=max(bounds, default=None))


def widened(estimate: Estimate, down: float, up: float) -> Estimate:
    """Move the bounds out by these amounts, for a bias that is only known to lie between them."""
    low = None if estimate.low is None or math.isinf(down) else estimate.low - down
    high = None if estimate.high is None or math.isinf(up) else estimate.high + up
    return replace(estimate, low=low, high=high)


def last_digit(values: ArrayLike) -> float:
    """The power of ten in which the values were written: 0.1 for 15.2 and 16. Rounding errs by it / √12."""
    (known,) = finite(values)
    for digits in range(9):
        if np.allclose(known, known.round(digits), rtol=1e-12, atol=0):
            break
    return 10.0**-digits


def lack_of_fit(residuals: ArrayLike) -> float:
    """The RMS size of the pattern in a fit's ordered residuals, or 0 if noise explains them.

    The means of six stretches are tested against the scatter about a line within each. Noise that wanders
    within a stretch is allowed for. The caller judges whether a pattern of that size matters.
    """
    (misses,) = finite(residuals)
    count = min(_STRETCHES, len(misses) // _FEWEST_IN_STRETCH)
    if count < 3:
        return 0.0
    stretches = np.array_split(misses, count)
    between = sum(len(each) * float(each.mean()) ** 2 for each in stretches) / (count - 1)
    sloped = len(stretches[-1]) >= 4
    within = [_detrended(each) if sloped else each - each.mean() for each in stretches]
    dof, inflation = len(misses) - count * (2.0 if sloped else 1.0), fmean(map(variance_inflation, within))
    noise = sum(float(each @ each) for each in within) / dof * inflation
    dof /= inflation**2  # the inflation is itself only estimated
    if between <= noise or (noise and fdtrc(count - 1, max(dof, count), between / noise) > _FALSE_ALARMS):
        return 0.0
    return math.sqrt((between - noise) * (count - 1) / len(misses))


def local_misfit(residuals: ArrayLike) -> float:
    """Like `lack_of_fit`, for a hump too brief for it: their RMS, if far above the scatter of neighbours."""
    (misses,) = finite(residuals)
    if len(misses) < 2 * _STRETCHES:
        return 0.0
    rms = math.sqrt(float(misses @ misses) / len(misses))
    return rms if rms > 3 * robust_sd(np.diff(misses)) / math.sqrt(2) else 0.0


def _detrended(values: Floats) -> Floats:
    order = np.arange(len(values), dtype=float)
    return values - fit_line(order, values).at(order)


def mapped(estimate: Estimate, rising: Callable[[float], float]) -> Estimate:
    """The value and its bounds, each put through a rising function."""
    low, high = (None if bound is None else rising(bound) for bound in (estimate.low, estimate.high))
    return replace(estimate, value=rising(estimate.value), low=low, high=high)


def scaled(estimate: Estimate, factor: float) -> Estimate:
    return mapped(estimate, lambda x: x * factor)


def combined(formula: Callable[..., float], *terms: Estimate) -> Estimate:
    """Apply `formula` to independent estimates, and propagate their errors through it."""
    values = [term.value for term in terms]
    value = formula(*values)
    if all(term.low is None for term in terms):
        return Estimate(value)
    shifts = []
    for i, term in enumerate(terms):
        nudged = formula(*values[:i], values[i] + 1e-3 * stderr_of(term), *values[i + 1 :])
        shifts.append(1e3 * (nudged - value))
    return around(value, math.hypot(*shifts))


def pool(replicates: Sequence[Estimate]) -> Estimate:
    """The mean of replicates. Its interval comes from theirs, unless they scatter more than those allow."""
    return pool_alike([replicates])[0]


def pool_alike(groups: Sequence[Sequence[Estimate]]) -> list[Estimate]:
    """Like `pool`, for several groups of replicates that are taken to have the same variance."""
    if not (dof := sum(len(group) - 1 for group in groups)):
        return [group[0] for group in groups]
    means = [fmean(each.value for each in group) for group in groups]
    squares = sum(
        (each.value - mean) ** 2 for group, mean in zip(groups, means, strict=True) for each in group
    )
    own = fmean(stderr_of(each) ** 2 for group in groups for each in group)
    if own and chdtrc(dof, squares / own) >= 0.05:
        return [combined(lambda *values: fmean(values), *group) for group in groups]
    if not squares:  # values that are all alike and have no intervals say nothing of their error
        return [Estimate(mean) for mean in means]
    return [
        around(mean, math.sqrt(squares / dof / len(group)), dof)
        for group, mean in zip(groups, means, strict=True)
    ]


@dataclass(frozen=True)
class CurveFit:
    parameters: Floats
    covariance: Floats
    residuals: Floats

    def stderr(self, figure: Callable[[Floats], float]) -> float:
        """The standard error of any figure that follows from the parameters."""
        steps = 1e-6 * np.maximum(np.abs(self.parameters), 1e-3)
        nudged = np.array([figure(self.parameters + step) for step in np.diag(steps)])
        gradient = (nudged - figure(self.parameters)) / steps
        return math.sqrt(max(float(gradient @ self.covariance @ gradient), 0))

    def estimate(self, figure: Callable[[Floats], float]) -> Estimate:
        dof = len(self.residuals) - len(self.parameters)
        return around(figure(self.parameters), self.stderr(figure), dof)


def fit_curve(
    misfit: Callable[[Floats], Floats],
    start: Sequence[float],
    lowest: Sequence[float],
    highest: Sequence[float],
    *,
    in_time: bool = True,
    least_sd: float = 0.0,
) -> CurveFit:
    """Bounded least squares. With `in_time`, autocorrelation of the residuals widens the covariance.

    `least_sd` is the error that the resolution gives each reading, however well the curve fits.
    """
    found = least_squares(misfit, np.clip(start, lowest, highest), bounds=(lowest, highest), x_scale="jac")
    residuals, jacobian = found.fun, np.asarray(found.jac)
    variance = float(residuals @ residuals) / max(len(residuals) - len(start), 1)
    if in_time:
        variance *= variance_inflation(residuals)
    variance = max(variance, least_sd**2)
    # Scaled, and with a trace of ridge, so that a parameter which the data leave open gets a huge variance.
    norms = np.linalg.norm(jacobian, axis=0) + 1e-30
    unit = jacobian / norms
    inverse = np.linalg.inv(unit.T @ unit + 1e-13 * np.eye(len(start))) / np.outer(norms, norms)
    return CurveFit(found.x, variance * inverse, residuals)
