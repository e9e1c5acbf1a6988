"""The base class of drivers, and their channels. Polling, time limits and safe values are done elsewhere."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, TypeVar

from labctl.devices.link import DeviceError, Link, NoReply
from labctl.devices.options import DeviceOptions, SerialOptions, WatchdogOptions

__all__ = [
    "Bad",
    "Channel",
    "DeviceError",
    "DeviceOptions",
    "Driver",
    "Level",
    "NoReply",
    "SerialOptions",
    "Use",
    "WatchdogOptions",
    "Water",
]

OptionsT = TypeVar("OptionsT", bound=DeviceOptions)
Use = Literal["input", "output", "pulse"]
Level = float | bool
"""A value in a channel's own unit, or the position of a switch."""


@dataclass(frozen=True)
class Bad:
    """A reading of one channel that cannot be believed, though the device answers."""

    reason: str


@dataclass(frozen=True)
class Water:
    """The conditions around a probe, for compensating its reading."""

    temperature_c: float
    pressure_kpa: float
    salinity_g_kg: float


@dataclass(frozen=True)
class Channel:
    """One value that a device reads or writes, in the device's own unit."""

    writable: bool = False
    switch: bool = False
    unit: str = ""
    minimum: float | None = None
    maximum: float | None = None
    step: float = 0.0
    """Written values are rounded to this, and must read back within half of it."""
    least: float = 0.0
    """The smallest size other than zero that can be written, such as a pump's lowest speed."""
    readable: bool = True
    timer_step_s: float | None = None
    """The resolution of the device's own pulse timer, if this switch has one."""
    pulse_only: bool = False
    compensated: bool = False
    """The device corrects this reading itself, once told of the water through `compensate`."""
    terminals: tuple[str, ...] = ()
    """What it drives on the instrument, where its name does not tell, as when the rig file chooses that."""

    def nearest(self, level: float) -> float:
        """The nearest value that can be written."""
        if abs(level) < self.least:
            level = round(level / self.least) * self.least
        if self.step:
            level = round(round(level / self.step) * self.step, 9)
        if self.minimum is not None:
            level = max(level, self.minimum)
        if self.maximum is not None:
            level = min(level, self.maximum)
        return float(level) + 0.0  # never -0.0

    def agrees(self, written: Level, found: Level | Bad) -> bool:
        # The relative part allows for registers that hold 32-bit floats.
        return not isinstance(found, Bad) and abs(found - written) <= self.step / 2 + 1e-6 * abs(written)


class Driver(ABC, Generic[OptionsT]):
    """Talks to one instrument, for as long as nothing fails: after any exception a new driver is made.

    The constructor does no I/O. Methods are called one at a time, and never retry a write.
    """

    Options: ClassVar[type[DeviceOptions]]

    def __init__(self, options: OptionsT, used: Mapping[str, Use], link: Link) -> None:
        self.options = options
        self.used = used
        self.link = link

    @classmethod
    @abstractmethod
    def channels(cls, options: OptionsT) -> Mapping[str, Channel]:
        """Every channel that a device with these options has."""

    @classmethod
    def check_use(cls, used: Mapping[str, Use]) -> None:
        """Raise `InputError` if these channels cannot be used together."""
        return

    @abstractmethod
    async def connect(self) -> None:
        """Ask the instrument something, and raise `DeviceError` if it is the wrong one. Change no output."""

    @abstractmethod
    async def read(self) -> Mapping[str, Level | Bad]:
        """The channels in use: the inputs, and the outputs that can be read back."""

    async def write(self, channel: str, level: Level) -> None:
        """Set a writable channel. Off also ends a pulse."""
        raise NotImplementedError(f"{type(self).__name__} has a writable channel but no write()")

    async def pulse(self, channel: str, seconds: float) -> None:
        """Start the device's own timer, on a channel with `timer_step_s`, and return at once."""
        raise NotImplementedError(f"{type(self).__name__} has a timed channel but no pulse()")

    async def compensate(self, water: Water) -> None:
        """Called before each read of a `compensated` channel whose signal has the key `water`."""
        raise NotImplementedError(f"{type(self).__name__} has a compensated channel but no compensate()")

    async def arm_watchdog(self, safe: Mapping[str, Level]) -> None:
        """With `WatchdogOptions`: have the device fall back to `safe` once it is no longer fed."""
        raise NotImplementedError(f"{type(self).__name__} has a watchdog option but no arm_watchdog()")

    async def feed_watchdog(self) -> None:
        """Restart the watchdog's time. There is nothing to do where any request does that."""
        return

    async def close(self) -> None:
        """Free whatever the driver holds beside its link."""
        return
