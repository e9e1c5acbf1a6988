"""Driver for Watson-Marlow pumps. They acknowledge nothing, so every change is confirmed by the status."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field, model_validator

from labctl.devices.driver import Channel, DeviceError, Driver, Level, SerialOptions
from labctl.devices.options import Framing


def _speeds(least: float, most: float, step: float) -> Channel:
    return Channel(writable=True, unit="rpm", minimum=-most, maximum=most, step=step, least=least)


_SPEEDS = {
    "323Du": _speeds(3, 400, 1),
    "505Du": _speeds(1, 220, 1),
    "520Du": _speeds(0.1, 220, 0.1),
    "530Du": _speeds(0.1, 220, 0.1),
}
_MOTION = r"(?P<rpm>\d{1,3}(?:\.\d+)?)[ ,](?P<turn>CC?W)"
# An echo of the request may come first, with or without its line end.
_BASIC = re.compile(
    rf"(?P<model>\d{{3}}[A-Z]\w*)(?: [!-~]+){{0,3}} {_MOTION}(?: P/N (?P<number>\d+) \d+)? (?P<runs>[01]) ?!"
)
_ENHANCED = re.compile(
    rf"<(?P<summed>(?P<number>\d+),(?P<model>\w+),(?:[^,<>]*,){{3}}{_MOTION},\d+,\d+,(?P<runs>[01]),(?:[^,<>]*,)*)"
    r"(?P<checksum>[0-9A-Fa-f]{2})>"
)


class WatsonMarlowOptions(SerialOptions):
    gap_s: ClassVar[float] = 0.012

    framing: Framing = "8N2"
    model: Literal["323Du", "505Du", "520Du", "530Du"]
    number: int = Field(1, ge=1, le=32, description="the pump number set in its menu")
    frames: Literal["basic", "enhanced"] = Field(
        "basic", description="a 530Du defaults to enhanced, at 19200 baud"
    )

    @model_validator(mode="before")
    @classmethod
    def _by_model(cls, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"frames": "enhanced", "baud": 19200, **keys} if keys.get("model") == "530Du" else keys

    @property
    def instrument(self) -> str:
        # A 323Du's status does not say which pump sent it, so it cannot share a line.
        return self.port if self.model == "323Du" else f"pump {self.number} on {self.port}"


class WatsonMarlow(Driver[WatsonMarlowOptions]):
    """Watson-Marlow 323Du, 505Du, 520Du and 530Du pumps. Channel: speed (rpm; negative reverses, 0 stops)."""

    Options = WatsonMarlowOptions
    _rpm = 0.0

    @classmethod
    def channels(cls, options: WatsonMarlowOptions) -> Mapping[str, Channel]:
        return {"speed": _SPEEDS[options.model]}

    async def connect(self) -> None:
        await self.read()

    async def read(self) -> Mapping[str, float]:
        status = await self.link.ask(self._frame("RS"), self._status)
        if not status["model"].lower().startswith(self.options.model.lower()):
            raise DeviceError(
                f"this pump is a {status['model']}, not a {self.options.model}. Check the port."
            )
        direction = 1 if status["turn"] == "CW" else -1
        self._rpm = direction * float(status["rpm"]) if status["runs"] == "1" else 0.0
        return {"speed": self._rpm}

    async def write(self, channel: str, level: Level) -> None:
        if not level or level * self._rpm < 0:
            await self.link.tell(self._frame("ST"))
        speeds = _SPEEDS[self.options.model]
        if level:
            await self.link.tell(self._frame("SP", f"{abs(level):.{0 if speeds.step == 1 else 1}f}"))
            await self.link.tell(self._frame("RR" if level > 0 else "RL"))
            await self.link.tell(self._frame("GO"))
        await self.read()
        if not speeds.agrees(level, self._rpm):
            raise DeviceError(
                f"the pump was set to {level:g} rpm, but reports {self._rpm:g} rpm. "
                "Put it under remote control."
            )

    def _frame(self, *words: str) -> bytes:
        if self.options.frames == "enhanced":
            return f"<{self.options.number},{','.join(words)},??>".encode()
        return f"{self.options.number}{''.join(words)}\r".encode()

    def _status(self, received: bytes) -> re.Match[str] | None:
        enhanced = self.options.frames == "enhanced"
        for status in (_ENHANCED if enhanced else _BASIC).finditer(received.decode("latin-1")):
            if int(status["number"] or self.options.number) == self.options.number and (
                not enhanced or _checksum_ok(status)
            ):
                return status
        return None


def _checksum_ok(status: re.Match[str]) -> bool:
    """Accept the ones' or the two's complement, since published replies differ on which it is."""
    return (sum(status["summed"].encode("latin-1")) + int(status["checksum"], 16)) & 0xFF in (0xFF, 0)
