"""Inhibition by a toxic substance, and the concentration that inhibits by a given share (ECx)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import expit, fdtrc, logit

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, around, combined, finite, mapped, stderr_of, with_error

ASSUMED_SCATTER_PERCENT = 7.0
"""Of the control: how far vessels are taken to differ at least, where too few replicates show it."""

_NO_BLANK = Estimate(0.0)
_FEWEST_CONCENTRATIONS = 3
_FEWEST_DOF, _ASSUMED_DOF = 3, 1000
_LEAST_SCATTER_PERCENT = 0.3  # that of rounding to whole per cents
_WIDEST_FACTOR = 10.0
_SHAPE_SD = 0.35  # found by simulation, on Weibull curves, thresholds and plateaus
_MISFIT_CHANCE, _HARMLESS_MISFIT_PERCENT = 0.01, 3.0


class LackOfFitError(NoFigureError):
    """The points do not follow a log-logistic curve."""


class OutOfRangeError(NoFigureError):
    """An ECx lies to one `side` of the concentrations tested, beyond `edge`."""

    def __init__(self, side: Literal["above", "below"], concentrations: Sequence[float]) -> None:
        span = " to ".join(dict.fromkeys(f"{concentrations[end]:g}" for end in (0, -1))) + " mg/L"
        super().__init__(f"it lies {side} the concentrations tested, {span}")
        self.side, self.edge = side, concentrations[-1 if side == "above" else 0]


@dataclass(frozen=True)
class DoseResponse:
    """The mean inhibition at each of several concentrations, which rise and are above zero."""

    concentration: Floats
    percent: Floats
    replicates: Floats
    covariance: Floats
    """Of `percent`. The error of a control that they share lies off the diagonal."""
    dof: float

    def estimates(self) -> list[Estimate]:
        errors = np.sqrt(np.diag(self.covariance))
        return [around(value, error, self.dof) for value, error in zip(self.percent, errors, strict=True)]


@dataclass(frozen=True)
class LogLogistic:
    """Inhibition = 100 / (1 + (EC50 / concentration)^slope)."""

    ec50: Estimate
    slope: float
    covariance: Floats
    """Of ln EC50 and the slope."""
    dof: float

    def ec(self, percent: float) -> Estimate:
        return _ec(percent, math.log(self.ec50.value), self.slope, self.covariance, self.dof)

    def at(self, concentration: Floats) -> Floats:
        return _curve(concentration, math.log(self.ec50.value), self.slope)


@dataclass(frozen=True)
class GroupMeans:
    """The mean rate of each group of replicate vessels, with its variance."""

    rates: Floats
    variances: Floats
    dof: float
    scatter_assumed: bool

    def response(
        self, concentration: ArrayLike, replicates: ArrayLike, inhibition: Callable[[Floats], Floats]
    ) -> DoseResponse:
        """`inhibition` turns the groups' rates into a per cent for each concentration."""
        percent = inhibition(self.rates)
        nudges = 1e-4 * np.diag(np.sqrt(self.variances))
        shifts = 1e4 * np.array([inhibition(self.rates + nudge) - percent for nudge in nudges])
        tested, counts = np.asarray(concentration, dtype=float), np.asarray(replicates, dtype=float)
        return DoseResponse(tested, percent, counts, shifts.T @ shifts, self.dof)


def group_means(groups: Sequence[Sequence[Estimate]]) -> GroupMeans:
    """Average each group. All show how vessels scatter: by a fixed amount, by a share, or by both."""
    counts = np.array([len(group) for group in groups])
    rates = np.array([np.mean([each.value for each in group]) for group in groups])
    squares = counts * np.array([np.var([each.value for each in group]) for group in groups])
    top, dof = float(np.abs(rates).max()) or 1.0, int((counts - 1).sum())
    variances = np.zeros(len(groups))
    if squares.any():
        # Each mixture of the two kinds of scatter counts by its likelihood.
        shares = np.append(np.linspace(0, 0.9, 10), (0.95, 0.98))[:, None]
        shapes = 1 - shares + shares * (rates / top) ** 2
        scales = (squares / shapes).sum(axis=1) / dof
        logs = -(np.log(shapes) @ (counts - 1) + dof * np.log(scales)) / 2
        variances = np.average(scales[:, None] * shapes, axis=0, weights=np.exp(logs - logs.max()))
    own = np.array([np.mean([stderr_of(each) ** 2 for each in group]) for group in groups])
    variances = np.maximum(np.maximum(variances, own), (top * _LEAST_SCATTER_PERCENT / 100) ** 2)
    if dof >= _FEWEST_DOF:
        return GroupMeans(rates, variances / counts, dof, scatter_assumed=False)
    assumed = (ASSUMED_SCATTER_PERCENT / 100) ** 2 * (0.1 * top**2 + 0.9 * rates**2)
    return GroupMeans(rates, np.maximum(variances, assumed) / counts, _ASSUMED_DOF, scatter_assumed=True)


def inhibition_percent(control: Estimate, test: Estimate, blank: Estimate = _NO_BLANK) -> Estimate:
    """Inhibition from three peak OURs or three ΔO₂. It is negative where the substance speeds respiration."""
    if control.value <= 0 or (control.low is not None and control.low <= 0):
        raise NoFigureError("the control shows no uptake")
    return combined(lambda c, t, b: 100 * (1 - (t - b) / c), control, test, blank)


def ec50_by_interpolation(concentrations: Sequence[float], inhibition: Sequence[Estimate]) -> Estimate:
    """EC50 by linear interpolation between neighbouring concentrations, which must rise and differ."""
    return ec_by_interpolation(concentrations, inhibition, 50)


def ec_by_interpolation(
    concentrations: Sequence[float], inhibition: Sequence[Estimate], percent: float
) -> Estimate:
    """Where the straight line between neighbouring concentrations first rises through `percent`.

    The bounds are where the bounds of the inhibition first and last do so, joined straight or as a
    log-logistic curve would join them. One that lies outside the concentrations is None.
    """
    values = [each.value for each in inhibition]
    if not (crossings := _crossings(concentrations, values, percent)):
        if min(values) < percent <= max(values):
            raise NoFigureError("inhibition falls as the concentration rises")
        raise OutOfRangeError("above" if values[0] < percent else "below", concentrations)
    highs = [each.high for each in inhibition if each.high is not None]
    lows = [each.low for each in inhibition if each.low is not None]
    if len(highs) < len(inhibition):
        return Estimate(crossings[0])
    low = min(_crossings(concentrations, highs, percent)) if highs[0] < percent else None
    high = max(_crossings(concentrations, lows, percent), default=None) if lows[-1] >= percent else None
    return Estimate(crossings[0], low, high)


def bracketed(ec: Estimate, concentrations: Sequence[float]) -> Estimate:
    """Move the bounds out to concentrations that were tested, since the shape between them is not known."""
    low = None if ec.low is None else max((c for c in concentrations if c <= ec.low), default=None)
    high = None if ec.high is None else min((c for c in concentrations if c >= ec.high), default=None)
    return replace(ec, low=low, high=high)


def _crossings(concentrations: Sequence[float], percents: Sequence[float], level: float) -> list[float]:
    """Each place at which `percents` rise through `level`: on a straight line, and then on a bent one."""
    found = [float(concentrations[0])] if percents[0] == level else []
    for i in range(len(percents) - 1):
        pair, ends = np.array(percents[i : i + 2]), np.array(concentrations[i : i + 2])
        if pair[0] < level <= pair[1]:
            found.append(float(np.interp(level, pair, ends)))
            if ends[0] > 0:
                # No effect, or a full one, says nothing of how steeply the curve leaves it.
                odds = logit(np.clip(pair / 100, 1e-12, 1 - 1e-12))
                found.append(math.exp(np.interp(logit(level / 100), odds, np.log(ends))))
    return found


def fit_log_logistic(concentration: ArrayLike, percent: ArrayLike) -> LogLogistic:
    """Fit a log-logistic curve to every replicate, by least squares. EC50 is not extrapolated."""
    c, inhibition = finite(concentration, percent)
    c, inhibition = c[c > 0], inhibition[c > 0]
    tested, group, counts = np.unique(c, return_inverse=True, return_counts=True)
    means, dof = np.bincount(group, inhibition) / counts, len(c) - len(tested)
    variance = max(float(((inhibition - means[group]) ** 2).sum()) / max(dof, 1), _LEAST_SCATTER_PERCENT**2)
    if dof < _FEWEST_DOF:
        variance, dof = max(variance, ASSUMED_SCATTER_PERCENT**2), _ASSUMED_DOF
    curve = fit_response(DoseResponse(tested, means, counts.astype(float), np.diag(variance / counts), dof))
    return replace(curve, ec50=ec_on_curve(curve, tested, 50))


def fit_response(response: DoseResponse) -> LogLogistic:
    """The least squares curve, unless the points miss it by more than their errors allow (lack of fit)."""
    c, percent, weights = response.concentration, response.percent, np.sqrt(response.replicates)
    if len(c) < _FEWEST_CONCENTRATIONS:
        raise NoFigureError(f"a curve needs {_FEWEST_CONCENTRATIONS} concentrations")
    start = (min(max(math.log(c[np.abs(percent - 50).argmin()]), -29), 29), 1.0)

    def residuals(p: Floats) -> Floats:
        return weights * (_curve(c, *p) - percent)

    found = least_squares(residuals, start, bounds=((-30, 0.1), (30, 20)))
    fitted, jacobian = _curve(c, *found.x), np.asarray(found.jac)
    # What is left once the errors are made independent, and the two parameters have taken their part.
    root = np.linalg.cholesky(response.covariance)
    left, design = (np.linalg.solve(root, each) for each in (percent - fitted, jacobian / weights[:, None]))
    left = left - design @ np.linalg.lstsq(design, left, rcond=1e-6)[0]
    misfit, worst = float(left @ left) / (len(c) - 2), int(np.abs(percent - fitted).argmax())
    if (
        fdtrc(len(c) - 2, response.dof, misfit) < _MISFIT_CHANCE
        and abs(percent[worst] - fitted[worst]) > _HARMLESS_MISFIT_PERCENT
    ):
        raise LackOfFitError(
            f"the curve does not follow the points (lack of fit): it gives {fitted[worst]:.0f} % at "
            f"{c[worst]:g} mg/L, where {percent[worst]:.0f} % was found"
        )
    # The ridge gives a parameter that the points leave open a huge variance, and not none.
    inverse = np.linalg.inv(jacobian.T @ jacobian + 1e-6 * np.eye(2))
    gain = inverse @ jacobian.T * weights
    covariance = max(misfit, 1) * gain @ response.covariance @ gain.T + 1e-6 * inverse @ inverse
    log_ec50, slope = found.x.tolist()
    return LogLogistic(_ec(50, log_ec50, slope, covariance, response.dof), slope, covariance, response.dof)


def ec_on_curve(curve: LogLogistic, concentrations: Floats, percent: float) -> Estimate:
    """ECx, if it lies within the concentrations tested and the points settle it."""
    ec, lowest, highest = curve.ec(percent), concentrations[0], concentrations[-1]
    if not lowest <= ec.value <= highest:
        span = f"{lowest:g} to {highest:g} mg/L"
        raise NoFigureError(f"the curve passes {percent:g} % outside the concentrations tested, {span}")
    if ec.high is None or ec.high > _WIDEST_FACTOR * ec.value:
        raise NoFigureError(f"the points do not settle it within a factor of {_WIDEST_FACTOR:g}")
    return with_doubt_of_shape(ec, concentrations.tolist())


def with_doubt_of_shape(ec: Estimate, concentrations: Sequence[float]) -> Estimate:
    """Allow for a curve of another shape, as one that levels off, which misses most midway in a wide gap.

    Two concentrations fix the curve, and each further one tests its shape.
    """
    below = max((c for c in concentrations if 0 < c <= ec.value), default=ec.value)
    above = min((c for c in concentrations if c >= ec.value), default=ec.value)
    if ec.value <= 0 or ec.low == 0:
        return ec
    spare = max(len(concentrations) - 2, 1)
    stderr = _SHAPE_SD * math.log(ec.value / below) * math.log(above / ec.value) / spare
    return replace(mapped(with_error(mapped(ec, math.log), stderr), math.exp), value=ec.value)


def _ec(percent: float, log_ec50: float, slope: float, covariance: Floats, dof: float) -> Estimate:
    odds = float(logit(percent / 100))
    gradient = np.array([1, -odds / slope**2])
    stderr = math.sqrt(max(float(gradient @ covariance @ gradient), 0))
    return mapped(around(log_ec50 + odds / slope, stderr, dof), lambda x: math.exp(min(max(x, -50), 50)))


def _curve(concentration: Floats, log_ec50: float, slope: float) -> Floats:
    return np.asarray(100 * expit(slope * (np.log(concentration) - log_ec50)))
