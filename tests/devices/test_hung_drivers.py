import asyncio
import contextlib
import dataclasses
import subprocess
import sys
import threading

import pytest

from labctl.base.signals import Quality
from labctl_drivers.modbus import Modbus
from support import ROOT
from support.devices import Scanned, emulated, until, wire

RELAYS = {"driver": "modbus", "profile": "waveshare-relay"}
DEVICES = {"sick": {**RELAYS, "host": "one"}, "well": {**RELAYS, "host": "two"}}
WIRES = (
    wire("sick", "sick.relay1"),
    wire("pump", "sick.relay2", "output"),
    wire("well", "well.relay1"),
)


def with_driver(plans, driver):
    return [dataclasses.replace(plans[0], driver=driver), plans[1]]


@pytest.mark.parametrize("method", ["connect", "read"])
async def test_a_hung_driver_delays_neither_the_start_nor_others_nor_the_stop(tmp_path, monkeypatch, method):
    monkeypatch.setattr("labctl.devices.devices.STOP_LIMIT_S", 0.6)
    release = threading.Event()
    hung = type("Hung", (Modbus,), {method: lambda self: self.link.call(release.wait)})
    try:
        async with (
            emulated(tmp_path, DEVICES, *WIRES) as (_, plans),
            Scanned(with_driver(plans, hung)) as rig,
        ):
            await rig.samples("a.well", 3)
            await rig.sees("a.sick", Quality.STALE)
            assert rig.seen("rig.sick_online") == [False]
            assert await rig.devices.stop() == ["sick may not be safe: no answer in 0.6 s."]
    finally:
        release.set()


async def test_a_driver_that_hangs_once_is_replaced_to_make_its_outputs_safe(tmp_path, monkeypatch):
    monkeypatch.setattr("labctl.devices.devices.STOP_LIMIT_S", 2.4)
    drivers = []

    class Hangs(Modbus):
        hung = False

        async def connect(self):
            drivers.append(self)
            await super().connect()

        async def write(self, channel, level):
            await (asyncio.Event().wait() if self.hung else super().write(channel, level))

    async with (
        emulated(tmp_path, DEVICES, *WIRES) as (stations, plans),
        Scanned(with_driver(plans, Hangs)) as rig,
    ):
        rig.write({"a.pump": True}, {})
        await until(lambda: stations["sick"].changes)
        drivers[-1].hung = True
        assert await rig.devices.stop() == []
        assert stations["sick"].changes == [("relay2", True), ("relay2", False)]


async def test_a_driver_that_drops_its_cancellation_is_stopped_all_the_same(tmp_path):
    """As `asyncio.wait_for` does on Python 3.11, when the cancellation comes together with a reply."""
    armed, reading = [], asyncio.Event()

    class Deaf(Modbus):
        async def read(self):
            if armed and not reading.is_set():
                reading.set()
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()
            return await super().read()

    async with (
        emulated(tmp_path, DEVICES, *WIRES) as (stations, plans),
        Scanned(with_driver(plans, Deaf)) as rig,
    ):
        rig.write({"a.pump": True}, {})
        await until(lambda: stations["sick"].changes)
        armed.append(True)
        await reading.wait()
        assert await rig.devices.stop() == []
        assert "device sick" not in [task.get_name() for task in asyncio.all_tasks()]
        assert stations["sick"].changes == [("relay2", True), ("relay2", False)]


def deaf_in_a_write(cancellations, writing, release):
    """A driver whose first write of True outlasts so many cancellations, or lasts until `release`."""

    class Deaf(Modbus):
        async def write(self, channel, level):
            if level and not writing.is_set():
                writing.set()
                for _ in range(cancellations):
                    with contextlib.suppress(asyncio.CancelledError):
                        await release.wait()
            await super().write(channel, level)

    return Deaf


async def test_no_waiting_write_switches_an_output_on_after_the_stop(tmp_path):
    writing = asyncio.Event()
    async with (
        emulated(tmp_path, DEVICES, *WIRES, wire("valve", "sick.relay3", "output")) as (stations, plans),
        Scanned(with_driver(plans, deaf_in_a_write(1, writing, asyncio.Event()))) as rig,
    ):
        rig.write({"a.pump": True, "a.valve": True}, {})
        await writing.wait()
        assert await rig.devices.stop() == []
        assert stations["sick"].changes == [("relay2", True), ("relay2", False)]


async def test_a_driver_that_ends_at_the_second_cancellation_is_not_replaced(tmp_path):
    writing, drivers = asyncio.Event(), []

    class Slow(Modbus):
        async def connect(self):
            drivers.append(self)
            await super().connect()

        async def write(self, channel, level):
            if level:
                writing.set()
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()
                await asyncio.Event().wait()
            await super().write(channel, level)

    async with (
        emulated(tmp_path, DEVICES, *WIRES) as (_, plans),
        Scanned(with_driver(plans, Slow)) as rig,
    ):
        rig.write({"a.pump": True}, {})
        await writing.wait()
        assert await rig.devices.stop() == []
        assert len(drivers) == 1


async def test_a_device_is_not_called_safe_while_a_write_may_yet_land(tmp_path, monkeypatch):
    monkeypatch.setattr("labctl.devices.devices.STOP_LIMIT_S", 3.0)
    writing, release = asyncio.Event(), asyncio.Event()
    async with (
        emulated(tmp_path, DEVICES, *WIRES) as (_, plans),
        Scanned(with_driver(plans, deaf_in_a_write(10, writing, release))) as rig,
    ):
        rig.write({"a.pump": True}, {})
        await writing.wait()
        problems = await rig.devices.stop()
        release.set()
        await until(lambda: "device sick" not in [task.get_name() for task in asyncio.all_tasks()])
        assert problems == ["sick may not be safe: its driver would not stop, and may yet write."]


async def test_a_driver_with_a_bug_makes_its_readings_bad_and_is_made_anew(tmp_path, caplog):
    failures = [ZeroDivisionError()]

    class Buggy(Modbus):
        async def read(self):
            if failures:
                raise failures.pop()
            return await super().read()

    async with emulated(tmp_path, DEVICES, *WIRES) as (_, plans), Scanned(with_driver(plans, Buggy)) as rig:
        await rig.online("sick")
        assert rig.seen("a.sick")[:2] == [Quality.BAD, False]
        assert "the driver failed: ZeroDivisionError()" in caplog.text


def test_a_call_that_never_returns_does_not_keep_the_process_alive():
    script = """
import asyncio, threading
from labctl.devices.link import Links
from labctl.devices.options import DeviceOptions

async def main():
    links = Links()
    call = asyncio.create_task(links.to(DeviceOptions()).call(threading.Event().wait))
    await asyncio.wait([call], timeout=0.1)
    links.close()

asyncio.run(main())
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, timeout=60).returncode == 0
