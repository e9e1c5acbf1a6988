import numpy as np
import pytest

from labctl.analysis.our.latest import Recent, setting_of
from labctl.analysis.our.one_fall import fit_fall
from labctl.analysis.our.whole_log import fit_log, fit_whole_log
from support.teeth import rms_error, saw_tooth

pytestmark = pytest.mark.filterwarnings("error")
T = np.arange(8000.0)


def noise(sd, size=T.size):
    return sd * np.random.default_rng(1).standard_normal(size)


def filtered_noise(sd, likeness, size=T.size):
    return np.convolve(noise(sd, size + 299), likeness ** np.arange(300), "valid") * (1 - likeness**2) ** 0.5


def flushed(our, height, period_s, plateau=0.0):
    """Ten straight falls, each after a quick rise and a plateau of so many times its own length."""
    fall_s = 3600 * height / our
    corners_s = np.cumsum([0, 0.25, plateau + 1e-9, 1]) * fall_s
    t = np.arange(0, 10 * corners_s[-1], period_s)
    return t, 8.5 - np.interp(t % corners_s[-1], corners_s, [height, 0, 0, height])


@pytest.mark.parametrize(
    ("our", "height", "period_s", "plateau", "sd", "step", "within"),
    [
        (1, 0.2, 0.5, 0, 0.02, 0.001, 0.03),
        (1, 2, 600, 0, 0.02, 0.001, 0.03),
        (200, 8, 0.5, 0, 0.02, 0.001, 0.01),
        (200, 2, 5, 0, 0.02, 0.01, 0.04),
        (20, 0.2, 1, 0, 0.005, 0.001, 0.05),
        (20, 2, 60, 0, 0.02, 0.1, 0.05),
        (5, 2, 1, 0, 0, 0.1, 0.01),
        (10, 2, 1, 0, 0.2, 0.01, 0.05),
        (20, 1.5, 1, 1, 0.02, 0.01, 0.02),
        (20, 1.5, 1, 20, 0.02, 0.01, 0.02),
        (20, 2, 60, 5, 0.02, 0.01, 0.06),
    ],
)
def test_every_fall_is_found_at_any_scale(our, height, period_s, plateau, sd, step, within):
    t, do = flushed(our, height, period_s, plateau)
    points, rejected = fit_log(t, np.round((do + noise(sd, len(t))) / step) * step)
    assert (len(points), rejected) == (10, [])
    assert rms_error(points, our) < within


@pytest.mark.parametrize("with_air", [True, False])
@pytest.mark.parametrize("our", [10, 100])
@pytest.mark.parametrize("harm", ["none", "spikes", "dropouts", "flushes cut out"])
def test_a_damaged_log_gives_each_tooth(harm, our, with_air):
    log = saw_tooth(our, teeth=8, lag_s=30)
    do, kept = log.do.copy(), log.time_s >= 0
    if harm == "spikes":
        do[17::53] += noise(1.5, len(do[17::53]))
    elif harm == "dropouts":
        do[log.time_s % 400 < 15] = np.nan
    elif harm == "flushes cut out":
        kept = log.aerating == 0
    points, _ = fit_log(log.time_s[kept], do[kept], log.aerating[kept] if with_air else None, "auto", 30)
    assert len(points) == 8
    assert rms_error(points, our) < 0.02


def test_filtered_noise_does_not_break_a_fall_up():
    t, do = flushed(5, 2, 1)
    assert len(fit_log(t, do + filtered_noise(0.03, 0.9, len(t)))[0]) == 10


def test_small_bumps_do_not_break_a_fall_up():
    points, _ = fit_log(T, 8 - T / 1800 + 0.15 * (T % 1000 > 940) + noise(0.005))
    assert [round(point.our, 1) for point in points] == [2]


def test_low_teeth_on_a_sinking_setpoint_stay_apart():
    points, _ = fit_log(T, 8 - T / 2000 - np.abs(T % 200 - 100) * 0.003 + noise(0.003))
    assert len(points) >= 39
    assert rms_error(points, 12.6) < 0.03


def test_a_gap_that_hides_a_flush_splits_the_fall():
    t = np.concatenate((T[:600], T[1800:2400]))
    do = np.concatenate((8 - T[:600] / 360, 6.3 - T[:600] / 360)) + noise(0.01, 1200)
    assert [round(point.our) for point in fit_log(t, do)[0]] == [10, 10]


@pytest.mark.parametrize("level", [0, 4])
def test_one_long_fall_that_comes_to_rest(level):
    points, _ = fit_log(T, np.maximum(8 - T / 360, level) + noise(0.02))
    assert [round(point.our, 1) for point in points] == [10]


@pytest.mark.parametrize(
    ("do", "reason"),
    [
        (np.full_like(T, 6), "never falls"),
        (6 + noise(0.3), "never falls"),
        (6 + filtered_noise(0.05, 0.95), "noise"),
        (np.round(5.05 + noise(0.02), 1), "never falls"),
        (7 - T / 24000 + noise(0.02), "drift"),
        (8 - 7 * np.exp(-T / 900) + noise(0.02), "rises"),
        (6 + 2 * np.exp(-T / 400) + noise(0.02), "levels off"),
    ],
    ids=["constant", "noise", "filtered noise", "flicker", "drift", "re-aeration", "air always on"],
)
def test_a_log_without_a_fall_says_why(do, reason):
    points, rejected = fit_log(T, do)
    assert points == []
    assert reason in rejected[0].reason


def test_air_that_is_never_off_says_so():
    assert "never off" in fit_log(T, 8 - T / 3600, np.ones_like(T))[1][0].reason


def test_a_dip_on_a_plateau_is_not_a_tooth():
    t, do = flushed(20, 2, 1, plateau=3)
    points, rejected = fit_log(t, do - np.interp(t, [5000, 5100, 5120], [0, 0.25, 0]) + noise(0.005, len(t)))
    assert len(points) == 10
    assert ["too small" in rejection.reason for rejection in rejected] == [True]


@pytest.mark.parametrize(("lag_s", "off_s"), [(30, 90), (60, 180)])
def test_short_falls_from_a_plateau_allow_for_the_probe(lag_s, off_s):
    """The air is on a timer, and is not logged."""
    true = read = 9 - 40 / 25
    do = []
    for second in range(4 * (1500 + off_s)):
        true += (25 * (second % (1500 + off_s) < 1500) * (9 - true) - 40) / 3600
        read += (true - read) / lag_s
        do.append(read)
    points, _ = fit_log(np.arange(len(do)), np.round(do + noise(0.01, len(do)), 2))
    assert [point.our for point in points[:3]] == pytest.approx([40] * 3, rel=0.04)


def on_a_timer(lag_s, duration_s=6000, creep=0.0, off_s=90):
    """Time, readings and air of a vessel that takes up 40 mg/L/h. The lag is a function of time."""
    true = read = slow = 5.0
    rows = []
    for second in range(duration_s):
        air = second % (2 * off_s) < off_s
        rows.append((second, (1 - creep) * read + creep * slow, air))
        true += (20 * air * (9 - true) - 40) / 3600
        read += (true - read) / lag_s(second)
        slow += (read - slow) / 120
    t, do, air = np.array(rows).T
    return t, np.round(do + noise(0.01, len(t)), 2), air


def covered(points, our):
    return np.mean([abs(point.our - our) < 2 * point.stderr for point in points])


@pytest.mark.parametrize(
    "lag_s", [lambda t: 15 + t / 200, lambda t: 45 if t < 3000 else 15], ids=["fouling", "cleaned"]
)
def test_a_lag_that_changes_is_followed(lag_s):
    fit = fit_whole_log(*on_a_timer(lag_s), "auto", 0)
    assert [fit.lags_s[at][1].value for at in (0, -1)] == pytest.approx([lag_s(500), lag_s(5500)], abs=4)
    assert np.median([abs(point.our - 40) for point in fit.points]) < 1.2
    assert covered(fit.points, 40) >= 0.85


def test_a_probe_that_creeps_is_flagged():
    fit = fit_whole_log(*on_a_timer(lambda _: 10, 3000, creep=0.2, off_s=200), "auto", 0)
    assert fit.misfits
    assert covered(fit.points, 40) >= 0.85


def test_a_meter_that_tops_out_leaves_the_straight_part():
    t, do, air = on_a_timer(lambda _: 20, 3600, off_s=300)
    points, _ = fit_log(t, np.minimum(do, 5.2), air)
    assert [point.our for point in points] == pytest.approx([40] * 6, rel=0.03)


def test_one_short_fall_carries_the_doubt_of_its_lag():
    t, do, _ = on_a_timer(lambda _: 25, 900, off_s=80)
    point = fit_fall(t[720:800], do[720:800])
    assert point.our < 38 and covered([point], 40)


@pytest.mark.parametrize(("before_s", "after_s"), [(45, 15), (15, 35)])
def test_the_daemon_is_right_again_three_teeth_after_the_lag_leaps(before_s, after_s):
    t, do, _ = on_a_timer(lambda second: before_s if second < 3600 else after_s, 5400)
    recent, found = Recent(), []
    for start in range(0, 5400, 90):
        phase = t[start : start + 90].tolist(), do[start : start + 90].tolist(), (start, start + 90)
        if start % 180:
            found.append(recent.fit(*phase, setting_of(phase[1], 0, 1))[0])
        recent.add(*phase, air=not start % 180)
    assert [point.our for point in found[23:]] == pytest.approx([40] * 7, rel=0.06)
    assert covered(found[23:], 40) == 1
    assert recent.lag_s == pytest.approx(after_s, abs=3)


def test_a_burst_of_air_whose_only_reading_is_missing():
    t = np.arange(0, 3600, 60.0)
    air = t % 300 == 0
    do = np.where(air, 4.0, 6.5 - 30 * (t % 300) / 3600)
    do[20] = np.nan
    points, rejected = fit_log(t, do, air)
    assert len(points) + len(rejected) == 12
    assert [point.our for point in points] == pytest.approx([30] * len(points), rel=0.05) and len(points) > 9


def test_air_that_switches_far_faster_than_the_probe_gives_no_our():
    t = np.arange(600.0)
    air = t % 8 < 4
    do, shown, readings = 4.0, 4.0, []
    for is_on in air:
        do += (30 * (9 - do) * is_on - 2) / 3600
        shown += (do - shown) / 20
        readings.append(shown)
    noisy = np.round(readings + np.random.default_rng(0).normal(0, 0.01, len(t)), 2)
    assert fit_log(t, noisy, air)[0] == []
