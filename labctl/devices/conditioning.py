"""Signal conditioning: calibrates, checks and rounds readings, and corrects the flows of pumps."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from labctl.base.signals import Quality, Reading, Signal, Value


@dataclass(frozen=True)
class Input:
    signal: Signal
    """Its minimum and maximum bound what is plausible."""
    frozen_after_s: float = math.inf
    calibrate_every_d: float | None = None


@dataclass(slots=True)
class _InputState:
    scale: int
    lowest: float
    highest: float
    frozen_after_s: float
    gain: float = 1.0
    offset: float = 0.0
    raw: Reading = Quality.STALE
    last_number: float = math.nan
    changed_s: float = 0.0


class Conditioner:
    def __init__(self, inputs: Iterable[Input]) -> None:
        self._channels = {
            each.signal.name: _InputState(
                10**each.signal.decimals,
                -1e9 if each.signal.minimum is None else each.signal.minimum,
                1e9 if each.signal.maximum is None else each.signal.maximum,
                each.frozen_after_s,
            )
            for each in inputs
            if each.signal.type == "number"
        }
        self.withheld: set[str] = set()
        """Inputs whose probes are out of their vessels. The scan sees them as bad, whatever they read."""
        self._pumps: dict[str, tuple[Signal, Value, float]] = {}

    def calibrate(self, name: str, gain: float, offset: float) -> None:
        channel = self._channels[name]
        channel.gain, channel.offset = gain, offset

    def calibrate_pump(self, signal: Signal, safe: Value, gain: float) -> None:
        """Set a pump's calibration: it gives `gain` times what it is asked for."""
        self._pumps[signal.name] = signal, safe, gain

    def raw(self, name: str) -> float | None:
        """The device's last reading, uncalibrated, if that was a number."""
        raw = self._channels[name].raw
        return raw if isinstance(raw, float | int) and math.isfinite(raw) else None

    def correct(self, outputs: Mapping[str, Value]) -> Mapping[str, Value]:
        """What to ask of the devices, so that they give `outputs`."""
        if not self._pumps:
            return outputs
        return {name: self._corrected(name, value) for name, value in outputs.items()}

    def condition(self, now_s: float, raw_readings: Mapping[str, Reading]) -> dict[str, Reading]:
        readings = dict(raw_readings)
        for name, raw in raw_readings.items():
            if (channel := self._channels.get(name)) is None:
                continue
            channel.raw = raw
            if isinstance(raw, float | int):
                # A steady zero is real: think of DO in an anoxic tank.
                if raw != channel.last_number or raw == 0:
                    channel.last_number, channel.changed_s = raw, now_s
                value = raw * channel.gain + channel.offset
                is_live = now_s - channel.changed_s < channel.frozen_after_s
                is_good = is_live and channel.lowest <= value <= channel.highest
                readings[name] = round(value * channel.scale) / channel.scale if is_good else Quality.BAD
        for name in self.withheld:
            readings[name] = Quality.BAD
        return readings

    def _corrected(self, name: str, value: Value) -> Value:
        if name not in self._pumps:
            return value
        signal, safe, gain = self._pumps[name]
        assert signal.minimum is not None and signal.maximum is not None
        # A safe value is the same on the wire whoever writes it: the scan, a shutdown or `labctl safe`.
        return value if value == safe else min(max(float(value) / gain, signal.minimum), signal.maximum)
