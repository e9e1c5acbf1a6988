"""Driver for IKA stirrers, by the NAMUR commands."""

import time
from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field, field_validator

from labctl.base.errors import InputError
from labctl.devices.driver import Channel, DeviceError, Driver, Level, SerialOptions, WatchdogOptions
from labctl.devices.options import Framing

_SPEED = Channel(writable=True, unit="rpm", minimum=0, maximum=2000, step=1)


class IkaOptions(SerialOptions, WatchdogOptions):
    gap_s: ClassVar[float] = 0.02

    framing: Framing = "7E1"
    model: str = Field("", description="text that the reply to IN_NAME must contain")

    @field_validator("watchdog")
    @classmethod
    def _in_range(cls, seconds: float) -> float:
        if seconds and not 20 <= seconds <= 1500:
            raise InputError("must be from 20 s to 1500 s, or 0 s for none.")
        return seconds


class Ika(Driver[IkaOptions]):
    """IKA stirrers. Channels: speed (rpm; 0 stops), measured_speed, and temperature (°C) on hotplates."""

    Options = IkaOptions
    settling_s = 10.0
    """The time that the motor gets to start or to run down."""
    _settled_at = 0.0
    _watchdog_mode = 1

    @classmethod
    def channels(cls, options: IkaOptions) -> Mapping[str, Channel]:
        return {"speed": _SPEED, "measured_speed": Channel(unit="rpm"), "temperature": Channel(unit="°C")}

    async def connect(self) -> None:
        model = (await self.link.ask_line(b"IN_NAME\r\n", r"[ -~]+"))[0]
        if self.options.model.lower() not in model.lower():
            raise DeviceError(f"this is a '{model}', not a '{self.options.model}'. Check the port.")
        await self._number("IN_SP_4")

    async def read(self) -> Mapping[str, float]:
        levels = {"measured_speed": await self._number("IN_PV_4")}
        # No command tells whether the motor is on, and the set speed outlasts a stop or a power cut.
        if "speed" in self.used and time.monotonic() > self._settled_at:
            levels["speed"] = await self._number("IN_SP_4") if levels["measured_speed"] else 0.0
        if "temperature" in self.used:
            levels["temperature"] = await self._number("IN_PV_1")
        return levels

    async def write(self, channel: str, level: Level) -> None:
        self._settled_at = time.monotonic() + self.settling_s
        if level:
            await self.link.tell(f"OUT_SP_4 {level:.0f}\r\n".encode())
        await self.link.tell(b"START_4\r\n" if level else b"STOP_4\r\n")
        taken = await self._number("IN_SP_4")  # after a stop, this only shows that the stirrer listens
        if level and not _SPEED.agrees(level, taken):
            raise DeviceError(
                f"the stirrer was set to {level:g} rpm, but took {taken:g} rpm. Check its range."
            )

    async def arm_watchdog(self, safe: Mapping[str, Level]) -> None:
        # Mode 1 stops the motor; mode 2 falls back to a speed.
        if safe["speed"]:
            await self.link.tell(f"OUT_SP_42@{safe['speed']:.0f}\r\n".encode())
        self._watchdog_mode = 2 if safe["speed"] else 1
        await self.feed_watchdog()

    async def feed_watchdog(self) -> None:
        seconds = round(self.options.watchdog)
        await self.link.ask_line(f"OUT_WD{self._watchdog_mode}@{seconds}\r\n".encode(), rf".*\b{seconds}\b.*")

    async def _number(self, query: str) -> float:
        reply = await self.link.ask_line(f"{query}\r\n".encode(), rf"(-?\d+(?:\.\d+)?) +{query[-1]}")
        return float(reply[1])
