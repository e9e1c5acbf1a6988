"""Fitting a calibration's gain and offset to measured points, and refusing one that is implausible."""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from labctl.base.errors import RefusedError
from labctl.base.signals import Signal

Point = tuple[float, float]
"""What labctl read or asked for, and what it truly was."""

_PH_SLOPE = (0.85, 1.10)
_MOST_PH_OFFSET = 0.6  # about 35 mV
_LEAST_PH_APART = 1.0
_MOST_PH_MISS = 0.1
_OXYGEN_RESPONSE = (0.7, 1.3)
_MOST_OXYGEN_ZERO = 0.05  # of the value in air
_RESPONSE = (0.5, 2.0)
_MOST_CORRECTION, _LEAST_APART, _MOST_MISS = 0.2, 0.05, 0.02


@dataclass(frozen=True)
class CalibrationFit:
    """true = gain × raw + offset"""

    gain: float
    offset: float
    points: tuple[Point, ...]
    summary: str


def fit_ph(points: Sequence[Point]) -> CalibrationFit:
    _check_apart(points, _LEAST_PH_APART, "pH")
    slope, intercept = _response(points)
    offset_ph = intercept + 7 * slope - 7
    cure = "Check the buffers and their order, then clean or replace the electrode."
    _check_share("the slope is", slope, _PH_SLOPE, cure)
    if abs(offset_ph) > _MOST_PH_OFFSET:
        raise RefusedError(
            f"the offset is {offset_ph:+.2f} pH, and must be within ±{_MOST_PH_OFFSET}. {cure}"
        )
    fit = _inverse(
        slope, intercept, points, f"slope {100 * slope:.1f} %, offset {offset_ph:+z.2f} pH at pH 7"
    )
    _check_straight(fit, _MOST_PH_MISS, "pH")
    return fit


def fit_oxygen(air: Point, zero: Point | None, earlier_zero: float, unit: str) -> CalibrationFit:
    """Fit a DO probe. With no `zero`, the reading that meant no oxygen until now still does."""
    raw_zero = zero[0] if zero else earlier_zero
    if abs(raw_zero) > (most := _MOST_OXYGEN_ZERO * air[1]):
        raise RefusedError(
            f"the zero reads {raw_zero:.3g} {unit}, and must be within ±{most:.2g}. "
            "Use fresh sulphite solution, and give the probe time."
        )
    slope = (air[0] - raw_zero) / air[1]
    cure = "Check the temperature and the pressure, dry the probe's tip, or renew its cap."
    _check_share("the response in air is", slope, _OXYGEN_RESPONSE, cure)
    summary = f"response in air {100 * slope:.1f} %, zero {raw_zero:+z.3f} {unit}"
    if zero:
        return _inverse(slope, raw_zero, [air, zero], summary)
    return _inverse(slope, raw_zero, [air], f"{summary} as before")


def fit_line(points: Sequence[Point], earlier_gain: float, span: float, unit: str) -> CalibrationFit:
    """Fit any sensor. One point moves the offset alone. `span` is the size of its range, or 0 if unknown."""
    if len(points) == 1:
        slope, intercept = 1 / earlier_gain, points[0][0] - points[0][1] / earlier_gain
    else:
        _check_apart(points, _LEAST_APART * span, unit)
        slope, intercept = _response(points)
    cure = "Check the reference, and the scale in the rig file."
    _check_share("the response is", slope, _RESPONSE, cure)
    if span and (correction := max(abs(true - raw) for raw, true in points)) > _MOST_CORRECTION * span:
        raise RefusedError(
            f"the reading is off by {correction:.3g} {unit}, more than {100 * _MOST_CORRECTION:g} % of its "
            f"range. {cure}"
        )
    summary = f"gain {1 / slope:.4f}, offset {-intercept / slope:+z.4g} {unit}".rstrip()
    fit = _inverse(slope, intercept, points, summary)
    if len(points) > 2:
        truths = [true for _, true in points]
        _check_straight(fit, _MOST_MISS * (max(truths) - min(truths)), unit)
    return fit


def fit_pump(asked_ml: float, given_ml: float, signal: Signal) -> CalibrationFit:
    gain = given_ml / asked_ml
    cure = "Check the weight, the tubing, and the scale in the rig file."
    _check_share("the flow is", gain, _RESPONSE, cure)
    summary = f"{100 * gain:.1f} % of the flow by its scale"
    if gain < 1 and signal.maximum:
        summary += f", so that it reaches at most {gain * signal.maximum:.4g} {signal.unit}"
    return CalibrationFit(gain, 0.0, ((asked_ml, given_ml),), summary)


def fit_pulse(pulses: int, given_ml: float, nominal_ml: float) -> CalibrationFit:
    gain = given_ml / (pulses * nominal_ml)
    cure = "Check the weight, look for air in the line, or correct the volume in the rig file."
    _check_share("a pulse is", gain, _RESPONSE, cure)
    summary = f"{given_ml / pulses:.4f} mL in each pulse, {100 * gain:.1f} % of the rig file's volume"
    return CalibrationFit(gain, 0.0, ((pulses * nominal_ml, given_ml),), summary)


def _response(points: Sequence[Point]) -> tuple[float, float]:
    """Regress the reading on the true value, since the errors are the reading's."""
    line = statistics.linear_regression([true for _, true in points], [raw for raw, _ in points])
    return line.slope, line.intercept


def _inverse(slope: float, intercept: float, points: Sequence[Point], summary: str) -> CalibrationFit:
    return CalibrationFit(1 / slope, -intercept / slope, tuple(points), summary)


def _check_apart(points: Sequence[Point], least: float, unit: str) -> None:
    for low, high in itertools.pairwise(sorted(true for _, true in points)):
        if high - low < max(least, 1e-6):
            need = f"at least {least:.3g} {unit}".rstrip() if least else "further"
            raise RefusedError(f"{low:g} and {high:g} are too close. Use points that are {need} apart.")


def _check_share(what: str, share: float, limits: tuple[float, float], cure: str) -> None:
    if not limits[0] <= share <= limits[1]:
        raise RefusedError(
            f"{what} {100 * share:z.1f} % of what it should be, and must be from {100 * limits[0]:g} to "
            f"{100 * limits[1]:g} %. {cure}"
        )


def _check_straight(fit: CalibrationFit, most: float, unit: str) -> None:
    miss = max(abs(raw * fit.gain + fit.offset - true) for raw, true in fit.points)
    if miss > most:
        raise RefusedError(
            f"the points are not on a line: one is off by {miss:.2g} {unit}, and at most {most:.2g} is "
            "allowed. Check the value that you gave for each."
        )
