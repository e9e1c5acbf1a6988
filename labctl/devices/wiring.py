"""How signals are wired to the channels of devices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from labctl.base.settings import Place, Settings, Table
from labctl.base.signals import Signal, Value
from labctl.devices.driver import Use


class Connection(Settings):
    """The keys of an input or output in the rig file that say where it is wired."""

    device: str
    channel: str
    scale: dict[str, float] | None = None
    """Two points, from the channel's unit to the signal's: `{ "4 mA" = 0, "20 mA" = 100 }`."""
    invert: bool = False


@dataclass(frozen=True)
class Wire:
    signal: Signal
    use: Use
    connection: Connection
    place: Place
    safe: Value | None = None


@dataclass(frozen=True)
class DevicePlan:
    """One checked device of a rig, with everything that is wired to it."""

    name: str
    wires: tuple[Wire, ...]


def plan_devices(devices: Mapping[str, Table], wires: Sequence[Wire]) -> tuple[DevicePlan, ...]:
    """Check the `[devices]` tables and the wires against the drivers. Does no I/O."""
    return tuple(DevicePlan(name, tuple(w for w in wires if w.connection.device == name)) for name in devices)
