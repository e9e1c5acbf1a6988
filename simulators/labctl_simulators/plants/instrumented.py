"""The base class of the shipped plants: maps a rig's signals to the physics, with noise and probe faults."""

import math
import random
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Seconds, Settings, in_unit
from labctl.base.signals import Quality, Reading, Role, Signal, Value
from labctl.base.units import conversion
from labctl.simulation.plant import Plant, PlantSetup

LONGEST_STEP_S = 2.0
_PROBE_FAULTS = {
    "frozen": "repeats one reading",
    "bad": "gives readings that cannot be believed",
    "silent": "gives no reading",
}

Celsius = Annotated[float, in_unit("°C"), Field(ge=1, le=40)]


class PlantOptions(Settings):
    signals: dict[str, str] = Field(default_factory=dict)
    """The rig's own name for a role, where the two differ."""
    probe_lag: Seconds = 15.0
    do_noise: Annotated[float, in_unit("mg/L"), Field(ge=0, le=1)] = 0.02


@dataclass(frozen=True)
class Sensor:
    unit: str | None
    """None for a switch."""
    noise: float = 0.0
    lowest: float = -math.inf
    interval_s: float = 0.0
    """How long its meter shows one reading before it takes the next."""


@dataclass(frozen=True)
class Drive:
    """An output as the physics sees it. Without a unit it is the share of full power, from 0 to 1."""

    unit: str = ""
    undeclared: float = 0.0
    switched_on: float = 1.0
    """What it delivers if the rig only switches it."""


class _Gauge(NamedTuple):
    name: str
    position: int
    gain: float
    offset: float
    noise: float
    lowest: float


@dataclass
class _SlowMeter:
    interval_s: float
    due_in_s: float = 0.0
    shown: Reading = Quality.STALE

    def show(self, dt_s: float, reading: Reading) -> Reading:
        self.due_in_s = round(self.due_in_s - dt_s, 6)
        if self.due_in_s <= 0:
            self.shown, self.due_in_s = reading, self.due_in_s % self.interval_s or self.interval_s
        return self.shown


class InstrumentedPlant(Plant):
    """A subclass gives the physics in its own units, in the order of its `sensors` and `drives`."""

    process_faults: Mapping[str, str]

    def _connect(
        self,
        setup: PlantSetup,
        seed: int,
        options: PlantOptions,
        *,
        sensors: Mapping[str, Sensor],
        drives: Mapping[str, Drive],
        pulses: Sequence[str] = (),
    ) -> None:
        self._place = setup.options.place
        self._signals = _signals_by_role(setup, options.signals, list(sensors), [*drives, *pulses])
        # Two lines of one rig share a seed, and must not share their noise.
        self._gauss = random.Random(f"{seed}/{setup.apparatus}").gauss
        self._drives = {role: self._wire_drive(role, drive) for role, drive in drives.items()}
        self._pulsed = {self._signals[role].name: role for role in pulses if role in self._signals}
        self._pulses_left_s: dict[str, float] = {}
        self._gauges: dict[str, _Gauge] = {}
        self._slow_meters: dict[str, _SlowMeter] = {}
        self._switches: list[tuple[str, int]] = []
        for position, (role, sensor) in enumerate(sensors.items()):
            if role in self._signals:
                self._wire_sensor(role, position, sensor)
        self._faults = dict(self.process_faults)
        self._probe_faults: dict[str, tuple[str, str]] = {}
        for signal in self._signals.values():
            for kind, effect in _PROBE_FAULTS.items() if signal.role is Role.INPUT else ():
                self._faults[f"{signal.short_name}_{kind}"] = f"{signal.name} {effect}"
                self._probe_faults[f"{signal.short_name}_{kind}"] = (signal.name, kind)
        self._active_faults: set[str] = set()
        self._frozen: dict[str, Reading] = {}

    @abstractmethod
    def _advance(self, dt_s: float, drives: list[float]) -> None:
        """Let at most `LONGEST_STEP_S` pass."""

    @abstractmethod
    def _measure(self) -> Sequence[float]:
        """What each sensor would show without noise."""

    @abstractmethod
    def _restore(self, recorded: Mapping[str, float]) -> None:
        """Move to these values of sensors and drives, given by role."""

    def step(
        self, dt_s: float, outputs: Mapping[str, Value], pulses_s: Mapping[str, float]
    ) -> dict[str, Reading]:
        for name, length_s in pulses_s.items():
            if name in self._pulsed:
                self._pulses_left_s[self._pulsed[name]] = length_s
        if dt_s > 0:
            drives = [float(outputs.get(name, absent)) * gain for name, absent, gain in self._drives.values()]
            steps = math.ceil(dt_s / LONGEST_STEP_S)
            for _ in range(steps):
                self._advance(dt_s / steps, drives)
        true = self._measure()
        gauss = self._gauss
        readings: dict[str, Reading] = {}
        for name, position, gain, offset, noise, lowest in self._gauges.values():
            value = gauss(true[position], noise)
            readings[name] = (value if value > lowest else lowest) * gain + offset
        for name, position in self._switches:
            readings[name] = bool(true[position])
        if self._slow_meters:
            readings |= {name: meter.show(dt_s, readings[name]) for name, meter in self._slow_meters.items()}
        if self._active_faults:
            self._apply_probe_faults(readings)
        return readings

    def faults(self) -> Mapping[str, str]:
        return self._faults

    def inject(self, fault: str, active: bool) -> None:
        if fault not in self._faults:
            raise InputError(f"'{fault[:40]}' is not a fault of this plant. {suggest(fault, self._faults)}")
        if active:
            self._active_faults.add(fault)
        else:
            self._active_faults.discard(fault)
            self._frozen.pop(fault, None)

    def start_from(self, values: Mapping[str, Value]) -> None:
        numbers = {name: v for name, v in values.items() if not isinstance(v, str) and math.isfinite(v)}
        recorded = {role: numbers[n] * gain for role, (n, _, gain) in self._drives.items() if n in numbers}
        for role, gauge in self._gauges.items():
            if gauge.name in numbers:
                recorded[role] = (numbers[gauge.name] - gauge.offset) / gauge.gain
        self._restore(recorded)

    def _run_pulses(self, dt_s: float) -> dict[str, float]:
        """For how long each pulsed output is open in the next `dt_s`."""
        left_s = self._pulses_left_s
        self._pulses_left_s = {role: left - dt_s for role, left in left_s.items() if left > dt_s}
        return {role: min(left, dt_s) for role, left in left_s.items()}

    def _apply_probe_faults(self, readings: dict[str, Reading]) -> None:
        # In the order of declaration, so that of two faults of one probe the worse wins.
        for fault, (name, kind) in self._probe_faults.items():
            if fault not in self._active_faults:
                continue
            if kind == "frozen":
                readings[name] = self._frozen.setdefault(fault, readings[name])
            elif kind == "bad":
                readings[name] = Quality.BAD
            else:
                del readings[name]

    def _wire_drive(self, role: str, drive: Drive) -> tuple[str, float, float]:
        """The signal's name, its value while nothing has been written, and its gain."""
        signal = self._signals.get(role)
        if signal is None:
            return "", drive.undeclared, 1.0
        if signal.type == "switch":
            return signal.name, 0.0, drive.switched_on
        return signal.name, 0.0, self._conversion(signal, signal.unit, drive.unit)[0]

    def _wire_sensor(self, role: str, position: int, sensor: Sensor) -> None:
        signal = self._signals[role]
        if sensor.unit is not None:
            unit = signal.unit or ("pH" if sensor.unit == "pH" else "")
            gain, offset = self._conversion(signal, sensor.unit, unit)
            self._gauges[role] = _Gauge(signal.name, position, gain, offset, sensor.noise, sensor.lowest)
            if sensor.interval_s:
                self._slow_meters[signal.name] = _SlowMeter(sensor.interval_s)
        elif signal.type == "switch":
            self._switches.append((signal.name, position))
        else:
            raise self._place.error(f"the plant gives {signal.name} as a switch. Declare it as one.")

    def _conversion(self, signal: Signal, source: str, target: str) -> tuple[float, float]:
        if signal.type != "number":
            raise self._place.error(
                f"the plant cannot take {signal.name} as a {signal.type}. Give it a unit."
            )
        try:
            return conversion(source, target)
        except InputError as error:
            raise self._place.error(f"cannot simulate {signal.name}: {error}. Change its unit.") from None


def _signals_by_role(
    setup: PlantSetup, renamed: Mapping[str, str], inputs: list[str], outputs: list[str]
) -> dict[str, Signal]:
    place = setup.options.place
    roles = dict.fromkeys(inputs, Role.INPUT) | dict.fromkeys(outputs, Role.OUTPUT)
    declared = {(signal.role, signal.short_name): signal for signal in setup.signals.values()}
    for role, name in renamed.items():
        if role not in roles:
            raise (place / "signals" / role).error(f"this plant has no such role. {suggest(role, roles)}")
        if (roles[role], name) not in declared:
            names = [short for kind, short in declared if kind is roles[role]]
            raise (place / "signals" / role).error(
                f"{setup.apparatus} has no {roles[role]} '{name}'. {suggest(name, names)}"
            )
    # A name that was given to one role no longer stands for the role of the same name.
    names_by_role = {role: role for role in roles if role not in renamed.values()} | dict(renamed)
    found = {
        role: declared[roles[role], name]
        for role, name in names_by_role.items()
        if (roles[role], name) in declared
    }
    for signal in setup.signals.values():
        if signal.role is Role.INPUT and signal not in found.values():
            raise place.error(
                f"this plant cannot give the input {signal.name}. It gives {', '.join(inputs)}. "
                f'If it is one of these, add signals = {{ ROLE = "{signal.short_name}" }}.'
            )
    return found
