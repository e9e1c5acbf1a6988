import tomllib

import pytest

from labctl.engine.preview import preview_restart
from support.calibration import CalibratedRig
from support.rigs import rig

PH, FILE = "resp1.ph", "respirometer-calibrations.toml"


@pytest.fixture
async def calibrated(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.calibrate_ph()
    return tmp_path


def is_calibrated(lab):
    lab.dip(PH, 4.25)
    return lab[PH] == pytest.approx(4, abs=0.02)


async def test_calibrations_outlast_recordings_and_all_are_kept(calibrated):
    async with CalibratedRig(calibrated, recording="new.db") as lab:
        assert is_calibrated(lab)
        assert "slope 95.0 %" in lab.announced()[0]
        await lab.calibrate_ph()
        assert is_calibrated(lab)
        assert [each["in_force"] for each in lab.kept()] == [False, True]
    kept = tomllib.loads((calibrated / FILE).read_text())["calibration"]
    assert [each["gain"] for each in kept] == pytest.approx([1 / 0.95] * 2, abs=0.001)


async def test_age_counts_from_the_first_run_and_then_from_the_calibration(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        assert lab["resp1.ph_calibration_age"] == 0
    async with CalibratedRig(tmp_path, recording="b.db", later_d=13.9) as lab:
        assert lab["resp1.ph_calibration_age"] == 13.9
        assert not lab.raised()
    async with CalibratedRig(tmp_path, recording="c.db", later_d=14.2) as lab:
        assert lab.raised() == {"resp1.ph_calibration_due", "resp2.ph_calibration_due"}
        await lab.calibrate_ph()
        assert (lab["resp1.ph_calibration_age"], lab["resp2.ph_calibration_age"]) == (0, 14.2)
        assert not lab.engine.scan.alarms.states["resp1.ph_calibration_due"].active


async def test_a_simulation_keeps_to_its_own_recording(calibrated):
    real = (calibrated / FILE).read_bytes()
    async with CalibratedRig(calibrated, recording="sim.db", mode="simulated") as lab:
        assert not is_calibrated(lab)
        await lab.calibrate_ph()
    async with CalibratedRig(calibrated, recording="sim.db", mode="simulated") as lab:
        assert is_calibrated(lab)
    (calibrated / "sim.db").unlink()
    for _ in range(2):
        async with CalibratedRig(calibrated, recording="sim.db", mode="simulated") as lab:
            assert not is_calibrated(lab)
    assert (calibrated / FILE).read_bytes() == real


@pytest.mark.parametrize(
    "edit",
    [("unit = 2", "unit = 9"), ('channel = "ph",', 'channel = "ph", scale = { "0 pH" = 0, "14 pH" = 13 },')],
)
async def test_a_calibration_for_other_wiring_is_not_applied(calibrated, edit):
    async with CalibratedRig(calibrated, "respirometer", edit) as lab:
        assert not is_calibrated(lab)
        assert "resp1.ph runs uncalibrated" in lab.announced()[0]
        assert "rig.calibration_trouble" in lab.raised()
        await lab.calibrate_ph()
        assert lab["rig.calibration_ok"]
        assert len(lab.kept()) == 2


@pytest.mark.parametrize("has_spare", [True, False])
@pytest.mark.parametrize(
    "damage", [lambda text: "", lambda text: text[:-20], lambda text: text.replace("gain = 1", "gain = 100")]
)
async def test_a_damaged_file_is_kept_aside_and_told_of(calibrated, damage, has_spare):
    file = calibrated / FILE
    file.write_text(damaged := damage(file.read_text()))
    if not has_spare:
        (calibrated / f"{FILE}.spare").unlink()
    async with CalibratedRig(calibrated) as lab:
        assert is_calibrated(lab) == has_spare
        assert "rig.calibration_trouble" in lab.raised()
    (aside,) = calibrated.glob("*.damaged-*")
    assert aside.read_text() == damaged
    assert aside.name in lab.announced()[0]


async def test_what_cannot_be_written_does_not_come_into_force(tmp_path, monkeypatch):
    monkeypatch.setattr("labctl.engine.calibration.store._RETRY_S", 0.01)
    async with CalibratedRig(tmp_path) as lab:
        await lab.step(PH, "start")
        await lab.read(PH, 7.1)
        await lab.read(PH, 4.25)
        await lab.saved()
        (obstacle := tmp_path / f"{FILE}.spare").unlink()
        obstacle.mkdir()
        dialog = await lab.accept(PH)
        assert "could not be kept" in dialog["instruction"]
        assert (dialog["in_force"], lab.kept(), lab["rig.calibration_ok"]) == (None, [], False)
        obstacle.rmdir()
        assert (await lab.accept(PH))["in_force"]
        assert len(lab.kept()) == 1
        assert lab["rig.calibration_ok"]


RENAMED = (
    ('ph = { device = "ph1"', 'acidity = { device = "ph1"'),
    ('ph = "ph"', 'ph = "acidity"'),
    ('"ph < 6.5 or ph >', '"acidity < 6.5 or acidity >'),
    ("inputs.ph.", "inputs.acidity."),
    ('kind = "respirometer"', 'kind = "other"'),
    ('sludge = "naples"', 'signals.ph = "acidity"'),
)


async def test_a_calibration_follows_its_probe_to_a_new_name(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.calibrate_ph()
    async with CalibratedRig(tmp_path, "respirometer", *RENAMED) as lab:
        lab.dip("resp1.acidity", 4.25)
        assert lab["resp1.acidity"] == pytest.approx(4, abs=0.02) and lab["rig.calibration_ok"]


async def test_or_an_alarm_says_that_it_was_left(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.calibrate_ph()
    edits = *RENAMED, ("unit = 2", "unit = 9")
    assert (
        "resp1.acidity runs uncalibrated"
        in preview_restart(tmp_path / "a.db", rig("respirometer", *edits))[-1]
    )
    async with CalibratedRig(tmp_path, "respirometer", *edits) as lab:
        assert "rig.calibration_trouble" in lab.raised()


async def test_a_probe_that_is_out_stays_out_under_a_new_name(tmp_path):
    async with CalibratedRig(tmp_path) as lab:
        await lab.step("resp1.ph", "start")
        lab.run(1)
    async with CalibratedRig(tmp_path, "respirometer", *RENAMED) as lab:
        lab.dip("resp1.acidity", 4.0)
        assert lab["resp1.acidity"] is None and "resp1.base" not in dict(lab.wires.pulses)
