import re

import pytest

from labctl.base.signals import Role, Signal
from labctl.devices.conditioning import Conditioner
from support.calibration import CalibratedRig
from support.rigs import edited

PUMP, ACID = "mbr.loop_feed_pump", "resp1.acid"


async def weigh_pump(lab, true_gain):
    """Runs it into a beaker, which gets `true_gain` times what is on the wire."""
    await lab.step(PUMP, "start")
    lab.run(5)
    assert lab.wires.written[PUMP] == 0
    await lab.step(PUMP, "run", flow="36 L/h", time="1 min")
    beaker_ml = 0
    for _ in range(90):
        lab.run(1)
        beaker_ml += true_gain * lab.wires.written[PUMP] / 60
    await lab.step(PUMP, "weigh", mass=beaker_ml * 0.998)
    result = (await lab.accept(PUMP))["result"]
    assert lab.wires.written[PUMP] == 0
    await lab.put_back(PUMP)
    return result


async def test_a_pump_is_corrected_on_the_wire_and_a_second_weighing_agrees(tmp_path):
    async with CalibratedRig(tmp_path, "mbr-sidestream") as lab:
        for _ in range(2):
            assert "80.0 % of the flow by its scale, so that it reaches at most 960" in await weigh_pump(
                lab, 0.8
            )
            assert (lab[PUMP], lab.wires.written[PUMP]) == pytest.approx((400, 500))
    async with CalibratedRig(tmp_path, "mbr-sidestream", recording="new.db") as lab:
        assert lab.wires.written[PUMP] == pytest.approx(500)


def test_a_correction_keeps_to_the_range_and_leaves_the_safe_value():
    conditioner = Conditioner([])
    conditioner.calibrate_pump(Signal("a.pump", Role.OUTPUT, minimum=-100, maximum=100), 20.0, 0.5)
    asked = [conditioner.correct({"a.pump": flow, "a.air": True}) for flow in (0, 10, 20, 60, -60)]
    assert asked == [{"a.pump": flow, "a.air": True} for flow in (0, 20, 20, 100, -100)]


@pytest.mark.parametrize("upset", ["low level", "stop", "estop", "cancel"])
async def test_an_interrupted_run_stops_the_pump_and_does_not_count(tmp_path, upset):
    async with CalibratedRig(tmp_path, "mbr-sidestream") as lab:
        await lab.step(PUMP, "start")
        await lab.step(PUMP, "run")
        lab.run(10)
        assert lab.wires.written[PUMP] == 600
        if upset == "low level":
            lab.wires.dipped["mbr.level"] = 10
        else:
            await (lab.step(PUMP, "cancel") if upset == "cancel" else lab.command("do", f"mbr.{upset}"))
        lab.run(1)
        assert lab.wires.written[PUMP] == 0
        lab.run(1)
        assert "does not count" in lab.dialog(PUMP)["result"]
        if upset in ("low level", "estop"):
            assert "cannot run" in await lab.refusal(PUMP, "run")
        lab.frames.clear()
        lab.wires.dipped.clear()
        lab.run(2)
        for action in ("reset", "start"):
            assert (await lab.command("do", f"mbr.{action}"))["ok"]
        lab.run(10)
        assert not any(frame.outputs.get(PUMP) for frame in lab.frames)


async def test_no_loop_gets_a_pump_that_is_over_a_beaker(tmp_path):
    async with CalibratedRig(tmp_path, "mbr-sidestream") as lab:
        await lab.step(PUMP, "start")
        await lab.command("set", PUMP, 50, **{"for": 5})
        lab.frames.clear()
        lab.run(20)
        assert [frame.outputs[PUMP] for frame in lab.frames if PUMP in frame.outputs] == [50, 0]
        await lab.step(PUMP, "run")
        lab.run(5)
    async with CalibratedRig(tmp_path, "mbr-sidestream") as lab:
        lab.run(90)
        assert not any(frame.outputs.get(PUMP) for frame in lab.frames)
        assert "rig.calibration_trouble" in lab.raised()
        await lab.put_back(PUMP)
        assert lab.wires.written[PUMP] == 400


async def test_the_volume_of_a_pulse(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(ACID, "start")
        lab.wires.pulses.clear()
        lab.wires.dipped["resp1.ph"] = 8
        assert "whole number" in await lab.refusal(ACID, "run", pulses=7.5)
        await lab.step(ACID, "run", pulses=10)
        lab.run(60)
        assert [pulse for pulse in lab.wires.pulses if pulse[0].startswith("resp1")] == [(ACID, 0.3)] * 10
        assert "a pulse is 1200.0 %" in await lab.refusal(ACID, "weigh", mass=12, density=1)
        await lab.step(ACID, "weigh", mass="1224 mg", density=1.02)
        await lab.accept(ACID)
        assert not lab["resp1.ph_stat_running"]
        await lab.put_back(ACID)
        assert lab["resp1.ph_stat_running"]
        assert lab["resp1.acid_pulse_volume"] == 0.12
    async with CalibratedRig(tmp_path, recording="new.db") as lab:
        assert lab["resp1.acid_pulse_volume"] == 0.12
        await lab.command("set", "resp1.acid_pulse_volume", 0.13)
    async with CalibratedRig(tmp_path, recording="new.db") as lab:
        assert lab["resp1.acid_pulse_volume"] == 0.13


async def test_the_cap_on_titrant_holds(tmp_path):
    async with CalibratedRig(tmp_path, "respirometer", ('most = "60 mL"', 'most = "1 mL"')) as lab:
        await lab.step(ACID, "start")
        await lab.step(ACID, "run", pulses=20)
        lab.run(60)
        assert lab["resp1.acid_volume"] <= 1
        assert "does not count" in lab.dialog(ACID)["result"]


async def test_a_stop_ends_the_pulses_and_is_not_undone(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(ACID, "start")
        await lab.step(ACID, "run")
        lab.run(5)
        await lab.command("do", "rig.stop")
        lab.wires.pulses.clear()
        lab.run(20)
        await lab.step(ACID, "cancel")
        await lab.put_back(ACID)
        assert not any(seconds for _, seconds in lab.wires.pulses)
        assert not lab["resp1.ph_stat_running"]


async def test_the_ph_stat_waits_for_both_valves_even_across_a_restart(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        for name in (ACID, "resp1.base"):
            await lab.step(name, "start")
    async with CalibratedRig(tmp_path) as lab:
        await lab.put_back(ACID)
        assert not lab["resp1.ph_stat_running"]
        await lab.put_back("resp1.base")
        assert lab["resp1.ph_stat_running"]


async def test_no_output_is_taken_from_a_recipe(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        assert (await lab.command("do", "resp1.recipe", "yield"))["ok"]
        lab.run(2)
        assert "a recipe runs" in await lab.refusal(ACID, "start")


async def test_a_start_does_not_dose_into_the_beaker(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(ACID, "start")
        lab.wires.pulses.clear()
        lab.wires.dipped["resp1.ph"] = 8
        for target in ("resp1.start", "rig.start"):
            answer = await lab.command("do", target)
            lab.run(30)
            assert not [name for name, _ in lab.wires.pulses if name == ACID]
            assert "resp1.acid is out of service" in answer["error"]
        await lab.step(ACID, "cancel")
        await lab.step(ACID, "back")
        lab.run(3)
        assert ACID in dict(lab.wires.pulses)


async def test_a_pump_that_runs_when_it_is_safe_stands_still_over_the_beaker(tmp_path):
    line = next(
        line
        for line in edited("mbr-sidestream")["mbr-sidestream.toml"].splitlines()
        if line.startswith("loop_feed_pump = {")
    )
    async with CalibratedRig(
        tmp_path, "mbr-sidestream", (line, re.sub(r"safe = [^,]+", "safe = 100", line))
    ) as lab:
        await lab.step(PUMP, "start")
        lab.frames.clear()
        lab.run(2)
        await lab.step(PUMP, "run", flow=200, time=10)
        lab.run(20)
        assert [frame.outputs[PUMP] for frame in lab.frames if PUMP in frame.outputs] == [0, 200, 0]


async def test_a_pump_that_can_no_longer_be_calibrated_is_not_held_for_ever(tmp_path):
    async with CalibratedRig(tmp_path, "mbr-sidestream") as lab:
        await lab.step(PUMP, "start")
        lab.run(1)
    [line] = re.findall(r"^loop_feed_pump = .*", edited("mbr-sidestream")["mbr-sidestream.toml"], re.M)
    async with CalibratedRig(
        tmp_path, "mbr-sidestream", (line, line.replace("safe = 0", "min = 10, safe = 10"))
    ) as lab:
        assert lab[PUMP] == 10 and "rig.in_doubt" in lab.raised()
        await lab.command("do", "rig.start")
        lab.run(2)
        assert lab[PUMP] == 400
