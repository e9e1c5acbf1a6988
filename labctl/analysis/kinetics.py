"""Kinetics of activated sludge from a respirogram: yield, decay, growth, K_S and nitrification.

Rates are per day.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from labctl.analysis.dose.sludge import INERT_SHARE
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, fit_line, robust_sd, variance_inflation
from labctl.analysis.intervals import (
    CurveFit,
    NoFigureError,
    around,
    combined,
    finite,
    fit_curve,
    lack_of_fit,
    last_digit,
    mapped,
    scaled,
    stderr_of,
)
from labctl.analysis.our.readings import median_of_three
from labctl.analysis.pulse import Pulse, Response

S_PER_D = 86400.0
OXYGEN_PER_NITROGEN = 4.33  # 4.57, less what the nitrifiers build into cells
_ASM1_F_P = 0.08
_LEAST_SCATTER = 0.001  # no OUR point is truer than this
_FEWEST_POINTS = 6
_LEAST_GROWTH = 1.5
_LEAST_NITRIFYING = 1.1
_LAG_TRIALS = 200
_MONOD_BATCHES = 60
_K_S_PER_OXYGEN_ERROR = 3.0  # an allowance, as a ratio of relative errors
_MIXING_S = 90.0


@dataclass(frozen=True)
class Exponential:
    """OUR = `first_our` · exp(rate · (t - `start_s`)), fitted to `n` points up to `end_s`."""

    rate_per_d: Estimate
    first_our: Estimate
    start_s: float
    end_s: float
    n: int
    misfit: float = 0.0
    """The relative size of a pattern in the residuals, or 0 if they are noise."""

    def at(self, time_s: Floats) -> Floats:
        return self.first_our.value * np.exp(self.rate_per_d.value * (time_s - self.start_s) / S_PER_D)


def at_20(estimate: Estimate, temperature_c: float, theta: float) -> Estimate:
    return scaled(estimate, math.pow(theta, 20 - temperature_c))


def heterotrophic_yield(delta_o2: Estimate, cod_mg_l: float) -> Estimate:
    """Y_H in g COD/g COD."""
    if not 0 < delta_o2.value < cod_mg_l:
        raise NoFigureError(f"ΔO₂ is {delta_o2.value:.3g} mg/L, which {cod_mg_l:g} mg/L of COD cannot give")
    return combined(lambda oxygen: 1 - oxygen / cod_mg_l, delta_o2)


def readily_biodegradable_cod(delta_o2: Estimate, y_h: Estimate, dilution: float) -> Estimate:
    """RBCOD in mg/L of the sample. `dilution` is the total volume over the sample's."""
    return combined(lambda oxygen, y: oxygen / (1 - y) * dilution, delta_o2, y_h)


def death_regeneration(b_h: Estimate, y_h: Estimate) -> Estimate:
    """Convert b_H to ASM1's decay rate, which is higher since decayed biomass is substrate again there."""
    return combined(lambda b, y: b / (1 - y * (1 - _ASM1_F_P)), b_h, y_h)


def fit_exponential(time_s: ArrayLike, our: ArrayLike) -> Exponential:
    """Fit an exponential to OUR, as a line through ln OUR without its outliers."""
    t, rate = finite(time_s, our)
    t, logs = t[rate > 0], np.log(rate[rate > 0])
    if len(np.unique(t)) < _FEWEST_POINTS:
        raise NoFigureError(f"there are {len(t)} OUR points, and a fit needs {_FEWEST_POINTS}")
    residuals = logs - fit_line(t, logs).at(t)
    residuals -= np.median(residuals)
    near = np.abs(residuals) <= 5 * robust_sd(residuals)
    if len(np.unique(t[near])) >= _FEWEST_POINTS:
        t, logs = t[near], logs[near]
    days = (t - t[0]) / S_PER_D
    line = fit_line(days, logs)
    residuals = logs - line.at(days)
    inflation, spread = variance_inflation(residuals), float(np.std(days)) * math.sqrt(line.n)
    rounding = last_digit(rate) / math.sqrt(12) / math.exp(float(logs.mean()))
    stderr = max(line.stderr * math.sqrt(inflation), max(rounding, _LEAST_SCATTER) / spread)
    dof = max(line.n / inflation - 2, 3)
    first = mapped(around(line.intercept, stderr * math.sqrt(float(days @ days) / line.n), dof), math.exp)
    return Exponential(
        around(line.slope, stderr, dof), first, float(t[0]), float(t[-1]), line.n, lack_of_fit(residuals)
    )


def active_biomass(endogenous_our: Estimate, b_h: Estimate, earlier_d: float = 0.0) -> Estimate:
    """X_H in mg COD/L: the biomass whose decay at that rate takes that much oxygen, that many days later."""
    logs = [mapped(each, lambda x: math.log(max(x, 1e-9))) for each in (endogenous_our, b_h)]
    ratio = combined(lambda our, b: our - b + math.exp(b) * earlier_d, *logs)
    return scaled(mapped(ratio, math.exp), 24 / (1 - INERT_SHARE))


def decay_rate(fit: Exponential) -> Estimate:
    """b_H, from the fit to endogenous points."""
    b_h = combined(lambda rate: -rate, fit.rate_per_d)
    if b_h.value <= 4 * stderr_of(b_h):
        raise NoFigureError("endogenous OUR does not fall by clearly more than it scatters")
    return b_h


def fit_growth(time_s: ArrayLike, our: ArrayLike, dose_s: float) -> tuple[Exponential, float]:
    """The exponential phase after a dose, and the length of the lag phase in seconds.

    The lag ends at the corner of a broken line through ln OUR. The corner is rounded, so the first
    quarter of the rise is left out too, as is everything after the peak or a flattening before it.
    """
    t, rate = finite(time_s, our)
    t, rate = (column[(t > dose_s) & (rate > 0)] for column in (t, rate))
    if len(np.unique(t)) < 2 * _FEWEST_POINTS:
        raise NoFigureError(f"only {len(t)} OUR points follow the dose")
    smooth = median_of_three(rate)
    peak = int(smooth.argmax())
    if peak < 2 * _FEWEST_POINTS or smooth[peak] < _LEAST_GROWTH * smooth[1 : peak + 1].min():
        raise NoFigureError(
            f"OUR does not rise {_LEAST_GROWTH:g}-fold after the dose: there is no growth phase"
        )
    t, logs = t[1 : peak + 1], np.log(rate[1 : peak + 1])  # the first tooth holds the jump at the dose
    corner_s = _corner_s(t, logs)
    rising = t >= corner_s
    # Where growth flattens before the peak, the rise has a second corner, which bends the other way.
    if rising.sum() >= 3 * _FEWEST_POINTS:
        bend_s = _corner_s(t[rising], logs[rising])
        early, late = rising & (t <= bend_s), t > bend_s
        slopes = [fit_line(t[part], logs[part]).slope for part in (early, late) if np.ptp(t[part]) > 0]
        if early.sum() >= 2 * _FEWEST_POINTS and slopes[-1] < 0.8 * slopes[0]:
            early = t <= bend_s - 0.1 * (bend_s - corner_s)
            t, logs = t[early], logs[early]
            corner_s = _corner_s(t, logs)
    level = t <= corner_s
    if fit_line(t[level], logs[level]).slope > 0.6 * fit_line(t[~level], logs[~level]).slope:
        return fit_exponential(t, np.exp(logs)), 0.0
    kept = t >= corner_s + (t[-1] - corner_s) / 4
    return fit_exponential(t[kept], np.exp(logs[kept])), corner_s - dose_s


def _corner_s(t: Floats, logs: Floats) -> float:
    """The break point of the best fit of two joined lines. Each has three points or more."""
    hours = (t - t[0]) / 3600

    def squares(corner: float) -> float:
        design = np.column_stack((np.ones(len(t)), hours, np.maximum(hours - corner, 0)))
        residuals = logs - design @ np.linalg.lstsq(design, logs, rcond=None)[0]
        return float(residuals @ residuals)

    return float(t[0] + 3600 * min(np.linspace(hours[2], hours[-4], _LAG_TRIALS), key=squares)) + 1e-6


def half_saturation(response: Response, cod_mg_l: float, pulse: Pulse | None = None) -> Estimate:
    """K_S in mg COD/L, from a Monod curve through the exogenous uptake.

    The baseline of `pulse` tells how the biomass grows and decays meanwhile. Without it, it is constant.
    """
    late = response.time_s >= response.time_s[0] + _MIXING_S
    if late.sum() < 20 or response.peak_our_ex.value <= 0 or response.delta_o2.value <= 0:
        raise NoFigureError("the pulse has too few readings")
    hours, taken = (response.time_s[late] - response.time_s[0]) / 3600, response.taken_mg_l[late]
    start = (cod_mg_l / 4, response.peak_our_ex.value, response.delta_o2.value, 0)

    def fit_with(baseline: Floats) -> CurveFit:
        # Decay slows every rate alike, as a slowing clock would.
        misfit = _monod_misfit(hours * exprel(baseline[1] * hours), taken, cod_mg_l, math.expm1(baseline[2]))
        return fit_curve(misfit, start, (1e-3, 1e-3, 1e-3, -0.05), (100 * cod_mg_l, 1e6, 1e6, 0.1))

    fit = fit_with(pulse.coefficients if pulse else np.zeros(3))
    k_s, errors = float(fit.parameters[0]), [fit.stderr(lambda p: math.log(p[0]))]
    if pulse:
        shifts = np.linalg.cholesky(pulse.covariance).T
        errors += [math.log(fit_with(pulse.coefficients + shift).parameters[0] / k_s) for shift in shifts]
    # A baseline or an oxygen transfer that is a little off also bends the curve.
    errors.append(_K_S_PER_OXYGEN_ERROR * stderr_of(response.delta_o2) / response.delta_o2.value)
    spread = 1.96 * math.hypot(*errors)
    if spread > math.log(2) or np.std(fit.residuals) > 0.02 * response.delta_o2.value:
        raise NoFigureError("the shape of the pulse does not settle it within a factor of 2")
    return Estimate(k_s, k_s * math.exp(-spread), k_s * math.exp(spread))


def _monod_misfit(hours: Floats, taken: Floats, cod_mg_l: float, growth: float) -> Callable[[Floats], Floats]:
    """The residuals of a Monod batch model, as means of groups. It is solved for time from the share used."""
    size = max(len(hours) // _MONOD_BATCHES, 1)
    used = -np.expm1(-np.append(np.linspace(0, 3, 400, endpoint=False), np.linspace(3, 20, 200)))
    grown = np.log1p(growth * used) / growth if growth else used

    def misfit(p: Floats) -> Floats:
        k_s, fastest, total, delay_h = p
        slowed = k_s / cod_mg_l / (1 + growth) * (growth * grown - np.log1p(-used))
        curve = total * np.interp(hours, delay_h + total / fastest * (grown + slowed), used)
        return np.asarray((curve - taken)[: len(hours) // size * size].reshape(-1, size).mean(axis=1))

    return misfit


def mean_our(our: ArrayLike) -> Estimate:
    (rates,) = finite(our)
    if len(rates) < 2:
        raise NoFigureError("there are fewer than 2 OUR points")
    return around(rates.mean(), rates.std(ddof=1) / math.sqrt(len(rates)), len(rates) - 1)


def nitrification_rate(with_ammonium: Estimate, without: Estimate) -> Estimate:
    """The nitrification rate in mg N/L/h, from the OUR with and without the nitrifiers at work."""
    rate = combined(lambda high, low: (high - low) / OXYGEN_PER_NITROGEN, with_ammonium, without)
    if rate.value <= 2 * stderr_of(rate) or with_ammonium.value < _LEAST_NITRIFYING * without.value:
        raise NoFigureError("ammonium does not raise OUR by more than it scatters and drifts")
    return rate
