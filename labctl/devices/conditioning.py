"""From what a device says to what the scan sees: calibrated, judged and rounded."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from labctl.base.signals import Quality, Reading, Signal


@dataclass(frozen=True)
class Input:
    signal: Signal
    """Its minimum and maximum bound what is plausible."""
    frozen_after_s: float = math.inf
    calibrate_every_d: float | None = None


@dataclass(slots=True)
class _Channel:
    scale: int
    lowest: float
    highest: float
    frozen_after_s: float
    gain: float = 1.0
    offset: float = 0.0
    raw: Reading = Quality.STALE
    changed_s: float = 0.0


class Conditioner:
    def __init__(self, inputs: Iterable[Input]) -> None:
        self._channels = {
            each.signal.name: _Channel(
                10**each.signal.decimals,
                -1e9 if each.signal.minimum is None else each.signal.minimum,
                1e9 if each.signal.maximum is None else each.signal.maximum,
                each.frozen_after_s,
            )
            for each in inputs
            if each.signal.type == "number"
        }

    def condition(self, now_s: float, raw_readings: Mapping[str, Reading]) -> dict[str, Reading]:
        readings = dict(raw_readings)
        for name, raw in raw_readings.items():
            if (channel := self._channels.get(name)) is None:
                continue
            # A steady zero is real: think of DO in an anoxic tank.
            if raw != channel.raw or raw == 0:
                channel.raw, channel.changed_s = raw, now_s
            if isinstance(raw, float | int):
                value = raw * channel.gain + channel.offset
                is_live = now_s - channel.changed_s < channel.frozen_after_s
                is_good = is_live and channel.lowest <= value <= channel.highest
                readings[name] = round(value * channel.scale) / channel.scale if is_good else Quality.BAD
        return readings
