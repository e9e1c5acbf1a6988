"""The dialog of a calibration: stages, choices and fields. A choice only works out the next stage."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import InputError
from labctl.base.units import parse_quantity

Numbers = Mapping[str, float]


@dataclass(frozen=True)
class NumberField:
    """A number that the operator enters."""

    name: str
    label: str
    unit: str
    minimum: float
    maximum: float
    default: float | Callable[[], float | None] | None = None

    def present_default(self) -> float | None:
        return self.default() if callable(self.default) else self.default

    def describe(self) -> dict[str, Any]:
        return vars(self) | {"default": self.present_default()}

    def parse(self, given: object) -> float:
        if given in (None, "") and (given := self.present_default()) is None:
            raise InputError(f"give {self.name}: {self.label}" + (f", in {self.unit}" if self.unit else ""))
        try:
            number = parse_quantity(given, self.unit, bare=True)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if not self.minimum <= number <= self.maximum:
            raise InputError(
                f"{self.name} is {number:g}, and must be from {self.minimum:g} to {self.maximum:g} "
                f"{self.unit}".rstrip()
            )
        return number


@dataclass(frozen=True)
class Choice:
    step: str
    label: str
    go: Callable[[Numbers], "Stage"]
    """Gives the next stage, and changes nothing. May raise `InputError` or `RefusedError`."""
    fields: tuple[NumberField, ...] = ()
    needs_stable: bool = False

    def describe(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "label": self.label,
            "needs_stable": self.needs_stable,
            "fields": [field.describe() for field in self.fields],
        }


@dataclass(frozen=True)
class Stage:
    name: str
    instruction: str
    choices: tuple[Choice, ...] = ()
    result: str | None = None
    enter: Callable[[], None] | None = None
    tick: Callable[[float], "Stage | None"] | None = None
    """For a stage that ends by itself: called before each scan, until it gives the next stage."""
    until_s: float | None = None
    standard: Callable[[], float] | None = None
    """What a perfect probe reads once the instruction is followed."""
