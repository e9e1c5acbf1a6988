"""Solving for the steady state of a plant's balances, averaged over its phases. It needs numpy alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from labctl.base.errors import InputError
from labctl.design.models.flowsheet import Array, Balance, balances
from labctl.design.models.process import Process

_SHORTEST_STEP_D = 1e-12
_LONGEST_STEP_D = 1e7


class NoSteadyStateError(InputError):
    """The model has no usable answer for this plant."""


NOT_FOUND = "no steady state was found. Check the flows, the influent and the parameters."


def starting_state(process: Process) -> dict[str, list[float]]:
    """A settled sludge for each tank, for a simulation to start from."""
    rows = averaged_rest(process, balances(process)).reshape(len(process.tanks), -1)
    return dict(zip(process.tanks, np.maximum(rows, 0).tolist(), strict=True))


def averaged_rest(process: Process, phases: Sequence[Balance]) -> Array:
    """The steady state, exact without phases. With phases, a tank counts as anoxic once its air stops."""
    _check_solids_can_leave(process)
    tanks = list(enumerate(process.tanks.values()))
    unaerated = [
        {number: 0.0 for number, tank in tanks if tank.during and name not in tank.during}
        for name in process.phases or [""]
    ]
    phases = [replace(p, held_do={**p.held_do, **off}) for p, off in zip(phases, unaerated, strict=True)]
    days = [phase.days for phase in phases]

    def averaged(state: Array) -> tuple[Array, Array]:
        changes = np.array([phase.change(phase.holding(state)) for phase in phases])
        jacobians = np.array([phase.jacobian(phase.holding(state)) for phase in phases])
        return np.average(changes, 0, days), np.average(jacobians, 0, days)

    seed = [component.seed for component in phases[0].model.matrix.components.values()]
    rest = find_steady_state(
        averaged, np.tile(seed, len(tanks)), step_d=1e-3, tolerance=1e-7, settled_d=1e6, most_steps=3000
    )
    return phases[0].holding(rest)


def _check_solids_can_leave(process: Process) -> None:
    order = list(process.tanks)
    reached = len(order) - 1  # from here, the main flow leads to every later tank
    for tank in reversed(range(len(order))):
        if tank >= reached:
            back = [
                order.index(r.to) for r in process.recycles.values() if r.flow and r.source == order[tank]
            ]
            reached = min([reached, *back])
    if reached > order.index(process.waste.source):
        raise NoSteadyStateError(
            f"solids pile up in '{order[-1]}', since no recycle brings them back to "
            f"'{process.waste.source}', where sludge is wasted. Add one, or waste from the last tank."
        )


def find_steady_state(
    drift: Callable[[Array], tuple[Array, Array]],
    state: Array,
    *,
    step_d: float,
    tolerance: float,
    settled_d: float,
    most_steps: int,
) -> Array:
    """Find the state where `drift`, which gives dx/dt and its Jacobian, comes to rest.

    At rest means that it moves by less than the share `tolerance` in a step of `settled_d` or more.

    Newton's method may land on the washed-out plant, which is always a solution. Implicit Euler steps that
    grow until they are Newton's follow the plant through time, to the state that it really settles in.
    """
    identity = np.eye(len(state))
    for _ in range(most_steps):
        change, jacobian = drift(state)
        while step_d > _SHORTEST_STEP_D:
            implicit = identity / step_d - jacobian
            move = np.linalg.solve(implicit, change)
            # No step may take all there is: the rates bend sharply near zero.
            relative_move = np.max(np.abs(move) / (np.abs(state) + np.where(move < 0, 1e-4, 1.0)))
            # The sign turns when a step outlasts the growth time of a population, and would shrink it.
            if relative_move < 0.9 and np.linalg.slogdet(implicit).sign > 0:
                break
            step_d /= 3
        else:
            break
        state = state + move
        if step_d >= settled_d and relative_move < tolerance:
            return state
        step_d = min(step_d * max(1.5, 0.5 / (float(relative_move) + 1e-3)), _LONGEST_STEP_D)
    raise NoSteadyStateError(NOT_FOUND)
