"""Driver for Lauda thermostats over RS-232."""

from collections.abc import Mapping

from pydantic import Field

from labctl.devices.driver import Channel, DeviceError, Driver, Level, SerialOptions, WatchdogOptions

_NUMBER = r"[-+]?\d{1,3}\.\d+"
_ERRORS = {"2": "too much input", "3": "unknown command", "5": "wrong syntax", "6": "value not allowed"}


class LaudaOptions(SerialOptions, WatchdogOptions):
    model: str = Field("", description="text that the reply to TYPE must contain")


class Lauda(Driver[LaudaOptions]):
    """Lauda thermostats. Channels: temperature and setpoint (°C), running (switch)."""

    Options = LaudaOptions

    @classmethod
    def channels(cls, options: LaudaOptions) -> Mapping[str, Channel]:
        return {
            "temperature": Channel(unit="°C"),
            "setpoint": Channel(writable=True, unit="°C", minimum=-90, maximum=300, step=0.1),
            "running": Channel(writable=True, switch=True),
        }

    async def connect(self) -> None:
        model = await self._ask("TYPE", r"[ -~]+")
        if self.options.model.lower() not in model.lower():
            raise DeviceError(f"this is a '{model}', not a '{self.options.model}'. Check the port.")
        await self._ask("IN_MODE_02", r"0*[01]")

    async def read(self) -> Mapping[str, Level]:
        if float(await self._ask("STATUS", r"-?0*[01](?:\.0+)?")):
            raise DeviceError("the thermostat reports a fault. Look at its display.")
        levels: dict[str, Level] = {}
        for channel, query in (("temperature", "IN_PV_00"), ("setpoint", "IN_SP_00")):
            if channel in self.used:
                levels[channel] = float(await self._ask(query, _NUMBER))
        if "running" in self.used:
            levels["running"] = not int(await self._ask("IN_MODE_02", r"0*[01]"))
        return levels

    async def write(self, channel: str, level: Level) -> None:
        switch = "START" if level else "STOP"
        await self._ask(switch if channel == "running" else f"OUT_SP_00_{level:.1f}", "OK")

    async def arm_watchdog(self, safe: Mapping[str, Level]) -> None:
        if "setpoint" in safe:
            await self._ask(f"OUT_SP_07_{safe['setpoint']:.1f}", "OK")
        await self._ask(f"OUT_SP_08_{max(1, round(self.options.watchdog))}", "OK")

    async def feed_watchdog(self) -> None:
        await self._ask("IN_MODE_02", r"0*[01]")

    async def _ask(self, command: str, pattern: str) -> str:
        reply = await self.link.ask_line(f"{command}\r\n".encode(), rf"ERR_(\d+)|{pattern}")
        if reply[1]:
            raise DeviceError(f"the thermostat refuses {command}: {_ERRORS.get(reply[1], reply[0])}.")
        return reply[0]
