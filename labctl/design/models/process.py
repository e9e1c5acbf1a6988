"""The `[apparatus.NAME.process]` table of a rig file: tanks in series, with the membrane in the last."""

from collections.abc import Collection
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Settings, in_unit
from labctl.base.units import parse_quantity
from labctl.base.water import oxygen_saturation_mg_l
from labctl.design.models.matrix import Model, load_model
from labctl.design.models.measured import Measured, with_measured

MOST_TANKS = 12
MOST_PHASES = 12
MOST_RECYCLES = 24

_Concentration = Annotated[float, in_unit("mg/L"), Field(ge=0, le=1e6)]
_Flow = Annotated[float, in_unit("L/d"), Field(ge=0, le=1e12)]
_Plain = Annotated[float, BeforeValidator(lambda given: parse_quantity(given, "")), Field(ge=0, le=1e6)]


class Influent(Settings):
    """The influent's flow, and its fractions in mg/L, which every model maps to its own components.

    The defaults are the feed of d'Antonio's pilot plants, whose organic nitrogen follows from the contents
    in `asm3-smp`. The alkalinity is labctl's choice.
    """

    flow: Annotated[_Flow, Field(gt=0)]
    S_S: _Concentration = 100.57
    S_SMP: _Concentration = 63.81
    S_I: _Concentration = 4.0
    X_S: _Concentration = 241.36
    X_I: _Concentration = 10.0
    X_H: _Concentration = 0.0
    S_NO: _Concentration = 8.23
    S_NH: _Concentration = 57.12
    S_ND: _Concentration = 4.1
    X_ND: _Concentration = 4.1
    S_ALK: Annotated[float, in_unit("mmol/L"), Field(ge=0, le=1e4)] = 8.0


class Tank(Settings):
    """With neither `do` nor `kla`, a tank has only the oxygen that flows bring."""

    volume: Annotated[float, in_unit("L"), Field(gt=0, le=1e12)]
    do: Annotated[float, in_unit("mg/L"), Field(ge=0, le=50)] | None = None
    kla: Annotated[float, in_unit("1/d"), Field(ge=0, le=1e5)] | None = None
    during: tuple[str, ...] = ()
    """The phases in which it is aerated; all if empty."""

    @model_validator(mode="after")
    def _one_kind_of_aeration(self) -> Self:
        if self.do is not None and self.kla is not None:
            raise InputError("give either do, which is then held, or kla, but not both.")
        if self.during and self.do is None and self.kla is None:
            raise InputError("during says when the tank is aerated, so add do or kla.")
        return self


class Recycle(Settings):
    source: str = Field(alias="from")
    to: str
    flow: _Flow
    """While it runs."""
    during: tuple[str, ...] = ()


class Waste(Settings):
    source: str = Field(alias="from")
    flow: Annotated[_Flow, Field(gt=0)]


class Process(Settings):
    """A plant, with volumes in L, flows in L/d, kLa in 1/d, concentrations in mg/L and phases in s."""

    model: str = "asm1"
    temperature: Annotated[float, in_unit("degC"), Field(ge=0, le=40)]
    oxygen_saturation: Annotated[float, in_unit("mg/L"), Field(gt=0, le=50)] | None = None
    influent: Influent
    tanks: dict[str, Tank] = Field(min_length=1, max_length=MOST_TANKS)
    recycles: dict[str, Recycle] = Field({}, max_length=MOST_RECYCLES)
    waste: Waste
    phases: dict[str, Annotated[float, in_unit("s"), Field(ge=1, le=86400)]] = Field(
        {}, max_length=MOST_PHASES
    )
    measured: Measured = Measured()
    parameters: dict[str, _Plain] = Field({})

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        order = list(self.tanks)
        _must_be_among(self.waste.source, order, "waste.from")
        for name, recycle in self.recycles.items():
            _must_be_among(recycle.source, order, f"recycles.{name}.from")
            _must_be_among(recycle.to, order, f"recycles.{name}.to")
            if order.index(recycle.to) >= order.index(recycle.source):
                raise InputError(
                    f"recycles.{name} must lead to an earlier tank. The flow runs {' > '.join(order)}."
                )
            for phase in recycle.during:
                _must_be_among(phase, self.phases, f"recycles.{name}.during")
        for name, tank in self.tanks.items():
            for phase in tank.during:
                _must_be_among(phase, self.phases, f"tanks.{name}.during")
        if self.waste.flow > self.influent.flow:
            raise InputError("waste.flow exceeds influent.flow, so the tanks would run dry. Lower it.")
        self.biology()
        return self

    def biology(self) -> Model:
        """The model with this plant's parameters: the standard ones, then `parameters`, then `measured`."""
        return with_measured(load_model(self.model).with_parameters(self.parameters), self.measured)

    def feed(self) -> list[float]:
        """The influent as a state of the model."""
        return load_model(self.model).influent(self.influent.model_dump())

    def volume_l(self) -> float:
        return sum(tank.volume for tank in self.tanks.values())

    def sludge_age_d(self) -> float:
        """The volume over the waste flow, which is how an operator sets it."""
        return self.volume_l() / self.waste.flow

    def saturation_mg_l(self) -> float:
        return self.oxygen_saturation or oxygen_saturation_mg_l(self.temperature)


def _must_be_among(name: str, known: Collection[str], key: str) -> None:
    if name not in known:
        raise InputError(f"{key}: '{name}' is unknown. {suggest(name, known)}")
