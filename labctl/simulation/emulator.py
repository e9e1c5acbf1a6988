"""The base classes of emulators, which play the instrument's end of a driver's protocol."""

import asyncio
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Set
from typing import Any, ClassVar, Generic

from labctl.devices.driver import Channel, Level, OptionsT

_LONGEST_REQUEST = 256


class Terminals:
    """The input and output levels of an emulated instrument, by channel and in the channel's unit."""

    def __init__(self, channels: Mapping[str, Channel], wired: Collection[str]) -> None:
        self.channels = channels
        self.wired = wired
        self.levels: dict[str, Level] = {
            name: False if each.switch else 0.0 for name, each in channels.items()
        }
        """An input is NaN while its sensor has failed."""
        self.writes = 0
        self.stuck: set[str] = set()
        """The outputs that keep their level, whatever is written."""
        self.on_change: Callable[[str, Level], None] = lambda channel, level: None
        self._timers: dict[str | None, asyncio.TimerHandle] = {}

    def set(self, channel: str, level: Level) -> None:
        """Drive an output, which ends a pulse on it."""
        self.writes += 1
        self._cancel(channel)
        if self.levels[channel] != level and channel not in self.stuck:
            self.levels[channel] = level
            self.on_change(channel, level)

    def pulse(self, channel: str, seconds: float) -> None:
        self.set(channel, True)
        self._timers[channel] = asyncio.get_running_loop().call_later(seconds, self.set, channel, False)

    def watchdog(self, seconds: float, expire: Callable[[], None]) -> None:
        """Call `expire` after `seconds`, unless this is called again first. 0 s is never."""
        self._cancel(None)
        if seconds:
            self._timers[None] = asyncio.get_running_loop().call_later(seconds, expire)

    def power_off(self) -> None:
        self._cancel(None)
        for name, channel in self.channels.items():
            if channel.writable:
                self.set(name, False if channel.switch else 0.0)

    def _cancel(self, key: str | None) -> None:
        if timer := self._timers.pop(key, None):
            timer.cancel()


class Emulator(ABC, Generic[OptionsT]):
    """An instrument on the port that its options name. A power cycle makes a new one."""

    def __init__(self, options: OptionsT, terminals: Terminals) -> None:
        self.options = options
        self.terminals = terminals

    @abstractmethod
    def receive(self, data: bytes) -> bytes:
        """Take what came down the line, in whatever pieces and for whichever device, and give the reply."""

    def unasked(self) -> bytes:
        """What the instrument sends by itself. Called once a second."""
        return b""


class TextEmulator(Emulator[OptionsT]):
    """An instrument whose requests are lines of text."""

    _unfinished = b""

    def receive(self, data: bytes) -> bytes:
        *lines, rest = re.split(rb"[\r\n]", self._unfinished + data)
        self._unfinished = rest[-_LONGEST_REQUEST:]
        replies = "".join(self.answer(line.decode("latin-1")) for line in lines if line)
        return replies.encode("latin-1", "replace")

    @abstractmethod
    def answer(self, request: str) -> str:
        """The reply, with its line end, or nothing."""


class ServerEmulator(ABC, Generic[OptionsT]):
    """An instrument that is reached through a vendor's library, and so brings a server of its own."""

    faults: ClassVar[Mapping[str, str]] = {}
    """The faults that it acts on beside `silent`, each with a description."""

    def __init__(self, options: OptionsT, terminals: Terminals, active: Set[str]) -> None:
        """`active` holds the faults in force at any moment."""
        self.options = options
        self.terminals = terminals
        self.active = active

    @abstractmethod
    async def start(self, port: int) -> int:
        """Listen on this loopback port, or any if it is 0, and say which. `OSError` if it is taken."""

    @abstractmethod
    async def stop(self) -> None: ...

    @abstractmethod
    def keys(self, port: int) -> dict[str, Any]:
        """The options that point a driver at this server."""
