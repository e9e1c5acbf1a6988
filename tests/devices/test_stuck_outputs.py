"""An output that does not follow its writes is named, and takes nothing else with it."""

import pytest

from labctl.devices.stuck_outputs import StuckOutputs
from support.devices import Scanned, emulated, plan, until, wire

DEVICES = {"io": {"driver": "modbus", "host": "plc", "profile": "waveshare-relay"}}
WIRES = (
    wire("pump", "io.relay1", "output"),
    wire("valve", "io.relay2", "output"),
    wire("acid", "io.relay3", "pulse"),
    wire("tick", "io.relay4"),
)
FOLLOWS = "rig.a_pump_follows"


def weld(station):
    station.terminals.levels["relay1"] = True
    station.terminals.stuck.add("relay1")


@pytest.mark.parametrize("from_the_start", [False, True])
async def test_a_stuck_coil_is_named_and_the_other_channels_work(tmp_path, from_the_start):
    async with emulated(tmp_path, DEVICES, *WIRES) as (stations, plans):
        io = stations["io"]
        if from_the_start:
            weld(io)
        async with Scanned(plans) as rig:
            await rig.online("io")
            weld(io)
            await rig.sees(FOLLOWS, False)
            writes = io.terminals.writes
            await rig.samples("a.tick", 10)
            assert io.terminals.writes == writes
            rig.write({"a.valve": True}, {"a.acid": 0.1})
            await rig.sees("rig.a_acid_open_time", 0.1)
            assert io.changes == [("relay2", True), ("relay3", True), ("relay3", False)]
            assert rig.seen("rig.io_online") == [False, True]
            assert rig.seen("rig.a_valve_follows") == rig.seen("rig.a_acid_follows") == [True]
            assert await rig.devices.stop() == ["io may not be safe: a.pump did not take the safe value."]


async def test_a_coil_that_sticks_does_not_cut_a_dose_on_another(tmp_path):
    async with emulated(tmp_path, DEVICES, *WIRES) as (stations, plans), Scanned(plans) as rig:
        await rig.online("io")
        rig.write({}, {"a.acid": 600})
        await until(lambda: stations["io"].changes)
        weld(stations["io"])
        await rig.sees(FOLLOWS, False)
        assert stations["io"].changes == [("relay3", True)]


async def test_it_follows_again_only_once_it_has_moved(tmp_path, monkeypatch):
    monkeypatch.setattr("labctl.devices.stuck_outputs.RETRY_S", 0.2)
    async with emulated(tmp_path, DEVICES, *WIRES) as (stations, plans), Scanned(plans) as rig:
        await rig.online("io")
        weld(stations["io"])
        await rig.sees(FOLLOWS, False)
        for level in (True, False):
            rig.write({"a.pump": level}, {})
            await rig.samples("a.tick", 4)
        assert rig.seen(FOLLOWS) == [True, False]
        await stations["io"].inject("stuck", active=False)
        await rig.sees(FOLLOWS, True)
        assert stations["io"].changes == [("relay1", False)]


async def test_a_device_that_loses_its_outputs_is_rewritten_at_once_beside_a_stuck_one(tmp_path):
    async with emulated(tmp_path, DEVICES, *WIRES) as (stations, plans), Scanned(plans) as rig:
        io = stations["io"]
        rig.write({"a.valve": True}, {})
        await rig.online("io")
        weld(io)
        await rig.sees(FOLLOWS, False)
        await io.inject("power-cycle")
        await rig.samples("a.tick", 4)
        assert io.changes == [("relay2", True), ("relay2", False), ("relay2", True)]
        assert rig.seen("rig.a_valve_follows") == [True]


def test_an_output_that_is_held_where_it_stuck_gets_another_chance():
    outputs = StuckOutputs(plan(DEVICES, *WIRES)[0].bindings)
    for now_s, agrees, is_stuck in (
        (0, False, False),
        (1, False, False),
        (2, False, True),
        (600, True, True),
    ):
        outputs.judge({"relay1": agrees}, {"relay1": False}, now_s)
        assert bool(outputs.stuck) is is_stuck
    outputs.judge({"relay1": True}, {"relay1": False}, 620)
    assert not outputs.stuck
