"""`analyze kla`, `surface` and `probe`: on logs with a known truth, and on their recipes in the simulator."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

from labctl.engine.simulated_rig import add_operator
from labctl.results.respirometry.runs import Given, Points, find_runs
from labctl.results.respirometry.vessel import analyze_kla, analyze_probe, analyze_surface
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from support import labctl, reference
from support.recipes import rig_with
from support.replays import do, simulate
from support.respirograms import holds, runs_of, warns
from support.vessels import (
    draw,
    reaeration,
    run_of,
    steps,
    surface_in_sludge,
    surface_in_water,
    vessel,
    write_csv,
)

QUIET = {"wander_mg_l": 0, "noise_mg_l": 0.01, "interval_s": 2, "lag_s": 20, "saturation_mg_l": 9.1}
ANALYSES = (analyze_kla, analyze_probe, analyze_surface)


def figures(result):
    return {key: each for key, each in result.estimates.items() if key != "temperature"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analyze", "make", "key", "truth", "widest"),
    [
        (analyze_kla, reaeration, "kla", "kla_per_h", 3),
        (analyze_surface, surface_in_water, "surface_kla", "surface_per_h", 0.05),
        (analyze_surface, surface_in_sludge, "surface_kla", "surface_per_h", 0.4),
        (analyze_probe, lambda p: steps(p, 1), "probe_lag", "lag_s", 6),
    ],
)
def test_intervals_hold_the_truth_under_wandering_noise(analyze, make, key, truth, widest):
    drawn = [draw(seed, interval_s=2) for seed in range(20)]
    found = [(analyze([run_of(make(p))]).estimates[key], getattr(p, truth)) for p in drawn]
    assert sum(holds(*pair) for pair in found) >= 17
    assert np.median([each.high - each.low for each, _ in found]) < widest


@pytest.mark.parametrize("make", [surface_in_water, surface_in_sludge])
@pytest.mark.parametrize("kla", [0, 0.6])
def test_the_surface_and_saturation(make, kla):
    found = analyze_surface([run_of(make(draw(1, **QUIET, surface_per_h=kla, our_mg_l_h=8)))]).estimates
    assert holds(found["surface_kla"], kla) and holds(found["saturation"], 9.1)
    assert 0 <= found["surface_kla"].low < found["surface_kla"].high < kla + 0.1


def test_a_bare_rise_in_water_says_which_saturation_it_takes(tmp_path):
    log = vessel(draw(1, **QUIET, surface_per_h=0.4), 2, [(False, 3600, 0)], lambda _: 0)
    path = write_csv(tmp_path / "water.csv", log, air=False)
    text = labctl("analyze", "surface", path, "--saturation", "9.1mg/L").stdout
    assert 'surface_kla = "0.40/h"' in text and "--surface-kla 0.40/h" in text and "9.10 mg/L" in text


def test_uptake_in_what_should_be_clean_water_is_noticed():
    result = analyze_surface([run_of(surface_in_water(draw(1, **QUIET, surface_per_h=0.8), our=1))])
    assert holds(result.estimates["surface_kla"], 0.8) and warns(result, "Something may take up oxygen")


def test_sludge_that_the_surface_comes_to_balance_is_no_sealed_vessel():
    p = draw(1, **QUIET, surface_per_h=1.5, our_mg_l_h=6, drift_per_h=0)
    result = analyze_surface([run_of(vessel(p, 8.8, [(False, 6 * 3600, 0)]))])
    assert holds(result.estimates["surface_kla"], 1.5)


def test_no_surface_from_sludge_that_is_not_endogenous():
    log = surface_in_sludge(draw(1, **QUIET), our=lambda time_s: 14 if time_s < 4500 else 7)
    result = analyze_surface([run_of(log)])
    assert not figures(result) and warns(result, "not endogenous")


def test_aeration_does_not_pass_for_the_surface_or_for_the_probe():
    log = reaeration(draw(1, **QUIET, kla_per_h=10))
    for analyze in (analyze_surface, analyze_probe):
        assert not figures(analyze([run_of(log)])) and not figures(analyze([run_of(log, air=False)]))


@pytest.mark.parametrize(("our", "is_given"), [(26, True), (38, False)])
def test_kla_is_flagged_or_withheld_if_our_changes_during_the_rise(our, is_given):
    p = draw(1, **QUIET, kla_per_h=20)
    log = vessel(p, 2.3, [(True, 1200, 0)], lambda time_s: our if 400 < time_s < 600 else 20)
    result = analyze_kla([run_of(log, probe_lag_s=20)])
    assert ("kla" in result.estimates, warns(result, "OUR or the flow of air changes")) == (is_given, True)


def test_kla_allows_for_an_our_that_the_falls_show_to_have_faded():
    log = vessel(
        draw(1, **QUIET, kla_per_h=20), 2.3, [(True, 1200, 0)], lambda s: 10 + 20 * math.exp(-s / 300)
    )
    falls = Points(np.array([-100.0, 1300]), np.array([0.0, 1500]), np.array([30.0, 10]))
    result = analyze_kla([replace(run_of(log, probe_lag_s=20), points=falls)])
    assert holds(result.estimates["kla"], 20) and warns(result, "OUR is 30 mg/L/h before the rise")


def test_a_real_saw_tooth_gives_no_probe_lag():
    result = analyze_probe(runs_of(reference("recordings/witrox_intermittent.txt")))
    assert not figures(result) and warns(result, "may be those of aeration")


def test_a_real_flush_of_a_chamber_is_too_short_for_kla():
    result = analyze_kla(runs_of(reference("recordings/urchin_intermittent.csv")))
    assert not figures(result)


def test_kla_outlives_a_wrong_lag():
    p = draw(1, **QUIET | {"lag_s": 48}, second_share=0, kla_per_h=30)
    assert holds(analyze_kla([run_of(reaeration(p), probe_lag_s=15)]).estimates["kla"], 30)


@pytest.mark.parametrize(
    ("kla", "lag_s", "stated"), [(100, 50, "50s"), (100, 50, "15s"), (100, 50, None), (25, 100, None)]
)
def test_kla_is_not_taken_for_a_slow_probe(tmp_path, kla, lag_s, stated):
    p = draw(1, **QUIET | {"lag_s": lag_s}, second_share=0, kla_per_h=kla)
    path = write_csv(tmp_path / "rise.csv", reaeration(p))
    options = ("--probe-lag", stated) if stated else ()
    report = json.loads(labctl("analyze", "kla", path, "--json", *options).stdout)
    assert report["results"]["kla"]["low"] < kla < (report["results"]["kla"]["high"] or math.inf)
    assert any("hard to tell" in each for each in report["warnings"]) == (kla == 100 and stated != "50s")


def test_a_level_that_may_be_saturation_is_no_sealed_vessel():
    result = analyze_surface([run_of((np.arange(3000), np.full(3000, 8), np.zeros(3000)), air=False)])
    assert not figures(result) and warns(result, "too near saturation")


def test_a_lone_rise_is_questioned_as_a_step_if_the_air_is_not_known():
    log = vessel(draw(1, **QUIET, kla_per_h=40), 1, [(False, 300, 0), (True, 900, 0)], lambda _: 0.5)
    assert warns(analyze_probe([run_of(log, air=False)]), "aeration")


def test_no_stage_of_a_probe_is_under_zero():
    found = analyze_probe([run_of(steps(draw(1, **QUIET, second_share=0), 2))]).estimates["second_stage"]
    assert found.low == 0 < found.high


@pytest.mark.parametrize("share", [0, 0.35])
def test_a_probe_of_one_stage_or_two(share):
    p = draw(1, **QUIET, second_share=share)
    result = analyze_probe([run_of(steps(p, 2))])
    found = result.estimates
    assert holds(found["probe_lag"], 20) and holds(found["t90"], p.t90_s)
    assert holds(found["second_stage"], 20 * share) and (found["second_stage"].low > 0) == bool(share)
    assert [row["step"] for row in result.tables["replicates"]] == ["down", "up"] and not result.warnings


def test_a_meter_that_repeats_its_readings():
    time_s, readings, air = steps(draw(1, **QUIET | {"interval_s": 1}, second_share=0.3), 2)
    result = analyze_probe([run_of((time_s, readings[np.arange(len(time_s)) // 5 * 5], air))])
    assert holds(result.estimates["probe_lag"], 20) and not result.warnings


def test_a_probe_with_a_slow_tail_does_not_pass_unremarked():
    assert warns(analyze_probe([run_of(steps(draw(1, **QUIET), 1, tail_share=0.15))]), "slow tail")


@pytest.mark.parametrize(
    ("fixed", "end_s", "cure"),
    [({"lag_s": 5, "interval_s": 30}, 500, "more often"), ({"lag_s": 60}, 240, "wait for longer")],
)
def test_a_step_that_was_not_seen_well_gives_no_lag(fixed, end_s, cure):
    log = np.array(steps(draw(1, **QUIET | fixed), 1))
    result = analyze_probe([run_of(log[:, log[0] < end_s])])
    assert not figures(result) and warns(result, cure)


@pytest.mark.parametrize(
    ("analyze", "make"),
    [(analyze_kla, reaeration), (analyze_probe, steps), (analyze_surface, surface_in_water)],
)
@pytest.mark.parametrize("resolution", [1e-9, 0.1])
def test_without_noise_an_interval_still_has_width(analyze, make, resolution):
    p = draw(2, **QUIET | {"noise_mg_l": 0, "saturation_mg_l": 9.14}, resolution_mg_l=resolution)
    found = figures(analyze([run_of(make(p))]))
    assert found and all(each.low < each.high for each in found.values())
    for key in found.keys() & {"saturation", "do_level"}:
        assert found[key].high - found[key].low >= resolution


@pytest.mark.parametrize("analyze", ANALYSES)
@pytest.mark.parametrize("air", [None, 0, 1])
@pytest.mark.parametrize("readings", [[5.0], [math.nan] * 500, [0.0] * 500, [9.0] * 500, [9, 1] * 250])
def test_readings_that_show_nothing_give_a_reason(analyze, air, readings):
    log = 10 * np.arange(len(readings)), readings, [air or 0] * len(readings)
    result = analyze([run_of(log, air is not None)])
    assert not figures(result) and warns(result, "since")


def test_what_it_says_to_write_is_accepted(tmp_path):
    path = write_csv(tmp_path / "steps.csv", steps(draw(1, **QUIET), 2), air=False)
    (row,) = json.loads(labctl("analyze", "probe", path, "--json").stdout)["settings"]
    assert float(re.findall(r"[\d.]+", row["rig_file"])[0]) == pytest.approx(20, abs=1)
    rig_with(edits=[('probe_lag = "15 s"', row["rig_file"])])
    labctl("analyze", "our", path, *row["option"].split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "parameters", "analyze", "truths"),
    [
        ("probe", {"rounds": 1}, analyze_probe, {"probe_lag": (30, 1), "second_stage": (9, 1)}),
        ("surface", {}, analyze_surface, {"surface_kla": (0.3, 0.1), "saturation": (9.09, 0.05)}),
        ("surface", {"method": "sulphite"}, analyze_surface, {"surface_kla": (0.3, 0.01)}),
    ],
)
def test_a_recipe_recovers_what_was_simulated(tmp_path, recipe, parameters, analyze, truths):
    rig = rig_with(edits=[('sludge = "naples"', 'sludge = "realistic"\nprobe_lag = "30 s"')], scan_s=3)
    commands = [(3, do("resp1.recipe", recipe, **parameters))]
    path = simulate(
        tmp_path / "run.db", 3600 * (1 if recipe == "probe" else 7), commands, rig, prepare=add_operator
    )
    with open_source(path, TableOptions()) as source:
        assert source.events("recipe")[-1].data["state"] == "finished" and not source.events("warning")
        result = analyze(find_runs(source, recipe, Given(), -math.inf, math.inf))
    assert len(result.warnings) == 1 and warns(result, "simulated")
    for key, (truth, within) in truths.items():
        assert holds(result.estimates[key], truth) and abs(result.estimates[key].value - truth) < within
