import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl.analysis.fitting import fit_line
from labctl.analysis.our.one_fall import early_point, fit_fall
from labctl.analysis.our.point import OurPoint, Rejection
from labctl.analysis.our.whole_log import fit_log
from support.teeth import as_live, rms_error, saw_tooth

pytestmark = pytest.mark.filterwarnings("error")
METHODS = ("auto", "martina", "bioresp")


def line(our, seconds, top=5.0, noise=0.0, seed=0):
    t = np.arange(float(seconds))
    return t, top - our * t / 3600 + noise * np.random.default_rng(seed).standard_normal(seconds)


def test_a_line_agrees_with_numpy():
    t, do = line(30, 50, noise=0.05)
    (slope, intercept), covariance = np.polyfit(t, do, 1, cov=True)
    fit = fit_line(t, do)
    assert (fit.slope, fit.intercept) == pytest.approx((slope, intercept))
    assert fit.stderr == pytest.approx(math.sqrt(covariance[0, 0]))
    assert fit.r2 == pytest.approx(np.corrcoef(t, do)[0, 1] ** 2)


@pytest.mark.parametrize("lag_s", [0, 10, 30])
@pytest.mark.parametrize("our", [5, 20, 50, 100])
@pytest.mark.parametrize("tail_s", [0, 15])
def test_auto_is_within_two_percent_as_the_live_block_runs_it(our, lag_s, tail_s):
    log = saw_tooth(our, teeth=10, lag_s=lag_s, tail_s=tail_s)
    points = [as_live(*stretch, "auto", lag_s)[0] for stretch in log.stretches()]
    assert len(points) == 10
    assert rms_error(points, our) < 0.02


@pytest.mark.parametrize(
    ("told_s", "within"), [(0, 0.02), (70, 0.04)], ids=["not given", "t90 given by mistake"]
)
def test_auto_finds_the_lag_itself(told_s, within):
    points = [fit_fall(*stretch, "auto", told_s) for stretch in saw_tooth(60, teeth=10, lag_s=30).stretches()]
    assert rms_error(points, 60) < within


@pytest.mark.parametrize("likeness", [0, 0.8, 0.95])
def test_the_standard_error_is_honest_when_noise_is_filtered(likeness):
    rng = np.random.default_rng(3)
    kernel = likeness ** np.arange(200) * math.sqrt(1 - likeness**2)
    t, do = line(12, 600)
    points = [
        fit_fall(t, do + 0.02 * np.convolve(rng.standard_normal(799), kernel, "valid")) for _ in range(150)
    ]
    assert 0.6 < np.std([(point.our - 12) / point.stderr for point in points]) < 1.5


def test_coarse_readings_that_happen_to_line_up_still_have_an_error():
    point = fit_fall(np.arange(6) * 60, [5.0, 4.7, 4.4, 4.1, 3.8, 3.5])
    assert point.our == pytest.approx(18)
    assert point.stderr > 0.3


def test_spikes_gaps_and_missing_values_do_not_move_the_slope():
    t, do = saw_tooth(20, lag_s=15).stretches()[1]
    do[[0, 90, 200, -1]] += 3, -2, 0.4, -2.5
    do[120:128] += 1.5
    do[230:270], do[300] = np.nan, 9999
    assert fit_fall(t, do, "auto", 15).our == pytest.approx(20, rel=0.01)


def test_the_part_where_oxygen_limits_is_left_out():
    log = saw_tooth(40, lag_s=10, band=(0.3, 4), half_saturation=0.5)
    point = fit_fall(*log.stretches()[1], "auto", 10)
    assert log.do[int(point.end_s)] > 1.8
    assert point.our == pytest.approx(log.our[int(point.time_s)], rel=0.02)


def test_a_saw_tooth_near_one_milligram_still_gives_our():
    log = saw_tooth(25, teeth=8, lag_s=10, band=(0.8, 1.3))
    assert rms_error([fit_fall(*stretch, "auto", 10) for stretch in log.stretches()], 25) < 0.04


def test_a_long_anoxic_phase_after_the_fall_is_left_out():
    t, do = line(60, 3600, top=4, noise=0.02)
    assert fit_fall(t, np.maximum(do, 0)).our == pytest.approx(60, rel=0.02)


def test_air_that_came_on_sooner_than_logged_is_left_out():
    log = saw_tooth(30, lag_s=10)
    start, end = (int(time_s) for time_s in log.stretches()[1][0][[0, -1]])
    assert fit_fall(log.time_s[start : end + 45], log.do[start : end + 45]).our == pytest.approx(30, rel=0.02)


@pytest.mark.parametrize("runs_out_s", range(420, 660, 40))
def test_the_tooth_in_which_substrate_runs_out_gives_a_point_between_the_two_rates(runs_out_s):
    log = saw_tooth(lambda t: 55 if t < runs_out_s else 10, teeth=3, lag_s=15)
    for stretch in log.stretches():
        assert 9 < fit_fall(*stretch, "auto", 15).our < 58


@pytest.mark.parametrize(
    ("do", "reason"),
    [
        ([], "fewer than 4 good"),
        ([math.nan] * 50, "fewer than 4 good"),
        ([5.0] * 50, "does not fall"),
        (line(-30, 200)[1], "rises"),
        (line(3, 200, top=0.2)[1], "too little oxygen"),
        ([6.0] * 50 + [4.0] * 50, "uneven"),
    ],
)
def test_each_rejection_gives_its_reason(do, reason):
    outcome = fit_fall(np.arange(len(do)), do)
    assert isinstance(outcome, Rejection)
    assert reason in outcome.reason


def test_martina_drops_six_falling_samples_and_fits_the_next_seven():
    point = fit_fall(*line(36, 200), "martina")
    assert (point.start_s, point.time_s, point.end_s, point.n) == (49, 70, 91, 7)
    assert point.our == pytest.approx(36)


def test_martina_slides_past_a_bad_sample():
    t, do = line(36, 200)
    do[63] += 0.5
    assert fit_fall(t, do, "martina").start_s == 70


def test_martina_aerates_as_soon_as_its_window_is_full():
    t, do = line(36, 200)
    assert early_point(t[:91], do[:91], "martina", 0) is None
    assert early_point(t[:92], do[:92], "martina", 0) == fit_fall(t, do, "martina")


def test_bioresp_fits_the_lower_half_every_three_seconds_and_never_aerates_early():
    t, do = line(36, 199)
    point = fit_fall(t, do, "bioresp")
    assert (point.start_s, point.end_s, point.n) == (102, 198, 33)
    assert point.our == pytest.approx(36)
    assert early_point(t, do, "bioresp", 0) is None


def test_bioresp_keeps_to_its_limit():
    assert "over the limit" in fit_fall(*line(36, 200, noise=0.1), "bioresp").reason


def test_at_a_low_our_auto_aerates_early_but_leaves_a_tooth():
    t, do = saw_tooth(5, teeth=1, lag_s=10).stretches()[0]
    _, seen = as_live(t, do, "auto", 10)
    assert seen < len(t) / 2
    assert do[0] - do[seen - 1] >= 0.5


def test_a_spike_does_not_end_a_fall_early():
    t, do = line(2, 400, noise=0.002)
    do[-1] = 3
    assert early_point(t, do, "auto", 0) is None


_steps = st.sampled_from([0, 1, 1, 1, 1, 7, 600, -5, math.nan])
_changes = st.one_of(st.floats(-0.3, 0.1), st.sampled_from([0, -0.1, 2, -2, math.nan, math.inf]))


@settings(max_examples=300)
@given(
    st.lists(st.tuples(_steps, _changes), max_size=80),
    st.sampled_from(METHODS),
    st.sampled_from([0, 0.01, 30]),
)
def test_any_readings_give_plain_finite_numbers_or_a_reason(rows, method, lag_s):
    steps = np.array(rows, dtype=float).reshape(-1, 2)
    t, do = np.where(np.isfinite(steps), np.nan_to_num(steps, posinf=0).cumsum(axis=0) + 8, steps).T
    outcomes = [fit_fall(t, do, method, lag_s)]
    for aerating in (None, np.zeros(len(t))):
        points, rejected = fit_log(t, do, aerating, method, lag_s)
        assert points or rejected
        outcomes += points + rejected
    for outcome in outcomes:
        numbers = [value for value in dataclasses.astuple(outcome) if not isinstance(value, str)]
        assert all(type(value) in (int, float) and math.isfinite(value) for value in numbers)
        assert not isinstance(outcome, OurPoint) or outcome.our > 0
