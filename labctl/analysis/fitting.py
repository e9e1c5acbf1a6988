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
