"""For the authors of drivers: byte-exact transcripts, and the contract that every driver must keep."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from labctl.base.settings import Place, TomlTable
from labctl.devices.driver import Bad, DeviceError, Driver, Level, NoReply, Use
from labctl.devices.link import Link, Links
from labctl.devices.wiring import DevicePlan, plan_devices
from labctl.simulation.emulated_devices import EmulatedDevices, Station

__all__ = ["check_contract", "transcript"]

T = TypeVar("T")
DriverT = TypeVar("DriverT", bound=Driver[Any])
_NOISY_READS = 6
_PULSE_S = 0.3


def _require(kept: object, promise: str) -> None:
    if not kept:
        raise AssertionError(promise)


class _TranscriptLink(Link):
    def __init__(self, exchanges: Sequence[tuple[bytes, bytes]]) -> None:
        self.left = list(exchanges)

    async def ask(self, request: bytes, parse: Callable[[bytes], T | None]) -> T:
        _require(self.left, f"the driver sent {request!r} after the transcript's end")
        expected, reply = self.left.pop(0)
        _require(request == expected, f"the driver sent {request!r}, not {expected!r}")
        # Byte by byte, as a slow line would bring it.
        for length in range(len(reply) + 1):
            if (parsed := parse(reply[:length])) is not None:
                self._unasked += reply[length:]
                return parsed
        raise NoReply(f"the driver does not take {reply!r} as the reply to {request!r}")

    async def call(self, blocking: Callable[[], T]) -> T:
        return blocking()


@contextlib.contextmanager
def transcript(
    driver: type[DriverT],
    options: Mapping[str, Any],
    used: Mapping[str, Use],
    exchanges: Sequence[tuple[bytes, bytes]],
) -> Iterator[DriverT]:
    """A driver, not yet connected, that must send exactly these requests, and is given these replies."""
    link = _TranscriptLink(exchanges)
    yield driver(TomlTable(options, Place("options")).parse(driver.Options), used, link)
    _require(not link.left, f"the driver never sent {[request for request, _ in link.left]}")


async def check_contract(options: Mapping[str, Any], levels: Mapping[str, Level]) -> None:
    """Run a driver against its emulator, and raise `AssertionError` at the first promise that it breaks.

    `options` is a `[devices]` table, with `driver`. `levels` has a value for each channel to be tried:
    an input must read it, an output is set to it, and a switch with a timer is pulsed. Give a short
    `timeout`, since the check sits out about twenty of them.
    """
    with tempfile.TemporaryDirectory() as folder:
        async with EmulatedDevices([_plan(options)], Path(folder), {}) as emulated_devices:
            station = emulated_devices.stations["device"]
            contract = _Contract(_plan({**options, **station.keys}), station, levels)
            try:
                await contract.check()
            finally:
                contract.links.close()


def _plan(options: Mapping[str, Any]) -> DevicePlan:
    return plan_devices({"device": TomlTable(options, Place("options"))}, ())[0]


class _Contract:
    def __init__(self, plan: DevicePlan, station: Station, levels: Mapping[str, Level]) -> None:
        self.links = Links()
        self._link = self.links.to(plan.options)
        self._plan = plan
        self._station = station
        self._terminals = station.terminals
        self._channels = {name: station.terminals.channels[name] for name in levels}
        self._levels = levels
        self._used: dict[str, Use] = {
            name: "input" if not each.writable else "pulse" if each.timer_step_s else "output"
            for name, each in self._channels.items()
        }
        self._terminals.levels |= {name: levels[name] for name in self._named("input")}

    async def check(self) -> None:
        async with self._connected() as driver:
            self._compare(await driver.read(), self._named("input"))
            _require(not self._terminals.writes, "connect() and read() must change no output")
            await self._check_outputs(driver)
            await self._check_silence(driver)
        if "noise" in self._station.faults:
            await self._check_noise()
        for name in self._named("pulse"):
            await self._check_pulse(name)
        async with self._connected() as driver:  # it must come back from all that
            self._compare(await driver.read(), self._named("input"))

    def _named(self, use: Use) -> list[str]:
        return [name for name in self._used if self._used[name] == use]

    @contextlib.asynccontextmanager
    async def _connected(self) -> AsyncIterator[Driver[Any]]:
        driver = self._plan.driver(self._plan.options, self._used, self._link)
        try:
            await driver.connect()
            yield driver
        finally:
            await driver.close()
            await self._link.close()

    @contextlib.asynccontextmanager
    async def _fault(self, fault: str) -> AsyncIterator[None]:
        await self._station.inject(fault)
        yield
        await self._station.inject(fault, active=False)

    def _compare(self, found: Mapping[str, Level | Bad], names: Sequence[str]) -> None:
        for name in names:
            level, got = self._levels[name], found.get(name, Bad("missing"))
            _require(self._channels[name].agrees(level, got), f"{name} is {level}, but read() gives {got}")

    async def _check_outputs(self, driver: Driver[Any]) -> None:
        for name in self._named("output"):
            channel = self._channels[name]
            for level in (self._levels[name], False if channel.switch else channel.nearest(0)):
                await driver.write(name, level)
                # An output that is not reported yet, such as a motor running up, is not wrong.
                got, there = (await driver.read()).get(name, level), self._terminals.levels[name]
                _require(
                    channel.agrees(level, there), f"{name} was set to {level}, but the device has {there}"
                )
                _require(channel.agrees(level, got), f"{name} was set to {level}, but read() gives {got}")

    async def _check_silence(self, driver: Driver[Any]) -> None:
        async with self._fault("silent"):
            with contextlib.suppress(DeviceError):
                await driver.read()
                _require(False, "read() must raise DeviceError when the device is silent")
            with contextlib.suppress(DeviceError):
                async with self._connected():
                    _require(False, "connect() must raise DeviceError when the device is silent")

    async def _check_noise(self) -> None:
        for _ in range(_NOISY_READS):
            async with self._connected() as driver, self._fault("noise"):
                with contextlib.suppress(DeviceError):
                    found = await driver.read()
                    self._compare(
                        found, [name for name in self._named("input") if not isinstance(found[name], Bad)]
                    )

    async def _check_pulse(self, name: str) -> None:
        edges: list[Level] = []
        ended = asyncio.Event()

        def note(channel: str, level: Level) -> None:
            edges.append(level)
            if not level:
                ended.set()

        self._terminals.on_change, before = note, self._terminals.writes
        # With the reply lost, a driver that retried would dose twice.
        lost = self._fault("mute") if "mute" in self._station.faults else contextlib.nullcontext()
        async with self._connected() as driver, lost:
            with contextlib.suppress(DeviceError):
                await driver.pulse(name, _PULSE_S)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), 10 * _PULSE_S)
            _require(edges[:2] == [True, False], f"a pulse on {name} must begin, and end by itself")
            _require(self._terminals.writes - before == 2, f"a pulse on {name} must be sent only once")
