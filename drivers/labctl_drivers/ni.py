"""Driver for National Instruments boards through NI-DAQmx. nidaqmx is imported only on connecting."""

import asyncio
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

from labctl.devices.driver import Channel, DeviceError, Driver, Level
from labctl_drivers.ni_options import DaqmxOptions

if TYPE_CHECKING:
    from labctl_drivers.ni_board import Board

T = TypeVar("T")


class Daqmx(Driver[DaqmxOptions]):
    """NI boards: voltage, current and digital inputs; voltage and digital outputs; counter-timed pulses."""

    Options = DaqmxOptions
    _board: "Board | None" = None

    @classmethod
    def channels(cls, options: DaqmxOptions) -> Mapping[str, Channel]:
        return {name: terminal.channel for name, terminal in options.channels.items()}

    async def connect(self) -> None:
        await self.link.call(self._load)
        await self._call(lambda board: board.open())

    async def read(self) -> Mapping[str, Level]:
        return await self._call(lambda board: board.read())

    async def write(self, channel: str, level: Level) -> None:
        await self._call(lambda board: board.write(channel, level))

    async def pulse(self, channel: str, seconds: float) -> None:
        await self._call(lambda board: board.pulse(channel, seconds))

    async def arm_watchdog(self, safe: Mapping[str, Level]) -> None:
        await self._call(lambda board: board.arm_watchdog(safe))

    async def feed_watchdog(self) -> None:
        await self._call(lambda board: board.feed_watchdog())

    async def close(self) -> None:
        # Tasks left open would keep the board reserved, so this must run even if nobody waits for it.
        if self._board:
            await asyncio.shield(self.link.call(self._board.close))

    def _load(self) -> None:
        try:
            from labctl_drivers.ni_board import Board
        except ImportError:
            raise DeviceError("the Python package nidaqmx is missing: pip install 'labctl[ni]'.") from None
        self._board = Board(self.options, self.used)

    async def _call(self, action: "Callable[[Board], T]") -> T:
        board = self._board
        assert board

        def explained() -> T:
            with board.explained():
                return action(board)

        return await self.link.call(explained)
