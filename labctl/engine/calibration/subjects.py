"""Which signals of a rig can be calibrated, and how."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import InputError
from labctl.base.signals import Signal
from labctl.base.units import conversion
from labctl.control.outputs import pulse_volume_signal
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
            _companions(rig, wire),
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


def _companions(rig: Rig, wire: Wire) -> tuple[Signal, ...]:
    """The inputs that go out of service with a probe, such as its thermometer, which then reads the room."""
    if wire.use != "input":
        return ()
    found = []
    for plan in rig.devices:
        for other in plan.wires:
            if other is wire or other.use != "input" or other.signal.type != "number":
                continue
            # Scaled channels, or several of one unit, are a module with a separate sensor on each.
            is_same_probe = (
                other.connection.device == wire.connection.device
                and other.signal.apparatus == wire.signal.apparatus
                and other.signal.unit != wire.signal.unit
                and not (other.connection.scale or wire.connection.scale)
            )
            water = plan.bindings[other.connection.channel].water
            if is_same_probe or (water and water.temperature == wire.signal.name):
                found.append(other.signal)
    return tuple(found)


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
