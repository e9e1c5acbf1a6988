"""`Hardware`: the interface by which the engine reads and writes real devices or simulated plants."""

from collections.abc import Mapping
from typing import Protocol

from labctl.base.signals import Reading, Value


def online_signal(device: str) -> str:
    """The input that is on while `device` answers."""
    return f"rig.{device}_online"


def follows_signal(output: str) -> str:
    """The input that is off while `output` keeps reading back otherwise than it was written."""
    return f"rig.{output.replace('.', '_')}_follows"


def open_time_signal(output: str) -> str:
    """The input that tells, once for each pulse of `output`, for how many seconds it was on."""
    return f"rig.{output.replace('.', '_')}_open_time"


class Hardware(Protocol):
    """Values are keyed by signal and are in the signal's unit. `read` and `write` never wait."""

    async def start(self) -> None:
        """Begin to connect and to write safe values, without waiting for any device."""

    def read(self, now_s: float) -> dict[str, Reading]:
        """The readings since the last call. Called once for each scan, so it also shows that the scan lives.

        An input that was not heard in time is given once as `Quality.STALE`. Each device's
        `online_signal` and each output's `follows_signal` are given when they change.

        Every pulse is answered exactly once, when it is over, by a reading of its `open_time_signal`: the
        very seconds that were asked if it was given, others if it was cut or stretched, 0 if it was not
        sent, and `Quality.BAD` if that cannot be known. After `stop`, one more call gives the last answers.
        """

    def write(self, outputs: Mapping[str, Value], pulses_s: Mapping[str, float]) -> None:
        """Set the outputs that changed, in this order, and start pulses. A pulse of 0 s ends one early."""

    async def stop(self) -> list[str]:
        """Write every safe value and disconnect. Returns a sentence for each device not made safe."""
