"""Least squares helpers that the analyses share."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Line:
    slope: float
    intercept: float
    stderr: float  # of the slope, for independent residuals; infinite with only two points
    rms: float
    r2: float
    n: int

    def at(self, x: Floats) -> Floats:
        return self.intercept + self.slope * x


def fit_line(x: ArrayLike, y: ArrayLike) -> Line:
    """The ordinary least squares line through finite points, of which two must differ in `x`."""
    xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    n = len(xs)
    if n < 2 or xs.min() == xs.max():
        raise ValueError("a line needs two points that differ in x")
    x_mean, y_mean = float(xs.sum()) / n, float(ys.sum()) / n
    dx, dy = xs - x_mean, ys - y_mean
    sxx, syy = float(dx @ dx), float(dy @ dy)
    slope = float(dx @ dy) / sxx
    residuals = dy - slope * dx
    squares = float(residuals @ residuals)
    return Line(
        slope=slope,
        intercept=y_mean - slope * x_mean,
        stderr=math.sqrt(squares / (n - 2) / sxx) if n > 2 else math.inf,
        rms=math.sqrt(squares / n),
        r2=1 - squares / syy if syy else 0.0,
        n=n,
    )


def median(values: Floats) -> float:
    """The median of finite values, at a fraction of the cost of numpy's on short arrays."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def robust_sd(deviations: Floats) -> float:
    """The standard deviation about zero, from the median absolute value. Outliers barely move it."""
    return 1.4826 * median(np.abs(deviations))


def variance_inflation(residuals: Floats) -> float:
    """The factor by which autocorrelation of the residuals widens the variance of a fitted slope.

    This is (1 + ρ)/(1 - ρ) for the lag-one correlation ρ, at least 1, and at most what leaves three
    independent points.
    """
    n, squares = len(residuals), float(residuals @ residuals)
    if n < 4 or not squares:
        return 1.0
    rho = float(residuals[1:] @ residuals[:-1]) / squares
    rho += (2 + 4 * rho) / n  # taking a line out of a short series hides part of its correlation
    return n / 3 if rho >= 1 else min(max((1 + rho) / (1 - rho), 1.0), n / 3)


def rounding_slope_sd(step: float, span: float, n: int, rise: float) -> float:
    """What rounding to `step` does to the slope of `n` readings that rise by `rise` over `span`.

    Without noise the readings form a staircase. More of them then help no further: only more stairs do.
    A line through k stairs errs by at most 0.6 / k steps, and by half of that as a standard deviation.
    """
    return step / span * max(1 / math.sqrt(n), 0.3 / max(abs(rise) / step - 1, 0.5)) if step else 0.0


def slope_change(x: Floats, y: Floats) -> tuple[float, float]:
    """The test of a straight line: how much a parabola's slope grows from the first point to the last.

    Also returns the standard error of that, which is infinite for fewer than four points.
    """
    square = (x - x.mean()) ** 2
    shape, residuals = (each - fit_line(x, each).at(x) for each in (square, y))
    if len(x) < 4 or not (norm := float(shape @ shape)):
        return 0.0, math.inf
    curvature = float(shape @ residuals) / norm
    residuals = residuals - curvature * shape
    inflation, scale = variance_inflation(residuals), 2 * float(np.ptp(x))
    variance = float(residuals @ residuals) / (len(x) - 3) * inflation / norm
    return scale * curvature, scale * math.sqrt(variance)
