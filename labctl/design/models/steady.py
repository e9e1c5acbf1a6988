"""The steady state of a plant, or its cycle mean, in the figures that a lab would measure."""

from dataclasses import dataclass

import numpy as np

from labctl.design.models.equilibrium import NoSteadyStateError, averaged_rest
from labctl.design.models.flowsheet import Array, balances
from labctl.design.models.matrix import Model
from labctl.design.models.process import Process

TRACE_MG_L = 0.01

QUALITIES = {
    "cod": "permeate COD",
    "ammonium": "permeate ammonium N",
    "nitrate": "permeate nitrate N",
    "nitrogen": "permeate ammonium plus nitrate N",
    "smp": "SMP in the membrane tank",
    "tss": "suspended solids in the membrane tank",
}
"""What a plant is judged by, all in mg/L."""


@dataclass(frozen=True)
class SteadyState:
    tanks: dict[str, dict[str, float]]
    """Each component, `soluble_cod`, `particulate_cod`, `tss`, and `our` in mg/(L h)."""
    permeate: dict[str, float]
    quality: dict[str, float]
    """By the names in `QUALITIES`; `smp` only if the model has it."""
    warnings: list[str]


def steady_state(process: Process) -> SteadyState:
    phases = balances(process)
    model = phases[0].model
    state = averaged_rest(process, phases)
    if len(phases) == 1:
        reactions = phases[0].reactions(state)
    else:
        # Imported here, since scipy takes longer to load than a plant without phases takes to solve.
        from labctl.design.models.periodic import cycle_mean

        state, reactions = cycle_mean(phases, state)
    rows = state.reshape(len(process.tanks), -1)
    if rows[:, model.ammonium].min() < -TRACE_MG_L:
        raise NoSteadyStateError(
            f"the sludge needs more nitrogen than the influent brings, which {model.name} cannot describe. "
            "Raise influent.S_NH, or use the model asm3."
        )
    rows = np.where(np.abs(rows) < 1e-6, 0.0, rows)  # what is left of a washed-out component is rounding
    uptakes = 0 - reactions.reshape(rows.shape)[:, model.oxygen] / 24
    tanks = {
        name: {**_figures(model, row.tolist()), "our": round(float(our), 6)}
        for name, row, our in zip(process.tanks, rows, uptakes, strict=True)
    }
    permeate = _figures(model, (rows[-1] * model.passage).tolist())
    return SteadyState(tanks, permeate, _quality([*tanks.values()][-1], permeate), _warnings(model, rows))


def _figures(model: Model, state: list[float]) -> dict[str, float]:
    return {
        **dict(zip(model.components, state, strict=True)),
        "soluble_cod": model.cod(state, particulate=False),
        "particulate_cod": model.cod(state, particulate=True),
        "tss": model.tss(state),
    }


def _quality(membrane_tank: dict[str, float], permeate: dict[str, float]) -> dict[str, float]:
    return {
        "cod": permeate["soluble_cod"],
        "ammonium": permeate["S_NH"],
        "nitrate": permeate["S_NO"],
        "nitrogen": permeate["S_NH"] + permeate["S_NO"],
        **({"smp": membrane_tank["S_SMP"]} if "S_SMP" in membrane_tank else {}),
        "tss": membrane_tank["tss"],
    }


def _warnings(model: Model, rows: Array) -> list[str]:
    warnings = []
    for (symbol, component), column in zip(model.matrix.components.items(), rows.T, strict=True):
        if component.alive and column.max() < TRACE_MG_L:
            warnings.append(f"The {component.meaning} wash out. They need a longer sludge age or more air.")
        if symbol == "S_ALK" and column.min() < 1:
            warnings.append("Alkalinity falls under 1 mmol/L, so the pH will drop unless base is dosed.")
    return warnings
