import pytest

from labctl.base.errors import InputError, RefusedError
from labctl.control.recipes.waits import Wait
from support.recipes import PUMP, RecipeRig, rig_with

CHANGES = """
{ set = { do_high = "8 mg/L", do_low = "6 mg/L" } }, { stop = ["ph_stat"] },
{ set = { aeration = "off" }, for = "1 h" }, { until = "do > 15 mg/L", limit = "1 min" }
"""
DOSE = '{ name = "dose", dose = { acetate = "40 mg/L" }, role = "test" }, { wait = "5 min", since = "dose" }'


def changed():
    lab = RecipeRig(rig_with(CHANGES)).start()
    lab.run(10)
    assert (lab["do_low"], lab["ph_stat_running"], lab["aeration"]) == (6, False, False)
    return lab


@pytest.mark.parametrize(
    ("action", "outcome", "restarts"),
    [
        ("skip", "finished", True),
        ("abort", "aborted", True),
        (None, "failed", True),
        ("stop", "aborted", False),
        ("estop", "aborted", False),
    ],
)
def test_every_end_puts_the_rig_back_but_a_stop_restarts_nothing(action, outcome, restarts):
    lab = changed()
    if action:
        lab.do(action)
    assert lab.finish() == outcome
    lab.run(3)
    assert (lab["do_low"], lab["do_high"], lab["ph_stat_running"]) == (3, 5, restarts)
    assert not lab.scan.io.overrides
    if not restarts:
        with pytest.raises(RefusedError, match="start it first"):
            lab.do("recipe", "own")


def test_a_bug_in_a_step_still_puts_setpoints_back(monkeypatch):
    monkeypatch.setattr(Wait, "advance", lambda *_: 1 / 0)
    lab = RecipeRig(rig_with('{ set = { do_low = "4 mg/L", aeration = "off" } }, { wait = "1 s" }')).start()
    lab.run(2)
    assert lab.said("ZeroDivisionError")
    assert (lab["do_low"], lab.scan.io.overrides) == (3, {})


def test_a_failure_stands_as_an_alarm_until_it_is_seen():
    lab = changed()
    lab.finish()
    lab.run(2)
    assert lab.said("own failed at step 4 (wait until do > 15 mg/L): the limit of 1 min has passed")
    assert lab.said("A recipe has failed")
    lab.do("confirm")
    lab.step()
    assert lab["recipe_state"] == "idle"


def test_what_an_operator_changes_meanwhile_is_theirs():
    lab = changed()
    lab.set("do_high", 7)
    with pytest.raises(RefusedError, match="own has stopped"):
        lab.do("start", "ph_stat")
    assert lab.finish() == "failed" and lab.said("the limit of")
    assert (lab["do_low"], lab["do_high"], lab["ph_stat_running"]) == (3, 7, True)


def test_an_interlock_refuses_a_step_and_fails_the_recipe():
    rig = rig_with('{ set = { heater = "on" } }', edits=[("temperature > 40 °C", "temperature > 10 °C")])
    lab = RecipeRig(rig).start()
    assert lab.finish() == "failed"
    assert lab.said("held by interlock resp1.too_hot") and lab["heater"] is False


def test_a_pause_stops_the_steps_clock():
    lab = RecipeRig(rig_with('{ wait = "100 s" }')).start()
    lab.run(40)
    lab.do("pause")
    lab.run(500)
    assert (lab["recipe_state"], lab.status["paused"], lab.status["left_s"]) == ("paused", True, 60)
    with pytest.raises(RefusedError, match="abort it first"):
        lab.do("recipe", "own")
    lab.do("resume")
    lab.finish()
    times = {event.data["state"]: event.time_s for event in lab.of("recipe")}
    assert times["finished"] - times["started"] == 600


def test_no_pause_with_the_air_held_off():
    with pytest.raises(RefusedError, match="must not stand still"):
        changed().do("pause")


def test_rounds_are_left_when_their_condition_holds_even_in_a_pause():
    steps = (
        '{ sweep = "low", from = "2 mg/L", to = "4.5 mg/L", by = "0.5 mg/L", '
        'leave_when = "do_low > 3.2 mg/L", '
        'steps = [{ repeat = 2, steps = [{ set = { do_low = "{low}" } }] }] }'
    )
    lab = RecipeRig(rig_with(steps)).start()
    assert lab.status["steps"] == 12
    lab.until(lambda: lab["do_low"] == 3.5)
    lab.do("pause")
    assert lab.finish() == "finished"
    assert lab.said("step 7 of 12") and not lab.said("step 8 of 12") and lab["do_low"] == 3


def test_a_hand_dose_is_asked_for_when_the_air_goes_off():
    lab = RecipeRig(rig_with(DOSE)).start()
    lab.run(600)
    assert lab["recipe_state"] == "waiting" and "do not add it yet" in lab.status["prompt"]["text"]
    lab.do("confirm")
    with pytest.raises(RefusedError, match="nothing to confirm"):
        lab.do("confirm")
    lab.run(2)
    assert lab["aeration"]
    lab.until(lambda: lab.status["prompt"], limit_s=180)
    assert "Add now" in lab.status["prompt"]["text"]
    assert not lab["aeration"] and lab["do"] >= 5 and not lab.doses()


def test_a_late_confirmation_gives_the_true_moment():
    lab = RecipeRig(rig_with(DOSE)).start()
    lab.do("confirm")
    lab.until(lambda: lab.said("Add now"))
    asked_s = lab.of("prompt")[-1].time_s
    lab.run(200)
    with pytest.raises(InputError, match="'ago' must be"):
        lab.do("confirm", ago="1 h")
    lab.do("confirm", ago="3 min")
    lab.finish()
    assert [event.time_s for event in lab.of("dose")] == [asked_s + 20]
    assert lab.of("recipe")[-1].time_s == asked_s + 20 + 300


def test_a_dose_confirmed_just_before_an_abort_is_recorded():
    lab = RecipeRig(rig_with('{ dose = { sulphite = "5 mg/L" } }')).start()
    lab.do("confirm")
    lab.do("abort")
    assert (lab.finish(), lab.doses()) == ("aborted", [("sulphite", 5, None)])


def test_a_pump_gives_the_volume_of_stock_and_the_sludge_responds():
    lab = RecipeRig(rig_with(DOSE, edits=PUMP)).start()
    assert lab.finish() == "finished"
    assert (lab.pulses, lab["dose_pump_volume"], lab.of("prompt")) == ([10], 1, [])
    assert [event.data["by"] for event in lab.of("dose")] == ["pump"]
    assert lab["our"] > 25


def test_a_dose_beyond_one_pulse_is_given_by_hand():
    lab = RecipeRig(rig_with(DOSE.replace("40 mg/L", "6 g/L"), edits=PUMP)).start()
    assert lab["recipe_state"] == "waiting"


def test_a_dose_that_a_cap_holds_back_is_not_recorded():
    table = "[apparatus.resp1.interlocks]\n"
    cap = (table, table + 'feed = { type = "cap", holds = ["dose_pump"], most = "0.5 mL" }\n')
    lab = RecipeRig(rig_with(DOSE, edits=[*PUMP, cap])).start()
    assert (lab.finish(), lab.pulses, lab.doses()) == ("failed", [], [])


def test_an_abort_stops_the_pump_and_says_so():
    lab = RecipeRig(rig_with(DOSE, edits=PUMP)).start()
    lab.until(lambda: lab.pulses)
    lab.do("abort")
    lab.run(2)
    assert (lab.pulses, lab.doses(), lab["dose_pump_volume"]) == ([10, 0], [("acetate", 4, "test")], 0.1)
    assert lab.said("was cut, and gave 0.1 mL")


def test_nothing_is_dosed_without_a_good_do():
    lab = RecipeRig(rig_with(DOSE, edits=[*PUMP, ("valid = [-0.5, 20]", "valid = [19, 20]")])).start()
    assert (lab.finish(), lab.pulses) == ("failed", [])


def test_a_plateau_on_substrate_is_not_taken_for_endogenous():
    settle = '{ endogenous = "our", over = "30 min", limit = "3 h" }'
    lab = RecipeRig(
        rig_with(f'{settle}, {{ dose = {{ ammonium = "50 mg/L" }} }}, {settle}', scan_s=3), True
    ).start()
    assert lab.finish() == "failed"
    assert lab.said("failed at step 3")
