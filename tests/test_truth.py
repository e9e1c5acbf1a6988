"""The generator of respirometer logs against closed forms and balances, and its judge on made-up reports."""

import ast
import json
import sys

import numpy as np
import pytest
from scipy.signal import lsim

from support import ROOT
from support.truth import PLAIN, acetate, decay, judge, sawtooth, score, wastewater
from support.truth.judging import CommandError, Figure, Verdict
from support.truth.sludge import UPTAKE, Dose, Heterotrophs

EXACT = PLAIN | {"noise_mg_l": 0, "resolution_mg_l": 0}
STEADY = EXACT | {"course": "steady", "our_mg_l_h": 36, "interval_s": 1, "band_mg_l": 2, "duration_s": 3000}


def test_it_imports_nothing_of_what_it_checks():
    imported = set()
    for file in (ROOT / "tests/support/truth").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    assert imported - sys.stdlib_module_names == {"numpy", "scipy"}


def test_a_seed_gives_one_log_and_a_fixed_parameter_moves_no_other():
    assert np.array_equal(sawtooth(1).do_mg_l, sawtooth(1).do_mg_l)
    assert sawtooth(1).drawn.lag_s != sawtooth(2).drawn.lag_s
    assert vars(sawtooth(1, noise_mg_l=0.5).drawn) == vars(sawtooth(1).drawn) | {"noise_mg_l": 0.5}
    with pytest.raises(TypeError, match="no parameter lag"):
        sawtooth(1, lag=3)


@pytest.mark.parametrize("stages", [1, 2])
def test_the_reading_is_the_do_through_the_lags(stages):
    log = sawtooth(1, **STEADY, lag_s=40, stages=stages, second_share=0.25)
    lags = [40, 1] if stages == 1 else np.polymul([30, 1], [10, 1])
    _, expected, _ = lsim(([1], lags), log.true_do_mg_l, log.true_time_s)
    assert log.do_mg_l[600:] == pytest.approx(expected[600:], abs=2e-4)


def test_do_falls_and_rises_as_the_balance_says():
    log = sawtooth(2, **STEADY | {"surface_kla_per_h": 1}, kla_per_h=20)
    (off, on), (next_off, _) = np.array(log.off_spans[1:3], int)
    for start, end, kla in (off, on, 1), (on, next_off, 21):
        level, hours = 9.09 - 36 / kla, np.arange(end - start) / 3600
        expected = level + (log.true_do_mg_l[start] - level) * np.exp(-kla * hours)
        assert log.true_do_mg_l[start:end] == pytest.approx(expected, abs=1e-4)
    assert log.mean_our(off, on) == pytest.approx(36)


def test_the_last_bubbles_give_oxygen_for_their_time_constant():
    log = sawtooth(2, **STEADY | {"tail_s": 4}, kla_per_h=20)
    off, on = np.array(log.off_spans[1], int)
    given = log.true_do_mg_l[on] - log.true_do_mg_l[off] + 36 * (on - off) / 3600
    assert given == pytest.approx(20 / 3600 * 4 * (9.09 - log.true_do_mg_l[off]), rel=0.01)


def test_oxygen_limits_uptake_as_monod_says():
    log = sawtooth(3, **STEADY | {"k_o_mg_l": 0.2}, bottom_mg_l=2)
    do = log.true_do_mg_l
    assert log.our_at(log.true_time_s) == pytest.approx(36 * do / (0.2 + do) * 3.2 / 3, rel=2e-3)


@pytest.mark.parametrize("fast", [False, True])
def test_the_air_switches_on_the_reading(fast):
    log = sawtooth(4, **STEADY | {"interval_s": 30}, bottom_mg_l=3, fast_control=fast)
    assert log.air[log.do_mg_l <= 3].all() and not log.air[log.do_mg_l >= 5].any()
    assert (np.array(log.off_spans) % 30).any() == fast
    off = [any(start <= t < end for start, end in log.off_spans) for t in log.time_s[:-1]]
    assert np.array_equal(off, ~log.air[:-1])


def test_noise_has_its_size_and_memory():
    still = STEADY | {"air_always_on": True, "duration_s": 60000}
    white = sawtooth(5, **still | {"noise_mg_l": 0.02, "resolution_mg_l": 0.01})
    assert white.air.all() and not white.off_spans
    assert white.do_mg_l.mean() == pytest.approx(9.09 - 36 / white.drawn.kla_per_h, abs=1e-3)
    assert white.do_mg_l.std() == pytest.approx(0.02, rel=0.03)
    assert np.diff(np.unique(white.do_mg_l)).min() == pytest.approx(0.01)
    do = sawtooth(5, **still | {"wander_mg_l": 0.03}, wander_s=30).do_mg_l
    assert do.std() == pytest.approx(0.03, rel=0.07)
    assert np.corrcoef(do[30:], do[:-30])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)


@pytest.mark.parametrize("seed", range(20))
def test_any_draw_makes_teeth_within_the_ranges(seed):
    log = sawtooth(seed)
    our = log.our_at(log.true_time_s)
    assert len(log.off_spans) >= 3 and log.true_do_mg_l.min() > 1
    assert our.min() > 4.5 and our.max() < 160


def test_the_oxygen_of_a_dose_is_what_the_yields_leave():
    still = {"b_h_per_d": 1e-9, "air_always_on": True, "dose_s": 600, "duration_s": 40000, "k_o_mg_l": 0.2}
    log = acetate(1, **still, pulses=2, cod_mg_l=30, y_h=0.6)
    assert log.uptake_mg_l[-1] == pytest.approx(60 * 0.4, rel=1e-4)
    log = acetate(1, **still, pulses=1, cod_mg_l=30, storage=True, k_store=0.05)
    assert log.uptake_mg_l[-1] == pytest.approx(30 * (1 - log.drawn.y_net), rel=1e-3)
    for kinetics in {"hydrolysis": "first-order"}, {"hydrolysis": "surface", "k_x": 0.03}:
        log = wastewater(1, **still, **kinetics, rbcod_mg_l=90, x_s_mg_l=120, dilution=3, y_h=0.6)
        assert log.uptake_mg_l[-1] == pytest.approx(70 * 0.4, rel=1e-2)


def test_cod_is_conserved():
    sludge = Heterotrophs(1000, 0.2, 0.63, 2, 2, y_sto=0.85, k_sto_per_d=5, k_h_per_d=3, k_x=0.1)
    states = sludge.states(Dose(0, 50, 100).added_to(sludge.start()), np.linspace(0, 86400))
    assert states.sum(axis=1) == pytest.approx(1150)


def test_asm3_takes_up_what_was_computed_elsewhere():
    """200 mg COD/L on 1000 of biomass, with ASM3's own parameters, takes 41.6 mg/L in 62.5 min."""
    sludge = Heterotrophs(1000, 0.2, 0.63, 2, 2, y_sto=0.85, k_sto_per_d=5, k_store=1)
    states = sludge.states(Dose(0, 200).added_to(sludge.start()), np.array([0, 3750]))
    assert states[-1, UPTAKE] == pytest.approx(41.6, rel=0.02)


def test_decay_is_exponential():
    log = decay(1, **PLAIN, x_h_mg_l=1081, b_h_per_d=0.222, duration_s=86400)
    assert log.our_at([15, 86385]) == pytest.approx([8, 8 * np.exp(-0.222)], rel=1e-3)
    assert log.x_h_at(86400) == pytest.approx(1081 * np.exp(-log.b_h_per_d))


@pytest.mark.parametrize("air", [False, True])
def test_the_csv_holds_the_readings(tmp_path, air):
    log = sawtooth(6)
    table = np.loadtxt(log.write_csv(tmp_path / "log.csv", air), delimiter=",", skiprows=1)
    assert pytest.approx(np.array([log.time_s, log.do_mg_l, log.air][: 2 + air])) == table.T


def answering(results=(), **report):
    results = {name: dict(zip(("value", "low", "high"), v, strict=True)) for name, v in dict(results).items()}
    return lambda *args: json.dumps({"warnings": [], "results": results, **report})


def test_the_judge_accounts_for_every_fall_and_point(tmp_path):
    log = sawtooth(2, **STEADY | {"duration_s": 6000, "tail_s": 4}, lag_s=20)
    falls = [{"start_s": off, "end_s": on} for off, on in log.off_spans if off > 0 and on < 6000]
    rise = {"start_s": falls[0]["end_s"] + 1, "end_s": falls[1]["start_s"] - 1}
    points = [
        span | {"our": 39.6, "low": 39.6 - 1.96 * e, "high": 39.6 + 1.96 * e}
        for span, e in [(falls[0], 1.8), (falls[1], 1.9), (rise, 1)]
    ]
    run = answering({"probe_lag": (23, 22, 24)}, points=points, rejected=falls[2:3])
    verdict = judge("our", log, run, tmp_path / "log.csv")
    our = score([verdict], "our")
    assert (our.due, our.given, our.mean, our.held) == pytest.approx((len(falls), 2, 0.1, 1 / 3))
    assert verdict.faults == {"unlisted falls": len(falls) - 3, "points with the air on": 1}
    assert score([verdict], "probe_lag").rms == 0


def test_the_judge_counts_what_is_absent_or_mistaken(tmp_path):
    def fail(*args):
        raise CommandError("no")

    brief, path = {"dose_s": 60, "pulses": 1, "duration_s": 600}, tmp_path / "log.csv"
    storing, growing = acetate(1, **brief, storage=True, y_sto=0.8), acetate(1, **brief)
    stores, grows = answering({"y_sto": (0.82, 0.81, None)}), answering({"y_h": (0.8, 0.7, 0.9)})
    verdicts = [judge("yield", storing, run, path) for run in (stores, grows, fail)]
    assert [+verdict.faults for verdict in verdicts] == [{}, {"storage missed": 1}, {"failed commands": 1}]
    y_sto = score(verdicts, "y_sto")
    assert (y_sto.due, y_sto.given, y_sto.rms, y_sto.held) == pytest.approx((3, 1, 0.02, 0))
    assert judge("yield", growing, stores, path).faults == {"false storage": 1}


@pytest.mark.parametrize(("half", "held", "width"), [(0.98, 0.673, 0.5), (1.96, 0.95, 1), (5.88, 1, 3)])
def test_the_score_tells_narrow_and_wide_intervals_from_sound_ones(half, held, width):
    values = 50 + np.random.default_rng(1).standard_normal(4000)
    result = score([Verdict({"our": [Figure(v, v - half, v + half, 50, 50) for v in values]})], "our")
    assert (result.rms, result.held, result.width) == pytest.approx((0.02, held, width), rel=0.04)
