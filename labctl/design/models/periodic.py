"""The periodic steady state of an alternating plant: the cycle that ends in the state where it began."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import expm

from labctl.design.models.equilibrium import NOT_FOUND, NoSteadyStateError, find_steady_state
from labctl.design.models.flowsheet import Array, Balance

# Shares of a phase. They crowd at its start, where DO falls within a minute of the air stopping.
_EDGES = np.linspace(0, 1, 13) ** 2
_TIMES = np.sort([*_EDGES, *(_EDGES[:-1] + _EDGES[1:]) / 2])
_SIMPSON = np.zeros(len(_TIMES))
_SIMPSON[1::2] = 4 / 6 * np.diff(_EDGES)
_SIMPSON[:-1:2] += np.diff(_EDGES) / 6
_SIMPSON[2::2] += np.diff(_EDGES) / 6


def cycle_mean(phases: Sequence[Balance], guess: Array) -> tuple[Array, Array]:
    """The settled cycle's mean state and reaction rates, by shooting: simulating it would take minutes."""
    cycle_d = sum(phase.days for phase in phases)
    linearised_at, jacobian = np.full(len(guess), np.inf), np.empty(0)

    def drift(start: Array) -> tuple[Array, Array]:
        nonlocal linearised_at, jacobian
        paths = _run_cycle(phases, start)
        # The sensitivity costs as much as the cycle, and the last one will do while the state moves little.
        if np.any(np.abs(start - linearised_at) > 0.05 * (np.abs(start) + 1)):
            linearised_at, jacobian = start, (_sensitivity(phases, paths) - np.eye(len(start))) / cycle_d
        return (paths[-1][-1] - start) / cycle_d, jacobian

    # Organisms that wash out of the averaged plant may live in the real one, so some are put back.
    alive = [component.alive for component in phases[0].model.matrix.components.values()]
    start = np.where(np.resize(alive, len(guess)), np.maximum(guess, 1.0), guess)
    start = find_steady_state(
        drift, _run_cycle(phases, start)[-1][-1], step_d=10, tolerance=1e-3, settled_d=1e3, most_steps=150
    )
    state, reactions = np.zeros((2, len(start)))
    for phase, path in zip(phases, _run_cycle(phases, start), strict=True):
        weights = _SIMPSON * phase.days / cycle_d
        state += weights @ path
        reactions += weights @ np.array([phase.reactions(point) for point in path])
    return state, reactions


def _run_cycle(phases: Sequence[Balance], state: Array) -> list[Array]:
    """For each phase, the states at `_TIMES`."""
    paths = []
    for phase in phases:
        paths.append(_run_phase(phase, state))
        state = paths[-1][-1]
    return paths


def _run_phase(phase: Balance, start: Array) -> Array:
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            path = odeint(
                lambda state, _: phase.change(state),
                phase.holding(start),
                _TIMES * phase.days,
                Dfun=lambda state, _: phase.jacobian(state),
                rtol=1e-5,
                atol=1e-6,
                mxstep=5000,
            )
        except ODEintWarning:
            raise NoSteadyStateError(NOT_FOUND) from None
    return np.asarray(path, dtype=float)


def _sensitivity(phases: Sequence[Balance], paths: Sequence[Array]) -> Array:
    """d(end)/d(start). It is approximate, which slows the search but does not move its result."""
    size = paths[0].shape[1]
    result = np.eye(size)
    for phase, path in zip(phases, paths, strict=True):
        result[phase.held] = 0
        for middle, share in zip(path[1::2], np.diff(_EDGES), strict=True):
            result = expm(phase.jacobian(middle) * share * phase.days) @ result
    return result
