"""Coarse gauges, and TMP that does not follow a straight line."""

import numpy as np
import pytest

from labctl.analysis.membrane.steps import find_steps
from labctl.results.membrane.flux_step import flux_step
from labctl.results.membrane.fouling import find_cycles, fouling_of_cycles
from labctl.results.membrane.log import MembraneLog
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from support import made_tests
from support.membranes import LiveFouling
from support.respirograms import holds, warns

TIME_S = np.arange(0, 2 * 86400.0, 30)
INTO_MIN = TIME_S % 600 / 60


def fouling_of(tmp, noise=0.02):
    tmp = tmp + np.random.default_rng(0).normal(0, noise, len(TIME_S))
    return fouling_of_cycles(find_cycles(MembraneLog(TIME_S, tmp, 1.0 * (INTO_MIN < 9), None, None)), 15)


def test_a_coarse_gauge_with_noise_gives_the_true_rate():
    result, _ = made_tests.fouling_log(np.random.default_rng(0), slope=0.3, noise=0.2, hours=20)
    rate, recovery = result.estimates["reversible_rate"], result.estimates["recovery"]
    assert rate.value == pytest.approx(0.3, abs=0.015)
    assert 0.26 < rate.low < 0.3 < rate.high < 0.34
    assert recovery.low < 100 < recovery.high
    assert warns(result, "steps of 0.69 kPa")


@pytest.mark.parametrize("seed", range(5))
def test_runs_that_are_all_rounded_alike_do_not_make_it_exact(seed):
    for estimate, truth in made_tests.fouling(np.random.default_rng(seed), noise=0).values():
        assert estimate is None or estimate.low < truth < estimate.high


def test_a_gauge_that_never_moves_gives_no_interval():
    result = fouling_of(np.full(len(TIME_S), 9.66), noise=0)
    assert all(each.low is None for each in result.estimates.values())
    assert warns(result, "never changes")


def test_live_a_drift_hidden_by_the_gauge_still_bounds_the_days_left():
    tmp = made_tests.rounded(9.4 + 0.1 * INTO_MIN + 0.1 * TIME_S / 86400, 0.69)
    live = LiveFouling(limit="15 kPa").feed(
        zip(TIME_S.tolist(), (INTO_MIN < 9).tolist(), tmp.tolist(), strict=True)
    )
    assert 5 < live["days_to_clean_low"] < (15 - 10.45) / 0.1


@pytest.mark.parametrize(
    ("tmp", "words"),
    [
        (5 + 0.1 * INTO_MIN + 0.5 * TIME_S / 86400, None),
        (5 + np.sqrt(INTO_MIN), "rises ever slower"),
        (5 + (0.1 + 0.1 * TIME_S / 86400) * INTO_MIN, "Reversible fouling is not steady"),
        (5 + 0.1 * INTO_MIN + (TIME_S / 86400) ** 2, "Irreversible fouling is not steady"),
    ],
)
def test_what_is_not_straight_is_flagged(tmp, words):
    flags = [each for each in fouling_of(tmp).warnings if "steady:" in each or "ever" in each]
    assert [words in flag for flag in flags] == ([True] if words else [])


def test_a_flat_reading_does_not_prove_a_flux_step_steady():
    t = np.arange(0, 900.0, 2)
    (step,) = find_steps(t, np.full(len(t), 5.0), np.full(len(t), 20.0), 0.5)
    assert step.high > 0.5 / 7.5


@pytest.mark.parametrize(
    ("settle_s", "gauge_kpa", "words"), [(200, 0.001, "settling"), (20, 0.2, "in steps")]
)
def test_a_flux_step_test_says_why_it_may_be_wrong(tmp_path, settle_s, gauge_kpa, words):
    t = np.arange(0, 5 * 900.0, 2)
    flux, into_s = 15 + 5 * (t // 900), t % 900
    tmp = flux / 5 - 0.04 * flux * np.exp(-into_s / settle_s) + 0.02 * np.maximum(flux - 27, 0) * into_s / 60
    rows = np.column_stack((t, made_tests.rounded(tmp, gauge_kpa), flux))
    np.savetxt(tmp_path / "s.csv", rows, "%.3f", ",", header="Time (s),TMP (kPa),Flux (LMH)", comments="")
    with open_source(tmp_path / "s.csv", TableOptions()) as source:
        result = flux_step(source)
    assert warns(result, words)
    assert made_tests.holds(result.estimates["critical_flux"], 27)


def test_many_stairs_settle_the_slope_of_a_flux_step():
    t = np.arange(0, 900.0, 2)
    (step,) = find_steps(t, made_tests.rounded(5 + 0.04 * t / 60, 0.1), np.full(len(t), 20.0), 0.1)
    assert 0.033 < step.low < 0.04 < step.high < 0.052


def test_the_slope_of_a_flux_step_holds_the_truth_on_a_coarse_gauge():
    runs = [made_tests.flux_step(np.random.default_rng(seed), 0.5, 0.03)["tmp_slope"] for seed in range(60)]
    assert np.mean([holds(*run) for run in runs]) >= 0.9
