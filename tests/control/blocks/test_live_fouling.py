import csv
import datetime as dt
import json
import math

import pytest
from pydantic import TypeAdapter
from scipy.stats import t

from labctl.analysis.membrane.trend import student_95
from labctl.control.blocks.fouling import FoulingState
from support import reference
from support.membranes import DAY_S, LiveFouling, made_up

KPA_PER_PSI = 6.894757


def full_block():
    return LiveFouling(flux="flux", temperature="temperature", limit="15 kPa")


def half_a_kpa_a_day(day):
    return 5 + 0.5 * day


def ramp(start_s, seconds, first_kpa, kpa_min, flux=30.0):
    return [(start_s + s, True, first_kpa + kpa_min * s / 60, flux, 20.0) for s in range(seconds)]


def pause(time_s):
    return [(time_s, False, 0.0, 0.0, 20.0)]


def test_a_run_gives_its_figures_without_the_settling():
    spin_up = [(s, True, 0.4 * s, 30.0, 20.0) for s in range(10)]
    live = full_block().feed([*spin_up, *ramp(10, 300, 5.0, 0.12), *pause(310)])
    assert live["tmp_slope"] == pytest.approx(0.12)
    assert (live["tmp_start"], live["tmp_end"]) == pytest.approx((5.009, 5.589))
    assert live["backwash_recovery"] is live["fouling_rate"] is live["days_to_clean"] is None
    assert [(cycle["n"], cycle["flux"], cycle["limit"]) for cycle in live.cycles] == [(300, 30, 15)]


def test_recovery_is_the_share_of_the_rise_that_the_pause_took_away():
    live = full_block().feed([*ramp(0, 320, 5.0, 0.2), *pause(320), *ramp(340, 320, 5.25, 0.2), *pause(660)])
    assert live["backwash_recovery"] == pytest.approx(75)


def test_a_change_of_flux_is_neither_slope_nor_recovery():
    live = full_block().feed([*ramp(0, 200, 5.0, 0.1), *ramp(200, 200, 7.0, 0.1, 40.0), *pause(400)])
    assert live["tmp_slope"] is None
    assert live["tmp_end"] > 7
    live.feed([*ramp(420, 200, 7.0, 0.1, 40.0), *pause(620), *ramp(640, 200, 5.0, 0.1), *pause(840)])
    assert [cycle["recovery"] for cycle in live.cycles] == [None] * 3


def test_no_run_spans_a_gap_or_a_restart():
    bad = [(s, True, None, 30.0, 20.0) for s in range(200, 500)]
    live = full_block().feed([*ramp(0, 200, 5.0, 0.1), *bad, *ramp(500, 200, 9.0, 0.1), *pause(700)])
    live.feed(ramp(720, 100, 2.0, 0.1))
    live.block.interrupted(live.state)
    live.feed([*ramp(830, 200, 9.0, 0.1), *pause(1030)])
    assert [(cycle["tmp_slope"], cycle["recovery"]) for cycle in live.cycles] == [(0.1, None)] * 3


def test_filtration_that_never_pauses_still_gives_figures():
    live = full_block().feed(ramp(0, 4000, 5.0, 0.01))
    assert [(cycle["tmp_slope"], cycle["recovery"]) for cycle in live.cycles] == [(0.01, None)] * 2


def test_days_left_follow_from_the_drift_whatever_the_temperature_does():
    live = full_block().feed(
        made_up(0, 2, half_a_kpa_a_day, temperature=lambda d: 20 + 4 * math.sin(d * math.pi))
    )
    assert live["fouling_rate"] == pytest.approx(0.5, rel=0.05)
    true_days = (15 - 6.425) / 0.5
    assert live["days_to_clean_low"] < true_days < live["days_to_clean_high"] < 1.2 * true_days


@pytest.mark.parametrize(
    ("later", "rate"),
    [
        pytest.param(made_up(2, 3, lambda d: 4 + 0.5 * (d - 2)), 0.5, id="clean"),
        pytest.param(made_up(6, 7, lambda d: 6 + 0.5 * (d - 6)), 0.5, id="stop"),
        pytest.param(made_up(2.2, 3, lambda d: 5 + 0.5 * (d - 2.2)), 0.5, id="weak clean in a stop"),
        pytest.param(made_up(2, 3, lambda d: 6 + 0.25 * (d - 2), flux=15.0), 0.125, id="half the flux"),
        pytest.param(made_up(2, 3, lambda d: 5 + 0.5 * d + 3 * (2.3 < d < 2.5)), 0.5, id="passing peak"),
    ],
)
def test_the_rate_outlives(later, rate):
    live = full_block().feed(made_up(0, 2, half_a_kpa_a_day)).feed(later)
    assert live["fouling_rate"] == pytest.approx(rate, rel=0.1)


@pytest.mark.parametrize(
    ("start_kpa", "swing_k"),
    [
        pytest.param(lambda d: 5 + 2 * d, 2, id="a daily swing of temperature"),
        pytest.param(lambda d: 5 + 1.5 * d + 0.1 * d * d, 0, id="fouling that speeds up"),
        pytest.param(lambda d: 5 + 2.4 * d - 0.08 * d * d, 0, id="fouling that slows down"),
    ],
)
def test_the_interval_holds_the_day_on_which_the_limit_is_reached(start_kpa, swing_k):
    live, forecasts = full_block(), []
    for day in (quarter / 4 for quarter in range(1, 23)):
        live.feed(made_up(day - 0.25, day, start_kpa, temperature=lambda d: 20 + swing_k * math.sin(6.3 * d)))
        forecasts.append((day, live["days_to_clean_low"], live["days_to_clean_high"]))
    due_d = next(cycle["end_s"] for cycle in live.cycles if cycle["tmp_end"] >= 15) / DAY_S
    for day, low, high in forecasts[5:16]:
        assert low < due_d - day < high < low + 2


def test_a_level_tmp_gives_no_days_and_one_past_the_limit_gives_zero():
    level = full_block().feed(made_up(0, 1, lambda _: 5))
    assert level["days_to_clean"] is level["days_to_clean_high"] is None
    assert level["days_to_clean_low"] > 30
    assert full_block().feed(made_up(0, 0.02, lambda _: 16))["days_to_clean"] == 0


def test_a_wobble_at_a_low_flux_is_no_fast_fouling_at_a_high_one():
    live = LiveFouling(flux="flux").feed(made_up(0, 0.25, lambda day: 5 + 0.45 * day, flux=10, noise=0))
    assert live["recent_fouling_rate"] == pytest.approx(0.15, abs=0.02)
    live.feed(made_up(0.25, 0.28, lambda _: 5.1, flux=40, noise=0))
    assert live["recent_fouling_rate"] < 1


def test_the_recent_rate_ignores_a_step_and_follows_a_ramp():
    live, highest = full_block(), 0
    for hour in range(12):
        live.feed(made_up(hour / 24, (hour + 1) / 24, lambda d: 5 + (d > 0.26)))
        highest = max(highest, live["recent_fouling_rate"] or 0)
    assert highest < 1
    live.feed(made_up(0.5, 0.7, lambda d: 6 + 10 * (d - 0.5)))
    assert live["recent_fouling_rate"] == pytest.approx(10, rel=0.1)


def test_the_state_stays_small_and_goes_on_exactly_from_json():
    live = full_block().feed(made_up(0, 5, half_a_kpa_a_day)).feed(ramp(5 * DAY_S, 100, 7.5, 0.05))
    saved = json.dumps(live.state, default=vars)
    assert len(saved) < 5000
    assert TypeAdapter(FoulingState).validate_python(json.loads(saved)) == live.state


def test_the_runs_of_a_real_pilot_logged_each_minute():
    with reference("recordings/sbr_mbr_pilot_2010-04-14.csv").open() as file:
        day = [row for row in csv.DictReader(file) if row["time"].startswith("2010-04-15")]
    with reference("recordings/sbr_mbr_pilot_2010-04-14.tmp_cycles.csv").open() as file:
        expected = list(csv.DictReader(file))

    def seconds(text):
        return (dt.datetime.fromisoformat(text) - dt.datetime(2010, 4, 15)).total_seconds()

    rows = [(seconds(r["time"]), r["mbr_1_mode_1"] == "1", float(r["mbr_1_tmp"]) * KPA_PER_PSI) for r in day]
    cycles = LiveFouling().feed([*rows, (DAY_S, False, 0.0)]).cycles
    assert [(c["start_s"], c["n"]) for c in cycles] == [(seconds(r["start"]), int(r["n"])) for r in expected]
    for ours, theirs in (
        ("tmp_start", "tmp_first"),
        ("tmp_end", "tmp_last"),
        ("tmp_slope", "tmp_slope_per_min"),
    ):
        found = [cycle[ours] / KPA_PER_PSI for cycle in cycles]
        assert found == pytest.approx([float(row[theirs]) for row in expected], abs=1e-4)


@pytest.mark.parametrize("freedom", [2, 3, 5, 20, 400])
def test_students_t(freedom):
    assert student_95(freedom) == pytest.approx(t.ppf(0.975, freedom), rel=0.01)
