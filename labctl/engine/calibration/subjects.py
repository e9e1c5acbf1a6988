"""Which signals of a rig can be calibrated, and how."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import InputError
from labctl.base.signals import Signal
from labctl.base.units import conversion
from labctl.control.output import pulse_volume_signal
from labctl.devices.bindings import WaterSource
from labctl.devices.wiring import DevicePlan, Wire
from labctl.engine.calibration.file import Kind
from labctl.rig.load import Rig

_OXYGEN = re.compile(r"(?:^|_)(?:do|o2|oxygen)\d*(?:$|_)")


@dataclass(frozen=True)
class Subject:
    signal: Signal
    kind: Kind
    wiring: str
    """The wiring as text. A calibration that was made for other wiring is not applied."""
    span: float
    """The size of its range, or 0 if the rig file does not tell."""
    water: WaterSource | None
    companions: tuple[Signal, ...]
    """The inputs that mean nothing while this probe is out of its vessel."""

    @property
    def name(self) -> str:
        return self.signal.name

    @property
    def occupies(self) -> list[str]:
        return [self.name, *(signal.name for signal in self.companions)]


def find_subjects(rig: Rig) -> dict[str, Subject]:
    return {
        wire.signal.name: Subject(
            wire.signal,
            kind,
            _wiring(rig, plan, wire),
            _span(wire),
            plan.bindings[wire.connection.channel].water,
            _companions(rig, plan, wire),
        )
        for plan in rig.devices
        for wire in plan.wires
        if (kind := _kind(wire))
    }


def is_in(signal: Signal, unit: str) -> bool:
    try:
        conversion(signal.unit, unit)
    except InputError:
        return False
    return True


def _kind(wire: Wire) -> Kind | None:
    signal = wire.signal
    if wire.use == "pulse":
        return "pulse"
    if signal.type != "number":
        return None
    if wire.use == "output":
        # A pump that cannot stand still cannot be weighed.
        can_stop = (signal.minimum or 0) <= 0 < (signal.maximum or 0)
        return "pump" if can_stop and is_in(signal, "mL/min") else None
    if is_in(signal, "pH"):
        return "ph"
    is_oxygen = wire.connection.water or any(
        map(_OXYGEN.search, (signal.short_name, wire.connection.channel))
    )
    return "oxygen" if is_oxygen and is_in(signal, "mg/L") else "linear"


def _span(wire: Wire) -> float:
    signal, scale = wire.signal, wire.connection.scale
    if signal.minimum is not None and signal.maximum is not None:
        return signal.maximum - signal.minimum
    return max(scale.values()) - min(scale.values()) if scale else 0.0


def _companions(rig: Rig, plan: DevicePlan, wire: Wire) -> tuple[Signal, ...]:
    """The inputs that go out of service with a probe, such as its thermometer, which then reads the room."""
    out = [
        other.signal
        for other in plan.wires
        if _is_built_in(plan, other, wire) or _is_built_in(plan, wire, other)
    ]
    names = {wire.signal.name, *(signal.name for signal in out)}
    for each in rig.devices:
        for other in each.wires:
            water = each.bindings[other.connection.channel].water
            if water and water.temperature in names and other.signal.name not in names:
                out.append(other.signal)
    return tuple(out)


def _is_built_in(plan: DevicePlan, thermometer: Wire, probe: Wire) -> bool:
    """Whether the thermometer is part of the probe. Both are wired to the device of `plan`."""
    if not (_is_digital_sensor(thermometer) and _is_digital_sensor(probe)):
        return False
    if not is_in(thermometer.signal, "°C") or is_in(probe.signal, "°C"):
        return False
    if water := plan.bindings[probe.connection.channel].water:
        return water.temperature == thermometer.signal.name
    # A meter has one probe, or only electrodes. A PLC, with a separate sensor on each channel, has more.
    rest = [wire for wire in plan.wires if wire is not thermometer]
    is_meter = len(rest) == 1 or all(_kind(wire) in ("ph", "oxygen") for wire in rest)
    return is_meter and thermometer.signal.apparatus == probe.signal.apparatus


def _is_digital_sensor(wire: Wire) -> bool:
    """A scaled channel is a module's terminal, with a transmitter of its own."""
    return wire.use == "input" and wire.signal.type == "number" and not wire.connection.scale


def _wiring(rig: Rig, plan: DevicePlan, wire: Wire) -> str:
    keys, name = wire.connection, wire.signal.name
    words = [f"{plan.driver_name} {plan.options.instrument or plan.name}", f"channel {keys.channel}"]
    # As the rig file has it, and not as a profile fills it in: an upgrade must void no calibration.
    described = rig.document["devices"][plan.name].get("channels")
    if isinstance(described, Mapping) and isinstance(described.get(keys.channel), Mapping):
        words.append(_pairs(described[keys.channel]))
    if keys.scale:
        words.append(f"scale {_pairs(keys.scale)}")
    if keys.water:
        words.append(f"water {_pairs(keys.water.model_dump())}")
    if wire.use == "pulse":
        volume_ml = rig.program.setpoints[pulse_volume_signal(name)]
        words.append(f"pulse {rig.program.outputs[name].pulse_s:g} s of {volume_ml}")
    return "; ".join([*words, f"in {wire.signal.unit or 'no unit'}"])


def _pairs(table: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in sorted(table.items()))
