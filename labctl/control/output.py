"""`Output`: what the scan knows of one output, and the signals that come with it."""

from collections.abc import Mapping
from dataclasses import dataclass

from labctl.base.signals import Signal, Value


@dataclass(frozen=True)
class Output:
    signal: Signal
    safe: Value
    online: str
    """The signal that tells whether its device answers."""
    follows: str
    """The signal that tells whether it reads back as it was written."""
    open_time: str = ""
    """For a pulse output, the signal that tells for how long each dose was on."""
    pulse_s: float | None = None
    """For a pulse output, the time that gives the volume of `pulse_volume_signal`."""
    min_on_s: float = 0.0
    min_off_s: float = 0.0


def pulse_volume_signal(output: str) -> str:
    """The setpoint that says what one pulse of `output` gives."""
    return f"{output}_pulse_volume"


def total_signal(output: str) -> str:
    """The signal that sums the doses of `output`."""
    return f"{output}_volume"


def safe_values(outputs: Mapping[str, Output]) -> dict[str, Value]:
    """The safe value of each steady output. A pulse output has no level to write."""
    return {name: output.safe for name, output in outputs.items() if output.pulse_s is None}
