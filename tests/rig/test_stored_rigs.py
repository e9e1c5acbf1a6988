"""A rig that has run still loads, when today's rules would refuse it."""

import pytest

from labctl.base.errors import InputError, RefusedError
from labctl.base.examples import EXAMPLES
from labctl.base.waivers import waiving
from labctl.rig.load import load_rig, parse_rig
from labctl.rig.stored import parse_stored_rig
from support.recipes import RecipeRig

RIG = """
name = "lab"
scan = "{scan}"
notify.pause = "{pause}"
devices.plc = {{ driver = "modbus", host = "plc", profile = "waveshare-relay", tcp_port = {port} }}

[apparatus.tank]
outputs.acid = {{ device = "plc", channel = "relay1", safe = "off", pulse = "1 s", volume = "{volume}" }}
"""
SOUND = {"scan": "1 s", "pause": "1 s", "port": 502, "volume": "1 mL"}
WAIT = 'description = "Mine"\nsteps = [{ wait = "1 s" }]'


def files(**changes):
    return {"rig.toml": RIG.format(**SOUND | changes)}


@pytest.mark.parametrize(
    ("change", "kept", "value"),
    [
        ({"scan": "2 min"}, lambda rig: rig.program.period_ms, 120_000),
        ({"pause": "0 min"}, lambda rig: rig.settings.notify.pause, 0),
        ({"port": 70000}, lambda rig: rig.devices[0].options.tcp_port, 70000),
        ({"volume": "0.5 uL"}, lambda rig: rig.devices[0].wires[0].connection.volume, 0.0005),
    ],
)
def test_a_value_outside_todays_bounds_is_kept_and_told(change, kept, value):
    rig, (sentence,) = parse_stored_rig(files(**change))
    assert kept(rig) == pytest.approx(value)
    ((key, given),) = change.items()
    assert "rig.toml" in sentence
    assert f"{key} is {given!r}, but now should be" in sentence
    with pytest.raises(InputError, match=key):
        parse_rig(files(**change))
    with waiving(bounds=False), pytest.raises(InputError, match=key):
        parse_rig(files(**change))


def test_a_sound_rig_needs_no_waiver_and_nonsense_gets_none():
    assert parse_stored_rig(files())[1] == []
    with pytest.raises(InputError, match="scan"):
        parse_stored_rig(files(scan="2 kg"))


def test_a_stored_recipe_outside_todays_bounds_still_starts():
    text = 'description = "Mine"\nsteps = [{ repeat = 2.5, steps = [{ wait = "1 s" }] }]'
    rig, (sentence,) = parse_stored_rig({**load_rig("respirometer").files, "recipes/own.toml": text})
    assert "repeat is 2.5" in sentence
    assert RecipeRig(rig).start("own").status["steps"] == 2


@pytest.mark.parametrize(
    ("file", "content", "error"),
    [
        ("yield.toml", b"description = ", "not valid TOML"),
        ("yield.toml", b"PK\3\4", "is a workbook"),
        ("my test.toml", WAIT.encode(), "Rename the file"),
        ("own.toml", WAIT.replace("wait", "wiat").encode(), "Did you mean 'wait'"),
        ("own.toml", b'description = "Mine"\nsteps = [{ set = { flux = "on" } }]', "no signal 'flux'"),
    ],
)
def test_a_broken_recipe_disables_only_itself_also_when_it_is_stored(tmp_path, file, content, error):
    text = (EXAMPLES / "respirometer.toml").read_text("utf-8")
    more = 'type = "recipes"\ndefaults.yield.dose = "30 mg/L"'
    (tmp_path / "rig.toml").write_text(text.replace('type = "recipes"', more), "utf-8")
    (tmp_path / "recipes").mkdir()
    (tmp_path / "recipes" / file).write_bytes(content)
    with pytest.raises(InputError, match=error):
        load_rig(tmp_path)
    with waiving(bounds=False) as waived:
        running = load_rig(tmp_path)
    name = file.removesuffix(".toml")
    for rig, told in (running, waived), parse_stored_rig(running.files):
        assert told
        assert all(f"the recipe {name} is disabled" in each and error in each for each in told)
        lab = RecipeRig(rig)
        assert name not in lab.status["recipes"]
        with pytest.raises(RefusedError, match=error):
            lab.do("recipe", name)
        assert lab.start("decay")["recipe_step"]
