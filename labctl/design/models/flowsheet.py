"""Mass balances of tanks in series. A plant's state is an array with a row for each tank."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.design.models.matrix import Model, Rates
from labctl.design.models.process import Process

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Balance:
    """The mass balance of one phase, on the flattened state: dx/dt = transport @ x + supply + reactions."""

    model: Model
    rates: Rates
    days: float
    transport: Array
    supply: Array
    held_do: Mapping[int, float]
    """By the number of the tank."""

    def holding(self, state: Array) -> Array:
        """`state` with DO at its setpoint wherever that is held."""
        held = state.copy()
        held[self.held] = list(self.held_do.values())
        return held

    def reactions(self, state: Array) -> Array:
        rates: list[float] = []
        for tank, row in enumerate(state.reshape(-1, len(self.model.components)).tolist()):
            rates += self.rates(row, self.held_do.get(tank, 0) > 0)
        return np.array(rates)

    def change(self, state: Array) -> Array:
        """dx/dt of a state whose DO is already held."""
        change: Array = self.transport @ state + self.supply + self.reactions(state)
        change[self.held] = 0
        return change

    def jacobian(self, state: Array) -> Array:
        """d(change)/dx. Only the reactions need differences, and each tank's depend on that tank alone."""
        size = len(self.model.components)
        jacobian = self.transport.copy()
        for tank, row in enumerate(state.reshape(-1, size)):
            aerobic = self.held_do.get(tank, 0) > 0
            steps = 1e-7 * (np.abs(row) + 1e-2)
            rates = np.array(
                [self.rates(x, aerobic) for x in [row.tolist(), *(row + np.diag(steps)).tolist()]]
            )
            block = slice(tank * size, (tank + 1) * size)
            jacobian[block, block] += (rates[1:] - rates[0]).T / steps
        jacobian[self.held] = 0
        jacobian[:, self.held] = 0
        return jacobian

    @functools.cached_property
    def held(self) -> NDArray[np.intp]:
        return np.array(list(self.held_do), dtype=np.intp) * len(self.model.components) + self.model.oxygen


def balances(process: Process) -> list[Balance]:
    """One balance for each phase."""
    model = process.biology()
    rates = model.rates_at(process.temperature)
    volumes = np.array([tank.volume for tank in process.tanks.values()])
    size = len(model.components)
    result = []
    for phase, seconds in (process.phases or {"": 86400}).items():
        transport = np.kron(_flows(process, phase) / volumes[:, None], np.eye(size))
        permeate = process.influent.flow - process.waste.flow
        transport[-size:, -size:] -= np.diag(model.passage) * permeate / volumes[-1]
        supply = np.zeros(len(transport))
        supply[:size] = np.array(process.feed()) * process.influent.flow / volumes[0]
        held_do = {}
        for number, tank in enumerate(process.tanks.values()):
            if tank.during and phase not in tank.during:
                continue
            if tank.do is not None:
                held_do[number] = tank.do
            elif tank.kla:
                oxygen = number * size + model.oxygen
                transport[oxygen, oxygen] -= tank.kla
                supply[oxygen] += tank.kla * process.saturation_mg_l()
        result.append(Balance(model, rates, seconds / 86400, transport, supply, held_do))
    return result


def _flows(process: Process, phase: str) -> Array:
    """L/d into the row's tank from the column's. The diagonal is all that leaves a tank but permeate."""
    order = list(process.tanks)
    flows = np.zeros((len(order), len(order)))

    def connect(source: int, target: int, flow: float) -> None:
        flows[target, source] += flow
        flows[source, source] -= flow

    wasted = order.index(process.waste.source)
    flows[wasted, wasted] -= process.waste.flow
    for recycle in process.recycles.values():
        if not recycle.during or phase in recycle.during:
            connect(order.index(recycle.source), order.index(recycle.to), recycle.flow)
    for tank in range(len(order) - 1):
        connect(tank, tank + 1, flows[tank].sum() + (process.influent.flow if tank == 0 else 0))
    return flows
