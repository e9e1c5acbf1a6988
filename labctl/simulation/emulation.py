"""`Emulation`: connects emulated devices to the simulated plants, for `labctl emulate`."""

import functools
import math
from collections.abc import Callable, Mapping
from time import monotonic

from labctl.base.errors import InputError, suggest
from labctl.base.signals import Quality, Reading, Value
from labctl.devices.bindings import Binding
from labctl.devices.driver import Level, Water
from labctl.simulation.emulated_devices import EmulatedDevices, Station
from labctl.simulation.plant import Plant

_LONGEST_STEP_S = 1.0
_MOST_STEPS = 100
_UNTIL_ENDED_S = 1e6
_FAULT_CURRENT = 22 / 20.5  # of the highest live level


class Emulation:
    def __init__(
        self,
        emulated_devices: EmulatedDevices,
        plants: Mapping[str, Plant],
        speed: float,
        show: Callable[[str], None],
    ) -> None:
        """`show` is given a line for every change of an output: signal, device.channel, level and unit."""
        self._stations = emulated_devices.stations
        self._plants = plants
        self._speed = speed
        self._show = show
        self._outputs: dict[str, Value] = {}
        self._stepped_at = monotonic()
        for station in self._stations.values():
            station.terminals.on_change = functools.partial(self._changed, station)
            for channel, binding in station.plan.bindings.items():
                if binding.use == "output":
                    self._outputs[binding.signal] = _value(binding, station.terminals.levels[channel])
        self.advance()

    def advance(self) -> None:
        """Bring the plants up to now, and put their readings on the terminals."""
        now = monotonic()
        passed_s, self._stepped_at = (now - self._stepped_at) * self._speed, now
        # A computer that cannot keep up, or has slept, loses time rather than falling ever further behind.
        steps = max(1, math.ceil(passed_s / _LONGEST_STEP_S))
        for _ in range(min(steps, _MOST_STEPS)):
            readings = self._step(passed_s / steps, {})
        for station in self._stations.values():
            for channel, binding in station.plan.bindings.items():
                if binding.use == "input":
                    station.terminals.levels[channel] = _level(binding, readings)

    def faults(self) -> dict[str, Mapping[str, str]]:
        """The faults that can be injected, by device and by apparatus."""
        faults = {name: station.faults for name, station in self._stations.items()}
        return faults | {
            name: {**faults.get(name, {}), **plant.faults()} for name, plant in self._plants.items()
        }

    async def inject(self, target: str, fault: str, active: bool) -> None:
        faults = self.faults()
        if target not in faults:
            raise InputError(f"there is no device or apparatus '{target}'. {suggest(target, faults)}")
        if fault not in faults[target]:
            raise InputError(f"{target} has no fault '{fault}'. {suggest(fault, faults[target])}")
        if target in self._stations and fault in self._stations[target].faults:
            await self._stations[target].inject(fault, active)
        else:
            self._plants[target].inject(fault, active)

    def _step(self, dt_s: float, pulses_s: Mapping[str, float]) -> dict[str, Reading]:
        steps = (plant.step(dt_s, self._outputs, pulses_s) for plant in self._plants.values())
        return {name: reading for readings in steps for name, reading in readings.items()}

    def _changed(self, station: Station, channel: str, level: Level) -> None:
        binding, unit = station.plan.bindings.get(channel), station.terminals.channels[channel].unit
        shown = ("on" if level else "off") if isinstance(level, bool) else f"{level:g} {unit}".rstrip()
        self._show(f"{binding.signal if binding else '-'} {station.plan.name}.{channel} {shown}")
        if binding and binding.use == "output":
            self._outputs[binding.signal] = _value(binding, level)
        elif binding and binding.use == "pulse":
            self.advance()  # a dose depends on the very moments of its edges
            self._step(0.0, {binding.signal: _UNTIL_ENDED_S if _value(binding, level) else 0.0})


def _value(binding: Binding, level: Level) -> Value:
    if binding.channel.switch:
        return bool(level) != binding.invert
    # An actuator on a dead current loop rests at its live zero; it does not run backwards.
    return max(level, binding.live[0] * 4 / 3.8) * binding.gain + binding.offset


def _level(binding: Binding, readings: Mapping[str, Reading]) -> Level:
    reading = readings.get(binding.signal, Quality.STALE)
    if isinstance(reading, Quality):
        if binding.channel.switch:
            return False
        return binding.live[1] * _FAULT_CURRENT if math.isfinite(binding.live[1]) else math.nan
    water = binding.water.now(readings) if binding.water else None
    level = binding.to_level(reading, water if isinstance(water, Water) else None)
    # A transmitter saturates just short of its fault currents.
    return (
        level if binding.channel.switch else min(max(level, binding.live[0] * 1.001), binding.live[1] * 0.999)
    )
