"""`Hardware`: the interface by which the engine reads and writes real devices or simulated plants."""

from collections.abc import Mapping
from typing import Protocol

from labctl.base.signals import Reading, Value


def online_signal(device: str) -> str:
    """The input that is on while `device` answers and its outputs are as they were written."""
    return f"rig.{device}_online"


class Hardware(Protocol):
    """Values are keyed by signal and are in the signal's unit. `read` and `write` never wait."""

    async def start(self) -> None:
        """Begin to connect and to write safe values, without waiting for any device."""

    def read(self, now_s: float) -> dict[str, Reading]:
        """The readings since the last call. Called once for each scan, so it also shows that the scan lives.

        An input that was not heard in time is given once as `Quality.STALE`. Each device's
        `online_signal` is given when it changes.
        """

    def write(self, outputs: Mapping[str, Value], pulses_s: Mapping[str, float]) -> None:
        """Set the outputs that changed, in this order, and start pulses. A pulse of 0 s ends one early."""

    async def stop(self) -> list[str]:
        """Write every safe value and disconnect. Returns a sentence for each device not made safe."""
