"""What a driver is. Polling, time limits, reconnection and safe values are not its concern."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, TypeVar

from labctl.base.settings import Settings
from labctl.base.signals import Reading

OptionsT = TypeVar("OptionsT", bound=Settings)
Use = Literal["input", "output", "pulse"]


class DeviceError(Exception):
    """The device did not do what was asked. The message is shown to the operator."""


@dataclass(frozen=True)
class Channel:
    """One value that a device reads or writes, in the device's own unit."""

    writable: bool = False
    switch: bool = False
    unit: str = ""
    minimum: float | None = None
    maximum: float | None = None


class Driver(ABC, Generic[OptionsT]):
    """Talks to one instrument. The constructor does no I/O."""

    Options: ClassVar[type[Settings]]

    def __init__(self, options: OptionsT, used: Mapping[str, Use]) -> None:
        self.options = options
        self.used = used

    @classmethod
    @abstractmethod
    def channels(cls, options: OptionsT) -> Mapping[str, Channel]:
        """Every channel that a device with these options has."""

    @abstractmethod
    async def read(self) -> Mapping[str, Reading]:
        """The channels in use: the inputs, and the outputs that can be read back."""
