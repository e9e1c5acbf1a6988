"""Loading and evaluating the ASM process matrices in `matrices/`. Units are days and g/m³ (mg/L).

A state is a sequence of concentrations in the order of `Model.components`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Protocol

from pydantic import Field

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Settings, read_toml
from labctl.design.models.expressions import checked, define, evaluate

_MATRICES = Path(__file__).parent / "matrices"

_Symbol = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
_Formula = str | float


class Rates(Protocol):
    def __call__(self, state: Sequence[float], aerobic_tank: bool = False, /) -> list[float]:
        """The conversion rate of each component in g/(m³ d). A negative concentration counts as zero.

        `aerobic_tank` says that DO is held above zero. Leave it out for a tank whose DO varies.
        """


class Component(Settings):
    """One component of a model. Symbols that start with X are particulate."""

    meaning: str
    cod: bool = False
    """Counts in a COD analysis."""
    alive: bool = False
    tss: float = 0
    """Grams of suspended solids in a gram of it."""
    passage: float = 1
    """The share of a solute that passes the membrane."""
    influent: _Formula = 0
    """Its concentration in the influent, from the fractions that all models share."""
    seed: float = 0
    """Its concentration in a working sludge, where the search for a steady state starts."""


class ModelParameter(Settings):
    value: float
    theta: float = 1
    """The factor for each degree above the reference temperature."""
    share: bool = False
    """A yield or a fraction, which cannot exceed 1."""


class Reaction(Settings):
    rate: str
    changes: dict[str, _Formula]


class Matrix(Settings):
    """A file of `matrices/`."""

    reference_temperature: float
    components: dict[_Symbol, Component]
    parameters: dict[_Symbol, ModelParameter]
    terms: dict[_Symbol, str]
    """Factors that several rates share."""
    processes: dict[str, Reaction]
    measured: dict[str, dict[str, str]]
    """For each result of a respirometric test, the parameters that follow from it."""


@dataclass(frozen=True)
class Model:
    """A process matrix with one set of parameter values."""

    name: str
    matrix: Matrix
    parameters: Mapping[str, float]
    """At the matrix's reference temperature."""

    @functools.cached_property
    def components(self) -> tuple[str, ...]:
        return tuple(self.matrix.components)

    @functools.cached_property
    def oxygen(self) -> int:
        return self.components.index("S_O")

    @functools.cached_property
    def ammonium(self) -> int:
        return self.components.index("S_NH")

    @functools.cached_property
    def nitrate(self) -> int:
        return self.components.index("S_NO")

    @functools.cached_property
    def smp(self) -> int | None:
        return self.components.index("S_SMP") if "S_SMP" in self.components else None

    @functools.cached_property
    def particulate(self) -> tuple[bool, ...]:
        return tuple(name.startswith("X") for name in self.components)

    @functools.cached_property
    def passage(self) -> tuple[float, ...]:
        """Permeate over tank concentration, for each component."""
        pairs = zip(self.particulate, self.matrix.components.values(), strict=True)
        return tuple(0.0 if solid else component.passage for solid, component in pairs)

    def tss(self, state: Sequence[float]) -> float:
        """Total suspended solids in g/m³."""
        return sum(c.tss * x for c, x in zip(self.matrix.components.values(), state, strict=True))

    def cod(self, state: Sequence[float], *, particulate: bool) -> float:
        """The COD of the solids, or of the solutes."""
        columns = zip(self.matrix.components.values(), self.particulate, state, strict=True)
        return sum(x for component, solid, x in columns if component.cod and solid == particulate)

    def influent(self, fractions: Mapping[str, float]) -> list[float]:
        return [evaluate(component.influent, fractions) for component in self.matrix.components.values()]

    def with_parameters(self, changed: Mapping[str, float]) -> "Model":
        for name, value in changed.items():
            if name not in self.parameters:
                raise InputError(f"{self.name} has no parameter '{name}'. {suggest(name, self.parameters)}")
            if self.matrix.parameters[name].share and value > 1:
                raise InputError(f"{name} is a share and cannot exceed 1, but is {value:g}.")
            if name.startswith(("Y_", "K_")) and value <= 0:
                raise InputError(f"{name} must be above 0, but is {value:g}.")
        return replace(self, parameters={**self.parameters, **changed})

    def parameters_at(self, temperature_c: float) -> dict[str, float]:
        above = temperature_c - self.matrix.reference_temperature
        return {name: self.parameters[name] * p.theta**above for name, p in self.matrix.parameters.items()}

    def rates_at(self, temperature_c: float) -> Rates:
        """The rate function at this temperature. Making one costs about as much as six calls of it."""
        return _compiled(self.name)(**self.parameters_at(temperature_c))


def model_names() -> list[str]:
    return sorted(file.stem for file in _MATRICES.glob("*.toml"))


@functools.cache
def load_model(name: str) -> Model:
    """A shipped model with its standard parameters."""
    if name not in model_names():
        raise InputError(f"there is no model '{name}'. {suggest(name, model_names())}")
    matrix = read_toml(_MATRICES / f"{name}.toml").parse(Matrix)
    return Model(name, matrix, {symbol: p.value for symbol, p in matrix.parameters.items()})


@functools.cache
def _compiled(name: str) -> Callable[..., Rates]:
    """Compile the matrix to straight-line Python, which on a dozen numbers is several times numpy's speed."""
    matrix = load_model(name).matrix
    known = [*matrix.parameters, *matrix.components, "aerobic_tank"]
    outer = []
    inner = [f"{', '.join(matrix.components)} = _state"]
    inner += [f"if {symbol} < 0.0: {symbol} = 0.0" for symbol in matrix.components]
    for symbol, formula in matrix.terms.items():
        inner.append(f"{symbol} = {checked(formula, known)}")
        known.append(symbol)
    sums: dict[str, list[str]] = {symbol: [] for symbol in matrix.components}
    for row, reaction in enumerate(matrix.processes.values()):
        inner.append(f"_rate{row} = {checked(reaction.rate, known)}")
        for symbol, change in reaction.changes.items():
            outer.append(f"_{symbol}_{row} = {checked(change, matrix.parameters)}")
            sums[symbol].append(f"_{symbol}_{row} * _rate{row}")
    inner.append(f"return [{', '.join(' + '.join(parts) or '0.0' for parts in sums.values())}]")
    outer += ["def _rates(_state, aerobic_tank=False):", *(f" {line}" for line in inner), "return _rates"]
    source = "\n ".join([f"def bind({', '.join(matrix.parameters)}):", *outer])
    bind: Callable[..., Rates] = define("bind", source)
    return bind
