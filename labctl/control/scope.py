"""Resolving signal names and quantities in a rig file: `Scope`, and the field types that blocks use."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field, PlainValidator, ValidationInfo

from labctl.base.errors import InputError, suggest
from labctl.base.signals import Role, Signal, Value
from labctl.base.units import parse_quantity

Kind = Literal["number", "switch", "state", "pulse"]

_NAME = re.compile(r"[a-z][a-z0-9_]{0,47}")
_REFERENCE = re.compile(r"[A-Za-z_][\w.]*")
_SWITCH_WORDS = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


def checked_name(name: object) -> str:
    """Check that a name is plain, since it becomes part of topics, column heads and URLs."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot be a name: start with a letter, and use only a-z, 0-9 and _")
    return name


def parse_switch(given: object) -> bool:
    if (switch := _SWITCH_WORDS.get(str(given).strip().lower())) is None:
        raise InputError(f"{given!r:.40} is neither on nor off")
    return switch


def parse_value(signal: Signal, given: object, *, bare: bool = False) -> Value:
    """Parse `given` as a value of `signal`, and check its limits."""
    if signal.type == "switch":
        return parse_switch(given)
    if signal.type == "state":
        if (choice := str(given).strip().lower()) not in signal.choices:
            raise InputError(f"{signal.name} is never {given!r:.40}. {suggest(choice, signal.choices)}")
        return choice
    number = parse_quantity(given, signal.unit, bare=bare)
    if signal.minimum is not None and number < signal.minimum:
        raise InputError(f"{signal.show(number)} is below the lower limit, {signal.show(signal.minimum)}")
    if signal.maximum is not None and number > signal.maximum:
        raise InputError(f"{signal.show(number)} is above the upper limit, {signal.show(signal.maximum)}")
    return signal.rounded(number)


@dataclass
class Scope:
    """What has been declared so far, seen from one apparatus. Tables are parsed in this context."""

    apparatus: str
    signals: dict[str, Signal] = field(default_factory=dict)
    constants: dict[str, Value] = field(default_factory=dict)
    """Fixed quantities, under keys that no signal can have, so that a block reads both alike."""
    named_constants: Mapping[str, object] = field(default_factory=dict)
    driven: list[str] = field(default_factory=list)
    """The outputs claimed by the table being parsed."""
    read: list[str] = field(default_factory=list)
    """The signals named by the table being parsed."""
    block: str = ""
    """The name of the block being parsed."""
    pulse_times_s: dict[str, float] = field(default_factory=dict)
    """How long each pulse output takes to give its pulse volume."""
    recipes: Mapping[str, str] = field(default_factory=dict)
    """The text of each recipe, by its name."""

    def full_name(self, name: str) -> str:
        return name if "." in name else f"{self.apparatus}.{name}"

    def declare(self, name: object, role: Role, **fields: Any) -> Signal:
        signal = Signal(self.full_name(checked_name(name)), role, **fields)
        if signal.name in self.signals:
            raise InputError(f"the signal {signal.name} already exists. Give one of the two another name.")
        self.signals[signal.name] = signal
        return signal

    def signal(self, name: object, kind: Kind | None = None, unit: str | None = None) -> Signal:
        if not isinstance(name, str) or self.full_name(name) not in self.signals:
            known = (each.removeprefix(f"{self.apparatus}.") for each in self.signals)
            raise InputError(
                f"there is no signal '{name}' (a block sees only what the blocks above it give). "
                + suggest(str(name), [*known, *self.named_constants])
            )
        signal = self.signals[self.full_name(name)]
        self.read.append(signal.name)
        actual = "pulse" if signal.name in self.pulse_times_s else signal.type
        if kind is not None and actual != kind:
            raise InputError(f"{signal.name} is a {actual}, and a {kind} is needed here")
        if unit is not None and signal.unit != unit:
            raise InputError(f"{signal.name} is in '{signal.unit}'. Declare it with unit = \"{unit}\".")
        return signal

    def output(self, name: object, kind: Kind | None = None, unit: str | None = None) -> Signal:
        signal = self.signal(name, kind, unit)
        if signal.role != Role.OUTPUT:
            raise InputError(f"{signal.name} is not an output. Name one from the outputs table.")
        return signal

    def drive(self, name: object, kind: Kind | None = None, unit: str | None = None) -> Signal:
        signal = self.output(name, kind, unit)
        if signal.apparatus != self.apparatus:
            raise InputError(f"{signal.name} belongs to another apparatus. Move this block there.")
        if signal.name in self.pulse_times_s and kind != "pulse":
            raise InputError(f"{signal.name} gives pulses, and cannot be set to a steady value")
        self.driven.append(signal.name)
        return signal

    def operand(self, given: object, unit: str, *, difference: bool = False, positive: bool = False) -> str:
        """The key in `Io.values` of a number that is given as a signal's name or as a quantity.

        A fixed `difference`, such as the width of a band, must be positive too.
        """
        given = self._expand_constant(given)
        if isinstance(given, str) and _REFERENCE.fullmatch(given):
            return self.signal(given, "number", unit).name
        number = parse_quantity(given, unit, difference=difference)
        if (positive or difference) and number <= 0:
            raise InputError(f"must be above 0, and is {number:g} {unit}")
        return self.constant(number)

    def value_for(self, signal: Signal, given: object) -> str:
        """Like `operand`, for any value that `signal` can take."""
        given = self._expand_constant(given)
        is_word = signal.type == "state" or str(given).lower() in _SWITCH_WORDS
        if isinstance(given, str) and _REFERENCE.fullmatch(given) and not is_word:
            return self.signal(given, signal.type, signal.unit).name
        return self.constant(parse_value(signal, given))

    def constant(self, value: Value) -> str:
        self.constants[key := f"={value!r}"] = value
        return key

    def _expand_constant(self, given: object) -> object:
        return self.named_constants.get(given, given) if isinstance(given, str) else given


def resolved(resolve: Callable[[Scope, Any, Mapping[str, Any]], Any]) -> PlainValidator:
    """A field that is worked out from the scope, what the file gives, and the fields before it."""

    def validate(given: object, info: ValidationInfo) -> Any:
        assert isinstance(info.context, Scope)
        try:
            return resolve(info.context, given, info.data)
        except KeyError as earlier:
            raise InputError(f"cannot be checked until {earlier} is right") from None

    return PlainValidator(validate)


def reads(unit: str, *, positive: bool = False) -> PlainValidator:
    """A field for a signal in `unit`, or a fixed quantity. It holds the key in `Io.values`."""
    return resolved(lambda scope, given, _: scope.operand(given, unit, positive=positive))


def reads_like(other: str, *, difference: bool = False) -> PlainValidator:
    """Like `reads`, in the unit of the signal that the field `other` names."""
    return resolved(
        lambda scope, given, fields: scope.operand(
            given, scope.signals[fields[other]].unit, difference=difference
        )
    )


def measures(unit: str | None = None, kind: Kind = "number") -> PlainValidator:
    """A field for a signal, never a fixed quantity."""
    return resolved(lambda scope, given, _: scope.signal(given, kind, unit).name)


def drives(kind: Kind | None = None, unit: str | None = None) -> PlainValidator:
    """A field for an output that this block alone drives."""
    return resolved(lambda scope, given, _: scope.drive(given, kind, unit).name)


def gives(name: Any, description: str, unit: Any = "", decimals: int = 3, **declaration: Any) -> Any:
    """The default of a field that declares a derived signal, called `name` unless the file renames it.

    The name, the unit, or any other part may be a function of the scope and the earlier fields.
    """
    declaration |= {"description": description, "unit": unit, "decimals": decimals}

    def declare(scope: Scope, given: object, fields: Mapping[str, Any]) -> str:
        parts = {key: part(scope, fields) if callable(part) else part for key, part in declaration.items()}
        given = name(scope, fields) if given is None and callable(name) else given
        return scope.declare(given, Role.DERIVED, **parts).name

    info: Any = Field(default=None if callable(name) else name, validate_default=True)
    info.metadata.append(resolved(declare))
    return info
