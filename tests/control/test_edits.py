"""What a restart keeps when the rig file, or labctl itself, has changed meanwhile."""

import dataclasses

import pytest

from labctl.base.errors import RefusedError
from labctl.control.blocks.totaliser import Totaliser
from labctl.control.blocks.wasting import Wasting, WastingState
from labctl.control.recipes.runner import Recipes
from labctl.control.recipes.state import RecipesState
from labctl.rig.load import parse_rig
from support.recipes import RecipeRig, rig_with
from support.rigs import SteppedRig, edited, rig

COLD_AND_ALKALINE = {"temperature": 15.0, "ph": 8.0, "do": 4.0}


def everywhere(example, *edits):
    files = edited(example)
    for old, new in edits:
        assert old in files[f"{example}.toml"]
        files[f"{example}.toml"] = files[f"{example}.toml"].replace(old, new)
    return parse_rig(files)


def restart_wanting_heat(bench, *edits, apparatus="resp1"):
    bench.written, bench.pulses, bench.events = {}, [], []
    bench.forced = {f"{apparatus}.{name}": value for name, value in COLD_AND_ALKALINE.items()}
    bench.restart(5, everywhere("respirometer", *edits))
    bench.run(60)


def active(bench):
    return {alarm["name"] for alarm in bench.scan.alarms.standing() if alarm["active"]}


def told(bench, kind):
    return " ".join(event.message for event in bench.events if event.kind == kind)


@pytest.mark.parametrize("stop", ["rig.estop", "resp1.estop"])
def test_an_emergency_stop_follows_a_renamed_apparatus_with_all_its_state(stop):
    bench = SteppedRig("respirometer")
    bench.set("resp1.do_low", 2.5)
    bench.set("resp1.acid", 0.3)
    bench.run(3)
    bench.do(stop)
    bench.step()
    restart_wanting_heat(bench, ("resp1", "left"), apparatus="left")
    assert not bench.written["left.heater"] and not bench.pulses
    assert "left.emergency_stop" in active(bench) and "rig.in_doubt" not in active(bench)
    assert (bench["left.do_low"], bench["left.acid_volume"]) == (2.5, 0.3)


def test_and_one_that_is_renamed_and_rewired_at_once():
    bench = SteppedRig("respirometer")
    bench.do("resp1.estop")
    bench.step()
    restart_wanting_heat(
        bench, ("resp1", "left"), ("relays.invalid", "new.invalid"), ("-rs485", "-new"), apparatus="left"
    )
    assert not bench.written["left.heater"] and not bench.pulses and "rig.in_doubt" in active(bench)


def test_and_one_that_has_traded_names_with_its_neighbour():
    bench = SteppedRig("respirometer")
    bench.do("resp2.estop")
    bench.step()
    restart_wanting_heat(bench, ("resp1", "other"), ("resp2", "resp1"), ("other", "resp2"))
    assert not bench.written["resp1.heater"] and not bench.pulses


@pytest.mark.parametrize(
    "edit",
    [
        ("too_hot =", "overheated ="),
        ("too_hot =", "# too_hot ="),
        ('deadband = "2 K", holds = ["heater"], latch = true', 'deadband = "2 K", holds = ["heater"]'),
        ('deadband = "2 K", holds = ["heater"]', 'deadband = "2 K", holds = ["acid"]'),
    ],
)
def test_a_latch_outlives_an_edit_of_its_interlock_until_it_is_reset(edit):
    bench = SteppedRig("respirometer")
    bench.forced["resp1.temperature"] = 45.0
    bench.run(2)
    for _ in range(2):
        restart_wanting_heat(bench, edit)
        assert not bench.written["resp1.heater"] and "rig.in_doubt" in active(bench)
    bench.do("resp1.reset")
    bench.run(15)
    assert bench.written["resp1.heater"] and "rig.in_doubt" not in active(bench)


def test_a_stop_outlives_a_new_name_of_its_block():
    bench = SteppedRig("respirometer")
    bench.do("resp1.stop", "ph_stat")
    bench.step()
    restart_wanting_heat(bench, ("blocks.ph_stat", "blocks.titrator"))
    assert not bench.pulses and "rig.in_doubt" in active(bench) and bench.written["resp1.heater"]
    bench.do("resp1.reset")
    bench.run(2)
    assert bench.pulses


def test_also_of_a_block_that_drives_no_output_itself():
    bench = SteppedRig("mbr-submerged")
    bench.do("mbr.stop", "our_test")
    bench.step()
    bench.restart(
        5,
        everywhere(
            "mbr-submerged",
            ("blocks.our_test]", "blocks.uptake_test]"),
            ('kind = "submerged-mbr"', 'kind = "other"'),
        ),
    )
    assert not bench["mbr.uptake_test_running"]


def test_a_hold_waits_for_an_output_that_leaves_the_file_and_comes_back():
    bench = SteppedRig("respirometer")
    bench.do("resp2.estop")
    bench.step()
    files = edited("respirometer")
    files["respirometer.toml"] = files["respirometer.toml"].partition("# ---- Line 2")[0]
    bench.restart(5, parse_rig(files))
    restart_wanting_heat(bench, ("resp2", "right"), apparatus="right")
    assert not bench.written["right.heater"] and not bench.pulses and bench["resp1.heating_running"]


def test_a_cap_under_a_new_name_still_counts_what_was_given():
    small = ('most = "60 mL"', 'most = "1 mL"')
    bench = SteppedRig("respirometer", small)
    bench.set("resp1.acid", 1)
    bench.run(5)
    restart_wanting_heat(bench, small, ("titrant_cap", "most_titrant"))
    assert not bench.pulses and "resp1.most_titrant" in active(bench)


@pytest.mark.parametrize(
    "edit",
    [
        ('do_high = { value = "5 mg/L"', 'do_high = { value = "3.5 mg/L"'),
        ('unit = "mg/L", min = 2, max = 8', 'unit = "mg/L", min = 2, max = 3.5'),
    ],
)
def test_a_setpoint_that_no_longer_fits_goes_back_alone_and_raises_an_alarm(edit):
    bench = SteppedRig("respirometer")
    for name, value in {
        "resp1.do_low": 4,
        "resp1.ph_setpoint": 7.2,
        "resp2.temperature_setpoint": 25,
    }.items():
        bench.set(name, value)
    bench.restart(5, rig("respirometer", edit))
    assert [bench[name] for name in ("resp1.do_low", "resp1.ph_setpoint", "resp2.temperature_setpoint")] == [
        3,
        7.2,
        25,
    ]
    assert active(bench) == {"rig.in_doubt"} and "resp1.do_low is back at 3 mg/L" in told(bench, "doubt")
    assert bench["resp1.sawtooth_running"]
    bench.do("resp1.reset")
    assert not bench["rig.in_doubt"]


PUMP_RIG = """
name = "lab"
devices.pump = {{ driver = "watson-marlow", port = "none", model = "323Du" }}
[apparatus.a]
setpoints.flow = {{ value = "100 mL/min", unit = "{unit}", min = 0, max = {top} }}
[apparatus.a.outputs.feed]
device = "pump"
channel = "speed"
unit = "{unit}"
max = {top}
safe = 0
scale = {{ "0 rpm" = 0, "100 rpm" = {top} }}
"""


def test_an_override_and_a_setpoint_are_converted_to_a_new_unit():
    bench = SteppedRig("respirometer")
    bench.restart(5, parse_rig({"lab.toml": PUMP_RIG.format(unit="mL/min", top=1000)}))
    bench.set("a.feed", 50)
    bench.set("a.flow", 200)
    bench.step()
    bench.restart(5, parse_rig({"lab.toml": PUMP_RIG.format(unit="L/h", top=60)}))
    assert (bench.written["a.feed"], bench["a.flow"]) == (3, 12)


def test_or_the_override_ends_with_an_event():
    bench = SteppedRig("respirometer")
    bench.restart(5, parse_rig({"lab.toml": PUMP_RIG.format(unit="mL/min", top=1000)}))
    bench.set("a.feed", 500)
    bench.step()
    bench.restart(5, parse_rig({"lab.toml": PUMP_RIG.format(unit="mL/min", top=200)}))
    assert bench.written["a.feed"] == 0 and "override of a.feed has ended" in told(bench, "resume")


def test_a_renamed_block_keeps_its_total():
    bench = SteppedRig("mbr-sidestream")
    bench.set("mbr.feed_pump", 300)
    bench.run(60)
    bench.restart(5, rig("mbr-sidestream", ("blocks.feed_total]", "blocks.influent]")))
    assert bench["mbr.feed_volume"] == pytest.approx(0.3, abs=0.02)


def with_renamed_field(state_type, old, new):
    fields = [
        (new if each.name == old else each.name, each.type, each) for each in dataclasses.fields(state_type)
    ]
    copies = [
        (name, kind, dataclasses.field(default=f.default, default_factory=f.default_factory))
        for name, kind, f in fields
    ]
    alias = property(lambda self: getattr(self, new), lambda self, value: setattr(self, new, value))
    return dataclasses.make_dataclass("Later", copies, namespace={old: alias})


def test_a_measuring_block_whose_state_does_not_fit_says_so(monkeypatch):
    bench = SteppedRig("mbr-sidestream")
    monkeypatch.setattr(Totaliser, "State", with_renamed_field(Totaliser.State, "total_l", "pumped_l"))
    bench.restart(5)
    assert "mbr.feed_total does not fit" in told(bench, "resume") and not active(bench)


def test_a_controlling_one_stays_stopped_under_an_alarm_unless_it_migrates(monkeypatch):
    bench, other = SteppedRig("mbr-submerged"), SteppedRig("mbr-submerged")
    other.scan.states["mbr.wasting"].total_l = 7.0
    handover = other.handover()
    monkeypatch.setattr(Wasting, "State", with_renamed_field(WastingState, "total_l", "wasted_l"))
    bench.restart(5)
    assert not bench["mbr.wasting_running"] and active(bench) == {"rig.in_doubt"}
    bench.do("mbr.start")
    assert bench["mbr.wasting_running"]

    monkeypatch.setattr(Wasting, "state_version", 2)
    monkeypatch.setattr(Wasting, "migrated", lambda _, __, saved: {"wasted_l": saved.pop("total_l")} | saved)
    other.restart(5, handover=handover)
    assert other["mbr.waste_volume"] == 7 and not active(other)


def test_the_guard_of_a_recipe_that_is_lost_stands_until_it_is_reset(monkeypatch):
    lab = RecipeRig(rig_with('{ stop = ["heating"], guard = "Put it back" }, { wait = "1 min" }')).start()
    monkeypatch.setattr(Recipes, "State", with_renamed_field(RecipesState, "changes", "undo"))
    lab.restart()
    lab.do("start")
    with pytest.raises(RefusedError, match="Put it back"):
        lab.do("start")
    assert not lab["heating_running"] and lab["recipes_running"]
    lab.do("reset")
    assert not lab["heating_running"]
    lab.do("reset", "guard")
    assert lab["heating_running"]


def test_a_tripped_limit_that_becomes_a_cap_lets_go():
    limit = (
        '{ type = "cap", holds = ["acid", "base"], most = "60 mL", per = "1 h",',
        '{ when = "ph > 3", holds = ["acid"],',
    )
    bench = SteppedRig("respirometer", limit)
    assert bench["resp1.titrant_cap"]
    bench.restart(5, rig("respirometer"))
    assert not bench["resp1.titrant_cap"]


def test_a_block_that_now_starts_by_itself_starts_with_its_apparatus():
    bench = SteppedRig("respirometer", ("blocks.heating]", "blocks.heating]\nautostart = false"))
    bench.restart(5, rig("respirometer"))
    assert not bench["resp1.heating_running"]
    bench.do("resp1.start")
    assert bench["resp1.heating_running"]
