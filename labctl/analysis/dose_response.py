"""Inhibition by a toxic substance, and the concentration that halves respiration (EC50)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, combined, finite, fit_curve, mapped

_NO_BLANK = Estimate(0.0)
_FEWEST_CONCENTRATIONS = 3
_WIDEST_FACTOR = 10.0


@dataclass(frozen=True)
class LogLogistic:
    """Inhibition = 100 / (1 + (EC50 / concentration)^slope)."""

    ec50: Estimate
    slope: float

    def at(self, concentration: Floats) -> Floats:
        return _curve(concentration, math.log(self.ec50.value), self.slope)


def inhibition_percent(control: Estimate, test: Estimate, blank: Estimate = _NO_BLANK) -> Estimate:
    """Inhibition from three peak OURs or three ΔO₂. It is negative where the substance speeds respiration."""
    if control.value <= 0 or (control.low is not None and control.low <= 0):
        raise NoFigureError("the control shows no uptake")
    return combined(lambda c, t, b: 100 * (1 - (t - b) / c), control, test, blank)


def ec50_by_interpolation(concentrations: Sequence[float], inhibition: Sequence[Estimate]) -> Estimate:
    """EC50 by linear interpolation between neighbouring concentrations, which must rise and differ.

    The bounds are where the lines through the bounds of the inhibition pass 50 %. One that lies outside
    the concentrations is None.
    """
    value = _crossing(concentrations, [each.value for each in inhibition])
    if value is None:
        side = "below" if inhibition[0].value > 50 else "above"
        span = f"{concentrations[0]:g} to {concentrations[-1]:g} mg/L"
        raise NoFigureError(f"it lies {side} the concentrations tested, {span}")
    highs = [each.high for each in inhibition if each.high is not None]
    lows = [each.low for each in inhibition if each.low is not None]
    if len(highs) < len(inhibition):
        return Estimate(value)
    return Estimate(value, _crossing(concentrations, highs), _crossing(concentrations, lows))


def _crossing(concentrations: Sequence[float], percents: Sequence[float]) -> float | None:
    first = next((i for i, percent in enumerate(percents) if percent >= 50), None)
    if not first:
        return concentrations[0] if percents[0] == 50 else None
    return float(np.interp(50, percents[first - 1 : first + 1], concentrations[first - 1 : first + 1]))


def fit_log_logistic(concentration: ArrayLike, percent: ArrayLike) -> LogLogistic:
    """Fit a log-logistic curve to every replicate, by least squares. EC50 is not extrapolated."""
    c, inhibition = finite(concentration, percent)
    c, inhibition = c[c > 0], inhibition[c > 0]
    if len(np.unique(c)) < _FEWEST_CONCENTRATIONS:
        raise NoFigureError(f"a curve needs {_FEWEST_CONCENTRATIONS} concentrations")
    start = (math.log(c[np.abs(inhibition - 50).argmin()]), 1)
    fit = fit_curve(lambda p: _curve(c, *p) - inhibition, start, (-30, 0.1), (30, 20), in_time=False)
    ec50 = mapped(fit.estimate(lambda p: p[0]), lambda x: math.exp(min(x, 50)))
    if not c.min() <= ec50.value <= c.max():
        raise NoFigureError(
            f"the curve passes 50 % outside the concentrations tested, {c.min():g} to {c.max():g} mg/L"
        )
    if ec50.high is None or ec50.high > _WIDEST_FACTOR * ec50.value:
        raise NoFigureError(f"the points do not settle it within a factor of {_WIDEST_FACTOR:g}")
    return LogLogistic(ec50, float(fit.parameters[1]))


def _curve(concentration: Floats, log_ec50: float, slope: float) -> Floats:
    return np.asarray(100 * expit(slope * (np.log(concentration) - log_ec50)))
