"""Finding the best fit of an experiment, with the standard error of each point and what stays in doubt."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from labctl.analysis.fitting import Floats, median, variance_inflation
from labctl.analysis.intervals import NoFigureError, lack_of_fit
from labctl.analysis.prior_fit import Doubt, Misfit, descend, slopes
from labctl.results.respirometry.fit.experiment import Experiment
from labctl.results.respirometry.fit.noise import least_error, point_noise, scatter_of
from labctl.results.respirometry.fit.unknowns import DRIFT, SURFACE

_ROUGH = 0.03
_SHARES = np.geomspace(0.1, 1, 20)
_ROUGH_STEPS, _STEPS = 4, 20
_MOST_LET_GO = 2
_TOLD_APART = 9.0
_SLACK = 0.03
_STRETCHES = 4
_POOR = 1.3
_RAISED = 1.5
_FALSE_ALARMS = 0.001
_MISFITS = np.append(0, np.geomspace(0.001, 1, 100))
_CONTRADICTED = 4.0  # in the sum of squares: two standard errors


@dataclass(frozen=True)
class Fit:
    experiment: Experiment
    at: Floats
    """The unknowns, in standard deviations from their typical values."""
    free: NDArray[np.bool_]
    stderr: Floats
    """Of each point, whether or not the model holds."""

    @cached_property
    def outcome(self) -> tuple[Floats, dict[str, float]]:
        return self.experiment.outcome(self.at)

    @property
    def residuals(self) -> Floats:
        """Measured less modelled, in mg/L/h."""
        return self.experiment.points.our - self.outcome[0]

    @property
    def scatter(self) -> float:
        """The RMS of the residuals, in standard errors."""
        return math.sqrt(np.mean((self.residuals / self.stderr) ** 2))

    @cached_property
    def slopes(self) -> tuple[Floats, dict[str, Floats]]:
        """Those of `outcome`, by each unknown."""

        def joined(at: Floats) -> Floats:
            our, values = self.experiment.outcome(at)
            return np.append(our, list(values.values()))

        our, values = self.outcome
        found = slopes(joined, self.at)
        return found[: len(our)], dict(zip(values, found[len(our) :], strict=True))

    @cached_property
    def freedom(self) -> float:
        return Doubt(self.slopes[0] / self.stderr[:, None], self.free).freedom()

    @cached_property
    def excess(self) -> float:
        """How many times larger the residuals are than the standard errors, and at least 1."""
        squares = (self.residuals / self.stderr) ** 2
        return math.sqrt(max(1, *(float(squares[part].sum()) / dof for part, dof in self._parts)))

    @cached_property
    def misfit(self) -> float:
        """The least error of the model, as a share of OUR, that the residuals prove. 0 if noise will do."""
        our, residuals = self.experiment.points.our, self.residuals
        squares = residuals**2 / (self.stderr**2 + (_MISFITS[:, None] * our) ** 2)
        passes = [squares[:, part].sum(axis=1) <= chdtri(dof, _FALSE_ALARMS) for part, dof in self._parts]
        size = _MISFITS[min(int(np.sum(~np.all(passes, axis=0))), len(_MISFITS) - 1)]
        return max(float(size), lack_of_fit(residuals / self.stderr) * median(self.stderr / our))

    @cached_property
    def squares(self) -> float:
        return float(np.sum((self.residuals / self.stderr) ** 2) + self.at @ self.at)

    @cached_property
    def _parts(self) -> list[tuple[NDArray[np.bool_], float]]:
        """All points, and those of the pulses, which a long baseline would hide, with their freedom."""
        our = self.experiment.points.our
        raised = our > _RAISED * np.quantile(our, 0.1)
        return [(our > 0, max(self.freedom, 1)), (raised, max(int(raised.sum()), 1))]

    @cached_property
    def doubt(self) -> Doubt:
        """With errors as large as the residuals show, and larger where those run in waves."""
        widening = self.excess * math.sqrt(variance_inflation(self.residuals / self.stderr))
        # An error of the model does not average out over the points, only over a few stretches of the test.
        our = self.experiment.points.our
        stderr = np.hypot(widening * self.stderr, self.misfit * our * math.sqrt(len(our) / _STRETCHES))
        return Doubt(self.slopes[0] / stderr[:, None], self.free)


def best_fits(experiments: Sequence[Experiment], guesses: Sequence[Mapping[str, float]]) -> list[Fit]:
    """The best fit among accounts of the same points, and then any that the data cannot tell from it.

    Each is first fitted roughly from every guess: a pulse that ends in the wrong tooth traps a close fit.
    """
    points, noise = experiments[0].points, point_noise(experiments[0].points)
    jumps = np.abs(np.diff(points.our, prepend=points.our[0], append=points.our[-1]))
    rough = np.hypot(noise, _ROUGH * (points.our + np.maximum(jumps[1:], jumps[:-1])))
    free = np.array([experiments[0].unknowns[name].free for name in experiments[0].names])
    roughly = []
    for each in experiments:
        misfit = _misfit(each, rough)
        tried = [descend(misfit, _start(each, guess), free, _ROUGH_STEPS, 0.3) for guess in guesses]
        start, _ = min(tried, key=lambda found: found[1])
        roughly.append((each, *descend(misfit, start, free, _STEPS, 0.2)))
    if not math.isfinite(least := min(squares for *_, squares in roughly)):
        raise NoFigureError("the model's equations cannot be solved with these values")
    near = [(each, at) for each, at, squares in roughly if squares < 1.5 * least + _TOLD_APART]
    fits = sorted((_refined(each, at, free) for each, at in near), key=lambda fit: fit.squares)
    return [fit for fit in fits if fit.squares - fits[0].squares < _TOLD_APART * fits[0].excess ** 2]


def _misfit(experiment: Experiment, stderr: Floats) -> Misfit:
    walled = [n for n, name in enumerate(experiment.names) if name in (SURFACE, DRIFT)]
    lowest = [-1 if experiment.names[n] == SURFACE else -2 for n in walled]  # no surface at all

    def misfit(at: Floats) -> Floats:
        # Beyond what a vessel can do, these two would hide that the model is wrong.
        beyond = at[walled] - np.clip(at[walled], lowest, 2)
        return np.append((experiment.outcome(at)[0] - experiment.points.our) / stderr, beyond / _SLACK)

    return misfit


def _refined(experiment: Experiment, rough: Floats, free: NDArray[np.bool_]) -> Fit:
    points = experiment.points
    scatter, least = scatter_of(points), least_error(points)

    def closely(start: Floats, excess: float) -> Fit:
        others = least**2 + experiment.unevenness(start) ** 2
        # Among few points much of the scatter is the curve's own bend, and the residuals are then smaller.
        squares = (experiment.outcome(start)[0] - points.our) ** 2 / (
            (_SHARES[:, None] * scatter) ** 2 + others
        )
        enough = squares.sum(axis=1) <= max(len(scatter) - free.sum(), 1)
        stderr = np.sqrt((_SHARES[enough].min(initial=1) * scatter) ** 2 + others)
        at, _ = descend(_misfit(experiment, excess * stderr), start, free, _STEPS, 0.05)
        return Fit(experiment, at, free, stderr)

    # Twice, since the errors follow from the fit. A poor fit must not outweigh what is typical.
    fit = closely(rough, 2)
    fit = closely(fit.at, max(fit.scatter / 2, 1))
    # A held value that the data contradict would bend the others, so it is let go.
    may_go = np.array([experiment.unknowns[name].may_go for name in experiment.names])
    for _ in range(_MOST_LET_GO):
        if fit.excess < _POOR and not fit.misfit:
            break
        stderr = fit.excess * fit.stderr
        gains = may_go * Doubt(fit.slopes[0] / stderr[:, None], free).gains(fit.residuals / stderr)
        if gains.max() < _CONTRADICTED:
            break
        free = free | (gains >= 0.8 * gains.max())
        fit = closely(fit.at, max(fit.excess / 2, 1))
    return fit


def _start(experiment: Experiment, guess: Mapping[str, float]) -> Floats:
    unknowns = [(experiment.unknowns[name], guess.get(name)) for name in experiment.names]
    return np.clip(
        [each.deviations(value) if each.free and value else 0.0 for each, value in unknowns], -4, 4
    )
