"""Each pulse is answered once, and the answer is held against the edges at the emulated device."""

import asyncio
import contextlib
import dataclasses
from time import monotonic

import pytest

from labctl.base.signals import Quality
from labctl.devices.driver import DeviceError
from labctl_drivers.modbus import Modbus
from support.devices import Scanned, emulated, until, wire

OPEN_TIME = "rig.a_acid_open_time"
TIMED = {"driver": "modbus", "host": "plc", "profile": "waveshare-relay"}
COILS = {f"relay{number}": {"table": "coil", "address": number} for number in (1, 2)}
PLAIN = {"driver": "modbus", "host": "plc", "channels": COILS}
ACID, AIR = wire("acid", "io.relay1", "pulse"), wire("air", "io.relay2", "output", safe=True)
either_timer = pytest.mark.parametrize("device", [TIMED, PLAIN], ids=["device-timed", "software-timed"])


@contextlib.asynccontextmanager
async def dosing(folder, devices, *wires, driver=None):
    async with emulated(folder, devices, ACID, AIR, *wires) as (stations, plans):
        plans = [dataclasses.replace(plan, driver=driver or plan.driver) for plan in plans]
        async with Scanned(plans) as rig:
            await rig.online("io")
            rig.stations, rig.io, rig.edges = stations, stations["io"], []
            rig.io.terminals.on_change = lambda channel, _: (
                channel == "relay1" and rig.edges.append(monotonic())
            )
            yield rig


async def begin(rig, seconds):
    rig.write({}, {"a.acid": seconds})
    await until(lambda: rig.edges)


async def only_answer(rig):
    await until(lambda: rig.seen(OPEN_TIME))
    rig.io.active.clear()
    await rig.devices.stop()
    rig.history += rig.devices.read(0).items()
    (answer,) = rig.seen(OPEN_TIME)
    return answer


def on_the_wire(rig):
    on_at, off_at = rig.edges
    return pytest.approx(off_at - on_at, abs=0.08)


@pytest.mark.parametrize("period", ["30 ms", "1 h"])
async def test_a_pulse_that_was_given_is_answered_with_the_very_seconds_once_it_is_over(tmp_path, period):
    async with dosing(tmp_path, {"io": {**TIMED, "period": period, "stale_after": "2 h"}}) as rig:
        await begin(rig, 0.1 + 0.2)
        await until(lambda: rig.seen(OPEN_TIME))
        assert len(rig.edges) == 2
        assert await only_answer(rig) == 0.1 + 0.2


@either_timer
async def test_a_pulse_that_labctl_ends_is_answered_as_it_was_on_the_wire(tmp_path, device):
    async with dosing(tmp_path, {"io": device}) as rig:
        await begin(rig, 0.2137)
        assert await only_answer(rig) == on_the_wire(rig)


@either_timer
@pytest.mark.parametrize("how", ["a pulse of 0 s", "a stop"])
async def test_a_cut_pulse_is_answered_with_its_measured_time(tmp_path, device, how):
    async with dosing(tmp_path, {"io": device}) as rig:
        await begin(rig, 15)
        await until(lambda: monotonic() > rig.edges[0] + 0.3)
        if how == "a stop":
            await rig.devices.stop()
        else:
            rig.write({}, {"a.acid": 0})
        answer = await only_answer(rig)
        assert (answer, round(answer, 3)) == (on_the_wire(rig), answer)


@either_timer
@pytest.mark.parametrize("lost_power", [False, True])
async def test_a_reconnection_cuts_a_pulse_whose_time_is_known_if_still_on(tmp_path, device, lost_power):
    async with dosing(tmp_path, {"io": device}) as rig:
        await begin(rig, 15)
        await rig.io.inject("silent")
        await rig.online("io", False)
        await rig.io.inject("power-cycle", lost_power)
        await rig.io.inject("silent", active=False)
        assert await only_answer(rig) == (Quality.BAD if lost_power else on_the_wire(rig))


@either_timer
@pytest.mark.parametrize("fault", ["silent", "power-cycle", "stuck"])
async def test_a_fault_during_a_pulse_makes_it_unknown(tmp_path, device, fault):
    async with dosing(tmp_path, {"io": device}) as rig:
        await begin(rig, 0.3)
        await rig.io.inject(fault)
        assert await only_answer(rig) is Quality.BAD


@either_timer
@pytest.mark.parametrize("fault", ["silent", "mute"])
async def test_a_pulse_with_no_reply_is_unknown(tmp_path, device, fault):
    async with dosing(tmp_path, {"io": {**device, "period": "1 h", "stale_after": "2 h"}}) as rig:
        await rig.io.inject(fault)
        rig.write({}, {"a.acid": 0.2})
        assert await only_answer(rig) is Quality.BAD


@pytest.mark.parametrize("why", ["offline", "ended", "stopped", "asked after the stop"])
async def test_a_pulse_that_was_never_sent_is_answered_with_zero(tmp_path, why):
    async with dosing(tmp_path, {"io": TIMED}) as rig:
        if why == "offline":
            await rig.io.inject("silent")
            await rig.online("io", False)
        elif why == "asked after the stop":
            await rig.devices.stop()
        rig.write({}, {"a.acid": 0.2})
        if why == "ended":
            rig.write({}, {"a.acid": 0})
        elif why == "stopped":
            await rig.devices.stop()
        assert (await only_answer(rig), rig.edges) == (0.0, [])


@pytest.mark.parametrize(("error", "answer"), [(DeviceError("busy"), 0.0), (KeyError(), Quality.BAD)])
async def test_a_refused_pulse_was_not_sent_but_a_bug_leaves_it_unknown(tmp_path, error, answer):
    class Failing(Modbus):
        async def pulse(self, channel, seconds):
            raise error

    async with dosing(tmp_path, {"io": TIMED}, driver=Failing) as rig:
        rig.write({}, {"a.acid": 0.2})
        assert await only_answer(rig) == answer


@pytest.mark.parametrize("stop", [False, True])
async def test_a_pulse_in_a_driver_that_hangs_is_unknown_in_bounded_time(tmp_path, stop):
    class Hung(Modbus):
        async def pulse(self, channel, seconds):
            await super().pulse(channel, seconds)
            await asyncio.Event().wait()

    async with dosing(tmp_path, {"io": {**TIMED, "timeout": "1 min"}}, driver=Hung) as rig:
        await begin(rig, 0.1)
        if stop:
            await rig.devices.stop()
        assert await only_answer(rig) is Quality.BAD


async def test_ending_a_pulse_that_is_not_under_way_gets_no_answer(tmp_path):
    async with dosing(tmp_path, {"io": TIMED}) as rig:
        rig.write({}, {"a.acid": 0})
        await begin(rig, 0.1)
        assert await only_answer(rig) == 0.1


def on_one_line(**keys):
    line = {"driver": "modbus", "port": "bus", "channels": COILS, **keys}
    return {"io": {**line, "unit": 1}, "dead": {**line, "unit": 2}}


@pytest.mark.slow
async def test_a_dead_neighbour_on_the_line_does_not_stretch_a_pulse(tmp_path):
    async with dosing(tmp_path, on_one_line(timeout="0.6 s"), wire("lamp", "dead.relay1", "output")) as rig:
        await rig.online("dead")
        await rig.stations["dead"].inject("silent")
        await rig.online("dead", False)
        for count in range(1, 9):
            rig.write({"a.lamp": False}, {"a.acid": 0.2})  # a stop has the dead one tried at once
            # The dead one can hold up the answer, and until then no further pulse is taken.
            await until(lambda count=count: len(rig.edges) == 2 * count == 2 * len(rig.seen(OPEN_TIME)))
            await until(lambda: monotonic() > rig.edges[-1] + 0.2)
        assert max(off - on for on, off in zip(rig.edges[::2], rig.edges[1::2], strict=True)) < 0.35


async def test_a_neighbour_that_dies_during_a_pulse_stretches_it_and_the_answer_says_so(tmp_path):
    devices = on_one_line(timeout="0.8 s", period="1 h", stale_after="2 h")
    async with dosing(tmp_path, devices, wire("lamp", "dead.relay1", "output")) as rig:
        await rig.online("dead")
        await begin(rig, 0.5)
        await rig.stations["dead"].inject("silent")
        rig.write({"a.lamp": True}, {})
        await until(lambda: len(rig.edges) == 2)
        rig.stations["dead"].active.clear()
        answer = await only_answer(rig)
        assert answer == on_the_wire(rig)
        assert answer > 0.75
