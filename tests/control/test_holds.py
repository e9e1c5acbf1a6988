"""Holds and their owners, delays that cannot be judged, and times that are kept as they were asked."""

import itertools

import pytest

from labctl.base.errors import InputError, RefusedError
from labctl.base.signals import Quality
from labctl.control.blocks.totaliser import Totaliser
from labctl.control.recipes.waits import Wait
from support import labctl
from support.recipes import RecipeRig, rig_with
from support.rigs import SteppedRig, edited

WARM = ('temperature_setpoint = { value = "20 °C"', 'temperature_setpoint = { value = "25 °C"')
NO_LEAST_TIME = ('min_off = "10 s", ', "")
LOOP_PUMPS = ("loop_pump", "loop_feed_pump", "permeate_pump")


def switchings(bench, output, seconds, each=lambda second: None):
    """The second and the value of each change that is written to `output`."""
    changes = []
    for second in range(seconds):
        each(second)
        before = bench.written.get(output)
        if bench.step().outputs.get(output, before) != before:
            changes.append((second, bench.written[output]))
    return changes


def test_a_hold_for_lack_of_a_reading_does_not_let_go_because_it_has_acted():
    blind = ('when = "heater and temperature_change < 0.05 °C"', 'when = "heater and ph < 3"')
    bench = SteppedRig("respirometer", WARM, NO_LEAST_TIME, blind)
    bench.forced["resp1.ph"] = Quality.STALE
    assert switchings(bench, "resp1.heater", 30) == [(0, False)]
    bench.forced.clear()
    assert switchings(bench, "resp1.heater", 30) == [(0, True)]


def test_a_cold_start_switches_the_heater_on_once():
    bench = SteppedRig("respirometer", WARM, NO_LEAST_TIME)
    bench.forced["resp1.temperature"] = Quality.STALE  # as until its device has first answered
    bench.restart(60)
    bench.run(1)
    bench.forced.clear()
    assert [value for _, value in switchings(bench, "resp1.heater", 120)] == [True]


def test_an_interlock_that_does_not_latch_does_not_end_because_it_has_acted():
    loose = ('delay = "20 min", holds = ["heater"], latch = true', 'holds = ["heater"]')
    bench = SteppedRig("respirometer", WARM, NO_LEAST_TIME, loose)
    bench.forced["resp1.temperature"] = 18.0
    assert len(switchings(bench, "resp1.heater", 300)) <= 1 and not bench.written["resp1.heater"]


def test_check_finds_an_interlock_that_takes_away_its_own_cause(tmp_path):
    loose = (
        'when = "tmp > 45 kPa"\nholds = ["permeate_pump"]\nlatch = true',
        'when = "flux > 30 LMH"\nholds = ["permeate_pump"]',
    )
    (file := tmp_path / "rig.toml").write_text(edited("mbr-submerged", loose)["mbr-submerged.toml"], "utf-8")
    assert (
        "mbr.high_tmp holds mbr.permeate_pump, on which its condition depends" in labctl("check", file).stdout
    )
    assert "Warning" not in labctl("check", "pilot", cwd=tmp_path).stdout


def test_a_relay_keeps_its_least_times_but_a_hold_does_not_wait():
    bench = SteppedRig("respirometer", ('min_off = "10 s"', 'min_off = "10 s", min_on = "5 s"'))

    def flicker(second):
        bench.forced["resp1.temperature"] = 25.0 if second % 2 else 15.0

    changes = switchings(bench, "resp1.heater", 100, flicker)
    spans = {(on, end - start) for (start, on), (end, _) in itertools.pairwise(changes)}
    assert spans == {(True, 5), (False, 11)}
    bench.forced["resp1.temperature"] = 15.0
    bench.until(lambda: bench.written["resp1.heater"], 20)
    bench.do("resp1.stop")
    assert switchings(bench, "resp1.heater", 1) == [(0, False)]
    bench.do("resp1.start")
    bench.until(lambda: bench.written["resp1.heater"], 20)
    bench.forced["resp1.temperature"] = Quality.BAD
    assert switchings(bench, "resp1.heater", 1) == [(0, False)]


@pytest.mark.parametrize(
    ("signal", "lapse", "usual"),
    [("rig.relays_online", False, True), ("resp1.temperature", Quality.STALE, 18.0)],
)
def test_a_missed_scan_does_not_start_a_delay_afresh(signal, lapse, usual):
    bench = SteppedRig("respirometer")
    bench.forced["resp1.temperature"], heated_s = 18.0, 0
    for second in range(3600):
        bench.forced[signal] = usual if second % 900 < 899 else lapse
        bench.step()
        heated_s += bench.written["resp1.heater"]
    assert bench["resp1.no_heat"] and 1200 <= heated_s <= 1260


def test_nor_the_delay_of_an_alarm():
    bench = SteppedRig("respirometer")
    for second in range(70):
        bench.forced["resp1.temperature"] = 38.5 if second % 20 < 19 else Quality.STALE
        bench.step()
    assert bench.raised() == ["resp1.warm"]


def module_out():
    lab = RecipeRig(rig_with(example="mbr-sidestream", scan_s=5), attended=True)
    lab.do("stop", "loop")
    lab.start("clean-out-of-place").until(lambda: lab.said("take the module out"))
    lab.attended = False
    return lab


def test_nothing_runs_the_loop_while_the_module_is_out():
    lab = module_out()
    for attempt in (
        lambda: lab.do("start"),
        lambda: lab.do("start", "loop"),
        lambda: lab.set("loop_pump", "on"),
    ):
        with pytest.raises(RefusedError, match="The module must be rinsed"):
            attempt()
        lab.step()
        assert not any(lab[pump] for pump in LOOP_PUMPS)


def test_a_start_of_the_rest_says_what_stays_held():
    lab = module_out()
    for action in ("estop", "reset", "start"):
        lab.do(action)
        lab.step()
        assert not any(lab[pump] for pump in LOOP_PUMPS)
    assert lab["recipes_running"] and lab.said("not started: mbr.loop is held by the recipe")


def test_an_operators_stop_outlasts_that_of_a_recipe():
    lab = RecipeRig(rig_with('{ stop = ["heating", "ph_stat"] }, { wait = "1 min" }')).start()
    lab.do("stop", "heating")
    assert lab.finish() == "finished"
    assert (lab["heating_running"], lab["ph_stat_running"]) == (False, True)


@pytest.mark.parametrize("step", ['{ start = ["heating"] }', '{ set = { heater = "on" } }'])
def test_a_recipe_does_not_undo_a_stop_that_came_while_it_ran(step):
    lab = RecipeRig(rig_with(f'{{ wait = "5 s" }}, {step}, {{ wait = "5 s" }}')).start()
    lab.do("stop", "heating")
    assert lab.finish() == "failed" and lab.said("held by the operator")


def test_a_recipe_that_would_work_a_stopped_pump_is_refused_before_it_begins():
    lab = RecipeRig(rig_with(example="mbr-submerged", scan_s=5))
    lab.do("stop", "filtration")
    lab.do("stop", "do_control")
    with pytest.raises(RefusedError, match=r"works mbr\.aeration, which is held by the operator"):
        lab.start("clean-in-place")
    assert lab.start("flux-step").status["recipe"] == "flux-step"  # which only keeps the air on, as is safe


def test_a_recipe_may_run_a_block_that_does_not_start_by_itself():
    idle = [("[apparatus.resp1.blocks.heating]\n", "[apparatus.resp1.blocks.heating]\nautostart = false\n")]
    lab = RecipeRig(rig_with('{ start = ["heating"] }, { wait = "5 s" }', edits=idle)).start()
    assert lab["heating_running"]
    assert lab.finish() == "finished" and not lab["heating_running"]


@pytest.mark.parametrize("seconds", [1, 2, 5])
def test_an_override_lasts_the_time_that_was_asked(seconds):
    bench = SteppedRig("respirometer")
    bench.forced["resp1.temperature"] = 25.0
    bench.run(2)
    bench.set("resp1.heater", "on", **{"for": f"{seconds} s"})
    assert switchings(bench, "resp1.heater", 10) == [(0, True), (seconds, False)]


def test_a_stop_for_a_while_ends_but_does_not_end_one_for_good():
    bench = SteppedRig("respirometer")
    bench.do("resp1.stop", "heating")
    bench.do("resp1.stop", **{"for": "2 s"})
    assert bench.until(lambda: bench["resp1.ph_stat_running"], 10) == 3
    bench.run(10)
    assert not bench["resp1.heating_running"]


@pytest.mark.parametrize(
    ("verb", "target", "value", "options"),
    [
        ("set", "resp1.heater", "auto", {"for": "5 s"}),
        ("set", "resp1.heater", "on", {"for": "10 ms"}),
        ("do", "resp1.refill", "acid", {"to": "500 mL"}),
        ("do", "mbr.waste", None, {"volume": "5 L"}),
        ("do", "mbr.waste", "5 L", {}),
        ("do", "mbr.test_our", None, {"in": "5 min"}),
    ],
)
def test_no_command_ignores_what_it_was_given(verb, target, value, options):
    with pytest.raises(InputError):
        getattr(SteppedRig("pilot"), verb)(target, value, **options)


def test_a_failed_block_keeps_its_total(monkeypatch):
    bench = SteppedRig("mbr-sidestream")
    bench.set("mbr.feed_pump", 300)
    bench.run(60)
    with monkeypatch.context() as patch:
        patch.setattr(Totaliser, "total", property(lambda _: 1 / 0), raising=False)
        bench.step()
    assert bench["rig.block_failed"]
    bench.do("mbr.start")
    bench.step()
    assert bench["mbr.feed_volume"] == pytest.approx(0.3, abs=0.02)


def test_a_failed_recipe_block_keeps_its_guard(monkeypatch):
    lab = RecipeRig(rig_with('{ stop = ["heating"], guard = "Put it back" }, { wait = "1 min" }')).start()
    with monkeypatch.context() as patch:
        patch.setattr(Wait, "advance", lambda *_: 1 / 0)
        lab.step()
    lab.do("start")
    lab.run(5)
    assert not lab["heating_running"] and "Put it back" in lab.status["prompt"]["text"]
    lab.do("confirm")
    lab.run(2)
    assert lab["heating_running"]


def test_a_short_stop_does_not_end_a_longer_one():
    bench = SteppedRig("respirometer")
    bench.do("resp1.stop", "heating", **{"for": "1 min"})
    bench.run(5)
    bench.do("resp1.stop", **{"for": "2 s"})
    assert bench.until(lambda: bench["resp1.heating_running"], 100) == 56


@pytest.mark.parametrize("value", [1, True, "PRESS", "on"])
def test_the_payload_of_a_button_is_no_value(value):
    bench = SteppedRig("mbr-submerged")
    bench.do("mbr.waste", value)
    bench.step()
    assert bench["mbr.wasting"]
