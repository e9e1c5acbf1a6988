"""Least squares for one dose, with a prior on every parameter and the noise estimated alongside.

The priors are wide, and have heavy tails. They keep what the data cannot settle from running away, and carry
its doubt into the figures.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from labctl.analysis.dose.noise import Noise
from labctl.analysis.dose.observed import Falls, Readings
from labctl.analysis.dose.sludge import Sludge
from labctl.analysis.dose.vessel import Vessel
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import around, lack_of_fit, local_misfit, mapped
from labctl.analysis.our.point import S_PER_H

_SLUDGE, _VESSEL = ({field.name for field in fields(kind)} for kind in (Sludge, Vessel))
_NUDGE = 0.005
_ROUNDS, _MOST_STEPS = 5, 8
_HOPELESS = 60.0  # in deviance
_WANDERS, _WANDER_S = (0.5, 1.5, 4, 12), (30, 120, 500)
_LEAST_POINT_ERROR, _USUAL_POINT_ERROR = 0.002, 0.01
_LEAST_WHITE_SD = 0.001  # the model of the vessel is no truer than this
_BENT_FALL = 0.1  # of the change of OUR within a fall, by which its point may miss
_DOF = 15  # the noise, too, is only estimated, and the model is not linear
_WORST_DO_MISS_MG_L, _WORST_POINT_MISS = 0.12, 0.04


@dataclass(frozen=True)
class Prior:
    centre: float
    sd: float
    """Of its logarithm, unless it is `linear`. 0 fixes it."""
    linear: bool = False

    def value(self, z: float) -> float:
        if self.linear:
            return self.centre + self.sd * z
        return self.centre * math.exp(min(max(self.sd * z, -12), 12))

    def z(self, value: float) -> float:
        return (value - self.centre if self.linear else math.log(value / self.centre)) / self.sd


def fixed(value: float) -> Prior:
    return Prior(value, 0, linear=True)


@dataclass(frozen=True)
class Errors:
    readings: Noise
    points: float
    """Relative."""
    switch_s: float


@dataclass(frozen=True)
class Problem:
    """Its vector holds the free parameters, in standard deviations, then the shift of each switching."""

    priors: Mapping[str, Prior]
    """By the fields of `Sludge` and `Vessel`, and "scale" for the error that all points share."""
    falls: Falls
    readings: Readings | None

    @cached_property
    def free(self) -> list[str]:
        return [name for name, prior in self.priors.items() if prior.sd]

    @cached_property
    def time_s(self) -> Floats:
        """When the sludge is worked out: often near the dose, and seldom far from it."""
        spans: list[Floats] = [
            self.falls.start_s - 1,
            self.falls.end_s + 1,
            self.readings.edges_s if self.readings else np.empty(0),
        ]
        first, last = (math.asinh(extreme(np.concatenate(spans)) / 600) for extreme in (np.min, np.max))
        return 600 * np.sinh(np.linspace(first, last, 500))

    def values(self, x: Floats) -> dict[str, float]:
        z = dict(zip(self.free, x.tolist(), strict=False))
        return {name: prior.value(z.get(name, 0)) for name, prior in self.priors.items()}

    def sludge(self, x: Floats) -> Sludge:
        return Sludge(**{name: value for name, value in self.values(x).items() if name in _SLUDGE})

    def vessel(self, x: Floats) -> Vessel:
        return Vessel(**{name: value for name, value in self.values(x).items() if name in _VESSEL})

    def misses(self, x: Floats, slopes: bool) -> tuple[Floats, Floats, Floats]:
        """Model less data for the readings and for the points, and the change of OUR within each fall.

        With `slopes`, further columns hold their derivatives by each element of `x`.
        """
        nudged = dict(zip(self.free, x + _NUDGE * np.eye(len(x)), strict=False)) if slopes else {}
        own = [name for name in nudged if name in _SLUDGE]
        uptakes = [
            self.sludge(each).uptake_mg_l(self.time_s) for each in (x, *(nudged[name] for name in own))
        ]
        uptake = CubicSpline(self.time_s, np.nan_to_num(np.column_stack(uptakes)).clip(-1e6, 1e6))
        columns = [0, *(1 + self.free.index(name) for name in own)]
        points, bends = self._points(uptake)
        by_points = np.tile(points[:, :1], 1 + len(x) * slopes)
        by_points[:, columns] = points
        by_points *= [self.values(x)["scale"]]
        if "scale" in nudged:
            by_points[:, 1 + self.free.index("scale")] = points[:, 0] * self.values(nudged["scale"])["scale"]
        by_readings = np.zeros((0, by_points.shape[1]))
        if seen := self.readings:
            by_readings = self._readings(seen, x, nudged, uptake(seen.edges_s), columns)
        for block, data in ((by_points, self.falls.our), (by_readings, seen.do if seen else 0)):
            block[:, 1:] = (block[:, 1:] - block[:, :1]) / _NUDGE
            block[:, 0] -= data
        return by_readings, by_points, bends

    def _points(self, uptake: CubicSpline) -> tuple[Floats, Floats]:
        """A point is the slope of a line through its fall."""
        middle_s, half_s = (
            (self.falls.start_s + self.falls.end_s) / 2,
            (self.falls.end_s - self.falls.start_s) / 2,
        )
        places, half_s = np.linspace(-6 / 7, 6 / 7, 7), np.maximum(half_s, 1)
        taken = uptake(middle_s[:, None] + half_s[:, None] * places)
        our = np.einsum("ijk,j->ik", taken, places / (places @ places)) * (S_PER_H / half_s)[:, None]
        return our, np.ptp(np.diff(taken[:, :, 0]), axis=1) / (places[1] - places[0]) * S_PER_H / half_s

    def _readings(
        self, seen: Readings, x: Floats, nudged: Mapping[str, Floats], uptakes: Floats, columns: list[int]
    ) -> Floats:
        given = seen.edges_s, seen.air, x[len(self.free) :]
        read = self.vessel(x).readings(*given, uptakes)
        table = np.tile(read[:, :1], 1 + len(x) * bool(nudged))
        table[:, columns] = read
        for name in nudged.keys() & _VESSEL:
            table[:, 1 + self.free.index(name)] = self.vessel(nudged[name]).readings(*given, uptakes[:, :1])[
                :, 0
            ]
        if nudged and len(seen.air.switch_s):
            table[:, 1 + len(self.free) :] += _NUDGE * self.vessel(x).by_switch(*given, uptakes[:, :1])
        place = (seen.time_s - seen.edges_s[0]) / (seen.edges_s[1] - seen.edges_s[0])
        cell = place.astype(int).clip(0, len(table) - 2)
        return np.asarray(table[cell] + (place - cell)[:, None] * (table[cell + 1] - table[cell]))


@dataclass(frozen=True)
class Fit:
    problem: Problem
    x: Floats
    errors: Errors
    covariance: Floats
    deviance: float
    """-2 ln of the chance of the data under this model. Of two models, the lower is the likelier."""
    holds: bool
    """Whether the residuals are no more than noise, or too small to matter."""

    @property
    def sludge(self) -> Sludge:
        return self.problem.sludge(self.x)

    def estimate(self, figure: Callable[[Sludge], float]) -> Estimate:
        value, gradient = figure(self.sludge), np.zeros(len(self.x))
        for index, (name, nudge) in enumerate(
            zip(self.problem.free, _NUDGE * np.eye(len(self.x)), strict=False)
        ):
            if name in _SLUDGE:
                gradient[index] = (figure(self.problem.sludge(self.x + nudge)) - value) / _NUDGE
        return around(value, math.sqrt(gradient @ self.covariance @ gradient), _DOF)

    def strain(self, name: str) -> float:
        """How many standard deviations a parameter lies from the centre of its prior."""
        return float(dict(zip(self.problem.free, self.x, strict=False)).get(name, 0))

    def parameter(self, name: str) -> Estimate:
        """With an interval that is even about its logarithm, unless it is linear."""
        if not (prior := self.problem.priors[name]).sd:
            return Estimate(prior.centre)
        index = self.problem.free.index(name)
        z = around(self.x[index], math.sqrt(self.covariance[index, index]), _DOF)
        return mapped(z, prior.value)


def fit(problem: Problem, start: Mapping[str, float], like: Fit | None = None) -> Fit:
    """Begin at `start`, else at a fit to the same data, else at the centres of the priors.

    A start of 0 stands for the centre.
    """
    seen = problem.readings
    start = {**(like.problem.values(like.x) if like else {}), **start}
    z = [problem.priors[name].z(start[name]) if start.get(name) else 0 for name in problem.free]
    shifts_s = like.x[len(like.problem.free) :] if like else np.zeros(len(seen.air.switch_s) if seen else 0)
    x = np.append(z, shifts_s)
    # At first the readings count for little, since a poor start would otherwise bend the vessel to suit it.
    errors = (
        like.errors
        if like
        else Errors(Noise(0.05, 4, 300 / _step_s(seen)), 0.03, seen.air.doubt_s if seen else 1)
    )
    deviance, misses = math.inf, problem.misses(x, slopes=True)
    for _ in range(_ROUNDS):
        x, misses = _descend(problem, x, misses, errors)
        errors, last = _likeliest_errors(problem, x, misses, errors), deviance
        deviance, covariance, _ = _solve(problem, x, misses, errors)
        gain = last - deviance
        if gain < 1 or (like and deviance - gain > like.deviance + _HOPELESS):
            break
    readings, points, bends = misses
    wandering = (
        math.sqrt(max(float(np.mean(readings[:, 0] ** 2)) - errors.readings.white_sd**2, 0)) if seen else 0
    )
    relative = points[:, 0] / (problem.falls.roughness + bends)
    pattern = max(lack_of_fit(relative), local_misfit(relative))
    holds = wandering < _WORST_DO_MISS_MG_L and pattern < _WORST_POINT_MISS
    return Fit(problem, x, errors, covariance, deviance, holds)


_Misses = tuple[Floats, Floats, Floats]


def _step_s(seen: Readings | None) -> float:
    return float(seen.time_s[1] - seen.time_s[0]) if seen else 1.0


def _weighted(problem: Problem, x: Floats, misses: _Misses, errors: Errors) -> tuple[list[Floats], float]:
    """The rows of readings, points, priors and switchings over their errors, and ln det of those."""
    readings, points, bends = misses
    count, log_det = len(problem.free), 0.0
    if len(readings):
        readings, log_det = errors.readings.whitened(readings)
    sds = np.hypot(errors.points * problem.falls.roughness, _BENT_FALL * bends)
    pulls = np.append(3 * np.arcsinh(x[:count] / 3), x[count:] / errors.switch_s)
    slopes = np.append(1 / np.hypot(1, x[:count] / 3), np.full(len(x) - count, 1 / errors.switch_s))
    priors = np.column_stack((pulls, np.diag(slopes)))[:, : points.shape[1]]
    log_det += 2 * float(np.log(sds).sum()) + 2 * (len(x) - count) * math.log(errors.switch_s)
    return [readings, points / sds[:, None], priors[:count], priors[count:]], log_det


def _descend(problem: Problem, x: Floats, misses: _Misses, errors: Errors) -> tuple[Floats, _Misses]:
    """Levenberg and Marquardt's method."""
    damping = 0.3
    scales = np.append(np.ones(len(problem.free)), np.full(len(x) - len(problem.free), errors.switch_s**-2))
    for _ in range(_MOST_STEPS):
        rows = np.vstack(_weighted(problem, x, misses, errors)[0])
        products = rows.T @ rows
        if products[0, 1:] @ np.linalg.solve(products[1:, 1:], products[1:, 0]) < 0.3:
            break
        for _ in range(6):
            step = np.linalg.solve(products[1:, 1:] + np.diag(damping * scales), -products[1:, 0])
            step /= max(np.abs(step[: len(problem.free)]).max() / 1.5, 1)
            tried = (*problem.misses(x + step, slopes=False)[:2], misses[2])
            gain = products[0, 0] - np.sum(np.vstack(_weighted(problem, x + step, tried, errors)[0]) ** 2)
            if gain > 0:
                break
            damping = 8 * damping + 1
        else:
            break
        x, damping = x + step, damping / 8
        misses = problem.misses(x, slopes=True)
        if gain < 0.2:
            break
    return x, misses


def _solve(problem: Problem, x: Floats, misses: _Misses, errors: Errors) -> tuple[float, Floats, Errors]:
    """Of the model made linear: the deviance, the covariance, and the errors that its residuals show."""
    blocks, log_det = _weighted(problem, x, misses, errors)
    products = [block.T @ block for block in blocks]
    normal = np.sum(products, axis=0)[1:, 1:]
    covariance = np.linalg.inv(normal)
    best = np.append(1, -covariance @ np.sum(products, axis=0)[1:, 0])
    squares = [max(float(best @ each @ best), 0) for each in products]
    # Each block loses the degrees of freedom that it spends on settling parameters.
    dofs = [
        len(block) - float(np.sum(covariance * each[1:, 1:]))
        for block, each in zip(blocks, products, strict=True)
    ]
    noise, switch_s = errors.readings, errors.switch_s
    if seen := problem.readings:
        white_sd = noise.white_sd * math.sqrt(squares[0] / max(dofs[0], 1))
        noise = replace(noise, white_sd=max(white_sd, seen.least_sd, _LEAST_WHITE_SD))
        if seen.air.logged:
            switch_s = math.sqrt((switch_s**2 * squares[3] + 0.1 * seen.air.doubt_s**2) / (dofs[3] + 0.1))
    point = math.sqrt((errors.points**2 * squares[1] + _USUAL_POINT_ERROR**2) / (dofs[1] + 1))
    deviance = sum(squares) + log_det + float(np.linalg.slogdet(normal)[1])
    return deviance, covariance, Errors(noise, max(point, _LEAST_POINT_ERROR), switch_s)


def _likeliest_errors(problem: Problem, x: Floats, misses: _Misses, errors: Errors) -> Errors:
    """By restricted maximum likelihood, over a few kinds of wandering."""

    def settled(trial: Errors, rounds: int) -> tuple[float, Errors]:
        for _ in range(rounds):
            trial = _solve(problem, x, misses, trial)[2]
        return _solve(problem, x, misses, trial)[0], trial

    errors = settled(errors, 3)[1]
    if problem.readings is None:
        return errors
    for field, choices in (
        ("wander", _WANDERS),
        ("readings", np.divide(_WANDER_S, _step_s(problem.readings))),
    ) * 2:
        trials = [replace(errors, readings=replace(errors.readings, **{field: each})) for each in choices]
        errors = min((settled(trial, 1) for trial in trials), key=lambda pair: pair[0])[1]
    return errors
