"""`Binding`: converting between a channel's level and its signal's value, by scale, unit and saturation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from labctl.base.signals import Quality, Reading, Value
from labctl.base.water import oxygen_saturation_mg_l
from labctl.devices.driver import Bad, Channel, Level, Use, Water

# NAMUR NE 43. The narrow gaps between these and its fault currents are not believed either.
LOWEST_LIVE_MA = 3.8
HIGHEST_LIVE_MA = 20.5
COLDEST_C, WARMEST_C = 0.0, 50.0


@dataclass(frozen=True)
class WaterSource:
    """Where the temperature, pressure and salinity around a probe come from."""

    temperature: float | str
    """In °C, or the name of an input."""
    to_celsius: tuple[float, float]
    pressure_kpa: float
    salinity_g_kg: float

    def now(self, latest: Mapping[str, Reading]) -> Water | Bad | None:
        """The present conditions, or None until the temperature has first been read."""
        reading = latest.get(self.temperature) if isinstance(self.temperature, str) else self.temperature
        if reading is None:
            return None
        if isinstance(reading, Quality):
            return Bad(f"it needs {self.temperature}, which is {reading.value}")
        celsius = float(reading) * self.to_celsius[0] + self.to_celsius[1]
        if not COLDEST_C <= celsius <= WARMEST_C:
            return Bad(f"it needs {self.temperature} to be from {COLDEST_C:g} to {WARMEST_C:g} °C")
        return Water(celsius, self.pressure_kpa, self.salinity_g_kg)


@dataclass(frozen=True)
class Binding:
    """One signal on one channel: value = level × gain + offset."""

    signal: str
    use: Use
    channel: Channel
    gain: float = 1.0
    offset: float = 0.0
    invert: bool = False
    live: tuple[float, float] = (-math.inf, math.inf)
    """A current loop outside these levels reports a fault."""
    water: WaterSource | None = None
    """If given, and the channel is not compensated, the value is multiplied by the mg/L at saturation."""
    safe: Value = False

    def to_signal(self, level: Level | Bad, water: Water | None = None) -> Value | Bad:
        if isinstance(level, Bad):
            return level
        if self.channel.switch:
            return bool(level) != self.invert
        if not math.isfinite(level):
            return Bad("the reading is not a number")
        if not self.live[0] <= level <= self.live[1]:
            return Bad(
                f"{level:.3g} {self.channel.unit} is a fault current. Check the transmitter and its wires."
            )
        return (level * self.gain + self.offset) * self._saturation(water)

    def to_level(self, value: Value, water: Water | None = None) -> Level:
        """The exact level, whether or not the channel can give it."""
        if self.channel.switch:
            return bool(value) != self.invert
        return (float(value) / self._saturation(water) - self.offset) / self.gain

    def to_write(self, value: Value) -> Level:
        level = self.to_level(value)
        if self.channel.switch:
            return level
        return self.channel.nearest(level if math.isfinite(level) else self.to_level(self.safe))

    def _saturation(self, water: Water | None) -> float:
        if water is None or self.channel.compensated:
            return 1.0
        return oxygen_saturation_mg_l(water.temperature_c, water.pressure_kpa, water.salinity_g_kg)
