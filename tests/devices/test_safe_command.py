"""`labctl safe` after a kill, whatever state the rig file is in."""

import os
import shutil

import pytest

from labctl.base.errors import InputError
from labctl.daemon.make_safe import safe_if_refused
from labctl.rig.load import load_rig
from support import labctl
from support.wired import WiredRig

PUMP = "relays.relay1"
FALLBACK = "Falling back on the last rig that ran"
pytestmark = pytest.mark.slow


@pytest.fixture
def lab(tmp_path):
    with WiredRig(tmp_path) as lab:
        yield lab


def replace(lab, old, new):
    text = lab.file.read_text()
    assert old in text
    lab.file.write_text(text.replace(old, new))


def test_it_needs_only_devices_and_outputs(lab):
    lab.kill_with_pump_on()
    shutil.rmtree(lab.file.parent)
    (lab.file.parent / "recipes").mkdir(parents=True)
    (lab.file.parent / "recipes" / "my own.toml").write_text("steps = ")
    rig = lab.document() | {"scna": 1, "mqtt": {"broker": "?"}}
    rig["devices"]["meter"] = {"driver": "none such"}
    rig["apparatus"]["tank"] |= {
        "inputs": {"level": {"devise": "meter"}},
        "blocks": {"always": {"type": "rulez"}},
        "alarsm": 1,
    }
    assert labctl("safe", lab.write(rig)).stdout == "Every output is at its safe value (1 in all).\n"
    lab.becomes(PUMP, "on", "off")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda lab: replace(lab, 'name = "lab"', 'name = "lab'),
        lambda lab: replace(lab, "tank.outputs", "tank.ouputs"),
        lambda lab: replace(lab, 'safe = "off"', 'safe = "of"'),
        lambda lab: replace(lab, '"modbus"', '"modbsu"'),
        lambda lab: lab.file.unlink(),
    ],
    ids=["syntax", "table", "output", "device", "gone"],
)
def test_it_falls_back_on_the_last_rig_that_ran_wherever_that_recorded(lab, tmp_path, spoil):
    lab.kill_with_pump_on(PUMP, "--recording", tmp_path / "elsewhere.db")
    spoil(lab)
    assert FALLBACK in labctl("safe", lab.file).stdout
    lab.becomes(PUMP, "on", "off")


def test_as_a_service_it_needs_nothing_in_the_rigs_folder(lab, tmp_path):
    (state := tmp_path / "state").mkdir()
    env = os.environ | {"STATE_DIRECTORY": str(state)}
    lab.kill_with_pump_on(PUMP, "--recording", tmp_path / "elsewhere.db", env=env)
    assert os.listdir(lab.file.parent) == ["rig.toml"]  # noqa: PTH208
    shutil.rmtree(lab.file.parent)
    assert FALLBACK in labctl("safe", lab.file, env=env).stdout
    lab.becomes(PUMP, "on", "off")


@pytest.mark.parametrize("record", [None, "{"], ids=["none, as in 0.1.0", "damaged"])
def test_without_a_record_it_takes_the_rig_from_the_recording(lab, record):
    with lab.running():
        lab.wait_recorded()
    path = lab.file.with_name("rig.toml.wiring.json")
    path.write_text(record) if record else path.unlink(missing_ok=True)
    lab.file.write_text("[")
    assert FALLBACK in labctl("safe", lab.file.parent).stdout
    lab.becomes(PUMP, "on", "off")


def test_with_no_earlier_run_it_does_what_it_can_and_fails(lab):
    rig = lab.document()
    rig["apparatus"]["tank"]["outputs"] |= {
        "air": {"device": "relays", "channel": "relay2", "safe": "on"},
        "pump": {"device": "relays"},
    }
    assert "outputs.pump.channel: this key is missing" in labctl("safe", lab.write(rig), expect=2).stderr
    lab.becomes("relays.relay2", "on")


def test_it_makes_both_the_new_wiring_and_the_old_safe_and_says_what_it_could_not(lab):
    lab.kill_with_pump_on()
    rig = lab.document("spare.relay2")
    rig["apparatus"]["tank"]["outputs"]["pump"]["safe"] = "on"
    lab.type("relays unplugged")
    assert "relay1 of relays (tank.pump) may not be safe" in labctl("safe", lab.write(rig), expect=1).stderr
    lab.becomes("spare.relay2", "on")
    lab.type("relays unplugged off")
    assert "relay1 of relays (tank.pump) was made safe" in labctl("safe", lab.file).stdout
    lab.becomes(PUMP, "on", "off")
    assert lab.record()["unsafe"] == []


def test_a_start_that_is_refused_makes_safe_what_a_kill_left_on(lab):
    lab.kill_with_pump_on()
    replace(lab, '"rules"', '"rulez"')
    with pytest.raises(InputError, match=r"(?s)rulez.*were made safe"), safe_if_refused(str(lab.file)):
        load_rig(lab.file)
    lab.becomes(PUMP, "on", "off")


def test_a_start_that_is_refused_beside_a_running_daemon_says_only_why(lab):
    with lab.running():
        replace(lab, '"rules"', '"rulez"')
        assert "safe" not in labctl("run", lab.file, expect=2).stderr.replace(str(lab.file), "")
        assert lab.edges(PUMP) == ["on"]
