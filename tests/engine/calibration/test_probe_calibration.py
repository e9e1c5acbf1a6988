import json
import math
import random
import re

import pytest

from labctl.base.errors import RefusedError
from labctl.base.signals import Quality
from labctl.engine.calibration.fits import fit_line, fit_oxygen, fit_ph
from labctl.engine.calibration.stability import Stability
from labctl.engine.calibration.subjects import find_subjects
from labctl.recording.reader import Recording
from support import ROOT, labctl
from support.calibration import CalibratedRig
from support.rigs import rig

PH, DO = "resp1.ph", "resp1.do"


async def test_ph_is_corrected_and_nothing_is_dosed_on_a_buffer(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(PH, "start")
        lab.wires.pulses.clear()
        second = await lab.read(PH, 7.1)
        documented = json.loads(
            re.search("```json(.*?)```", (ROOT / "docs/calibration.md").read_text(), re.S)[1]
        )
        assert second | {"reading": None} == documented | {"reading": None}
        review = await lab.read(PH, 4.25, buffer="4,00")
        assert review["result"] == "Slope 95.0 %, offset +0.10 pH at pH 7."
        await lab.read(PH, 9.95, buffer=10)
        assert (await lab.accept(PH))["result"].startswith("Kept and in force: slope 95.0 %")
        lab.run(100)
        assert lab.engine.scan.io.reading(PH) is Quality.BAD
        assert not [name for name, _ in lab.wires.pulses if name.startswith("resp1")]
        await lab.put_back(PH)
        lab.dip(PH, 8.05)
        lab.run(60)
        assert lab[PH] == 8.0
        assert ("resp1.acid", 1.5) in lab.wires.pulses
        assert not lab.raised()
        assert not lab.engine.scan.alarms.standing()
        assert re.fullmatch(r"resp1.ph was calibrated on \S+ \S+ UTC by AB: slope 95.0 %.*", *lab.announced())


async def test_a_recording_with_a_calibration_replays_exactly(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.calibrate_ph()
        await lab.step("resp2.base", "start")
        await lab.step("resp2.base", "run", pulses=5)
        lab.run(20)
    with Recording(tmp_path / "a.db") as recording:
        assert [event.data["signal"] for event in recording.events(kinds=["calibration"])] == [PH]
    labctl("replay", tmp_path / "a.db", expect=0)


async def test_oxygen_in_air_and_at_zero(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(DO, "start")
        lab.frames.clear()
        lab.wires.dipped["resp1.temperature"] = 15.0
        lab.dip(DO, 9.0)
        assert lab.dialog(DO)["next"][0]["fields"][0]["default"] == pytest.approx(15, abs=0.02)
        await lab.step(DO, "read", pressure="950 mbar")
        await lab.read(DO, 0.2)
        await lab.accept(DO)
        lab.run(400)
        # The thermometer went out with the probe, and the heater must not follow the air of the lab.
        assert lab["resp1.temperature"] is None
        assert not lab.wires.written["resp1.heater"]
        assert {frame.outputs.get("resp1.aeration") for frame in lab.frames} == {None, True, False}
        assert not any(isinstance(frame.samples.get("resp1.our"), float) for frame in lab.frames)
        assert "shares its probe" in await lab.refusal("resp1.temperature", "start")
        await lab.put_back(DO)
        # 10.08 mg/L at 15 °C and 1 atm is 9.44 at 95 kPa.
        for raw, true in ((9.0, 9.44), (0.2, 0.0)):
            lab.dip(DO, raw)
            assert lab[DO] == pytest.approx(true, abs=0.02)


async def test_oxygen_from_saturation_is_compared_at_the_rigs_own_temperature(tmp_path):
    wired = (
        'scale = { "4 mA" = 0, "20 mA" = 20 }',
        'water.temperature = "temperature", scale = { "4 mA" = 0, "20 mA" = 200 }',
    )
    async with CalibratedRig(tmp_path, "mbr-sidestream", wired) as lab:
        lab.wires.dipped["mbr.temperature"] = 20.0
        start = await lab.step("mbr.do", "start")
        assert [field["name"] for field in start["next"][0]["fields"]] == ["pressure"]
        assert (await lab.read("mbr.do", 0.9 * 9.092))["result"].startswith("Response in air 90.0 %")
        assert "shares its probe" in await lab.refusal("mbr.temperature", "start")


async def test_a_linear_sensor_holds_its_interlocks_and_is_corrected(tmp_path):
    async with CalibratedRig(tmp_path, "mbr-sidestream") as lab:
        await lab.step("mbr.level", "start")
        lab.dip("mbr.level", 10.0)
        assert lab.wires.written["mbr.permeate_pump"] == lab.wires.written["mbr.feed_pump"] == 0
        assert "give reference" in await lab.refusal("mbr.level", "read")
        await lab.step("mbr.level", "read", reference="10500 mL")
        await lab.read("mbr.level", 18.0, reference=19.3)
        await lab.accept("mbr.level")
        await lab.put_back("mbr.level")
        lab.dip("mbr.level", 15.0)
        assert lab["mbr.level"] == pytest.approx(16.0, abs=0.011)
        assert "mbr.low_level" not in lab.raised()


async def test_wrong_steps_change_nothing(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        assert "Choose from: start" in await lab.refusal(PH, "accept")
        assert "Did you mean 'ph'" in (await lab.send("resp1.phh", "start"))["error"]
        assert "nothing to calibrate" in (await lab.send("resp1.heater", "start"))["error"]
        assert "name the signal" in (await lab.command("do", "resp1.calibrate"))["error"]
        assert (await lab.command("do", "resp1.calibrate", PH))["value"]["stage"] == "idle"
        await lab.step(PH, "start")
        assert "not stable" in await lab.refusal(PH, "read")
        lab.dip(PH, Quality.STALE)
        assert "no reading" in await lab.refusal(PH, "read")
        lab.dip(PH, 7.0)
        assert "Did you mean 'buffer'" in await lab.refusal(PH, "read", bufer=7)
        assert "from 0 to 14" in await lab.refusal(PH, "read", buffer=70)
        assert "not a number" in await lab.refusal(PH, "read", buffer="seven")
        await lab.step(PH, "read")
        lab.dip(PH, 7.0)
        assert "the slope is 0.0 %" in await lab.refusal(PH, "read", buffer=4)
        await lab.step(PH, "cancel")
        assert lab[PH] is None
        await lab.put_back(PH)
        assert lab[PH] is not None
        assert not lab.kept()


async def test_an_abandoned_probe_stays_out_and_raises_alarms(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(PH, "start")
        lab.dip(PH, 4.0)
        lab.wires.pulses.clear()
        lab.run(1700)
        assert not lab.raised()
        lab.run(100)
        assert lab.raised() == {"resp1.ph_fault", "rig.calibration_trouble"}
        assert lab[PH] is None
        assert not [name for name, _ in lab.wires.pulses if name.startswith("resp1")]
        assert len([event for event in lab.events if event.kind == "calibrating"]) == 3
        await lab.put_back(PH)
        assert lab["rig.calibration_ok"]


@pytest.mark.parametrize("witness", ["file", "recording"])
async def test_a_restart_does_not_hand_back_a_probe_in_buffer(tmp_path, witness):
    async with CalibratedRig(tmp_path) as lab:
        if witness == "recording":
            lab.stop_saving()
        await lab.step(PH, "start")
    lab = CalibratedRig(tmp_path, recording="a.db" if witness == "recording" else "new.db")
    lab.wires.dipped[PH] = 4.0
    async with lab:
        lab.run(40)
        assert {frame.samples[PH] for frame in lab.frames} == {Quality.BAD}
        assert lab.raised() == {"resp1.ph_fault", "rig.calibration_trouble"}
        await lab.put_back(PH)
    async with CalibratedRig(tmp_path, recording=lab.engine.recorder.path.name) as lab:
        assert lab[PH] is not None


async def test_a_probe_said_to_be_back_that_still_reads_its_buffer_needs_confirming(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(PH, "start")
        await lab.read(PH, 4.0, buffer=4)
        await lab.step(PH, "cancel")
        await lab.step(PH, "back")
        lab.run(70)
        assert lab[PH] is None
        assert "still reads 4 pH" in lab.dialog(PH)["instruction"]
        await lab.step(PH, "force")
        lab.run(1)
        assert lab[PH] == pytest.approx(4, abs=0.011)


@pytest.mark.parametrize(
    ("fit", "reason"),
    [
        (lambda: fit_ph([(7, 7), (4.6, 4)]), "slope is 80.0 %"),
        (lambda: fit_ph([(4, 7), (7, 4)]), "slope is -100.0 %"),
        (lambda: fit_ph([(7.8, 7), (4.8, 4)]), r"offset is \+0.80"),
        (lambda: fit_ph([(7, 7), (7, 7)]), "too close"),
        (lambda: fit_ph([(7, 7), (4, 4), (9.4, 10)]), "not on a line"),
        (lambda: fit_oxygen((4, 9), None, 0, "mg/L"), "44.4 %"),
        (lambda: fit_oxygen((9, 9), (1, 0), 0, "mg/L"), "zero reads 1"),
        (lambda: fit_line([(10, 100)], 1, 60, "°C"), "off by 90"),
        (lambda: fit_line([(10, 10), (11, 10)], 1, 0, ""), "too close"),
        (lambda: fit_line([(10, 10), (10, 20)], 1, 0, ""), "response is 0.0 %"),
        (lambda: fit_line([(10, 10), (21, 20), (30, 30)], 1, 0, ""), "not on a line"),
    ],
)
def test_implausible_results_are_refused(fit, reason):
    with pytest.raises(RefusedError, match=reason):
        fit()


def test_one_point_keeps_what_it_cannot_know():
    line = fit_line([(20, 23)], 1.1, 60, "°C")
    assert (line.gain, line.offset) == pytest.approx((1.1, 1))
    oxygen = fit_oxygen((8.2, 9), None, 0.2, "mg/L")
    assert [raw * oxygen.gain + oxygen.offset for raw in (0.2, 8.2)] == pytest.approx([0, 9])


@pytest.mark.parametrize("lag_s", [10, 30, 60])
def test_a_slow_noisy_probe_is_stable_only_near_its_end(lag_s):
    stability, noise = Stability(0.02), random.Random(lag_s)
    for now_s in range(600):
        stability.add(now_s, 9 - 5 * math.exp(-now_s / lag_s) + noise.gauss(0, 0.02))
        if stability.value():
            break
    assert stability.value() == pytest.approx(9, rel=0.015)
    stability.add(now_s + 1, 8.7)
    assert stability.value() is None


def test_what_the_example_rigs_can_calibrate():
    subjects = find_subjects(rig("mbr-submerged"))
    assert {name: subjects[f"mbr.{name}"].kind for name in ("do", "ph", "level", "feed_pump")} == {
        "do": "oxygen",
        "ph": "ph",
        "level": "linear",
        "feed_pump": "pump",
    }
    assert not {"mbr.level_ok", "mbr.aeration"} & subjects.keys()
    # The DO and pH circuits are compensated by that thermometer; no other probe takes anything out with it.
    taken = {name: [signal.name for signal in each.companions] for name, each in subjects.items()}
    assert {name: names for name, names in taken.items() if names} == {
        "mbr.temperature": ["mbr.do", "mbr.ph"]
    }
