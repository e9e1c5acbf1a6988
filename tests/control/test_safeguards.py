"""Interlocks, fallbacks, alarms, and what a restart keeps."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl.base.errors import RefusedError
from labctl.base.frames import Command
from labctl.base.signals import Quality
from support.rigs import SteppedRig, rig

PUMPS = [f"mbr.{name}_pump" for name in ("feed", "recycle", "loop_feed", "loop", "permeate")]


def test_low_level_acts_within_one_scan_and_latches():
    bench = SteppedRig("mbr-sidestream")
    bench.set("mbr.aeration", "off")
    bench.set("mbr.feed_pump", 300)
    bench.run(5)
    bench.forced["mbr.level"] = 13.9
    bench.step()
    assert not any(bench.written[pump] for pump in PUMPS)
    assert bench.written["mbr.aeration"] and "mbr.low_level" in bench.raised()
    bench.forced["mbr.level"] = 14.5  # within the deadband
    bench.step()
    with pytest.raises(RefusedError, match="has not gone"):
        bench.do("mbr.reset")
    del bench.forced["mbr.level"]
    bench.run(5)
    assert not any(bench.written[pump] for pump in PUMPS)
    bench.do("mbr.reset", "low_level")
    bench.run(6)
    assert bench.written["mbr.permeate_pump"] > 0


def test_a_missing_reading_holds_the_outputs_without_latching():
    bench = SteppedRig("mbr-sidestream")
    bench.forced["mbr.level"] = Quality.STALE
    bench.run(3)
    assert not any(bench.written[pump] for pump in PUMPS)
    assert "no good reading" in bench.scan.io.held["mbr.feed_pump"][0].reason
    bench.forced.clear()
    bench.run(6)
    assert bench.written["mbr.permeate_pump"] > 0


@pytest.mark.parametrize("quality", [Quality.STALE, Quality.BAD])
def test_without_do_the_air_is_timed_and_there_is_no_our(quality):
    bench = SteppedRig("respirometer")
    bench.forced["resp1.do"] = quality
    bench.run(1500, ["resp1.aeration", "resp1.our", "resp2.our"])
    spans = {(on, b - a) for (a, on), (b, _) in itertools.pairwise(bench.samples["resp1.aeration"])}
    assert spans == {(True, 120), (False, 60)}
    assert bench.samples["resp2.our"] and not bench.samples["resp1.our"]
    assert bench.raised() == ["resp1.do_fault"]


def test_a_fall_in_which_the_probe_froze_gives_no_our():
    bench = SteppedRig("respirometer")
    bench.run(400)
    bench.fault("resp1", "do_frozen")
    bench.run(1200, ["resp1.our"])
    assert not bench.samples["resp1.our"]
    assert "turned bad" in next(e.message for e in bench.events if e.kind == "our_rejected")


def test_a_silent_device_gets_no_dose_and_its_outputs_give_no_figures():
    bench = SteppedRig("respirometer")
    bench.forced |= {"rig.relays_online": False, "resp1.ph": 8.0}
    bench.run(1200, ["resp1.our"])
    assert (bench.pulses, bench.samples["resp1.our"], bench["resp1.aeration"]) == ([], [], None)


def alarm_changes(bench):
    return [e.data["state"] for e in bench.events if e.kind == "alarm" and e.data["name"] == "resp1.warm"]


def test_an_alarm_has_delay_and_deadband_and_stands_until_acknowledged():
    bench = SteppedRig("respirometer")
    for temperature, seconds, changes in (
        (38.5, 59, []),
        (37.9, 1, []),
        (38.5, 60, []),
        (38.5, 1, ["raised"]),
        (37.1, 100, ["raised"]),
        (36.9, 1, ["raised", "cleared"]),
    ):
        bench.forced["resp1.temperature"] = temperature
        bench.run(seconds)
        assert alarm_changes(bench) == changes
    assert [alarm["name"] for alarm in bench.scan.alarms.standing()] == ["resp1.warm"]
    bench.do("resp1.acknowledge", "warm")
    assert bench.scan.alarms.standing() == []


def test_a_shelved_alarm_is_silent_until_its_expiry_also_across_a_restart():
    bench = SteppedRig("respirometer")
    bench.do("resp1.shelve", "warm", **{"for": "10 min"})
    bench.forced["resp1.temperature"] = 39.0
    bench.run(200)
    bench.restart(100)
    assert bench.until(lambda: "raised" in alarm_changes(bench), 400) == pytest.approx(300, abs=2)
    assert alarm_changes(bench) == ["shelved", "unshelved", "raised"]


@pytest.mark.parametrize(
    ("policy", "down_s", "resumed"),
    [("always", 9999, True), ("never", 1, False), ("10 min", 500, True), ("10 min", 700, False)],
)
def test_the_resume_policy(policy, down_s, resumed):
    bench = SteppedRig("pilot", ('resume = "always"', f'resume = "{policy}"'))
    bench.set("mbr.flux_setpoint", 25)
    bench.set("mbr.mlss", 8)
    bench.set("resp1.acid", 0.2)
    bench.do("resp2.estop")
    bench.run(300)
    bench.restart(down_s)
    assert bench["mbr.flux_setpoint"] == (25 if resumed else 31.8)
    assert bench["resp1.acid_volume"] == (0.2 if resumed else 0)
    left_s = bench.until(lambda: bench["mbr.filtration_phase"] == "backwash", 500)
    assert left_s == pytest.approx(150 if resumed else 450, abs=3)
    assert bench["resp2.emergency_stop"] and not bench["resp2.heating_running"]
    assert bench["mbr.mlss"] == 8
    assert [name for _, name, _ in bench.pulses].count("resp1.acid") == 1


def test_an_edited_setpoint_takes_the_value_of_the_file():
    bench = SteppedRig("mbr-sidestream")
    bench.set("mbr.flux_setpoint", 25)
    bench.set("mbr.filter_time", 300)
    bench.restart(5, rig("mbr-sidestream", ('"31.8 LMH"', '"20 LMH"')))
    assert (bench["mbr.flux_setpoint"], bench["mbr.filter_time"]) == (20, 300)


def test_a_wasting_cut_by_a_crash_is_not_repeated_and_waits_for_confirmation():
    bench = SteppedRig("mbr-submerged")
    bench.do("mbr.waste")
    bench.run(21)
    bench.restart(5)
    bench.run(60)
    assert (bench["mbr.wasting"], bench["mbr.waste_volume"], bench.raised()) == (
        False,
        0,
        ["mbr.wasting_missed"],
    )
    bench.do("mbr.confirm_wasting")
    bench.step()
    assert bench["mbr.waste_volume"] == pytest.approx(0.2, abs=0.02)
    assert not bench["mbr.wasting_missed"]


NOT_GOOD = st.sampled_from([Quality.STALE, Quality.BAD])
READINGS = {
    "mbr.level": st.sampled_from([5.0, 13.99, 17.0, 19.01]),
    "mbr.p_permeate": st.sampled_from([-60.0, 11.0]),
    "resp1.temperature": st.sampled_from([10.0, 40.01]),
    "resp1.ph": st.sampled_from([4.0, 10.0]),
}
OVERRIDES = [
    *((pump, 100) for pump in PUMPS if "loop_pump" not in pump),
    ("mbr.loop_pump", "on"),
    ("mbr.aeration", "off"),
]
OVERRIDES += [("resp1.heater", "on"), ("resp1.acid", 1), ("resp1.base", 1), ("resp1.acid_pulse_volume", 0.4)]
ACTIONS = [
    f"{where}.{what}" for where in ("rig", "mbr", "resp1") for what in ("start", "stop", "estop", "reset")
]
MOVES = st.one_of(
    *(st.tuples(st.just(name), values | NOT_GOOD) for name, values in READINGS.items()),
    st.sampled_from([Command("set", *each) for each in OVERRIDES]),
    st.sampled_from([Command("set", *each) for each in OVERRIDES]),
    st.sampled_from([Command("do", each) for each in (*ACTIONS, "rig.acknowledge", "mbr.waste")]),
    st.sampled_from([Command("do", "mbr.shelve", "low_level"), Command("do", "resp1.recipe", "yield")]),
    st.just("restart"),
)
SMALL_CAP = ('most = "60 mL"', 'most = "2 mL"')


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(st.tuples(MOVES, st.sampled_from([0, 1, 1, 4, 25])), min_size=15, max_size=40))
def test_nothing_gets_an_output_past_an_interlock(moves):
    bench = SteppedRig("pilot", SMALL_CAP)
    for move, scans in moves:
        if move == "restart":
            bench.restart(1)
        elif isinstance(move, Command):
            bench.scan.try_to_apply(move)
        else:
            bench.forced[move[0]] = move[1]
        for _ in range(scans):
            bench.step()
            check_outputs(bench)
    check_doses(bench)


def check_outputs(bench):
    """The rules of the pilot rig, written out here once more so that the test does not trust the scan."""
    level, tmp, temperature, out = (
        bench["mbr.level"],
        bench["mbr.tmp"],
        bench["resp1.temperature"],
        bench.written,
    )
    if level is None or level < 14 or bench["mbr.emergency_stop"]:
        assert not any(out[pump] for pump in PUMPS)
        assert out["mbr.aeration"] and out["mbr.scour_air"]
    if level is None or level > 19:
        assert not out["mbr.feed_pump"]
    if tmp is None or tmp > 40:
        assert not out["mbr.permeate_pump"]
    if temperature is None or temperature > 40 or bench["resp1.emergency_stop"]:
        assert not out["resp1.heater"]
    if bench["resp1.emergency_stop"]:
        assert not [p for p in bench.pulses if p[0] == bench.time_s and p[1].startswith("resp1.") and p[2]]


def check_doses(bench):
    doses = [pulse for pulse in bench.pulses if pulse[1] in ("resp1.acid", "resp1.base") and pulse[2]]
    for (start_s, name, seconds), (next_s, next_name, _) in itertools.pairwise(doses):
        assert name == next_name or next_s >= start_s + seconds + 10
    assert bench["resp1.acid_volume"] + bench["resp1.base_volume"] <= 2 + 1e-6


def test_a_wasting_ends_when_its_valve_goes_silent_and_can_be_confirmed_later():
    bench = SteppedRig("mbr-sidestream")
    bench.do("mbr.waste")
    bench.until(lambda: bench["mbr.waste_valve"], 1100)
    bench.run(20)
    bench.forced["rig.valves_online"] = False
    bench.run(2)
    assert bench.written["mbr.recycle_pump"] == 0 and bench["mbr.wasting_missed"]
    bench.forced["rig.valves_online"] = True
    bench.do("mbr.waste")
    bench.run(60)
    assert bench["mbr.waste_volume"] == pytest.approx(0.4, abs=0.02)
    bench.do("mbr.confirm_wasting")
    bench.step()
    assert bench["mbr.waste_volume"] == pytest.approx(0.61, abs=0.03)


def test_a_wasting_waits_for_the_disk():
    bench = SteppedRig("mbr-submerged")
    bench.forced["rig.recording_ok"] = False
    bench.do("mbr.waste")
    bench.run(5)
    assert not bench["mbr.wasting"]
    bench.forced["rig.recording_ok"] = True
    bench.step()
    assert bench["mbr.wasting"]


def test_a_heater_whose_probe_is_out_of_the_vessel_is_cut():
    bench = SteppedRig("respirometer")
    bench.forced["resp1.temperature"] = 18.0
    bench.run(35 * 60)
    assert bench.raised() == ["resp1.no_heat"] and not bench.written["resp1.heater"]


def test_a_level_stuck_at_zero_stops_the_feed():
    bench = SteppedRig("mbr-submerged")
    bench.forced |= bench.conditioner.condition(3, {"mbr.anoxic_level": 0.0})
    bench.step()
    assert bench.written["mbr.feed_pump"] == 0


def test_a_missed_poll_does_not_thaw_a_frozen_probe():
    condition = SteppedRig("respirometer").conditioner.condition
    raw = [(10, 7.9), (1900, 7.9), (1901, Quality.STALE), (1902, 7.9), (1903, 7.91)]
    seen = [condition(time_s, {"resp1.ph": reading})["resp1.ph"] for time_s, reading in raw]
    assert seen == [7.9, Quality.BAD, Quality.STALE, Quality.BAD, 7.91]


def test_a_flickering_probe_raises_its_alarm():
    bench = SteppedRig("respirometer")
    for second in range(60):
        bench.forced["resp1.temperature"] = Quality.BAD if second % 10 else 20.0
        bench.step()
    assert bench.raised() == ["resp1.temperature_fault"]


def test_a_cap_smaller_than_one_dose_trips():
    bench = SteppedRig("respirometer", ('most = "60 mL"', 'most = "0.3 mL"'))
    bench.forced["resp1.ph"] = 8.2
    bench.run(5)
    assert (bench.pulses, bench.raised()) == ([], ["resp1.titrant_cap"])


@pytest.mark.parametrize("second", ["resp1.acid", "resp1.base"])
def test_a_second_dose_within_one_scan_is_refused(second):
    bench = SteppedRig("respirometer")
    bench.set("resp1.acid", 0.5)
    with pytest.raises(RefusedError, match="about to be given"):
        bench.set(second, 0.2)
