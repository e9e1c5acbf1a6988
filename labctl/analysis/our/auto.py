"""The `auto` OUR method: find the steady part of a fall of DO, and take its slope.

When the air goes off, DO rounds over a shoulder before it falls straight: the last bubbles still give
oxygen, and the probe trails behind. Both die away exponentially, so a fall is a line plus a decaying
exponential. Where the readings do not follow that shape, the shoulder is left out instead.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.fitting import Floats, median, robust_sd, variance_inflation
from labctl.analysis.our.point import OurPoint, make_point, too_uneven
from labctl.analysis.our.readings import rounding_sd, scatter_sd, without_spikes
from labctl.analysis.our.window import around_fall, windows

_WORST_RELATIVE_ERROR = 0.4  # wide enough for the tooth in which a substrate runs out
_MOST_BATCHES = 40
_FEWEST_FOR_SHOULDER = 12
_SLOWEST_SHOULDER_S = 60.0
_UNKNOWN_LAG_S = 25.0
_SHORT_FALL_DOUBT, _SHORT_FALL_S = 0.45, 60.0
_TALL_FALL_MG_L = 1.0
_SHOULDER_GRID = np.geomspace(0.05, 1, 40)
_HARMLESS_MISFIT = 0.003  # of the height of the fall
_STATED_LAG_ODDS = 1000.0  # against any one other time constant


@dataclass(frozen=True)
class _FallFit:
    slope: float
    variance: float
    residuals: Floats

    @property
    def rms(self) -> float:
        return math.sqrt(float(self.residuals @ self.residuals) / len(self.residuals))


def auto(time_s: Floats, do: Floats, probe_lag_s: float) -> OurPoint | str:
    """The OUR from finite readings in order of time, or the reason for none."""
    rounding = rounding_sd(do)
    noise = max(scatter_sd(do), rounding)
    time_s, do = without_spikes(time_s, do, noise)
    near = around_fall(do)
    time_s, do = time_s[near], do[near]
    found = windows(time_s, do, noise)
    if isinstance(found, str):
        return found
    shoulder, straight = found
    point = _with_shoulder(time_s[shoulder], do[shoulder], probe_lag_s, noise, rounding)
    point = point or _without_shoulder(time_s[straight], do[straight], probe_lag_s, noise, rounding)
    if point.our <= 0:
        return "DO does not fall steadily."
    # A short fall may be all shoulder and yet look straight, and a stated lag may be out of date.
    hidden = _SHORT_FALL_DOUBT * math.exp((time_s[0] - time_s[-1]) / _SHORT_FALL_S) * point.our
    point = replace(point, stderr=math.hypot(point.stderr, hidden), shared_stderr=hidden)
    if point.stderr > _WORST_RELATIVE_ERROR * point.our:
        return too_uneven(point)
    return point


def _batch_means(values: Floats) -> Floats:
    """Means of equal batches. They keep a fit cheap, and their scatter reveals slow noise."""
    size = math.ceil(len(values) / _MOST_BATCHES)
    means: Floats = values[len(values) % size :].reshape(-1, size).sum(axis=1) / size
    return means


def _inliers(residuals: Floats, noise: float) -> NDArray[np.bool_]:
    """Which readings lie near the fit. Residuals are centred, since outliers pull the fit aside."""
    centred = residuals - median(residuals)
    return np.abs(centred) <= 4.5 * max(robust_sd(centred), noise)


def _with_shoulder(
    time_s: Floats, do: Floats, lag_s: float, noise: float, rounding: float
) -> OurPoint | None:
    """OUR from a line plus an exponential, or None if the readings do not have that shape."""
    if len(do) < _FEWEST_FOR_SHOULDER:
        return None
    fit = _fit_shoulder(time_s, do, lag_s, rounding)
    if fit.rms > 1.15 * noise and not (keep := _inliers(fit.residuals, noise)).all():
        time_s, do = time_s[keep], do[keep]
        fit = _fit_shoulder(time_s, do, lag_s, rounding)
    # Judged on batches, which bring out a misfit that is small beside the noise of one reading.
    misfit = _batch_means(fit.residuals)
    from_noise = noise**2 * (0.25 + 2 * len(misfit) / len(do))
    harmless = (_HARMLESS_MISFIT * fit.slope * (time_s[-1] - time_s[0])) ** 2
    if misfit @ misfit / len(misfit) > from_noise + harmless:
        return None
    return make_point(time_s, do, fit.slope, math.sqrt(fit.variance), fit.rms)


def _fit_shoulder(time_s: Floats, do: Floats, lag_s: float, rounding: float) -> _FallFit:
    """Fit a line plus an exponential for many time constants at once, and weigh them by their likelihood.

    The spread between the likely ones is part of the variance. A stated probe lag is believed unless the
    readings speak clearly against it, as they do when the bubble tail is the slower of the two.
    """
    elapsed_s = time_s - time_s[0]
    t, y = _batch_means(elapsed_s), _batch_means(do)
    n = len(t)
    # An unknown time constant must pass several times, or the slope is a guess. A low tooth is nearly all
    # shoulder, and the guess would swing from tooth to tooth, so there it must be seen to the end.
    decays_seen = 2.4 if y[0] - y[-1] >= _TALL_FALL_MG_L else 5.0
    taus = _SHOULDER_GRID * min(max(_SLOWEST_SHOULDER_S, 1.5 * lag_s), elapsed_s[-1] / decays_seen)
    taus[0] = lag_s or taus[0]
    decays = np.exp((t[0] - t) / taus[:, None])

    # With the line taken out of both DO and each exponential, every amplitude is one quotient.
    t_mean, y_mean, decay_means = t.sum() / n, y.sum() / n, decays.sum(axis=1) / n
    dt = t - t_mean
    stt = dt @ dt
    line_slope, decay_slopes = dt @ y / stt, decays @ dt / stt
    bend = y - y_mean - line_slope * dt
    shapes = decays - decay_means[:, None] - decay_slopes[:, None] * dt
    norms = (shapes * shapes).sum(axis=1) + 1e-18
    # A shoulder lies under the line. The opposite bend is a slowing uptake, which must not be fitted away.
    amplitudes = np.minimum(shapes @ bend / norms, 0)
    slopes = line_slope - amplitudes * decay_slopes
    squares = bend @ bend - amplitudes**2 * norms

    best = int(squares.argmin())
    misfit = bend - amplitudes[best] * shapes[best]
    scatter = max(misfit @ misfit / (n - 4) * variance_inflation(misfit), rounding**2 * n / len(do))
    weights = np.exp((squares[best] - squares) / (2 * scatter))
    if lag_s:
        weights[0] *= _STATED_LAG_ODDS
    weights /= weights.sum()
    slope = weights @ slopes
    variance = weights @ (scatter * (1 / stt + decay_slopes**2 / norms) + (slopes - slope) ** 2)

    # Readings ahead of the first batch get no more of a fast exponential than two time constants' worth.
    decay = np.exp(np.minimum((t[0] - elapsed_s) / taus[best], 2)) - decay_means[best]
    fitted = y_mean + slopes[best] * (elapsed_s - t_mean) + amplitudes[best] * decay
    return _FallFit(float(slope), float(variance), do - fitted)


def _without_shoulder(time_s: Floats, do: Floats, lag_s: float, noise: float, rounding: float) -> OurPoint:
    """OUR from the mean slope of a fall of any shape."""
    fit = _fit_mean_slope(time_s, do, lag_s, rounding)
    if len(do) >= _FEWEST_FOR_SHOULDER and not (keep := _inliers(fit.residuals, noise)).all():
        time_s, do = time_s[keep], do[keep]
        fit = _fit_mean_slope(time_s, do, lag_s, rounding)
    return make_point(time_s, do, fit.slope, math.sqrt(fit.variance), fit.rms)


def _fit_mean_slope(time_s: Floats, do: Floats, lag_s: float, rounding: float) -> _FallFit:
    """Fit a straight line. The true DO is the reading plus lag × its rate, so a lag adds lag × curvature."""
    n = len(do)
    dt, dy = time_s - time_s.sum() / n, do - do.sum() / n
    weights = dt / (dt @ dt)
    residuals = dy - (weights @ dy) * dt
    parabola = dt**2 - dt @ dt / n
    parabola -= (weights @ parabola) * dt
    curvature = 2 * parabola / (parabola @ parabola + 1e-18)
    weights = weights + lag_s * curvature
    from_lag = 0.0 if lag_s else _UNKNOWN_LAG_S * curvature @ dy
    misfit = _batch_means(residuals)
    per_reading = misfit @ misfit / (len(misfit) - 2) * variance_inflation(misfit) * n / len(misfit)
    variance = max(per_reading, rounding**2) * (weights @ weights) + from_lag**2
    return _FallFit(float(weights @ dy), float(variance), residuals)
