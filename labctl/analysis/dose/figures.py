"""The figures that follow from the fit to a dose, and whether the data bear them out."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labctl.analysis.dose.fit import Fit
from labctl.analysis.dose.phases import Choice
from labctl.analysis.dose.sludge import S_S, STORE, UPTAKE, X_S, Sludge
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, spanning, stderr_of, with_error
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.pulse import PEAK_WINDOW_S, Response

_MODEL_ERROR = 0.003  # of any amount of oxygen: no sludge or vessel follows its equations more closely
_K_S_MODEL_ERROR = 0.03
_CARRIED_ERROR = 0.025
_DILUTED_ERROR = 0.05  # the baseline drops with the dose, and is seen again only hours later
_SLOWEST_DROP_S = 1200.0
_LONGEST_FAST_PHASE_S = 2 * S_PER_H
_HIGHEST_TAIL = 0.8  # of the peak
_WIDEST_RATIO = 2.0
_USED_UP = 0.03
# Far enough from their priors, these can soak up what the model lacks, and leave the residuals looking well.
_PLAUSIBLE, _MOST_STRAIN = ("drift", "biomass_factor", "store_yield", "scale", "first_do"), 4.5


def check(fit: Fit) -> None:
    """Raise NoFigureError unless the model holds, and the log goes on past the fast phase."""
    if not fit.holds:
        raise NoFigureError("the response has another shape than growth, storage or hydrolysis gives")
    if math.hypot(max(fit.strain("b_h"), 0), *map(fit.strain, _PLAUSIBLE)) > _MOST_STRAIN:
        raise NoFigureError("no likely sludge gives such a response on such a baseline")
    if fit.sludge.store_use and not fit.sludge.x_s and not _ends_abruptly(fit.sludge):
        raise NoFigureError("OUR shows no clear drop where the substrate would run out")
    sludge, oxygen = fit.sludge, fit.estimate(_oxygen_mg_l)
    if not 0 < sludge.first_yield < 1 or oxygen.value < 2 * stderr_of(oxygen):
        raise NoFigureError("the uptake does not match the dose")
    late = sludge.course(np.array([0.8 * fit.problem.time_s[-1]]))[0]
    if late[S_S] > _USED_UP * sludge.s_s + (sludge.k_s if sludge.x_s else 0):
        raise NoFigureError("the log ends before the substrate has run out")


def amount(choice: Choice, figure: Callable[[Sludge], float]) -> Estimate:
    """A figure in proportion to the uptake, with an interval that covers the rival models too."""
    each = [fit.estimate(figure) for fit in (choice.best, *choice.rivals)]
    readings = choice.best.problem.readings
    error = math.hypot(_MODEL_ERROR, readings.supply_error if readings else 0)
    return spanning([with_error(one, error * one.value) for one in each])


def fraction(choice: Choice, cod: Callable[[Sludge], float]) -> Estimate:
    """Like `amount`, for the COD on one side of the tail where it is carried back, and cannot be seen."""
    sludge = choice.best.sludge
    carried = sludge.hydrolysis * sludge.s_s / max(sludge.removal - sludge.hydrolysis, sludge.removal / 5)
    found = amount(choice, cod)
    diluted = _DILUTED_ERROR * (1 - min(sludge.kept, 1)) * found.value
    return with_error(found, math.hypot(_CARRIED_ERROR * carried, diluted))


def whole(choice: Choice, share: Callable[[Sludge], float] = lambda _: 1.0) -> Estimate:
    """A share of all the COD. However unsure the tail is, that is no less than of the first phase alone."""
    both = amount(choice, lambda s: share(s) * (s.s_s + s.hydrolysable))
    first = amount(choice, lambda s: share(s) * s.s_s)
    return replace(both, low=max(both.low or 0, first.low or 0))


def _oxygen_mg_l(sludge: Sludge) -> float:
    """ΔO₂: that of taking the substrate up. What growth on a store takes later is mostly not seen."""
    return (1 - sludge.first_yield) * (sludge.s_s + sludge.hydrolysable)


def half_saturation_of(fit: Fit) -> Estimate:
    k_s = fit.parameter("k_s")
    spread = math.hypot(math.log((k_s.high or math.inf) / k_s.value), 2 * _K_S_MODEL_ERROR)
    if spread > math.log(2):
        raise NoFigureError("the shape of the pulse does not settle it within a factor of 2")
    return Estimate(k_s.value, k_s.value * math.exp(-spread), k_s.value * math.exp(spread))


def unseen_share(fit: Fit) -> float:
    """The share of the store or of X_S that is left when the data end."""
    sludge = fit.sludge
    last = sludge.course(fit.problem.time_s[[0, -1]])[-1]
    if sludge.x_s:
        return float(last[X_S] / sludge.hydrolysable)
    return float(last[STORE] / (sludge.first_yield * sludge.s_s))


def has_clear_drop(choice: Choice) -> bool:
    """Whether the first phase is brief, ends abruptly, and stands well above what follows."""
    sludge, s_s = choice.best.sludge, amount(choice, lambda s: s.s_s)
    fastest = sludge.removal * (sludge.s_s / (sludge.s_s + sludge.k_s))
    return (
        _ends_abruptly(sludge)
        and sludge.s_s / sludge.removal * S_PER_H < _LONGEST_FAST_PHASE_S
        and sludge.hydrolysis < _HIGHEST_TAIL * fastest
        and (s_s.high or math.inf) < _WIDEST_RATIO * (s_s.low or 0)
    )


def _ends_abruptly(sludge: Sludge) -> bool:
    return sludge.k_s / sludge.removal * S_PER_H < _SLOWEST_DROP_S


def response_of(choice: Choice) -> Response:
    """The fitted pulse, until nearly all of its oxygen has been taken or the data end."""
    fit, sludge = choice.best, choice.best.sludge
    time_s = fit.problem.time_s[fit.problem.time_s > 0]
    taken = _taken(sludge, time_s)
    time_s = np.linspace(0, time_s[int((taken >= 0.995 * taken[-1]).argmax())], 400)
    taken, hours = _taken(sludge, time_s), time_s / S_PER_H
    starts_s = np.linspace(0, min(time_s[-1], _LONGEST_FAST_PHASE_S), 400)
    top_s = starts_s[
        (np.interp(starts_s + PEAK_WINDOW_S, time_s, taken) - np.interp(starts_s, time_s, taken)).argmax()
    ]
    window_s = np.array([top_s, top_s + PEAK_WINDOW_S])
    peak = amount(
        replace(choice, rivals=[]), lambda s: float(np.ptp(_exogenous(s, window_s))) * S_PER_H / PEAK_WINDOW_S
    )
    our, our_ex = np.gradient(sludge.uptake_mg_l(time_s), hours), np.gradient(taken, hours)
    return Response(time_s, taken, our_ex, our - our_ex, whole(choice, lambda s: 1 - s.first_yield), peak)


def _taken(sludge: Sludge, time_s: Floats) -> Floats:
    left = replace(sludge, old_store=0).course(np.maximum(time_s, sludge.delay_s))[:, [S_S, X_S]].sum(axis=1)
    return np.asarray(_oxygen_mg_l(sludge) - (1 - sludge.first_yield) * left)


def _exogenous(sludge: Sludge, time_s: Floats) -> Floats:
    return replace(sludge, old_store=0).course(time_s)[:, UPTAKE]
