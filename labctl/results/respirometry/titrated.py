"""Nitrification by the titrant of a run, allowing for the CO₂ that its air strips."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats, fit_line
from labctl.analysis.intervals import NoFigureError, around, finite, scaled, stderr_of, widened
from labctl.analysis.kinetics import OXYGEN_PER_NITROGEN
from labctl.analysis.titrimetry import (
    NITROGEN_PER_MEQ,
    Production,
    end_of_production_s,
    fit_balance,
    production,
    production_rate,
    steady_span_s,
)
from labctl.base.page import Plot
from labctl.results.plots import BLUE, plotly_figure, series
from labctl.results.respirometry.runs import Dose, RespirometerRun
from labctl.results.respirometry.titrant import Titrant

_STEP_S = 10.0
_NEAR_S = 2 * 3600.0
_ATU_TAKES_S = 600.0
_MOST_PH_SWING = 0.3
_MOST_BEND = 0.02
_AMMONIUM_PKA, _USUAL_PH = 9.25, 8.0
_MOST_MEQ_PER_OXYGEN = 1.2 / 32  # CO₂ from endogenous respiration, with its ammonia nitrified


@dataclass(frozen=True)
class ByOxygen:
    """What the OUR says of one dose of ammonium."""

    plateau_s: tuple[float, float]
    endogenous_our: float
    rate: Estimate
    """In mg N/L/h, as `nitrified` is in mg N/L."""
    nitrified: Estimate | None


@dataclass(frozen=True)
class ByTitrant:
    produced: Production
    nitrified: Estimate
    rate: Estimate | None


def by_titrant(
    run: RespirometerRun,
    titrant: Titrant,
    dose: Dose,
    oxygen: ByOxygen | None,
    warn: Callable[[str], None],
) -> ByTitrant:
    dose_s = dose.time_s
    time_s, meq_l, end_s = _around_dose(run, titrant, dose_s)
    step, switched = titrant.step_meq_l, len(run.points.our) > 1
    ph = _ph(titrant, time_s, dose_s, end_s)
    # The air is on for longer while the nitrifiers work, and the CO₂ that it strips saves base.
    balance, aerated_s = None, _aerated_s(run, time_s)
    if switched and ph is not None and aerated_s is not None:
        balance = fit_balance(time_s, meq_l, ph, aerated_s, dose_s, end_s)
    doubt = np.zeros(len(time_s))
    if balance and ph is not None and aerated_s is not None:
        meq_l = meq_l - balance.buffer_meq_l * (ph - ph[0]) + balance.stripped_meq_l_s * aerated_s
        before = time_s <= dose_s
        doubt = balance.stripped_stderr * (aerated_s - fit_line(time_s[before], aerated_s[before]).at(time_s))
        step /= 4  # pH tells what lies between two pulses
    produced = production(time_s, meq_l, dose_s, end_s, step)
    hidden = 0.0
    if switched and not balance:
        hidden = _most_stripped(time_s, meq_l, dose_s, oxygen)
        warn(
            "Air that is switched by DO stays on for longer during nitrification, and the CO₂ that it strips "
            "saves base. So the figures from titrant may be too low, and their intervals allow for that. A "
            "correction takes the air (--aeration), and a pH (--ph) whose swings stand out from its noise"
        )

    def as_nitrogen(meq: Estimate, stderr: float, by_oxygen: Estimate | None) -> Estimate:
        found = around(meq.value, math.hypot(stderr_of(meq), stderr))
        up = hidden * max(by_oxygen.value if by_oxygen else 0, NITROGEN_PER_MEQ * meq.value) if hidden else 0
        return widened(scaled(found, NITROGEN_PER_MEQ), 0, up)

    nitrified = as_nitrogen(
        produced.amount_meq_l, np.interp(end_s, time_s, doubt), oxygen.nitrified if oxygen else None
    )
    # Of an ammonium salt, the share that turns into NH₃ gives up one of its two protons at the dose. That
    # is missing from the rate, and is too much in the amount for whatever is never nitrified.
    free = 1 / (1 + 10 ** (_AMMONIUM_PKA - (_USUAL_PH if ph is None else float(np.median(ph)))))
    early = free / (2 - free)
    nitrified = widened(nitrified, early * max((dose.amount or 0) - nitrified.value, 0), 0)
    span_s = oxygen.plateau_s if oxygen else steady_span_s(produced, dose_s)
    try:
        rate, bend = production_rate(produced, *span_s)
    except NoFigureError as reason:
        warn(f"No rate from titrant, since {reason}")
        return ByTitrant(produced, nitrified, None)
    if bend > _MOST_BEND:
        warn("The titrant does not rise along a straight line, so its rate is only a mean over the plateau")
    stderr = float(3600 * np.ptp(np.interp(span_s, time_s, doubt)) / (span_s[1] - span_s[0]))
    rate = as_nitrogen(rate, stderr, oxygen.rate if oxygen else None)
    return ByTitrant(produced, nitrified, widened(rate, 0, early * rate.value))


def titrant_plots(place: str, found: ByTitrant) -> list[Plot]:
    produced, title = found.produced, f"{place}: titrant" if place else "Titrant"
    hours, nitrogen = produced.time_s / 3600, NITROGEN_PER_MEQ * produced.net_meq_l
    after = hours[produced.time_s >= produced.end_s][[0, -1]]
    data = [
        series("Net base, less the background", hours, nitrogen, line={"color": BLUE, "width": 1}),
        series(f"Nitrified: {found.nitrified.show_value()} mg/L", after, [found.nitrified.value] * 2),
    ]
    return [plotly_figure(title, data, "Time [h]", "As nitrogen [mg/L]")]


def _around_dose(run: RespirometerRun, titrant: Titrant, dose_s: float) -> tuple[Floats, Floats, float]:
    """Even times that no other substrate disturbs, the titrant at each, and when nitrification is over."""
    total, others_s = titrant.net_meq_l, [d.time_s for d in run.doses if d.substance != "atu"]
    until_s = run.undisturbed_until_s(dose_s)
    stopped = any(d.substance == "atu" and d.time_s == until_s for d in run.doses)
    last_s = run.undisturbed_until_s(until_s) if stopped else until_s
    earlier_s = max((s for s in others_s if s < dose_s - 120), default=-math.inf)
    first_s = max(total.time_s[0], dose_s - _NEAR_S, dose_s - (dose_s - earlier_s) / 3)
    time_s = np.arange(first_s, min(last_s, total.time_s[-1]), _STEP_S)
    meq_l = total.at(time_s)
    end_s = min(end_of_production_s(time_s, meq_l, dose_s), until_s + _ATU_TAKES_S)
    near = time_s <= end_s + _NEAR_S
    return time_s[near], meq_l[near], end_s


def _ph(titrant: Titrant, time_s: Floats, dose_s: float, end_s: float) -> Floats | None:
    if titrant.ph is None or len((known := finite(titrant.ph.time_s, titrant.ph.values))[0]) < 2:
        return None
    ph = np.interp(time_s, known[0], known[1])
    swings = np.abs(ph[(time_s > dose_s) & (time_s <= end_s)] - np.median(ph[time_s <= dose_s]))
    if (swing := float(np.quantile(swings, 0.9))) > _MOST_PH_SWING:
        raise NoFigureError(f"pH was not held: it moved by {swing:.1f}. A bottle may have run empty")
    return np.asarray(ph)


def _aerated_s(run: RespirometerRun, time_s: Floats) -> Floats | None:
    if run.aerating is None:
        return None
    on_s = np.cumsum(np.nan_to_num(run.aerating[:-1]) * np.diff(run.do.time_s))
    return np.asarray(np.interp(time_s, run.do.time_s[1:], on_s))


def _most_stripped(time_s: Floats, meq_l: Floats, dose_s: float, oxygen: ByOxygen | None) -> float:
    """How much nitrification the extra air can hide, as a share of it.

    The air goes with the OUR. Before the dose it strips the CO₂ of respiration that needed no base.
    """
    if oxygen is None:
        return math.inf
    background = 3600 * fit_line(time_s[time_s <= dose_s], meq_l[time_s <= dose_s]).slope
    per_oxygen = max(_MOST_MEQ_PER_OXYGEN - background / oxygen.endogenous_our, 0)
    return per_oxygen * OXYGEN_PER_NITROGEN * NITROGEN_PER_MEQ
