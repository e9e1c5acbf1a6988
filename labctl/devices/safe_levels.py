"""`SafeLevel`: all that it takes to make one channel safe without its rig file, and doing so."""

import asyncio
import contextlib
import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from labctl.base.errors import InputError, RefusedError
from labctl.base.settings import Place, TomlTable
from labctl.base.waivers import waiving
from labctl.devices.bindings import Binding
from labctl.devices.claims import Claims, claim_names
from labctl.devices.devices import Devices
from labctl.devices.driver import Level, Use
from labctl.devices.identity import instrument_names, line_names
from labctl.devices.link import Links
from labctl.devices.options import SerialPort
from labctl.devices.wiring import DevicePlan, plan_devices


@dataclass(frozen=True)
class SafeLevel:
    """These fields are stored, and keep their names."""

    signal: str
    device: str
    keys: Mapping[str, Any] = field(hash=False)
    """The device's table."""
    channel: str
    use: Use
    level: Level
    """In the channel's own unit."""
    origin: str
    """The computer and the rig file that drove it."""

    def __str__(self) -> str:
        return f"{self.channel} of {self.device} ({self.signal})"


def safe_levels(plan: DevicePlan, keys: Mapping[str, Any], origin: str) -> list[SafeLevel]:
    stored = json.loads(json.dumps(keys, default=str))
    return [
        SafeLevel(each.signal, plan.name, stored, channel, each.use, each.to_write(each.safe), origin)
        for channel, each in plan.bindings.items()
        if each.use != "input"
    ]


def by_device(levels: Iterable[SafeLevel]) -> list[list[SafeLevel]]:
    groups: dict[tuple[str, str, str], list[SafeLevel]] = {}
    for each in levels:
        groups.setdefault((each.origin, each.device, json.dumps(each.keys, sort_keys=True)), []).append(each)
    return list(groups.values())


def plan_for(levels: Sequence[SafeLevel]) -> DevicePlan:
    """The device of `levels`, with nothing but them wired to it."""
    name = levels[0].device
    with waiving(bounds=True):
        (plan,) = plan_devices({name: TomlTable(levels[0].keys, Place(name))}, ())
    channels = plan.driver.channels(plan.options)
    if unknown := [each.channel for each in levels if each.channel not in channels]:
        raise InputError(f"the driver of {name} no longer has the channel '{unknown[0]}'.")
    bindings = {
        each.channel: Binding(each.signal, each.use, channels[each.channel], safe=each.level)
        for each in levels
    }
    return dataclasses.replace(plan, bindings=bindings)


@dataclass
class OldOutcome:
    """What became of the channels of an earlier wiring. Those in neither table were made safe."""

    taken_over: dict[SafeLevel, str] = field(default_factory=dict)
    """Still outputs, of the present device of this name."""
    failed: dict[SafeLevel, str] = field(default_factory=dict)
    """With the reason."""


async def make_old_safe(
    levels: Iterable[SafeLevel],
    origin: str,
    present: Sequence[DevicePlan],
    claims: Claims,
    held: contextlib.ExitStack,
    links: Links | None = None,
) -> OldOutcome:
    """Write `levels`, but to no channel of the `present` devices. `links` are theirs, if they are running.

    The devices that it writes to stay claimed until `held` is closed.
    """
    outcome = OldOutcome()
    for group in by_device(levels):
        try:
            old = plan_for(group)
            neighbour, twins, names = await asyncio.to_thread(_compare, old, present)
            left = [each for each in group if _is_left(each, old, twins, outcome)]
            if not left:
                continue
            if left[0].origin != origin:
                raise RefusedError(f"it was driven from {left[0].origin}, and may still be.")
            held.enter_context(claims.take(old.name, names))
            # On the link of a neighbour, so as to take turns on its serial port and not to open it twice.
            link = links.to(neighbour.options) if links and neighbour else None
            if problems := await Devices([plan_for(left)], link).stop():
                raise RefusedError(problems[0].partition(": ")[2])
        except (InputError, RefusedError) as error:
            for each in group:
                if each not in outcome.taken_over:
                    outcome.failed.setdefault(each, str(error))
    return outcome


def _compare(
    old: DevicePlan, present: Sequence[DevicePlan]
) -> tuple[DevicePlan | None, list[DevicePlan], set[str]]:
    """A present device on the same serial port, those that are the same instrument, and what to claim."""
    line, instrument = line_names(old.options), instrument_names(old.options)
    on_line = [plan for plan in present if line and line & line_names(plan.options)]
    twins = [
        plan
        for plan in present
        if plan.driver is old.driver
        if plan.options == old.options or instrument & instrument_names(plan.options)
    ]
    is_serial = isinstance(old.options.endpoint, SerialPort)
    for plan in on_line:
        if plan not in twins and (plan.driver is not old.driver or _settings(plan) != _settings(old)):
            raise RefusedError(f"its port now belongs to {plan.name}, which speaks otherwise.")
    return (on_line[0] if on_line and is_serial else None), twins, claim_names(old)


def _settings(plan: DevicePlan) -> tuple[int, str] | None:
    endpoint = plan.options.endpoint
    return (endpoint.baud, endpoint.framing) if isinstance(endpoint, SerialPort) else None


def _is_left(level: SafeLevel, old: DevicePlan, twins: Sequence[DevicePlan], outcome: OldOutcome) -> bool:
    """Whether no present signal is on the channel. If one is, that is noted in `outcome`."""
    terminals = _terminals(old, level.channel)
    for plan in twins:
        for channel, binding in plan.bindings.items():
            if binding.use != "input" and terminals <= _terminals(plan, channel):
                outcome.taken_over[level] = plan.name
                return False
            if terminals & _terminals(plan, channel):
                outcome.failed[level] = f"it now carries {binding.signal}, so labctl does not write to it."
                return False
    return True


def _terminals(plan: DevicePlan, channel: str) -> set[str]:
    return set(plan.bindings[channel].channel.terminals or [channel])
