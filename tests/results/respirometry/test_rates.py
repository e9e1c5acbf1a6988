from dataclasses import replace

import numpy as np
import pytest

from labctl.analysis.dose_response import ec50_by_interpolation, fit_log_logistic
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, around, pool
from labctl.analysis.kinetics import decay_rate, fit_exponential, fit_growth
from labctl.results.respirometry.nitrification import analyze_nitrification
from labctl.results.respirometry.rates import (
    analyze_decay,
    analyze_growth,
)
from labctl.results.respirometry.vessel import analyze_kla
from support import reference
from support.respirograms import holds, runs_of, simulate, simulated_runs, warns


def test_decay_leaves_the_pulse_out(tmp_path):
    (run,) = simulated_runs(tmp_path, 30, [(1, {"acetate": 40})], sludge="ghent", temperature="25 °C")
    result = analyze_decay([run])
    assert result.estimates["b_h_20"].value == pytest.approx(0.415, rel=0.03)
    assert result.estimates["b_h"].value == pytest.approx(0.415 * 1.08**5, rel=0.03)
    assert warns(result, "not 3 d")
    brief = analyze_decay([replace(run, points=run.points.between(0, 6 * 3600))])
    assert (brief.estimates, warns(brief, "No b_H")) == ({}, True)


def test_a_level_our_gives_no_decay_rate():
    our = np.random.default_rng(1).normal(5, 0.1, 100)
    with pytest.raises(NoFigureError, match="does not fall"):
        decay_rate(fit_exponential(np.arange(100) * 900, our))


@pytest.mark.parametrize("lag_h", [0, 3, 9])
def test_growth_without_its_lag_phase(tmp_path, lag_h):
    runs = simulated_runs(tmp_path, 12 + lag_h, [(1, {"acetate": 6000})], solids="1 g/L", lag=f"{lag_h} h")
    found = analyze_growth(runs, b_h_per_d=0.222).estimates
    assert found["mu_max_20"].value == pytest.approx(5.702, rel=0.04)
    assert found["lag"].value == pytest.approx(lag_h, abs=0.5)
    assert warns(analyze_growth(runs), "--decay")


def test_growth_leaves_out_a_flattening_and_what_follows_the_peak():
    hours = np.arange(0.1, 24, 0.1)
    logs = 0.25 * np.clip(hours - 4, 0, 8) + 0.03 * np.clip(hours - 12, 0, 4) - np.clip(hours - 16, 0, 2)
    our = 10 * np.exp(logs + np.random.default_rng(1).normal(0, 0.01, len(hours)))
    fit, lag_s = fit_growth(3600 * hours, our, 0)
    assert fit.rate_per_d.value == pytest.approx(6, rel=0.02)
    assert lag_s / 3600 == pytest.approx(4, abs=0.3)


def test_a_small_dose_gives_no_growth_rate(tmp_path):
    result = analyze_growth(simulated_runs(tmp_path, 5, [(1, {"acetate": 40})]))
    assert (result.estimates, warns(result, "no growth phase")) == ({}, True)


def test_nitrification_with_and_without_atu(tmp_path):
    (run,) = simulated_runs(tmp_path, 6, [(2, {"ammonium": 30}), (3, {"atu": 15})])
    found = analyze_nitrification([replace(run, vss_g_l=2.5)]).estimates
    assert found["specific_nitrification_rate_20"].value == pytest.approx(2, rel=0.04)
    without = analyze_nitrification([replace(run, doses=run.doses[:1])])
    assert without.estimates["nitrification_rate"].value == pytest.approx(5, rel=0.04)
    assert warns(without, "No ATU")


def test_sludge_without_nitrifiers_gives_no_rate(tmp_path):
    runs = simulated_runs(
        tmp_path, 8, [(1, {"ammonium": 30}), (3, {"atu": 15})], nitrification_rate="0 mg/g/h"
    )
    assert not analyze_nitrification(runs).estimates


def test_kla_with_a_slow_probe(tmp_path):
    path = tmp_path / "log.csv"
    simulate(path, 0.2, air_on=True, kla="60 1/h", probe_lag="30 s", do_noise="0.005 mg/L")
    assert analyze_kla(runs_of(path, probe_lag_s=30)).estimates["kla"].value == pytest.approx(60, rel=0.02)
    unknown = analyze_kla(runs_of(path))
    assert holds(unknown.estimates["kla"], 60)
    assert warns(unknown, "--probe-lag")


def test_a_real_rise_that_stops_early_gives_no_kla():
    result = analyze_kla(runs_of(reference("recordings/procoda_reaeration.xls")))
    assert (result.estimates, warns(result, "aerate for longer")) == ({}, True)


@pytest.mark.parametrize(("between", "n"), [(0, 2), (0, 4), (10, 4)])
def test_pooled_intervals_hold_the_truth_as_often_as_they_claim(between, n):
    draws = np.random.default_rng(1).normal(0, np.hypot(1, between), (1000, n))
    held = np.mean([holds(pool([around(value, 1) for value in row]), 0) for row in draws])
    assert 0.93 <= held <= 0.975


def test_ec50_is_not_extrapolated():
    with pytest.raises(NoFigureError, match="above the concentrations tested, 10 to 100"):
        ec50_by_interpolation([10, 30, 100], [Estimate(5), Estimate(12), Estimate(33)])
    with pytest.raises(NoFigureError, match="below"):
        ec50_by_interpolation([10, 30], [Estimate(60), Estimate(80)])
    with pytest.raises(NoFigureError, match="outside"):
        fit_log_logistic([10, 30, 100], [5, 12, 33])
