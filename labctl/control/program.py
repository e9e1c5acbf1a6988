"""`Program`: the signals, blocks, outputs, interlocks and alarms of a rig, as the scan needs them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from labctl.base.signals import Signal, Value
from labctl.control.alarms import Alarm
from labctl.control.block import Block
from labctl.control.interlocks import Interlock
from labctl.control.output import Output

RIG = "rig"
"""The apparatus that stands for the whole rig, and holds the daemon's own signals."""
RECORDING_OK = f"{RIG}.recording_ok"
BLOCK_FAILED = f"{RIG}.block_failed"
IN_DOUBT = f"{RIG}.in_doubt"


def running_signal(block: str) -> str:
    return f"{block}_running"


def emergency_signal(apparatus: str) -> str:
    return f"{apparatus}.emergency_stop"


@dataclass(frozen=True)
class WiredBlock:
    type: str
    block: Block[Any]
    outputs: tuple[str, ...]
    gives: tuple[str, ...]
    reads: frozenset[str]
    autostart: bool


@dataclass(frozen=True)
class Program:
    """Every name here is a full one, `apparatus.name`."""

    period_ms: int
    resume_within_s: float
    """After a longer stop the rig starts afresh."""
    manual_expiry_s: float
    apparatus: tuple[str, ...]
    signals: Mapping[str, Signal]
    constants: Mapping[str, Value]
    setpoints: Mapping[str, Value | None]
    """Their values in the rig file. A lab result has none."""
    blocks: Mapping[str, WiredBlock]
    outputs: Mapping[str, Output]
    interlocks: Mapping[str, Interlock]
    alarms: Mapping[str, Alarm]
    wiring: Mapping[str, str]
    """The instrument and channel of each input and output, by which a restart knows it under a new name."""

    @staticmethod
    def within(apparatus: str, names: Iterable[str]) -> list[str]:
        return [name for name in names if apparatus == RIG or name.startswith(f"{apparatus}.")]
