"""The state at which a plant's balances, averaged over its phases, are at rest. It needs numpy alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.base.errors import InputError
from labctl.models.flowsheet import Array, Balance, balances
from labctl.models.process import Process

_MOST_STEPS = 2000
_LONGEST_STEP_D = 1e7


class NoSteadyStateError(InputError):
    def __init__(self) -> None:
        super().__init__("no steady state was found. Check the flows, the influent and the parameters.")


def starting_state(process: Process) -> dict[str, list[float]]:
    """A settled sludge for each tank, for a simulation to start from."""
    rows = averaged_rest(process, balances(process)).reshape(len(process.tanks), -1)
    return dict(zip(process.tanks, np.maximum(rows, 0).tolist(), strict=True))


def averaged_rest(process: Process, phases: Sequence[Balance]) -> Array:
    """Exact for a plant without phases. With phases, a tank counts as anoxic as soon as its air stops."""
    switched = [number for number, tank in enumerate(process.tanks.values()) if tank.during]
    unaerated = [
        {n: 0.0 for n in switched if name not in list(process.tanks.values())[n].during}
        for name in process.phases or [""]
    ]
    phases = [replace(p, held_do={**p.held_do, **off}) for p, off in zip(phases, unaerated, strict=True)]
    seed = [component.seed for component in phases[0].model.matrix.components.values()]
    return phases[0].holding(_march(phases, np.tile(seed, len(process.tanks))))


def _march(phases: Sequence[Balance], state: Array) -> Array:
    """Implicit Euler steps that grow until they are Newton's.

    Newton's method alone may land on the washed-out plant, which is always a solution. Following the plant
    through time from a working sludge finds the state that it really settles in.
    """
    cycle_d = sum(phase.days for phase in phases)
    identity = np.eye(len(state))
    step_d = 1e-3
    for _ in range(_MOST_STEPS):
        change = sum(p.days * p.change(p.holding(state)) for p in phases) / cycle_d
        jacobian = sum(p.days * p.jacobian(p.holding(state)) for p in phases) / cycle_d
        while True:
            move = np.linalg.solve(identity / step_d - jacobian, change)
            # No step may take most of what there is: the rates bend sharply near zero.
            strain = np.max(np.abs(move) / (np.abs(state) + np.where(move < 0, 1e-4, 1.0)))
            if strain < 0.8:
                break
            step_d /= 3
            if step_d < 1e-12:
                raise NoSteadyStateError
        state = state + move
        if step_d >= _LONGEST_STEP_D and strain < 1e-7:
            return state
        step_d = min(step_d * (5 if strain < 0.1 else 1.5), _LONGEST_STEP_D)
    raise NoSteadyStateError
