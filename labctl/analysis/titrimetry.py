"""Nitrification from the titrant of a pH-stat, after Gernaey and others: two protons for each nitrogen.

The titrant is net base in meq/L of the vessel, as a running total at even steps of time.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, Line, fit_line, variance_inflation
from labctl.analysis.intervals import NoFigureError, around, lack_of_fit

NITROGEN_PER_MEQ = 7.0
LEAST_BACKGROUND_S = 900.0
_LONGEST_BACKGROUND_S = 2 * 3600.0
_STOICHIOMETRY = 0.01  # cells take a little of the nitrogen
_MOST_DISAGREEMENT = 0.1
_MIXING_S = 45.0
_WORST_BUFFER_ERROR = 0.15
_BALANCE_ERROR = 0.06  # of the correction: stripping wanes as the carbon goes


@dataclass(frozen=True)
class Balance:
    """How pH answers the titrant and the air while nothing else changes."""

    buffer_meq_l: float
    """For each unit of pH."""
    stripped_meq_l_s: float
    """The base that the air saves while it is on, by stripping CO₂."""
    stripped_stderr: float


@dataclass(frozen=True)
class Production:
    """The protons that a dose set free, above the background."""

    time_s: Floats
    net_meq_l: Floats
    """Less the background, from before the dose until after the end."""
    end_s: float
    amount_meq_l: Estimate
    background_stderr_meq_l_s: float
    step_meq_l: float


def end_of_production_s(time_s: Floats, meq_l: Floats, dose_s: float) -> float:
    """When the titrant is back at the pace that it had before the dose, with a margin for the tail."""
    before = _background(time_s, time_s <= dose_s, "before the dose")
    after = time_s > dose_s
    rise = meq_l[after] - fit_line(time_s[before], meq_l[before]).at(time_s[after])
    if not after.any() or rise.max() <= 0:
        raise NoFigureError("no more base went in after the ammonium than before it")
    return dose_s + 1.35 * (float(time_s[after][np.argmax(rise >= 0.85 * rise.max())]) - dose_s) + 300


def fit_balance(
    time_s: Floats, meq_l: Floats, ph: Floats, aerated_s: Floats, dose_s: float, end_s: float
) -> Balance | None:
    """From the small swings of pH before the dose and after the end. None if they are too small to tell.

    `aerated_s` is the running total of the time with the air on.
    """
    sides = _sides(time_s, dose_s, end_s)
    # pH takes a while to follow a pulse of titrant or a switching of the air.
    moved = (np.diff(meq_l, prepend=meq_l[0]) != 0) | (np.diff(aerated_s, prepend=aerated_s[0]) > 0)
    calm = time_s - np.maximum.accumulate(np.where(moved, time_s, -np.inf)) >= _MIXING_S
    kept = (sides[0] | sides[1]) & calm & np.isfinite(ph)
    lines = [side * each for side in sides for each in (1.0, (time_s - dose_s) / 3600)]
    design = np.column_stack((meq_l, aerated_s / 3600, *lines))[kept]
    if kept.sum() < 5 * design.shape[1] or np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    found = np.linalg.lstsq(design, ph[kept], rcond=None)[0]
    residuals = ph[kept] - design @ found
    variance = max(float(np.var(residuals)) * variance_inflation(residuals), 1e-8)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    per_meq, per_h = found[:2]
    if errors[0] > _WORST_BUFFER_ERROR * per_meq or per_h < -2 * errors[1]:
        return None
    stderr = math.hypot(errors[1], per_h * errors[0] / per_meq, _BALANCE_ERROR * per_h) / per_meq
    return Balance(float(1 / per_meq), float(per_h / per_meq / 3600), float(stderr / 3600))


def production(time_s: Floats, meq_l: Floats, dose_s: float, end_s: float, step_meq_l: float) -> Production:
    """The gap between the lines through the background before and after, which must have the same slope.

    `step_meq_l` is what one pulse of titrant gives.
    """
    (first, first_error), (last, last_error) = (
        _line(time_s[side], meq_l[side], step_meq_l) for side in _sides(time_s, dose_s, end_s)
    )
    middle_s, half_s = np.array([(dose_s + end_s) / 2]), (end_s - dose_s) / 2
    amount = float((last.at(middle_s) - first.at(middle_s))[0])
    change, noise = abs(last.slope - first.slope), math.hypot(first_error, last_error)
    if change * half_s > _MOST_DISAGREEMENT * abs(amount) and change > 2 * noise:
        raise NoFigureError(
            f"its background does not hold: it is {3600 * first.slope:.3f} meq/L/h before the dose, and "
            f"{3600 * last.slope:.3f} after the end"
        )
    slope_error = math.hypot(change, noise) / 2
    stderr = math.hypot(1.5 * slope_error * half_s, step_meq_l / math.sqrt(6), _STOICHIOMETRY * amount)
    if amount <= 3 * stderr:
        raise NoFigureError("the base that follows the ammonium does not stand out from the background")
    sloping = np.clip(time_s - middle_s, 0, None) * (last.slope - first.slope)
    net = meq_l - first.at(time_s) - sloping
    return Production(time_s, net, end_s, around(amount, stderr), slope_error, step_meq_l)


def steady_span_s(produced: Production, dose_s: float) -> tuple[float, float]:
    """From a tenth of the production to seven tenths, after which the ammonium may run short."""
    after = produced.time_s > dose_s
    shares = produced.net_meq_l[after] / produced.amount_meq_l.value
    start_s, end_s = (float(produced.time_s[after][np.argmax(shares >= share)]) for share in (0.1, 0.7))
    return start_s, end_s


def production_rate(produced: Production, start_s: float, end_s: float) -> tuple[Estimate, float]:
    """In meq/L/h, and the pattern in the residuals of its line as a share of the rise."""
    within = (produced.time_s >= start_s) & (produced.time_s <= end_s)
    time_s, net = produced.time_s[within], produced.net_meq_l[within]
    if len(time_s) < 6 or net[-1] - net[0] < 4 * produced.step_meq_l:
        raise NoFigureError("too few readings or pulses of titrant fall within the plateau")
    line, error = _line(time_s, net, produced.step_meq_l)
    stderr = math.hypot(error, produced.background_stderr_meq_l_s, _STOICHIOMETRY * line.slope)
    return around(3600 * line.slope, 3600 * stderr), lack_of_fit(net - line.at(time_s)) / (net[-1] - net[0])


def _sides(time_s: Floats, dose_s: float, end_s: float) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    before = _background(time_s, time_s <= dose_s, "before the dose")
    return before, _background(-time_s, time_s >= end_s, "after nitrification has ended")


def _background(time_s: Floats, side: NDArray[np.bool_], where: str) -> NDArray[np.bool_]:
    """The latest part of `side`."""
    if side.sum() < 4 or np.ptp(time_s[side]) < LEAST_BACKGROUND_S:
        raise NoFigureError(f"its background takes {LEAST_BACKGROUND_S / 60:g} min of readings {where}")
    return side & (time_s >= float(time_s[side].max()) - _LONGEST_BACKGROUND_S)


def _line(time_s: Floats, meq_l: Floats, step_meq_l: float) -> tuple[Line, float]:
    """And the standard error of its slope, which allows for a bend, and for the steps of the titrant."""
    line = fit_line(time_s, meq_l)
    residuals, span_s = meq_l - line.at(time_s), float(np.ptp(time_s))
    scatter = line.stderr * math.sqrt(variance_inflation(residuals))
    return line, math.hypot(scatter, 2 * lack_of_fit(residuals) / span_s, step_meq_l / math.sqrt(6) / span_s)
