"""Reading every input once, for `labctl check --devices`."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from labctl.base.errors import RefusedError
from labctl.base.signals import Quality, Reading, Value
from labctl.devices.claims import Claims, claim_names
from labctl.devices.driver import Bad, DeviceError
from labctl.devices.link import Links, PortLink
from labctl.devices.options import TcpPort
from labctl.devices.session import DriverSession
from labctl.devices.wiring import DevicePlan


@dataclass(frozen=True)
class DeviceReport:
    """The readings of one device, or its error."""

    device: str
    error: str | None = None
    """Why the device could not be read at all."""
    values: Mapping[str, Value] = field(default_factory=dict)
    """The good inputs, by signal: in the signal's unit, and not calibrated."""
    bad: Mapping[str, str] = field(default_factory=dict)
    """Why each of the other inputs is not good."""

    @property
    def ok(self) -> bool:
        return self.error is None and not self.bad


async def check_devices(plans: Sequence[DevicePlan]) -> list[DeviceReport]:
    """Read each device once, and report in order. No output is written and no watchdog is armed."""
    links = Links()
    latest: dict[str, Reading] = {}
    reports: dict[str, DeviceReport] = {}
    with contextlib.ExitStack() as held:
        held.callback(links.close)
        claims = Claims("labctl check")
        for plan in plans:
            # A connection of its own disturbs no daemon, but taking a serial port or a board would.
            if not isinstance(plan.options.endpoint, TcpPort):
                try:
                    held.enter_context(claims.take("it", claim_names(plan)))
                except RefusedError as error:
                    reports[plan.name] = DeviceReport(plan.name, f"not read, since {error}")
        free = [plan for plan in plans if plan.name not in reports]
        # Those that need a temperature come second, by when it is known.
        for needs_water in (False, True):
            due = [plan for plan in free if any(b.water for b in plan.bindings.values()) == needs_water]
            checks = (_check_device(plan, links.to(plan.options), latest) for plan in due)
            reports |= {report.device: report for report in await asyncio.gather(*checks)}
    return [reports[plan.name] for plan in plans]


async def _check_device(plan: DevicePlan, link: PortLink, latest: dict[str, Reading]) -> DeviceReport:
    session = DriverSession(plan, link)
    inputs = [binding.signal for binding in plan.bindings.values() if binding.use == "input"]
    try:
        await session.connect()
        _, heard = await session.read(latest)
    except DeviceError as error:
        latest.update(dict.fromkeys(inputs, Quality.STALE))
        return DeviceReport(plan.name, str(error))
    finally:
        await session.close()
    readings = {signal: heard.get(signal, Bad("no reading was given")) for signal in inputs}
    values = {signal: value for signal, value in readings.items() if not isinstance(value, Bad)}
    bad = {signal: value.reason for signal, value in readings.items() if isinstance(value, Bad)}
    latest.update({**values, **dict.fromkeys(bad, Quality.BAD)})
    return DeviceReport(plan.name, None, values, bad)
