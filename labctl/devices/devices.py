"""The real devices of a rig, as the scan loop sees them."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence

from labctl.base.signals import Reading, Value
from labctl.devices.driver import DeviceError
from labctl.devices.link import Links, PortLink
from labctl.devices.supervisor import Supervisor
from labctl.devices.wiring import DevicePlan

STOP_LIMIT_S = 10.0


class Devices:
    """Implements `Hardware` with a task for each device. `stop` works without `start`, too."""

    def __init__(self, plans: Sequence[DevicePlan], link: PortLink | None = None) -> None:
        """`link` is for a single device on a serial line that other `Devices` have open."""
        self.links = Links()
        self.unsafe: set[str] = set()
        """The devices that `stop` could not make safe."""
        latest: dict[str, Reading] = {}
        self._supervisors = [Supervisor(plan, link or self.links.to(plan.options), latest) for plan in plans]
        self._routes = {
            binding.signal: (supervisor, channel)
            for supervisor in self._supervisors
            for channel, binding in supervisor.plan.bindings.items()
        }
        self._tasks: dict[Supervisor, asyncio.Task[None]] = {}
        self._stopped: list[Supervisor] = []

    async def start(self) -> None:
        for supervisor in self._supervisors:
            self._tasks[supervisor] = supervisor.start()

    def read(self, now_s: float) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        for supervisor in self._supervisors:
            readings |= supervisor.take_readings()
        for supervisor in self._stopped:
            supervisor.pulses.give_up()
            readings |= supervisor.pulses.take((), 0.0)
        return readings

    def write(self, outputs: Mapping[str, Value], pulses_s: Mapping[str, float]) -> None:
        for signal, value in outputs.items():
            supervisor, channel = self._routes[signal]
            # Only `pulses_s` opens a dosing valve: a level would be restored after a fault, and dose again.
            if supervisor.plan.bindings[channel].use == "output":
                supervisor.set(channel, value)
        for signal, seconds in pulses_s.items():
            supervisor, channel = self._routes[signal]
            supervisor.pulse(channel, seconds)

    async def stop(self) -> list[str]:
        supervisors, self._supervisors = self._supervisors, []
        for supervisor in supervisors:
            supervisor.stopping = True  # at once, and since a driver's library can drop the cancellation
        problems = {each: f"no answer in {STOP_LIMIT_S:g} s." for each in supervisors if each.writes.safe}
        stops = [asyncio.create_task(self._stop(supervisor, problems)) for supervisor in supervisors]
        try:
            if stops:
                await asyncio.wait(stops, timeout=STOP_LIMIT_S)
        finally:
            for task in stops:
                task.cancel()
            self.links.close()
        self._stopped += supervisors
        self.unsafe |= {each.plan.name for each in problems}
        return [f"{each.plan.name} may not be safe: {problem}" for each, problem in problems.items()]

    async def _stop(self, supervisor: Supervisor, problems: dict[Supervisor, str]) -> None:
        if task := self._tasks.pop(supervisor, None):
            for _ in range(2):
                task.cancel()
                await asyncio.wait([task], timeout=STOP_LIMIT_S / 10)
        # First by the driver that is connected, which is quickest; then by a new one, in case that one hangs.
        for limit_s in (STOP_LIMIT_S / 3, None):
            if supervisor in problems:
                still_running = task and not task.done()
                with contextlib.suppress(TimeoutError):
                    try:
                        async with asyncio.timeout(limit_s):
                            await supervisor.make_safe()
                        if still_running:
                            raise DeviceError("its driver would not stop, and may yet write.")
                        del problems[supervisor]
                    except DeviceError as error:
                        problems[supervisor] = str(error)
            await supervisor.session.close()
