"""The figures of a fit: each with its interval, whether the data settle it, and what it rests on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import around, mapped
from labctl.results.respirometry.fit.search import Fit
from labctl.results.respirometry.fit.unknowns import OF_APPARATUS, SURFACE, Scale, back_from, onto

_WIDEST_FACTOR, _WIDEST_SHARE = 2.0, 0.1
_LEAST_NARROWING = 0.6
_RESTS_ON = 0.25
# Standard deviations of the logarithm, for what no residual can show. The biomass is read off a rise of the
# baseline by some per cent, which in ASM1 rests on regrowth after decay. So does the end of x_s's tail.
_OF_THE_MODEL = {"X_BH_0": 0.15, "x_s": 0.03}


@dataclass(frozen=True)
class Fitted:
    estimate: Estimate
    scale: Scale
    learnt: bool
    """Whether the data narrow it. An interval that is narrow only as the typical range is, is no finding."""
    rests_on: list[str]
    """The held unknowns, and the surface, that each make a good part of its variance."""
    gradient: Floats
    """On its own scale, by each unknown."""

    @property
    def bounds(self) -> tuple[float, float]:
        return self.estimate.low or 0.0, self.estimate.high or math.inf

    @property
    def settled(self) -> bool:
        value, (low, high) = self.estimate.value, self.bounds
        if self.scale == "logit" and max(value - low, high - value) > _WIDEST_SHARE:
            return False
        return self.learnt and value / _WIDEST_FACTOR <= low and high <= value * _WIDEST_FACTOR


def fitted_figures(fit: Fit) -> dict[str, Fitted]:
    """Of each free unknown of the sludge and the wastewater, and of what follows from them."""
    experiment = fit.experiment
    free = {name for name, is_free in zip(experiment.names, fit.free, strict=True) if is_free}
    scales: dict[str, Scale] = {}
    for name, value in fit.outcome[1].items():
        if name in free and name not in OF_APPARATUS:
            scales[name] = experiment.unknowns[name].scale
        elif name not in experiment.unknowns and value > 0:
            scales[name] = "logit" if name == "y_net" else "log"
    return {name: _fitted(fit, name, scale) for name, scale in scales.items()}


def spanning(best: Mapping[str, Fitted], rivals: Sequence[Mapping[str, Fitted]]) -> dict[str, Fitted]:
    """The figures of the best fit, with intervals that take in those of its rivals."""
    found = {}
    for name, each in best.items():
        lows, highs = zip(*(fit[name].bounds for fit in (best, *rivals) if name in fit), strict=True)
        found[name] = replace(each, estimate=replace(each.estimate, low=min(lows), high=max(highs)))
    return found


def correlation(fit: Fit, one: Fitted, other: Fitted) -> float:
    pair = np.array([one.gradient, other.gradient])
    covariance = pair @ fit.doubt.covariance() @ pair.T
    return float(covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1]))


def _fitted(fit: Fit, name: str, scale: Scale) -> Fitted:
    value, names = fit.outcome[1][name], fit.experiment.names
    gradient = fit.slopes[1][name] / max(value * (1 - value if scale == "logit" else 1), 1e-300)
    covariance = fit.doubt.covariance()
    variance = max(float(gradient @ covariance @ gradient), 1e-12)
    for index, each in enumerate(names):
        if each in _OF_THE_MODEL:  # a figure goes along as far as the fit ties it to that unknown
            tied = gradient @ covariance[index] / covariance[index, index]
            variance += float(tied * _OF_THE_MODEL[each] / fit.experiment.unknowns[each].spread) ** 2
    on_scale = around(onto(scale, value), math.sqrt(variance), fit.freedom)
    estimate = mapped(on_scale, lambda place: back_from(scale, place))
    learnt = gradient @ fit.doubt.of_fit() @ gradient <= _LEAST_NARROWING**2 * (gradient @ gradient)
    shares = (gradient @ fit.doubt.of_held()) ** 2 / variance
    if SURFACE in names:
        surface = names.index(SURFACE)
        with_surface = fit.doubt.of_fit()[surface]
        shares[surface] = (gradient @ with_surface) ** 2 / with_surface[surface] / variance
    rests_on = [each for each, share in zip(names, shares, strict=True) if share >= _RESTS_ON]
    return Fitted(estimate, scale, bool(learnt), rests_on, gradient)
