"""The `titration` block, a pH-stat: pulses of acid or base, each given time to mix."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command
from labctl.base.settings import PositiveSeconds, in_unit
from labctl.base.units import parse_quantity
from labctl.control.block import Block, Effect
from labctl.control.commands import only_options
from labctl.control.io import Io
from labctl.control.output import pulse_volume_signal, total_signal
from labctl.control.scope import drives, gives, measures, reads

_STRONGEST_N = 20


def parse_normality(given: object) -> float:
    """From 0.5, "0.5 N" or "500 meq/L". A molarity would be half of it for sulphuric acid, and is refused."""
    found = re.fullmatch(r"\s*([\d.,]+)\s*(N|eq/L|(mN|meq/L))?\s*", str(given), re.IGNORECASE)
    value = parse_quantity(found[1], "", bare=True) / (1000 if found[3] else 1) if found else 0
    if not 0 < value <= _STRONGEST_N:
        raise InputError(
            f"'{given}' is no normality: write one above 0 and up to {_STRONGEST_N} N, as in 0.5 N"
        )
    return value


_Normality = Annotated[float, BeforeValidator(parse_normality)]


@dataclass
class TitrationState:
    mixed_at_s: float = 0.0
    refilled_at_ml: dict[str, float] = field(default_factory=dict)
    """What each output's total was when its bottle was last filled."""


class Titration(Block[TitrationState]):
    State = TitrationState
    controls = True
    method_version = 2

    ph: Annotated[str, measures("pH")]
    setpoint: Annotated[str, reads("pH")]
    tolerance: Annotated[float, Field(gt=0)] = 0.05
    acid: Annotated[str, drives("pulse")]
    base: Annotated[str, drives("pulse")]
    mixing_delay: PositiveSeconds = 20.0
    most_pulses: Annotated[int, Field(ge=1)] = 5
    """A dose is one pulse for each `tolerance` by which pH is off, up to this many."""
    bottle: Annotated[float, in_unit("mL"), Field(gt=0)] = 1000.0
    normality: _Normality | None = None
    """Of the base, and of the acid unless it has its own. Only analyses use it, as they do `volume`."""
    acid_normality: _Normality | None = None
    volume: Annotated[float, in_unit("L"), Field(gt=0)] | None = None
    """Of the liquid in the vessel."""
    acid_left: str = gives("acid_left", "Acid left in its bottle", "mL", 1, held=True)
    base_left: str = gives("base_left", "Base left in its bottle", "mL", 1, held=True)

    @model_validator(mode="after")
    def _has_two_titrants(self) -> Self:
        if self.acid == self.base:
            raise InputError("acid and base name the same output. Give each its own.")
        return self

    def step(self, state: TitrationState, io: Io) -> None:
        self.rest(state, io)
        ph, setpoint = io.values[self.ph], io.values[self.setpoint]
        if ph is None or setpoint is None or self.ph not in io.frame.samples:
            return
        # The reading may be as old as the last scan, and must be of the mixed vessel, whoever has dosed.
        ends_s = [io.doses[name].ends_s for name in (self.acid, self.base) if name in io.doses]
        if io.now < state.mixed_at_s or (ends_s and io.now - io.dt < max(ends_s) + self.mixing_delay):
            return
        if pulses := min(int(abs(ph - setpoint) / self.tolerance + 1e-9), self.most_pulses):
            output = self.acid if ph > setpoint else self.base
            io.doses_ml.setdefault(output, pulses * io.values[pulse_volume_signal(output)])
            state.mixed_at_s = io.now + self.mixing_delay

    def rest(self, state: TitrationState, io: Io) -> None:
        for output, left in ((self.acid, self.acid_left), (self.base, self.base_left)):
            io.put(
                left, self.bottle - io.values[total_signal(output)] + state.refilled_at_ml.get(output, 0.0)
            )

    def actions(self) -> Mapping[str, str]:
        return {"refill": "Say that the bottle of acid, or of base, is full again."}

    def prepare(self, action: str, command: Command, state: TitrationState, io: Io) -> Effect:
        only_options(command)
        outputs = {"acid": self.acid, "base": self.base}
        if (output := outputs.get(str(command.value).lower())) is None:
            raise InputError(f"say which bottle was filled. {suggest(str(command.value), outputs)}")
        return lambda: state.refilled_at_ml.update({output: io.values[total_signal(output)] or 0.0})
