"""Telling storage from growth, and readily from slowly biodegradable COD, by fitting each and comparing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from labctl.analysis.dose.fit import Fit, Prior, Problem, fit, fixed
from labctl.analysis.dose.observed import AERATED_OUR, Falls, Outline, Readings, outline, readings_around
from labctl.analysis.dose.vessel import Air
from labctl.analysis.fitting import Floats, median
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.our.surface import MOST_SURFACE_KLA_PER_H, Surface
from labctl.analysis.yields import HIGHEST_GROWTH_YIELD

USUAL_LAG_S = 25.0
_HIGHEST_STORE_YIELD = 0.92
_DECISIVE = 6.0  # in deviance: odds of 20 to 1
_STARVING_PER_H = 0.04  # the mg/L/h by which endogenous OUR slows for each mg/L that DO dips
_BASELINE = ("drift", "b_h", "biomass_factor")
_STRAINED = 2.0  # standard deviations from a prior, from which on a richer model is tried
_GROWTH_YIELD, _STORAGE_YIELD = Prior(0.6, 0.08, linear=True), Prior(0.8, 0.08, linear=True)


@dataclass(frozen=True)
class Scene:
    """The data around a dose, the priors that do not depend on what was dosed, and a first guess."""

    falls: Falls
    readings: Readings | None
    priors: Mapping[str, Prior]
    guess: Outline
    fed_before: bool = False

    def problem(self, **priors: Prior) -> Problem:
        return Problem({**self.priors, **priors}, self.falls, self.readings)


@dataclass(frozen=True)
class Choice:
    """The likeliest of some models, and those that the data do not rule out beside it."""

    best: Fit
    rivals: list[Fit]


def scene_of_points(falls: Falls, scale_error: float) -> Scene:
    middle_s, endogenous = (falls.start_s + falls.end_s) / 2, _endogenous(falls)
    later = falls.start_s + falls.end_s > 0
    if later.sum() < 6:
        raise NoFigureError(f"only {later.sum()} OUR points follow the dose")
    time_s = np.linspace(0, middle_s[-1], 2000)
    taken = np.cumsum(np.interp(time_s, middle_s[later], falls.our[later])) * time_s[1] / S_PER_H
    priors = _sludge_priors(endogenous, 0.4) | {"scale": Prior(1, scale_error)}
    return Scene(falls, None, priors, outline(time_s, taken, endogenous))


def scene_of_teeth(
    falls: Falls, scale_error: float, time_s: Floats, do: Floats, air: Air, lag_s: float, surface: Surface
) -> Scene:
    """For a vessel whose air is switched. `do` is evenly spaced, and `lag_s` is 0 if it is not known."""
    endogenous, usual_do = _endogenous(falls), float(do.mean())
    saturation = max(surface.saturation_mg_l, float(do.max()) + 0.5)
    entering = (surface.kla_per_h or 0) * (surface.saturation_mg_l - usual_do)
    # A rough balance, whose kLa makes the supply agree with the points away from the start of the pulse.
    deficit_h = (
        np.append(0, np.cumsum(air.shares(time_s) * (saturation - do[1:]) * np.diff(time_s))) / S_PER_H
    )
    middle_s = (falls.start_s + falls.end_s) / 2
    needed = (np.interp(time_s[1:], middle_s, falls.our) - entering) * np.diff(time_s) / S_PER_H + np.diff(do)
    calm = (time_s[1:] < middle_s[middle_s < 0][-1]) | (time_s[1:] > min(S_PER_H, time_s[-1] / 2))
    if min(supplied := float(np.diff(deficit_h)[calm].sum()), needed[calm].sum()) <= 0:
        raise NoFigureError("there are too few teeth for an oxygen balance")
    kla_per_h = float(needed[calm].sum()) / supplied
    guess = outline(time_s, kla_per_h * deficit_h + entering * time_s / S_PER_H - do, endogenous)
    readings = readings_around(time_s, do, air, guess.drop_s)
    delay = Prior(-air.doubt_s * air.logged, math.hypot(1.5 * air.doubt_s, 3), linear=True)
    bend = MOST_SURFACE_KLA_PER_H / 2 if surface.kla_per_h is None else surface.kla_per_h
    priors = _sludge_priors(endogenous, 0.35 if surface.kla_per_h is None else 0.2) | _probe_priors(
        readings, lag_s
    )
    priors |= {
        "scale": Prior(1, math.hypot(scale_error, 0.01)),
        "kla_per_h": Prior(kla_per_h, 0.7),
        "saturation_mg_l": Prior(saturation, 0.07),
        "usual_do": fixed(usual_do),
        "surface_mg_l_h": fixed(entering),
        "bend_per_h": Prior(bend, 0.4, linear=True),
        "bubbles_s": Prior(2, 1),
        "on_delay_s": delay,
        "off_delay_s": delay,
    }
    return Scene(falls.outside(readings.time_s[0], readings.time_s[-1]), readings, priors, guess)


def scene_with_air_on(
    time_s: Floats, do: Floats, kla_per_h: Prior, lag_s: float, surface_kla_per_h: float
) -> Scene:
    """`kla_per_h` may be that of the bubbles alone, or include the surface as a measured one does."""
    half = surface_kla_per_h / 2
    readings = readings_around(time_s, do, Air(True, np.empty(0), 1), 0)
    level, kla = median(do[time_s <= 0]), kla_per_h.centre
    saturation = level + AERATED_OUR / kla
    taken = kla * np.cumsum(saturation - do) * (time_s[1] - time_s[0]) / S_PER_H - do
    priors = _sludge_priors(AERATED_OUR, 0.8) | _probe_priors(readings, lag_s)
    priors |= {
        "scale": fixed(1),
        "kla_per_h": kla_per_h,
        "saturation_mg_l": fixed(saturation),
        "usual_do": fixed(level),
        "bend_per_h": fixed(half + _STARVING_PER_H),
    }
    guess, error = outline(time_s, taken, AERATED_OUR), math.hypot(0.8 * half, _STARVING_PER_H) / kla
    return Scene(Falls(*np.empty((3, 0))), replace(readings, supply_error=error), priors, guess)


def _endogenous(falls: Falls) -> float:
    before = falls.our[falls.end_s <= 0]
    if not len(before):
        raise NoFigureError("no endogenous OUR point comes before the dose, so there is no baseline")
    return median(before[-7:])


def _sludge_priors(endogenous: float, biomass_sd: float) -> dict[str, Prior]:
    return {
        "endogenous": Prior(endogenous, 0.5),
        "usual_our": fixed(endogenous),
        "drift": Prior(0, 0.003, linear=True),
        "b_h": Prior(0.27 / 24, 0.45),
        "biomass_factor": Prior(1, biomass_sd),
        "k_s": Prior(3, 1.3),
        "waking_s": Prior(5, 1.5),
        "delay_s": Prior(0, 10, linear=True),
    }


def _probe_priors(readings: Readings, lag_s: float) -> dict[str, Prior]:
    return {
        "lag_s": Prior(lag_s, 0.4) if lag_s else Prior(USUAL_LAG_S, 0.8),
        "second_stage": Prior(0.15, 1.2),
        "first_do": Prior(float(readings.do[0]), 2, linear=True),
    }


def _storage_priors(cod_mg_l: float, fed_before: bool) -> dict[str, Prior]:
    """About ASM3's own values: growth on the store takes hours, and is not far from first-order."""
    priors = {
        "store_use": Prior(0.22, 1),
        "store_yield": Prior(0.65, 0.08, linear=True),
        "k_store": Prior(15 * cod_mg_l, 1.2),
    }
    return priors | ({"old_store": Prior(0.15 * cod_mg_l, 1.5)} if fed_before else {})


def fit_acetate(scene: Scene, cod_mg_l: float) -> Choice:
    """Growth on the substrate itself, against growth on a store of it.

    Where the data leave it open, growth comes first, unless it would need a yield that growth does not give.
    """
    return _on_either_baseline(scene, partial(_fit_acetate, cod_mg_l))


def _fit_acetate(cod_mg_l: float, scene: Scene) -> Choice:
    guess = scene.guess
    first = min(max(1 - guess.plateau * guess.drop_s / S_PER_H / cod_mg_l, 0.2), 0.95)
    dosed = {"s_s": fixed(cod_mg_l), "removal": Prior(cod_mg_l * S_PER_H / guess.drop_s, 1.5)}
    stores = _storage_priors(cod_mg_l, scene.fed_before)
    storing = fit(scene.problem(**dosed, **stores, first_yield=_STORAGE_YIELD), {"first_yield": first})
    growing = fit(scene.problem(**dosed, first_yield=_GROWTH_YIELD), {}, storing)
    if storing.sludge.store_yield > _HIGHEST_STORE_YIELD:  # it stands in for a baseline that does not step up
        return Choice(growing, [])
    choice = _choose([growing, storing])
    if choice.rivals and growing.sludge.first_yield <= HIGHEST_GROWTH_YIELD:
        return Choice(growing, [storing])
    return Choice(storing, [growing]) if choice.rivals else choice


def fit_wastewater(scene: Scene, first_yield: float, dilution: float, acetate: Fit | None) -> Choice:
    """With and without a tail of hydrolysis. A sludge that stored `acetate` stores this in the same way."""
    return _on_either_baseline(scene, partial(_fit_wastewater, first_yield, dilution, acetate))


def _fit_wastewater(first_yield: float, dilution: float, acetate: Fit | None, scene: Scene) -> Choice:
    guess, burnt = scene.guess, 1 - first_yield
    tail = min(max(guess.tail, 0.03 * guess.plateau), 0.8 * guess.plateau)
    s_s = (guess.plateau - tail) * guess.drop_s / S_PER_H / burnt
    dosed = {
        "first_yield": fixed(first_yield),
        "s_s": Prior(s_s, 1.5),
        "removal": Prior(guess.plateau / burnt, 1.5),
    }
    if scene.readings:
        dosed["jump_mg_l"] = Prior(0, 0.15, linear=True)
    if acetate and (known := acetate.sludge).store_use:
        dosed |= _storage_priors(known.s_s, scene.fed_before)
        dosed |= {name: _prior_from(acetate, name) for name in ("store_use", "store_yield", "k_store")}
    slow = {
        "x_s": Prior(max(guess.tail_mg_l / burnt, s_s / 4), 1.5),
        "hydrolysis": Prior(tail / burnt, 1.5),
        "order": Prior(0.7, 0.6),
    }
    tailing = fit(scene.problem(**dosed, **slow), {})
    fits, found = [tailing], tailing.sludge
    if (tailing.parameter("x_s").low or 0) < found.x_s / 2 or found.x_s < 2 * found.hydrolysis:
        # A tail that is faint or brief may be no more than the end of a single phase.
        whole = found.s_s + found.x_s
        start = {
            "s_s": whole,
            "k_s": found.k_s + found.x_s,
            "removal": found.removal * (1 + found.x_s / whole),
        }
        fits.append(fit(scene.problem(**dosed), start, tailing))
    if dilution > 1.02:
        # The sample may take the place of supernatant, or else dilute the sludge.
        kept = Prior(1 - 1 / dilution, min(0.2 / (dilution - 1), 0.3))
        # A fit without the dilution will have bent the baseline to suit, so that starts afresh.
        lost = guess.endogenous / dilution / burnt
        afresh = dict.fromkeys((*_BASELINE, "endogenous", "order", "scale"), 0.0)
        afresh |= {"hydrolysis": found.hydrolysis + lost, "x_s": found.x_s + 4 * lost}
        afresh["removal"] = found.removal + lost
        diluted = fit(scene.problem(**dosed, **slow, kept=kept), afresh, tailing)
        if diluted.sludge.kept < 1:
            fits.append(diluted)
    best = _choose(fits).best
    if best.sludge.x_s and (_is_strained(best, "kept") or (best.parameter("order").low or 0) > 1):
        # Part of the COD may hydrolyse so slowly that it has passed for a higher baseline.
        slower = {"slower": Prior(best.sludge.x_s / 2, 1), "slower_rate": Prior(0.15, 0.8)}
        richer = replace(best.problem, priors={**best.problem.priors, **slower})
        start = dict.fromkeys((*_BASELINE, "kept"), 0.0) | {"x_s": 0.7 * best.sludge.x_s, "order": 1}
        fits.append(fit(richer, start, best))
    return _choose(fits)


def _on_either_baseline(scene: Scene, fitter: Callable[[Scene], Choice]) -> Choice:
    """If the baseline has to bend to suit, try a sludge that is still using up its last meal."""
    plain = fitter(scene)
    if not _is_strained(plain.best):
        return plain
    leftover = {"leftover": Prior(0.1 * scene.guess.endogenous, 1.2), "leftover_rate": Prior(0.4, 0.7)}
    fed = fitter(replace(scene, priors={**scene.priors, **leftover}))
    first, second = sorted((plain, fed), key=lambda each: each.best.deviance)
    is_open = second.best.deviance < first.best.deviance + _DECISIVE
    return replace(first, rivals=[*first.rivals, second.best]) if is_open else first


def _is_strained(found: Fit, *also: str) -> bool:
    return not found.holds or any(abs(found.strain(name)) > _STRAINED for name in (*_BASELINE, *also))


def _prior_from(known: Fit, name: str) -> Prior:
    index, prior = known.problem.free.index(name), known.problem.priors[name]
    return replace(
        prior, centre=prior.value(known.x[index]), sd=prior.sd * math.sqrt(known.covariance[index, index])
    )


def _choose(fits: list[Fit]) -> Choice:
    best, *others = sorted(fits, key=lambda each: each.deviance)
    return Choice(best, [each for each in others if each.deviance < best.deviance + _DECISIVE])
