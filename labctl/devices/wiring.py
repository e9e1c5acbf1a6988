"""Wiring signals to the channels of devices, with every check of that which needs no I/O."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import Field

from labctl.base import plugins
from labctl.base.errors import InputError, suggest
from labctl.base.settings import Place, Settings, TomlTable, in_unit
from labctl.base.signals import Signal, Value
from labctl.base.units import conversion, parse_quantity
from labctl.base.water import STANDARD_PRESSURE_KPA
from labctl.devices.bindings import (
    COLDEST_C,
    HIGHEST_LIVE_MA,
    LOWEST_LIVE_MA,
    WARMEST_C,
    Binding,
    WaterSource,
)
from labctl.devices.driver import Channel, Driver, Use
from labctl.devices.options import DeviceOptions, SerialPort

_MILLIAMPERES = {"A": 1000.0, "mA": 1.0, "uA": 0.001, "µA": 0.001, "μA": 0.001}


class WaterKeys(Settings):
    temperature: str
    """A constant, or the name of an input."""
    pressure: Annotated[float, in_unit("kPa"), Field(ge=50, le=200)] = STANDARD_PRESSURE_KPA
    salinity: Annotated[float, in_unit("g/kg"), Field(ge=0, le=45)] = 0.0


class Connection(Settings):
    """The keys of an input or output in the rig file that say where it is wired."""

    device: str
    channel: str
    scale: dict[str, float] | None = None
    """Two points, from the channel's unit to the signal's: `{ "4 mA" = 0, "20 mA" = 100 }`."""
    invert: bool = False
    water: WaterKeys | None = None
    """Turns % saturation into a concentration, or is sent to a probe that compensates by itself."""


@dataclass(frozen=True)
class Wire:
    signal: Signal
    use: Use
    connection: Connection
    place: Place
    safe: Value | None = None


@dataclass(frozen=True)
class DevicePlan:
    """One checked device of a rig, with everything that is wired to it."""

    name: str
    wires: tuple[Wire, ...]
    driver_name: str
    driver: type[Driver[Any]]
    options: DeviceOptions
    bindings: Mapping[str, Binding]
    """By channel, in the order of the wires."""

    @property
    def used(self) -> dict[str, Use]:
        return {channel: binding.use for channel, binding in self.bindings.items()}


def plan_devices(devices: Mapping[str, TomlTable], wires: Sequence[Wire]) -> tuple[DevicePlan, ...]:
    """Check the `[devices]` tables and the wires against the drivers. Does no I/O."""
    for wire in wires:
        if (name := wire.connection.device) not in devices:
            raise (wire.place / "device").error(f"there is no device '{name}'. {suggest(name, devices)}")
    inputs = {wire.signal.name: wire for wire in wires if wire.use == "input"}
    plans: list[DevicePlan] = []
    for name, table in devices.items():
        plan = _plan(name, table, tuple(wire for wire in wires if wire.connection.device == name), inputs)
        with table.place.blamed():
            plan.driver.check_use(plan.used)
            for earlier in plans:
                _check_shared_port(plan, earlier)
        plans.append(plan)
    return tuple(plans)


def _plan(name: str, table: TomlTable, wires: tuple[Wire, ...], inputs: Mapping[str, Wire]) -> DevicePlan:
    keys = dict(table.data)
    driver_name = keys.pop("driver", None)
    with (table.place / "driver").blamed():
        driver: type[Driver[Any]] = plugins.load("driver", driver_name)
    options = TomlTable(keys, table.place).parse(driver.Options)
    channels = driver.channels(options)
    bindings: dict[str, Binding] = {}
    for wire in wires:
        channel, place = wire.connection.channel, wire.place / "channel"
        if channel not in channels:
            raise place.error(f"the device '{name}' has no channel '{channel}'. {suggest(channel, channels)}")
        if channel in bindings:
            raise place.error(
                f"'{channel}' of '{name}' already carries {bindings[channel].signal}. Use a free channel."
            )
        with place.blamed():
            _check_kind(wire, channels[channel])
        bindings[channel] = _binding(wire, channels[channel], inputs)
    return DevicePlan(name, wires, driver_name, driver, options, bindings)


def _check_shared_port(plan: DevicePlan, other: DevicePlan) -> None:
    if plan.options.instrument and plan.options.instrument == other.options.instrument:
        raise InputError(
            f"{plan.options.instrument} is already the device '{other.name}'. "
            "Correct the address, or describe the instrument once."
        )
    mine, theirs = plan.options.endpoint, other.options.endpoint
    if not (isinstance(mine, SerialPort) and isinstance(theirs, SerialPort) and mine.port == theirs.port):
        return
    if plan.driver is not other.driver:
        raise InputError(
            f"'{other.name}' speaks another protocol on {mine.port}. Give each a port of its own."
        )
    if (mine.baud, mine.framing) != (theirs.baud, theirs.framing):
        raise InputError(
            f"this device needs {mine.baud} {mine.framing} on {mine.port}, but '{other.name}' needs "
            f"{theirs.baud} {theirs.framing}. Set the instruments alike and give both the same baud and "
            "framing, or use two ports."
        )


def _check_kind(wire: Wire, channel: Channel) -> None:
    name = f"'{wire.connection.channel}'"
    if wire.use == "input" and not channel.readable:
        raise InputError(f"{name} cannot be read. Wire an input to an input channel.")
    if wire.use != "input" and not channel.writable:
        raise InputError(f"{name} cannot be written. Wire an output to an output channel.")
    if channel.pulse_only and (wire.use != "pulse" or wire.connection.invert):
        raise InputError(f"{name} gives only pulses, and not inverted. Use a plain switch channel.")
    if _is_switch(wire) and not channel.switch:
        raise InputError(
            f"{name} is analog, but {wire.signal.name} is a switch. Use a relay or digital channel."
        )
    if channel.switch and not _is_switch(wire):
        raise InputError(f"{name} is a switch, but {wire.signal.name} is not. Use an analog channel.")


def _is_switch(wire: Wire) -> bool:
    return wire.use == "pulse" or wire.signal.type == "switch"


def _binding(wire: Wire, channel: Channel, inputs: Mapping[str, Wire]) -> Binding:
    keys, place = wire.connection, wire.place
    binding = Binding(wire.signal.name, wire.use, channel, invert=keys.invert, safe=wire.safe or False)
    if channel.switch:
        if keys.scale or keys.water:
            raise (place / ("scale" if keys.scale else "water")).error(
                "a switch has no use for this. Remove it."
            )
        return binding
    if keys.invert:
        raise (place / "invert").error("only a switch can be inverted. Turn a number round with scale.")
    saturation = keys.water is not None and not channel.compensated
    if keys.scale is not None:
        with (place / "scale").blamed():
            binding = _scaled(binding, keys.scale)
    else:
        try:
            gain, offset = conversion(channel.unit, "%" if saturation else wire.signal.unit)
        except InputError as error:
            cure = 'Correct the unit, or add two points such as scale = { "4 mA" = 0, "20 mA" = 100 }.'
            if saturation:
                cure = "With water, the reading must be in % saturation. Remove water, or add a scale."
            elif channel.unit == "%":
                cure = 'For oxygen in % saturation, add water = { temperature = "20 °C" }.'
            raise (place / "unit").error(
                f"'{keys.channel}' is in {channel.unit or 'no unit'}: {error}. {cure}"
            ) from None
        binding = replace(binding, gain=gain, offset=offset)
    if keys.water:
        with (place / "water").blamed():
            if wire.use != "input":
                raise InputError("only an input has a use for this. Remove it.")
            share = conversion("mg/L", wire.signal.unit)[0] / 100 if saturation else 1.0
        water = _water(wire, keys.water, inputs)
        binding = replace(binding, gain=binding.gain * share, offset=binding.offset * share, water=water)
    if wire.use == "output":
        _check_output_range(wire, binding)
    return binding


def _scaled(binding: Binding, scale: Mapping[str, float]) -> Binding:
    unit = binding.channel.unit
    points = sorted((parse_quantity(level, unit), value) for level, value in scale.items())
    if len(points) != 2 or points[0][0] == points[1][0] or points[0][1] == points[1][1]:
        raise InputError(f'needs two different points, such as {{ "0 {unit}" = 0, "10 {unit}" = 100 }}.')
    (low, at_low), (high, at_high) = points
    gain = (at_high - at_low) / (high - low)
    if not gain or not math.isfinite(gain):
        raise InputError("the points are too far apart or too close together. Check the numbers.")
    binding = replace(binding, gain=gain, offset=at_low - gain * low)
    if (ma := _MILLIAMPERES.get(unit)) and high * ma <= HIGHEST_LIVE_MA:
        # A loop that starts at 0 mA cannot show a broken wire.
        lowest = LOWEST_LIVE_MA / ma if low * ma >= LOWEST_LIVE_MA else -math.inf
        binding = replace(binding, live=(lowest, HIGHEST_LIVE_MA / ma))
    return binding


def _water(wire: Wire, keys: WaterKeys, inputs: Mapping[str, Wire]) -> WaterSource:
    given = keys.temperature
    with (wire.place / "water" / "temperature").blamed():
        if not given[:1].isalpha():
            celsius = parse_quantity(given, "°C")
            if not COLDEST_C <= celsius <= WARMEST_C:
                raise InputError(f"must be from {COLDEST_C:g} to {WARMEST_C:g} °C.")
            return WaterSource(celsius, (1.0, 0.0), keys.pressure, keys.salinity)
        name = given if "." in given else f"{wire.signal.apparatus}.{given}"
        if name not in inputs:
            raise InputError(f"there is no input '{name}'. {suggest(name, inputs)}")
        return WaterSource(name, conversion(inputs[name].signal.unit, "°C"), keys.pressure, keys.salinity)


def _check_output_range(wire: Wire, binding: Binding) -> None:
    signal, channel = wire.signal, binding.channel
    lowest = -math.inf if channel.minimum is None else channel.minimum
    highest = math.inf if channel.maximum is None else channel.maximum
    for key, value in (("safe", wire.safe), ("min", signal.minimum), ("max", signal.maximum)):
        if value is None:
            continue
        level = round(binding.to_level(value), 9)
        needs = f"{signal.show(value)} needs {level:.6g} {channel.unit}, but '{wire.connection.channel}'"
        if not lowest <= level <= highest:
            ends = sorted(end * binding.gain + binding.offset for end in (lowest, highest))
            raise (wire.place / key).error(
                f"{needs} gives {lowest:g} to {highest:g} {channel.unit}. "
                f"Keep within {ends[0]:.6g} to {ends[1]:.6g} {signal.unit}, or correct the scale."
            )
        if key == "safe" and 0 < abs(level) < channel.least:
            raise (wire.place / key).error(
                f"{needs} gives nothing between 0 and {channel.least:g} {channel.unit}. Choose another value."
            )
