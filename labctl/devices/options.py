"""The keys that the `[devices]` tables of all drivers have in common."""

import json
import re
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, get_args, get_origin

from pydantic import AfterValidator, Field, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import PositiveSeconds, Seconds, Settings


def _framing(text: str) -> str:
    if not re.fullmatch(r"[78][NEO][12]", text.upper()):
        raise InputError(f'\'{text}\' is not data bits, parity and stop bits. Write it like "8N1" or "7E1".')
    return text.upper()


Framing = Annotated[str, AfterValidator(_framing)]
Baud = Annotated[int, Field(ge=50, le=4_000_000)]
Text = Annotated[str, Field(min_length=1)]


@dataclass(frozen=True)
class SerialPort:
    port: str
    baud: int
    framing: str
    gap_s: float = 0.0
    """The silence that the instrument needs before each request."""


@dataclass(frozen=True)
class TcpPort:
    host: str
    port: int


Endpoint = SerialPort | TcpPort


class DeviceOptions(Settings):
    period: PositiveSeconds = Field(1.0, description="time between readings")
    timeout: PositiveSeconds = Field(1.0, description="longest wait for one reply")
    stale_after: PositiveSeconds | None = Field(
        None, description="age at which a reading is stale; by default 3 periods and 2 timeouts"
    )

    @model_validator(mode="after")
    def _keeps_up(self) -> "DeviceOptions":
        if self.period < 0.01:
            raise InputError('period is below the limit of 100 readings a second. Write "10 ms" or more.')
        if self.stale_after_s <= self.period:
            raise InputError(
                "every reading would go stale before the next. Make stale_after longer than period."
            )
        return self

    @property
    def stale_after_s(self) -> float:
        return self.stale_after or 3 * self.period + 2 * self.timeout

    @property
    def patience_s(self) -> float:
        """The time limit of a driver's method, which may ask many times, and wait for a shared line."""
        return 20 * self.timeout

    @property
    def watchdog_s(self) -> float:
        return 0.0

    @property
    def endpoint(self) -> Endpoint | None:
        """Where the driver's link leads. None for a driver that calls a vendor's library."""
        return None

    @property
    def instrument(self) -> str | None:
        """Words that single out the instrument, so that two devices cannot both claim it."""
        return None

    @property
    def network_host(self) -> str | None:
        """The host's name or address, as it stands in `instrument`."""
        return self.endpoint.host if isinstance(self.endpoint, TcpPort) else None


class WatchdogOptions(DeviceOptions):
    watchdog: Seconds = Field(
        0.0, description="time without a scan until the device acts by itself; 0 s is never"
    )

    @property
    def watchdog_s(self) -> float:
        return self.watchdog


class SerialOptions(DeviceOptions):
    gap_s: ClassVar[float] = 0.0

    port: Text = Field(description='a path, "COM3", or "usb:" and the serial number of the adapter')
    baud: Baud = 9600
    framing: Framing = "8N1"

    @property
    def endpoint(self) -> Endpoint:
        return SerialPort(self.port, self.baud, self.framing, self.gap_s)

    @property
    def instrument(self) -> str:
        return self.port


def describe(options: type[DeviceOptions]) -> list[str]:
    """A line for each key: its default as a rig file would give it, and its meaning."""
    lines = []
    for name, key in options.model_fields.items():
        if key.is_required():
            usage = f"{name} (required)"
        elif key.default in (None, "", {}) or key.default_factory:
            usage = name
        elif name in ("period", "timeout", "watchdog"):
            usage = f'{name} = "{key.default:g} s"'
        else:
            usage = f"{name} = {json.dumps(key.examples[0] if key.examples else key.default, default=str)}"
        choices = get_args(key.annotation) if get_origin(key.annotation) is Literal else ()
        meaning = filter(None, (", ".join(map(str, choices)), key.description))
        lines.append(f"{usage:<24} {'; '.join(meaning)}".rstrip())
    return lines
