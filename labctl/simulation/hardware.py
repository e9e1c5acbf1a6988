"""`SimulatedHardware`: stands in for all the devices of a rig, wiring its signals to simulated plants."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from labctl.base import plugins
from labctl.base.signals import Quality, Reading, Role, Value
from labctl.devices.hardware import follows_signal, online_signal, open_time_signal
from labctl.simulation.plant import Plant, PlantSetup

_STALE_AFTER_S = 5.0


@dataclass(frozen=True)
class PlantPlan:
    type: object
    setup: PlantSetup


def build_plants(plans: Iterable[PlantPlan], seed: int) -> dict[str, Plant]:
    """The plant of each apparatus. Each has noise of its own, so that two lines are true replicates."""
    plants = {}
    for index, plan in enumerate(plans):
        with (plan.setup.options.place / "type").blamed():
            plant = plugins.load("plant", plan.type)
        plants[plan.setup.apparatus] = plant(plan.setup, seed * 1000 + index)
    return plants


class SimulatedHardware:
    def __init__(
        self, plans: Iterable[PlantPlan], devices: Iterable[str], safe: Mapping[str, Value], seed: int
    ) -> None:
        plans = tuple(plans)
        self.plants = build_plants(plans, seed)
        self._inputs = {s.name for plan in plans for s in plan.setup.signals.values() if s.role == Role.INPUT}
        self._news: dict[str, Reading] = dict.fromkeys(map(online_signal, devices), True)
        self._news |= {
            follows_signal(name): True
            for plan in plans
            for name, signal in plan.setup.signals.items()
            if signal.role == Role.OUTPUT
        }
        self._outputs = dict(safe)
        self._open: dict[str, tuple[float, float]] = {}
        """When each pulse under way began, and how long it is."""
        self._pulses_s: dict[str, float] = {}
        self._silent_since_s: dict[str, float] = {}
        self._now_s: float | None = None

    async def start(self) -> None:
        pass

    def read(self, now_s: float) -> dict[str, Reading]:
        dt_s = 0.0 if self._now_s is None else now_s - self._now_s
        self._now_s = now_s
        readings: dict[str, Reading] = {}
        for plant in self.plants.values():
            readings.update(plant.step(dt_s, self._outputs, self._pulses_s))
        if len(readings) < len(self._inputs) or self._silent_since_s:
            readings.update(self._gone_stale(self._inputs - readings.keys(), now_s, dt_s))
        for name, (began_s, seconds) in list(self._open.items()):
            if now_s >= round(began_s + seconds, 3):
                readings[open_time_signal(name)] = self._open.pop(name)[1]
        if self._news or self._pulses_s:
            readings.update(self._news)
            self._news, self._pulses_s = {}, {}
        return readings

    def write(self, outputs: Mapping[str, Value], pulses_s: Mapping[str, float]) -> None:
        self._outputs.update(outputs)
        self._pulses_s.update(pulses_s)
        now_s = self._now_s or 0.0
        for name, seconds in pulses_s.items():
            if seconds:
                self._open[name] = now_s, seconds
            elif name in self._open:
                self._news[open_time_signal(name)] = round(now_s - self._open.pop(name)[0], 3)

    async def stop(self) -> list[str]:
        return []

    def _gone_stale(self, silent: set[str], now_s: float, dt_s: float) -> dict[str, Reading]:
        since = self._silent_since_s = {
            name: self._silent_since_s.get(name, now_s) for name in sorted(silent)
        }
        return {name: Quality.STALE for name in since if now_s - dt_s < since[name] + _STALE_AFTER_S <= now_s}
