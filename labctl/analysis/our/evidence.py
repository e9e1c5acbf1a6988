"""What teeth tell of a probe and its vessel, in a form that adds up over many teeth."""

import math
from dataclasses import dataclass, field

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.our.balance import DELAY, LAG, SPLIT, TAIL

RESPONSE = slice(DELAY + 1)  # of the unknowns, those that last from tooth to tooth
WANDER_S = (8.0, 60.0, 400.0)  # the times over which the kinds of wandering noise are correlated
# What scatters: readings, each kind of wandering, the uptake, the supply and the times of switching.
WHITE, UPTAKE, SUPPLY, SHIFT = 0, 4, 5, 6
WANDER = slice(1, 4)
MISFIT = 7  # and the χ² of the residuals that every tooth repeats
# Their standard deviations. Those of the readings are in mg/L, those of the uptake and the supply are shares
# of them, and that of the times is in steps.
# The wandering starts out large, since a fit that starts with too little puts it down to the uptake.
_USUAL_SD = np.array([0.005, 0.005, 0.025, 0.03, 0.02, 0.01, 0.2])
_LEAST_SD = np.array([0.0, 0.0, 0.0, 0.0, 0.007, 0.002, 0.02])
_USUAL_DOF = 0.3
_PLACES_IN_TOOTH = 10
_USUAL = {LAG: (25.0, 35.0), SPLIT: (0.08, 0.12), TAIL: (2.0, 12.0)}  # the mean and its standard deviation
_UNSEEN_TAIL = (2.0, 3.5)  # readings that are too far apart to show a long one must not invent it
_DELAY_SD_S = 1.5
_IN_STEP, _ANYWHERE = 0.08, 0.17  # switches that fall anywhere between two rows scatter by 0.29 steps
_STATED_SD_S, _STATED_SHARE = 3.0, 0.15  # the bubbles add a lag of their own to that of the probe
LEAP_S = 60.0  # by which the lag may change at once, as when the probe is cleaned
_BY_SHAPE = 1.6  # on the lag's variance, since fitted times of switching look surer than they are
_LONGEST_TAIL_S = 12.0
_LEAST_LAG_SD_S, _LEAST_LAG_SHARE = 0.3, 0.01
_WORST_LAG_SD_S, _WORST_LAG_SHARE = 3.0, 0.25


@dataclass(frozen=True)
class Evidence:
    response: Floats = field(default_factory=lambda: np.zeros((RESPONSE.stop, RESPONSE.stop + 1)))
    """The normal equations of the lag, the split, the tail and the delay, with their right side last."""
    scatter: Floats = field(default_factory=lambda: np.zeros((2, MISFIT + 1)))
    """The sum of squares, and its degrees of freedom, for each thing that scatters."""

    def plus(self, other: "Evidence", weight: float = 1.0) -> "Evidence":
        return Evidence(self.response + weight * other.response, self.scatter + weight * other.scatter)

    def loosened(self, sd_s: float) -> "Evidence":
        """What this still tells, once the lag may have changed by so much."""
        variance, row = sd_s**2, self.response[LAG]
        lost = np.outer(row[:-1], row) * variance / (1 + variance * max(row[LAG], 0))
        return Evidence(self.response - lost, self.scatter)


@dataclass(frozen=True)
class Setting:
    """What is known of a log before its teeth are fitted."""

    stated_lag_s: float
    """0 if none is stated."""
    step_s: float
    """The air may have switched this long before the log says so."""
    rounding_mg_l: float
    air_is_logged: bool = True
    drift: float = 0.08
    """The probe fouls, so that its lag wanders by this share in an hour."""

    def drift_s(self, lag_s: float, apart_s: float) -> float:
        return self.drift * (lag_s + _STATED_SD_S) * math.sqrt(abs(apart_s) / 3600)


def variances_of(scatter: Floats, setting: Setting) -> Floats:
    squares, dof = scatter[:, :MISFIT]
    pooled: Floats = (squares + _USUAL_DOF * _USUAL_SD**2) / (dof + _USUAL_DOF)
    return np.asarray(np.maximum(pooled, np.append(setting.rounding_mg_l, _LEAST_SD[1:]) ** 2))


def wander_mg_l(evidence: Evidence, setting: Setting, span_s: float) -> float:
    """By how much noise that wanders tilts a line of this length, from end to end. Quick noise does less."""
    spans = max(span_s, 1) / np.array(WANDER_S)
    variances = variances_of(evidence.scatter, setting)[WANDER]
    return math.sqrt(variances @ np.minimum(-2.4 * np.expm1(-spans), 24 / spans))


def misfit_factor(evidence: Evidence) -> float:
    """By how much the variance of the response grows, since a misfit that repeats does not average out."""
    squares, dof = evidence.scatter[:, MISFIT]
    return 1 + max(float(squares - dof - 2 * math.sqrt(2 * dof)), 0) / _PLACES_IN_TOOTH


def normal_equations(evidence: Evidence, setting: Setting) -> Floats:
    """Those of `evidence`, with what is usual, and with the stated lag unless it is contradicted."""
    equations = evidence.response + _usual(evidence, setting)
    if setting.stated_lag_s and not contradicts(measured_lag_s(evidence, setting), setting.stated_lag_s):
        weight = (_STATED_SD_S + _STATED_SHARE * setting.stated_lag_s) ** -2
        equations[LAG, [LAG, -1]] += weight, weight * setting.stated_lag_s
    return equations


def inverse(matrix: Floats) -> Floats:
    """Of a symmetric matrix whose unknowns differ in size by many powers of ten."""
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.asarray(np.linalg.inv(matrix * scale + 1e-13 * np.eye(len(matrix))) * scale)


def likeliest(evidence: Evidence, setting: Setting) -> Floats:
    """The lag, the split, the tail and the delay."""
    equations = normal_equations(evidence, setting)
    covariance = inverse(equations[:, :-1])
    return within_bounds(covariance @ equations[:, -1], covariance)


def _usual(evidence: Evidence, setting: Setting) -> Floats:
    """The air switches anywhere between two rows, or always with one of them. Its scatter tells which."""
    squares, dof = evidence.scatter[:, SHIFT]
    step_s = setting.step_s
    usual = _USUAL | ({TAIL: _UNSEEN_TAIL} if step_s > _LONGEST_TAIL_S else {})

    def with_delay(mean_s: float, sd_steps: float) -> Floats:
        means, sds = np.array([*usual.values(), (mean_s, math.hypot(_DELAY_SD_S, sd_steps * step_s))]).T
        return np.column_stack((np.diag(sds**-2), means / sds**2))

    anywhere = with_delay(-step_s / 2, 0.4)
    if not setting.air_is_logged or dof < 3 or _IN_STEP**2 < squares / dof < _ANYWHERE**2:
        return anywhere
    if squares / dof > _IN_STEP**2:
        return with_delay(-step_s / 2, 0.06)
    equations = evidence.response + anywhere
    delay_s = np.linalg.solve(equations[:, :-1], equations[:, -1])[DELAY]
    return with_delay(0, 0.03) if delay_s > -0.4 * step_s else anywhere


def measured_lag_s(evidence: Evidence, setting: Setting) -> Estimate | None:
    """The lag that the teeth show, whatever was stated. None if they leave it open."""
    equations = evidence.response + _usual(evidence, setting)
    covariance = inverse(equations[:, :-1])
    lag_s, tail_s = within_bounds(covariance @ equations[:, -1], covariance)[[LAG, TAIL]].tolist()
    variance = misfit_factor(evidence) * covariance[LAG, LAG] * (1 if setting.air_is_logged else _BY_SHAPE)
    sd_s = math.sqrt(variance + _LEAST_LAG_SD_S**2 + (_LEAST_LAG_SHARE * lag_s) ** 2)
    # After brief bursts of air, a slow probe and a long tail look alike, and bubbles do not last so long.
    beyond_s = max(tail_s - _LONGEST_TAIL_S, 0)
    if sd_s > _WORST_LAG_SD_S + _WORST_LAG_SHARE * (lag_s + beyond_s):
        return None
    lag_s, sd_s = lag_s + beyond_s, math.hypot(sd_s, beyond_s / 2)
    return Estimate(lag_s, max(lag_s - 1.96 * sd_s, 0), lag_s + 1.96 * sd_s, "s", "Probe lag")


def strain(own: Evidence, known: Evidence, setting: Setting) -> float:
    """The χ² of the difference between the lag that some teeth show by themselves and that which is known."""
    lags, variances = [], []
    for before in (known, known.loosened(LEAP_S)):
        equations = normal_equations(before, setting) + own.response
        covariance = inverse(equations[:, :-1])
        lags.append(covariance[LAG] @ equations[:, -1])
        variances.append(covariance[LAG, LAG])
    return float((lags[1] - lags[0]) ** 2 / (variances[1] - variances[0] + _LEAST_LAG_SD_S**2))


def contradicts(measured: Estimate | None, stated_s: float) -> bool:
    if measured is None or measured.low is None or measured.high is None:
        return False
    allowed_s = 2 * (_STATED_SD_S + _STATED_SHARE * stated_s)
    return not measured.low - allowed_s <= stated_s <= measured.high + allowed_s / 2


_LOWEST, _HIGHEST = np.array([0.3, 0.002, 0.1]), np.array([600, 0.2499, 300])


def within_bounds(x: Floats, covariance: Floats) -> Floats:
    """The likeliest unknowns, given that the lag, the split and the tail cannot have every value."""
    held: dict[int, float] = {}
    bounded = x
    for _ in _LOWEST:
        nearest = np.clip(bounded[:DELAY], _LOWEST, _HIGHEST)
        beyond = np.abs(nearest - bounded[:DELAY]) / np.sqrt(covariance.diagonal()[:DELAY])
        if beyond[worst := int(beyond.argmax())] < 1e-6:
            break
        held[worst] = nearest[worst]
        at = list(held)
        bounded = x + covariance[:, at] @ np.linalg.solve(
            covariance[np.ix_(at, at)], [*held.values()] - x[at]
        )
    return np.append(np.clip(bounded[:DELAY], _LOWEST, _HIGHEST), bounded[DELAY:])
