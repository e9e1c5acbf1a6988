"""Declaring the inputs, outputs and setpoints of a rig file."""

import math

from labctl.base.errors import InputError
from labctl.base.settings import Place, TomlTable
from labctl.base.signals import Role, Signal, Value
from labctl.base.units import parse_quantity, split_quantity
from labctl.control.io import LARGEST_NUMBER
from labctl.control.output import Output, pulse_volume_signal, total_signal
from labctl.control.scope import Scope, parse_switch, parse_value
from labctl.devices.conditioning import Input
from labctl.devices.hardware import follows_signal, online_signal, open_time_signal
from labctl.devices.wiring import Wire
from labctl.rig.schema import InputTable, LabResultTable, OutputTable, SetpointTable


def _limits(place: Place, unit: str, lowest: object, highest: object) -> dict[str, float]:
    if lowest is None or highest is None:
        raise place.error("a number needs its limits. Add min and max.")
    with place.blamed():
        minimum, maximum = (parse_quantity(limit, unit, bare=True) for limit in (lowest, highest))
        if not -LARGEST_NUMBER < minimum < maximum < LARGEST_NUMBER:
            raise InputError(
                f"the lower limit, {minimum:g}, must be under the upper one, {maximum:g}, within ±1e9"
            )
    return {"minimum": minimum, "maximum": maximum}


def declare_input(scope: Scope, name: str, table: TomlTable) -> tuple[Input, Wire]:
    spec, place = table.parse(InputTable), table.place
    if spec.unit is None and (spec.valid or spec.frozen_after or spec.calibrate_every or spec.scale):
        raise place.error('an input with no unit is a switch. Add its unit, or unit = "" for a plain number.')
    limits = _limits(place / "valid", spec.unit or "", *spec.valid) if spec.valid else {}
    with place.blamed():
        signal = scope.declare(
            name,
            Role.INPUT,
            type="switch" if spec.unit is None else "number",
            unit=spec.unit or "",
            decimals=spec.decimals,
            description=spec.description,
            **limits,
        )
    wire = Wire(signal, "input", spec, place)
    return Input(signal, spec.frozen_after or math.inf, spec.calibrate_every), wire


def declare_output(scope: Scope, name: str, table: TomlTable) -> tuple[Output, Wire, dict[str, Value]]:
    """Declare an output. Also returns the setpoints that come with it."""
    spec, place = table.parse(OutputTable), table.place
    if spec.safe is None:
        raise place.error(
            'has no safe value. Add safe = "off", "on" or a quantity: what it must be whenever labctl '
            "stops or cannot trust its readings."
        )
    if (spec.min_on or spec.min_off) and (spec.unit is not None or spec.pulse):
        raise place.error("only a switch has min_on and min_off. Remove them.")
    if spec.pulse or spec.volume:
        return _declare_pulse(scope, name, spec, place)
    fields = {"type": "switch"} if spec.unit is None else _limits(place, spec.unit, spec.min or 0, spec.max)
    with place.blamed():
        signal = scope.declare(
            name,
            Role.OUTPUT,
            unit=spec.unit or "",
            decimals=spec.decimals,
            held=True,
            description=spec.description,
            **fields,
        )
    with (place / "safe").blamed():
        safe = parse_value(signal, 0 if spec.safe == "off" else spec.safe, bare=True)
    health = online_signal(spec.device), follows_signal(signal.name)
    output = Output(signal, safe, *health, min_on_s=spec.min_on, min_off_s=spec.min_off)
    return output, Wire(signal, "output", spec, place, safe), {}


def _declare_pulse(
    scope: Scope, name: str, spec: OutputTable, place: Place
) -> tuple[Output, Wire, dict[str, Value]]:
    if not (spec.pulse and spec.volume) or spec.unit not in (None, "mL"):
        raise place.error(
            'a pulse output needs a time and what it gives, as in pulse = "0.3 s", volume = "0.1 mL"'
        )
    with (place / "safe").blamed():
        if parse_switch(spec.safe):
            raise InputError('a pulse output is only safe when it is off. Write safe = "off".')
    limits = _limits(place / "max", "mL", 0, spec.max or 10 * spec.volume)
    with place.blamed():
        signal = scope.declare(
            name, Role.OUTPUT, unit="mL", decimals=4, description=spec.description, **limits
        )
        scope.declare(
            total_signal(name), Role.DERIVED, unit="mL", held=True, description=f"Total of {name} dosed"
        )
        each = scope.declare(
            pulse_volume_signal(name),
            Role.SETPOINT,
            unit="mL",
            decimals=4,
            held=True,
            minimum=spec.volume / 4,
            maximum=spec.volume * 4,
            description=f"What {name} gives in a pulse of {spec.pulse:g} s",
        )
    scope.pulse_times_s[signal.name] = spec.pulse
    health = online_signal(spec.device), follows_signal(signal.name)
    output = Output(signal, False, *health, open_time_signal(signal.name), spec.pulse)
    return output, Wire(signal, "pulse", spec, place, False), {each.name: each.rounded(spec.volume)}


def declare_setpoint(scope: Scope, name: str, table: TomlTable) -> tuple[Signal, Value]:
    spec, place = table.parse(SetpointTable), table.place
    fields: dict[str, object] = {"type": "switch"}
    if not isinstance(spec.value, bool) and spec.value not in ("on", "off"):
        with (place / "value").blamed():
            unit = split_quantity(str(spec.value))[1] if spec.unit is None else spec.unit
        fields = {"unit": unit, **_limits(place, unit, spec.min, spec.max)}
    with place.blamed():
        signal = scope.declare(name, Role.SETPOINT, held=True, description=spec.description, **fields)
    with (place / "value").blamed():
        return signal, parse_value(signal, spec.value)


def declare_lab_result(scope: Scope, name: str, table: TomlTable) -> Signal:
    spec = table.parse(LabResultTable)
    limits = _limits(table.place, spec.unit, spec.min, spec.max)
    with table.place.blamed():
        # Not held: the same result on another day is another result.
        return scope.declare(name, Role.SETPOINT, unit=spec.unit, description=spec.description, **limits)
