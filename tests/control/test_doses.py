"""Totals, caps and recipes follow what the wire says of each dose."""

import pytest

from labctl.base.signals import Quality
from support.recipes import PUMP, RecipeRig, rig_with
from support.rigs import SteppedRig

DOSE = '{ dose = { acetate = "40 mg/L" } }, { wait = "1 min" }'


def outcomes(bench):
    return [(e.data["outcome"], e.data["given_ml"]) for e in bench.events if e.kind == "dose_outcome"]


@pytest.mark.parametrize(
    ("open_s", "outcome", "given_ml", "amounts"),
    [(0.0, "not sent", 0, []), (Quality.BAD, "unknown", None, [40]), (2.5, "cut", 0.25, [10])],
)
def test_a_dose_that_was_not_given_fails_its_step_and_is_not_counted(open_s, outcome, given_ml, amounts):
    lab = RecipeRig(rig_with(DOSE, edits=PUMP)).start()
    lab.until(lambda: lab.pulses)
    lab.plant._open, lab.news = {}, {"rig.resp1_dose_pump_open_time": open_s}
    assert lab.finish() == "failed"
    assert lab["dose_pump_volume"] == (given_ml or 0) and outcomes(lab) == [(outcome, given_ml)]
    assert [(e.data["amount"], e.data["outcome"]) for e in lab.of("dose")] == [(x, outcome) for x in amounts]


def test_a_dose_with_no_answer_is_given_up():
    lab = RecipeRig(rig_with(DOSE, edits=PUMP)).start()
    lab.until(lambda: lab.pulses)
    lab.plant._open = {}
    assert lab.finish() == "failed" and outcomes(lab) == [("unknown", None)]


def test_a_stop_counts_what_it_left_of_a_dose():
    bench = SteppedRig("respirometer")
    bench.set("resp1.acid", 1)
    bench.step()
    bench.do("resp1.stop")
    bench.run(2)
    assert outcomes(bench) == [("cut", 0.3333)] and bench["resp1.acid_volume"] == 0.333


@pytest.mark.parametrize("cause", ["device", "stop", "restart"])
def test_an_acknowledged_dose_that_is_not_sent_leaves_an_event(cause):
    bench = SteppedRig("respirometer")
    bench.set("resp1.acid", 0.5)
    if cause == "device":
        bench.forced["rig.relays_online"] = False
    elif cause == "stop":
        bench.do("resp1.estop")
    else:
        bench.restart(5)
    bench.run(3)
    assert outcomes(bench) == [("not sent", 0)] and not bench.pulses
    words = {"device": "does not answer", "stop": "emergency stop", "restart": "interrupted"}[cause]
    assert any(words in event.message for event in bench.events if event.kind == "dose_outcome")


@pytest.mark.parametrize(("open_s", "is_allowed"), [(0.0, True), (Quality.BAD, False)])
def test_a_cap_counts_an_unknown_dose_and_not_one_that_was_not_sent(open_s, is_allowed):
    bench = SteppedRig("respirometer", ('most = "60 mL"', 'most = "1 mL"'))
    bench.set("resp1.acid", 1)
    bench.step()
    bench.hardware._open, bench.hardware._news = {}, {"rig.resp1_acid_open_time": open_s}
    bench.forced["resp1.ph"] = 7.6
    bench.run(30)
    assert (len(bench.pulses) > 1) is is_allowed


def test_the_ph_stat_doses_once_on_a_reading_taken_after_mixing():
    bench = SteppedRig("respirometer")
    bench.fault("resp1", "ph_silent")
    bench.hardware._gone_stale = lambda *_: {}
    for second in range(180):
        bench.forced = {"resp1.ph": 7.7} if second % 60 == 0 else {}
        bench.step()
    assert [time_s - 2 for time_s, name, _ in bench.pulses if name == "resp1.acid"] == [0, 60, 120]


def test_it_also_waits_for_a_dose_by_hand_to_mix():
    bench = SteppedRig("respirometer")
    bench.set("resp1.acid", 1)
    bench.forced["resp1.ph"] = 7.7
    bench.run(30)
    (first_s, _, seconds), (second_s, _, _) = bench.pulses
    assert second_s > first_s + seconds + 20


def test_a_stuck_output_has_no_value_and_gets_no_dose():
    bench = SteppedRig("respirometer")
    bench.forced |= {"rig.resp1_aeration_follows": False, "rig.resp1_acid_follows": False, "resp1.ph": 7.7}
    bench.run(30)
    assert (bench["resp1.aeration"], bench.pulses) == (None, []) and bench["resp2.aeration"] is not None
    assert bench.raised() == ["rig.resp1_aeration_stuck", "rig.resp1_acid_stuck"]
