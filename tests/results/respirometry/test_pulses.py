from dataclasses import replace

import numpy as np
import pytest

from labctl.results.respirometry.inhibition import analyze_inhibition
from labctl.results.respirometry.pulses import analyze_rbcod, analyze_yield
from labctl.results.respirometry.runs import Dose
from support import reference
from support.respirograms import holds, runs_of, simulate, simulated_runs, warns

ACETATE = {"acetate": 40}


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("yield") / "log.csv"
    return path, simulate(path, 12, [(3, ACETATE), (7, ACETATE)], temperature="24 °C")


def test_yield_and_k_s_by_the_oxygen_balance(log):
    result = analyze_yield(runs_of(*log, vss_g_l=2, surface_kla_per_h=0))
    found = result.estimates
    assert found["y_h_20"].value == pytest.approx(0.527, abs=0.01)
    assert found["y_h"].value == pytest.approx(found["y_h_20"].value * 1.02**4, rel=0.001)
    assert holds(found["y_h_20"], 0.527)
    assert found["k_s"].value == pytest.approx(30, rel=0.2)
    assert found["specific_endogenous_our"].value == pytest.approx(found["endogenous_our"].value / 2)
    assert (len(result.tables["replicates"]), result.warnings) == (2, [])


def test_without_the_state_of_the_air_the_interval_widens(log):
    balance, points = (
        analyze_yield(runs_of(*log, aeration=air)).estimates["y_h_20"] for air in (None, "none")
    )
    assert holds(points, 0.527)
    assert balance.high - balance.low < points.high - points.low < 0.08


def test_a_log_of_our_alone(log, tmp_path):
    (run,) = runs_of(*log)
    time_s = np.arange(run.points.time_s[0], run.end_s, 20)
    held = run.points.our[np.searchsorted(run.points.time_s, time_s, side="right") - 1]
    rows = np.column_stack((np.append(0, time_s), np.append(np.nan, held / 60)))
    np.savetxt(tmp_path / "our.csv", rows, "%.5f", ",", header="Time (s),OUR (mg/L/min)", comments="")
    result = analyze_yield(runs_of(tmp_path / "our.csv", log[1]))
    assert holds(result.estimates["y_h"], 0.527 * 1.02**4)
    assert "y_h_20" not in result.estimates
    assert warns(result, "--temperature")


@pytest.mark.parametrize("dose", [30, 33, 36, 39])
def test_a_substrate_that_runs_out_abruptly(tmp_path, dose):
    runs = simulated_runs(tmp_path, 6, [(2.5, {"acetate": dose})], k_s="0.3 mg/L", seed=dose)
    assert analyze_yield(runs).estimates["delta_o2"].value == pytest.approx(0.473 * dose, rel=0.03)


def test_spikes_and_a_gap_in_the_pulse(log):
    (run,) = runs_of(*log)
    do, first = run.do.values.copy(), int(run.do.time_s.searchsorted(run.doses[0].time_s))
    do[::211] += 1.5
    do[first + 300 : first + 360] = np.nan
    result = analyze_yield([replace(run, do=replace(run.do, values=do))])
    assert [row["y_h_20"] for row in result.tables["replicates"]] == pytest.approx([0.527] * 2, abs=0.025)


def test_a_pulse_that_is_cut_short_gives_no_figure(log):
    path, doses = log
    result = analyze_yield(runs_of(path, doses[:1], end_s=doses[0].time_s + 1500))
    assert not result.estimates
    assert warns(result, "does not settle back")


def test_a_wrong_amount_gives_no_yield(log):
    result = analyze_yield(runs_of(log[0], [replace(dose, amount=4) for dose in log[1]]))
    assert "delta_o2" in result.estimates
    assert "y_h" not in result.estimates
    assert warns(result, "4 mg/L of COD cannot give")


def test_warnings_of_food_temperature_and_oxygen(log):
    (run,) = runs_of(*log, vss_g_l=0.5)
    warming = replace(run.temperature, values=20 + run.temperature.time_s / 3600)
    result = analyze_yield(
        [replace(run, temperature=warming, do=replace(run.do, values=run.do.values - 2.5))]
    )
    assert warns(result, "F/M is 0.08")
    assert warns(result, "temperature drifts")
    assert warns(result, "DO is under 2 mg/L")


def test_a_dose_into_sludge_that_is_not_yet_endogenous(tmp_path):
    doses = simulate(tmp_path / "log.csv", 14, [(0, {"acetate": 20}), (4, ACETATE)], k_s="300 mg/L")
    assert warns(analyze_yield(runs_of(tmp_path / "log.csv", doses[1:])), "not yet endogenous")


@pytest.mark.parametrize("kla", [None, 25])
def test_with_the_air_on_throughout(tmp_path, kla):
    simulate(tmp_path / "log.csv", 3, [(1, ACETATE)], air_on=True, k_s="0.5 mg/L", probe_lag="2 s")
    result = analyze_yield(runs_of(tmp_path / "log.csv"), cod_mg_l=40, kla_per_h=kla)
    assert result.estimates["y_h"].value == pytest.approx(0.527, abs=0.03)
    assert warns(result, "--kla") == (kla is None)


def test_readily_biodegradable_cod(tmp_path):
    runs = simulated_runs(tmp_path, 11, [(3, {"wastewater": 100}), (7, ACETATE)])
    assert analyze_rbcod(runs, dilution=5).estimates["rbcod"].value == pytest.approx(100, rel=0.04)
    assert warns(analyze_rbcod(runs), "--dilution")
    alone = [replace(runs[0], doses=[replace(runs[0].doses[0], dilution=5), Dose(7 * 3600, "other")])]
    assert analyze_rbcod(alone, y_h=0.527).estimates["rbcod"].value == pytest.approx(100, rel=0.03)
    assert holds(analyze_rbcod(alone).estimates["rbcod"], 100)
    assert warns(analyze_rbcod(alone), "is assumed")


@pytest.mark.slow
def test_ec50_from_runs_with_their_blanks(tmp_path):
    def run(concentration, last):
        doses = [(2, ACETATE), (6, {**last, "inhibitor": concentration})]
        return simulated_runs(tmp_path, 10, doses, seed=concentration + len(last))[0]

    tests, blanks = ([run(c, last) for c in (100, 200, 400)] for last in (ACETATE, {}))
    result = analyze_inhibition(tests + blanks)
    assert result.estimates["inhibition_delta_o2_at_200"].value == pytest.approx(47.6, abs=2)
    assert result.estimates["ec50_delta_o2_fit"].value == pytest.approx(210, rel=0.05)
    assert result.estimates["ec50_delta_o2"].value == pytest.approx(215, rel=0.06)
    assert "ec50_our" in result.estimates

    without = analyze_inhibition(tests[1:2])
    assert without.estimates["inhibition_delta_o2"].value == pytest.approx(47.6 - 5.3, abs=2)
    assert warns(without, "no chemical blank")
    assert warns(without, "No EC50")
    assert analyze_inhibition(blanks[2:]).estimates["delta_o2"].value == pytest.approx(2, abs=0.2)


def test_a_dose_that_did_nothing_gives_no_figure(log):
    assert not analyze_yield(runs_of(log[0], [Dose(3000, "acetate", 40)], end_s=10_000)).estimates


def test_a_few_teeth_do_not_pass_for_continuous_aeration():
    runs = runs_of(reference("recordings/urchin_intermittent.csv"), [Dose(1000, "acetate", 40)])
    assert not analyze_yield(runs).estimates
