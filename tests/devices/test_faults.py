"""The faults that operators report, on real drivers over real ptys and sockets."""

import asyncio
import logging
import math
import os
from types import SimpleNamespace

import nidaqmx
import pytest
import serial

from labctl.base.signals import Quality
from labctl.devices.check import check_devices
from labctl_simulators.emulators.atlas import EmulatedAtlasDo
from support.devices import BOARD, Scanned, emulated, plan, until, wire

RELAYS = {"driver": "modbus", "host": "plc", "profile": "waveshare-relay"}
PUMP = {"driver": "watson-marlow", "port": "pump", "model": "520Du"}
DAQ = {"driver": "ni-daqmx", **BOARD}
AIR = wire("air", "io.relay1", "output", safe=True)
VALVE = wire("valve", "io.relay2", "output")
ACID = wire("acid", "io.relay3", "pulse")
SPEED = wire("speed", "pump.speed", "output", "rpm")


def unit(number):
    channels = {"x": {"table": "input", "address": 0}, "y": {"table": "input", "address": 10}}
    return {"driver": "modbus", "port": "bus", "unit": number, "channels": channels}


def good(readings):
    return {reading for reading in readings if not isinstance(reading, Quality)}


async def test_safe_values_come_first_and_last_and_writes_keep_their_order(tmp_path):
    async with emulated(tmp_path, {"io": RELAYS}, AIR, VALVE) as (stations, plans):
        io = stations["io"]
        io.terminals.levels["relay2"] = True  # left on by a crash
        async with Scanned(plans) as rig:
            assert rig.devices.read(0) == {"rig.io_online": False}
            rig.write({"a.valve": True, "a.air": False}, {})
            await rig.online("io")
            await until(lambda: ("relay1", False) in io.changes)  # an overdue reading goes before it
            assert await rig.devices.stop() == []
        safe = [("relay1", True), ("relay2", False)]
        assert io.changes == [*safe, ("relay2", True), ("relay1", False), *safe]


async def test_a_write_does_not_wait_for_the_period(tmp_path):
    slow = {**RELAYS, "period": "1 h", "stale_after": "2 h"}
    async with emulated(tmp_path, {"io": slow}, VALVE) as (stations, plans), Scanned(plans) as rig:
        await rig.online("io")
        rig.write({"a.valve": True}, {})
        await until(lambda: stations["io"].changes == [("relay2", True)])


async def test_a_slow_device_skips_overtaken_values_but_never_a_stop(tmp_path):
    async with emulated(tmp_path, {"pump": PUMP}, SPEED) as (stations, plans), Scanned(plans) as rig:
        await rig.online("pump")
        for rpm in (10, 20, 0, 30, 40):
            rig.write({"a.speed": rpm}, {})
        await until(lambda: stations["pump"].changes)
        rig.write({"a.speed": 0}, {})
        rig.write({"a.speed": 50}, {})
        await until(lambda: stations["pump"].terminals.levels["speed"] == 50)
        assert [rpm for _, rpm in stations["pump"].changes if rpm != 50][:2] == [40, 0]


async def test_a_late_reply_is_never_stored_under_another_channel(tmp_path):
    wires = wire("x", "one.x", unit=""), wire("y", "one.y", unit="")
    async with emulated(tmp_path, {"one": unit(1)}, *wires) as (stations, plans), Scanned(plans) as rig:
        stations["one"].terminals.levels |= {"x": 111, "y": 222}
        await rig.sees("a.y", 222)
        rig.history.clear()
        await stations["one"].inject("late")
        await rig.sees("a.x", Quality.STALE)
        await stations["one"].inject("late", active=False)
        await rig.sees("a.y", 222)
        assert (good(rig.seen("a.x")), good(rig.seen("a.y"))) == ({111}, {222})


async def test_replies_that_a_stalled_device_gives_in_a_burst_are_not_stored_either(tmp_path, monkeypatch):
    wires = wire("x", "one.x", unit=""), wire("y", "one.y", unit="")
    async with emulated(tmp_path, {"one": unit(1)}, *wires) as (stations, plans), Scanned(plans) as rig:
        station, held = stations["one"], []
        station.terminals.levels |= {"x": 111, "y": 222}
        await rig.sees("a.y", 222)
        rig.history.clear()

        def stall(reply, send):
            held.extend([reply] if reply else [])
            if len(held) == 3:
                monkeypatch.undo()
                for turn, each in enumerate(held):
                    asyncio.get_running_loop().call_later(0.05 * turn, send, each)
                monkeypatch.setattr(station, "_say", slowly)

        def slowly(reply, send):
            asyncio.get_running_loop().call_later(0.12, send, reply)

        monkeypatch.setattr(station, "_say", stall)
        await until(lambda: len(held) == 3)
        await rig.samples("a.y", 2)
        assert (good(rig.seen("a.x")), good(rig.seen("a.y"))) == ({111}, {222})


async def test_a_silent_unit_leaves_its_neighbour_sampled_and_returns(tmp_path):
    wires = wire("one", "one.x", unit=""), wire("two", "two.x", unit="")
    async with (
        emulated(tmp_path, {"one": unit(1), "two": unit(2)}, *wires) as (stations, plans),
        Scanned(plans) as rig,
    ):
        await rig.online("one")
        await stations["one"].inject("silent")
        await rig.sees("a.one", Quality.STALE)
        await rig.samples("a.two", 3)
        await stations["one"].inject("silent", active=False)
        await rig.sees("a.one", 0)
        assert rig.seen("a.one").count(Quality.STALE) == 1
        assert set(rig.seen("a.two")) == {0}


async def test_outputs_are_written_again_after_a_power_cycle(tmp_path):
    async with emulated(tmp_path, {"pump": PUMP}, SPEED) as (stations, plans), Scanned(plans) as rig:
        rig.write({"a.speed": -45.0}, {})
        await rig.online("pump")
        await stations["pump"].inject("power-cycle")
        await until(lambda: rig.seen("rig.pump_online")[-3:] == [True, False, True])
        assert [rpm for _, rpm in stations["pump"].changes] == [-45, 0, -45]


async def test_an_adapter_returns_under_another_name(tmp_path, monkeypatch):
    async with emulated(tmp_path, {"pump": PUMP}, SPEED) as (stations, _):
        path = tmp_path / "tty-pump"
        adapter = SimpleNamespace(serial_number="FT42", device=str(tmp_path / "ttyUSB0"))
        (tmp_path / "ttyUSB0").symlink_to(path)
        monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [adapter])
        async with Scanned(plan({"pump": {**PUMP, "port": "usb:FT42", "period": "30 ms"}}, SPEED)) as rig:
            await rig.online("pump")
            await stations["pump"].inject("unplugged")
            await rig.online("pump", False)
            rig.write({"a.speed": 7.0}, {})
            adapter.device = str((tmp_path / "ttyUSB0").rename(tmp_path / "ttyUSB1"))
            await stations["pump"].inject("unplugged", active=False)
            await until(lambda: stations["pump"].changes == [("speed", 7.0)])


async def test_a_port_is_opened_exclusively(tmp_path):
    async with emulated(tmp_path, {"pump": PUMP}, SPEED) as (_, plans), Scanned(plans) as rig:
        await rig.online("pump")
        (finding,) = await check_devices(plans)
        assert "the port is in use" in finding.error
        await rig.devices.stop()
        serial.Serial(os.fspath(tmp_path / "tty-pump"), exclusive=True).close()


async def test_nothing_is_written_to_the_wrong_instrument(tmp_path):
    async with emulated(tmp_path, {"pump": {**PUMP, "model": "505Du"}}, SPEED) as (stations, _):
        async with Scanned(plan({"pump": {**PUMP, **stations["pump"].keys}}, SPEED)) as rig:
            rig.write({"a.speed": 50.0}, {})
            assert await rig.devices.stop() == [
                "pump may not be safe: this pump is a 505Du, not a 520Du. Check the port."
            ]
        assert stations["pump"].terminals.writes == 0


async def test_noise_causes_no_wrong_value(tmp_path):
    devices = {
        "one": unit(1),
        "bath": {"driver": "lauda", "port": "b"},
        "do": {"driver": "atlas-do", "port": "d"},
    }
    truth = {("one", "x"): 111, ("bath", "temperature"): 20.47, ("do", "oxygen"): 6.38}
    wires = [
        wire("one", "one.x", unit=""),
        wire("bath", "bath.temperature", unit="°C"),
        wire("do", "do.oxygen", unit="mg/L"),
    ]
    async with emulated(tmp_path, devices, *wires) as (stations, plans):
        for (name, channel), level in truth.items():
            stations[name].terminals.levels[channel] = level
        async with Scanned(plans) as rig:

            async def disturb(name):
                await rig.online(name)
                await stations[name].inject("noise")
                await rig.online(name, False)
                await stations[name].inject("noise", active=False)
                await rig.online(name)

            await asyncio.gather(*map(disturb, devices))
            assert [good(rig.seen(f"a.{name}")) for name in devices] == [{level} for level in truth.values()]


async def test_a_dose_whose_reply_is_lost_is_not_repeated_and_shows_as_offline(tmp_path):
    async with emulated(tmp_path, {"io": RELAYS}, ACID) as (stations, plans), Scanned(plans) as rig:
        io = stations["io"]
        await rig.online("io")

        def lose_the_reply(*change):
            io.changes.append(change)
            io.active.add("mute")

        io.terminals.on_change = lose_the_reply
        rig.write({}, {"a.acid": 0.1})
        await rig.online("io", False)
        await until(lambda: len(io.changes) == 2)
        rig.write({}, {"a.acid": 0.1})  # while offline
        io.active.clear()
        await rig.online("io")
        await rig.devices.stop()
        assert io.changes == [("relay3", True), ("relay3", False)]


@pytest.mark.parametrize("invert", [False, True])
async def test_the_core_times_a_pulse_on_a_plain_switch(tmp_path, invert):
    plain = {"driver": "modbus", "host": "plc", "channels": {"valve": {"table": "coil", "address": 0}}}
    async with (
        emulated(tmp_path, {"io": plain}, wire("acid", "io.valve", "pulse", invert=invert)) as (
            stations,
            plans,
        ),
        Scanned(plans) as rig,
    ):
        await rig.online("io")
        changes = stations["io"].changes
        changes.clear()
        began_at = asyncio.get_running_loop().time()
        rig.write({}, {"a.acid": 0.15})
        await until(lambda: len(changes) == 2)
        assert asyncio.get_running_loop().time() - began_at >= 0.15
        assert changes == [("valve", not invert), ("valve", invert)]
        assert rig.seen("rig.io_online") == [False, True]


async def test_a_pulse_can_be_ended_early(tmp_path):
    async with emulated(tmp_path, {"io": RELAYS}, ACID) as (stations, plans), Scanned(plans) as rig:
        await rig.online("io")
        rig.write({}, {"a.acid": 600})
        await until(lambda: stations["io"].changes)
        rig.write({}, {"a.acid": 0})
        await until(lambda: stations["io"].changes == [("relay3", True), ("relay3", False)])


async def test_a_refused_write_does_not_keep_the_next_output_from_being_safe(tmp_path):
    wires = wire("set", "bath.setpoint", "output", "°C", safe=250), wire("on", "bath.running", "output")
    async with emulated(tmp_path, {"bath": {"driver": "lauda", "port": "b"}}, *wires) as (stations, plans):
        stations["bath"].terminals.levels["running"] = True
        (problem,) = await Scanned(plans).devices.stop()
        assert "refuses OUT_SP_00_250.0: value not allowed" in problem
        assert stations["bath"].changes == [("running", False)]


@pytest.mark.filterwarnings("ignore:Task of name")  # nidaqmx cannot close a task whose server has gone
async def test_an_aborted_daq_task_goes_bad_and_is_rebuilt(tmp_path):
    wires = wire("p", "daq.p", unit="V"), wire("air", "daq.air", "output")
    async with emulated(tmp_path, {"daq": DAQ}, *wires) as (stations, plans), Scanned(plans) as rig:
        daq = stations["daq"]
        daq.terminals.levels["p"] = 2.5
        rig.write({"a.air": True}, {})
        await rig.sees("a.p", 2.5)
        await daq.inject("abort")
        await rig.sees("a.p", Quality.BAD)
        await daq.inject("abort", active=False)
        await rig.sees("a.p", 2.5)
        await daq.inject("power-cycle")
        await until(lambda: daq.changes == [("air", True), ("air", False), ("air", True)])


async def test_a_watchdog_is_fed_only_while_the_scan_runs(tmp_path):
    wires = wire("air", "daq.air", "output", safe=True), wire("p", "daq.p", unit="V")
    async with (
        emulated(tmp_path, {"daq": {**DAQ, "watchdog": "1 s"}}, *wires) as (stations, plans),
        Scanned(plans) as rig,
    ):
        daq = stations["daq"]
        rig.write({"a.air": False}, {})
        await rig.online("daq")
        await rig.samples("a.p", 45)  # longer than the watchdog's time
        assert daq.changes == [("air", True), ("air", False)]
        rig.scanning = False
        await until(lambda: daq._emulator._expired)
        await until(lambda: daq.changes[2:] == [("air", True)])
        rig.scanning = True
        await until(lambda: daq.changes[3:] == [("air", False)])


async def test_a_board_without_a_watchdog_works_and_says_so(tmp_path, caplog):
    board = {**DAQ, "device": "Old"}
    async with emulated(tmp_path, {"daq": board}, wire("air", "daq.air", "output", safe=True)) as (
        stations,
        plans,
    ):
        await stations["daq"].inject("no-watchdog")
        async with Scanned(plans) as rig:
            await rig.online("daq")
        assert "Old has no watchdog for its outputs" in caplog.text


async def test_without_nis_driver_there_is_one_clear_sentence(monkeypatch):
    def absent(**_):
        raise nidaqmx.errors.DaqNotFoundError("Could not find an installation\nof NI-DAQmx.")

    monkeypatch.setattr(nidaqmx, "Task", absent)
    (finding,) = await check_devices(plan({"daq": DAQ}, wire("p", "daq.p", unit="V")))
    assert finding.error == "NI's driver is not on this computer: install NI-DAQmx from ni.com."


async def test_oxygen_is_bad_while_its_temperature_is(tmp_path):
    arc = {"driver": "modbus", "port": "bus", "profile": "hamilton-arc-do"}
    wires = (
        wire("do", "arc.saturation", unit="mg/L", water={"temperature": "t"}),
        wire("t", "arc.temperature", unit="°C"),
    )
    async with emulated(tmp_path, {"arc": arc}, *wires) as (stations, plans):
        stations["arc"].terminals.levels |= {"saturation": 100.0, "temperature": 20.0}
        async with Scanned(plans) as rig:
            await rig.sees("a.do", pytest.approx(9.09, abs=0.005))
            stations["arc"].terminals.levels["temperature"] = math.nan
            await rig.sees("a.do", Quality.BAD)


async def test_a_probe_reports_every_device_and_writes_nothing(tmp_path):
    devices = {
        "io": RELAYS,
        "ai": {"driver": "modbus", "port": "bus", "profile": "waveshare-analog-in"},
        "pump": PUMP,
    }
    loop = {"4 mA": 0, "20 mA": 100}
    wires = (
        AIR,
        SPEED,
        wire("p", "ai.in1", unit="kPa", scale=loop),
        wire("q", "ai.in2", unit="kPa", scale=loop),
    )
    async with emulated(tmp_path, devices, *wires) as (stations, plans):
        stations["ai"].terminals.levels["in1"] = 12.0
        await stations["pump"].inject("unplugged")
        io, ai, pump = await check_devices(plans)
        assert (io.ok, ai.ok, pump.ok) == (True, False, False)
        assert ai.values == {"a.p": 50}
        assert "0 mA is a fault current" in ai.bad["a.q"]
        assert "there is no such port" in pump.error
        assert not any(station.terminals.writes for station in stations.values())


async def test_a_device_that_keeps_failing_does_not_flood_the_log(tmp_path, caplog):
    caplog.set_level(logging.INFO, "labctl.devices")
    async with emulated(tmp_path, {"io": RELAYS}, AIR) as (stations, plans), Scanned(plans) as rig:
        for _ in range(8):
            await rig.online("io")
            await stations["io"].inject("power-cycle")
            await rig.online("io", False)
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]


async def test_a_pulse_between_a_timers_steps_is_ended_by_the_core(tmp_path):
    async with emulated(tmp_path, {"io": RELAYS}, ACID) as (stations, plans), Scanned(plans) as rig:
        timed, io = [], stations["io"]
        # A timer that never runs out, so that only the core can end the pulse.
        io.terminals.pulse = lambda channel, seconds: (timed.append(seconds), io.terminals.set(channel, True))
        await rig.online("io")
        rig.write({}, {"a.acid": 0.13})
        await until(lambda: len(io.changes) == 2)
        assert (timed, rig.seen("rig.io_online")) == ([0.2], [False, True])


async def test_a_probe_is_told_its_temperature_again_after_a_restart(tmp_path, monkeypatch):
    heard, answer = [], EmulatedAtlasDo.answer
    monkeypatch.setattr(
        EmulatedAtlasDo, "answer", lambda self, line: (heard.append(line), answer(self, line))[1]
    )
    devices = {"do": {"driver": "atlas-do", "port": "d"}, "rtd": {"driver": "atlas-rtd", "port": "t"}}
    wires = (
        wire("do", "do.oxygen", unit="mg/L", water={"temperature": "t"}),
        wire("t", "rtd.temperature", unit="°C"),
    )
    async with emulated(tmp_path, devices, *wires) as (stations, plans):
        stations["rtd"].terminals.levels["temperature"] = 18.5
        async with Scanned(plans) as rig:
            await rig.sees("a.do", 0)
            assert "T,18.5" in heard
            heard.clear()
            await stations["do"].inject("power-cycle")
            await until(lambda: "T,18.5" in heard)


async def test_a_dead_scans_outputs_are_not_kept_up_by_polling(tmp_path):
    bath = {"driver": "lauda", "port": "b", "watchdog": "1 s"}
    async with (
        emulated(tmp_path, {"bath": bath}, wire("on", "bath.running", "output")) as (stations, plans),
        Scanned(plans) as rig,
    ):
        rig.write({"a.on": True}, {})
        await rig.online("bath")
        rig.scanning = False
        await until(lambda: stations["bath"].changes == [("running", True), ("running", False)])
