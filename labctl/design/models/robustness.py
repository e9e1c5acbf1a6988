"""How little a plant's results move under five upsets, by the robustness index of d'Antonio's thesis."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from labctl.design.models.process import Process
from labctl.design.models.steady import TRACE_MG_L

_COD_FRACTIONS = ("S_S", "S_SMP", "S_I", "X_S", "X_I", "X_H")
_BASE_TEMPERATURE_C = 15.0


@dataclass(frozen=True)
class Upset:
    name: str
    before: Process
    after: Process
    size: float
    """Δθ/θ."""

    def sensitivity(self, before: float, after: float) -> float:
        """(ΔX/X)/(Δθ/θ). X counts as a trace at least, since a plant without nitrifiers has no nitrate."""
        return (after - before) / max(before, TRACE_MG_L) / self.size


def upsets(process: Process) -> list[Upset]:
    def influent(name: str, keys: Sequence[str], size: float) -> Upset:
        scaled = {key: getattr(process.influent, key) * (1 + size) for key in keys}
        after = process.model_copy(update={"influent": process.influent.model_copy(update=scaled)})
        return Upset(name, process, after, size)

    def temperature(to_c: float) -> Upset:
        before, after = (process.model_copy(update={"temperature": t}) for t in (_BASE_TEMPERATURE_C, to_c))
        return Upset(f"{_BASE_TEMPERATURE_C:g} to {to_c:g} °C", before, after, to_c / _BASE_TEMPERATURE_C - 1)

    return [
        influent("flow +10 %", ["flow"], 0.1),
        influent("COD -10 %", _COD_FRACTIONS, -0.1),
        influent("COD +10 %", _COD_FRACTIONS, 0.1),
        temperature(10.0),
        temperature(25.0),
    ]


def robustness_index(sensitivities: Collection[float]) -> float | None:
    """None if nothing moves at all."""
    mean_square = sum(s * s for s in sensitivities) / len(sensitivities)
    return 1 / math.sqrt(mean_square) if mean_square else None


@dataclass(frozen=True)
class Robustness:
    index: float | None
    """That of the least robust quantity."""
    indices: Mapping[str, float | None]
    sensitivities: Mapping[str, Mapping[str, float]]
    """By quantity, then by upset."""


def robustness(sensitivities: Mapping[str, Mapping[str, float]]) -> Robustness:
    indices = {name: robustness_index(by_upset.values()) for name, by_upset in sensitivities.items()}
    return Robustness(min(filter(None, indices.values()), default=None), indices, sensitivities)
