"""Driver for the Gilson Minipuls 3 pump over GSIOC, where every byte is answered by a byte."""

import re
from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from labctl.devices.driver import Channel, DeviceError, Driver, Level, NoReply, SerialOptions
from labctl.devices.options import Baud, Framing

_SPEED = Channel(writable=True, unit="rpm", minimum=-48, maximum=48, step=0.01)
_DESELECT, _ACKNOWLEDGE, _LAST = 0xFF, 0x06, 0x80
_DISPLAY = re.compile(r"([-+ ])([ \d]\d\.\d\d)[KR].?")
_LONGEST_DISPLAY = 8


class MinipulsOptions(SerialOptions):
    gap_s: ClassVar[float] = 0.002

    baud: Baud = 19200
    framing: Framing = "8E1"
    unit: int = Field(30, ge=0, le=63, description="the pump's GSIOC address")


class Minipuls(Driver[MinipulsOptions]):
    """Gilson Minipuls 3 pumps. Channel: speed (rpm; negative reverses, 0 stops)."""

    Options = MinipulsOptions

    @classmethod
    def channels(cls, options: MinipulsOptions) -> Mapping[str, Channel]:
        return {"speed": _SPEED}

    async def connect(self) -> None:
        await self.read()

    async def read(self) -> Mapping[str, float]:
        await self._select()
        return {"speed": await self._speed()}

    async def write(self, channel: str, level: Level) -> None:
        await self._select()
        commands = [f"R{round(abs(level) * 100)}", "K>" if level > 0 else "K<"] if level else ["KH"]
        for command in ("SR", *commands):
            for byte in f"\n{command}\r".encode():
                await self._send_with_echo(byte)
        if not _SPEED.agrees(level, rpm := await self._speed()):
            raise DeviceError(f"the pump was set to {level:g} rpm, but shows {rpm:g} rpm.")

    async def _select(self) -> None:
        await self.link.tell(bytes([_DESELECT]))
        await self._send_with_echo(0x80 + self.options.unit)

    async def _speed(self) -> float:
        shown = [await self._exchange_byte(ord("R"))]
        while shown[-1] < _LAST and len(shown) < _LONGEST_DISPLAY:
            shown.append(await self._exchange_byte(_ACKNOWLEDGE))
        text = bytes([*shown[:-1], shown[-1] ^ _LAST]).decode("latin-1")
        if not (display := _DISPLAY.fullmatch(text)):
            raise DeviceError(f"{text!r} is not the display of a Minipuls 3. Check the port and the unit.")
        return {"+": 1, "-": -1, " ": 0}[display[1]] * float(display[2])

    async def _send_with_echo(self, byte: int) -> None:
        # Stopping short of the line end keeps a garbled command from being carried out.
        if (echo := await self._exchange_byte(byte)) != byte:
            raise NoReply(f"the pump answered {byte:#04x} with {echo:#04x}. Check the line settings.")

    async def _exchange_byte(self, byte: int) -> int:
        return await self.link.ask(bytes([byte]), lambda received: received[0] if received else None)
