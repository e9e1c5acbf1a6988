"""`analyze fit`, on logs that come from neither labctl's simulator nor its matrices."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from labctl.base.errors import InputError
from labctl.cli.analyze import app
from labctl.results.respirometry.fit.result import analyze_fit
from labctl.results.respirometry.fit.unknowns import read_choices
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun
from labctl.results.source import Trace
from support import reference
from support.ammonium import DOSE_S, ammonium_test
from support.respirograms import holds, warns
from support.truth import PLAIN, acetate, wastewater

AIR = "--aeration", "air", "--probe-lag", "15s", "--temperature", "20"


def fit(*arguments):
    return CliRunner().invoke(app, ["fit", *map(str, arguments)], catch_exceptions=False).stdout


def case(name, *options):
    return json.loads(fit(reference(f"../cases/respirometry/{name}.csv"), *AIR, "--json", *options))


def statuses(rows):
    return {row["parameter"]: row["status"] for row in rows}


def run_of(log, doses, span_s=120):
    """Points that are the true means over their spans, with noise of 0.5 %."""
    start_s = np.arange(0, log.time_s[-1] - span_s, 1.5 * span_s)
    our = log.mean_our(start_s, start_s + span_s) * np.random.default_rng(1).normal(1, 0.005, len(start_s))
    do = Trace("DO", "mg/L", log.time_s, log.do_mg_l)
    points = Points(start_s, start_s + span_s, our)
    return RespirometerRun("", 0, log.time_s[-1], points, do, temperature=20, doses=doses)


def fitted(run, model="asm1", free=(), hold=(), settings=()):
    return analyze_fit([run], read_choices(model, free, hold, settings, None))


@pytest.fixture(scope="module")
def pulse():
    log = acetate(3, **PLAIN, pulses=1)
    return log.drawn, run_of(log, [Dose(time_s, "acetate", cod) for time_s, cod in log.doses])


@pytest.mark.slow
def test_asm1_is_refused_for_a_sludge_that_stores():
    report = case("storage_yield", "--dose", "3h=40mg/L")
    assert not report["results"]
    assert not report["parameters"]
    assert report["residual_test"][0]["model"] == "fails"
    assert any("ASM1 does not hold" in each and "--model asm3" in each for each in report["warnings"])


@pytest.mark.slow
def test_asm3_gives_its_storage_yield_and_names_what_is_open(tmp_path):
    report = case("storage_yield", "--acetate", "3h=40mg/L", "--model", "asm3", "--plot", tmp_path / "f.html")
    assert report["results"]["Y_STO"]["value"] == pytest.approx(0.85, abs=0.015)
    net = next(row for row in report["parameters"] if row["parameter"] == "y_net")
    assert 0.4 < net["low"] < 0.54 < net["high"] < 0.7
    found = statuses(report["parameters"])
    assert (found["mu_H"], found["K_STO"], found["f_XI"]) == ("not settled", "not settled", "held")
    assert not {"mu_H", "K_STO", "f_XI"} & report["results"].keys()
    assert "mu_A" not in found
    assert any("do not settle" in each and "mu_H" in each for each in report["warnings"])
    growth = next(row for row in report["correlations"] if row["correlation_of"] == "mu_H")
    assert growth["K_STO"] > 0.9
    assert (tmp_path / "f.html").read_text(encoding="utf-8").count("<figure") == 2


@pytest.mark.slow
def test_a_held_yield_widens_the_fractions_of_a_wastewater():
    options = "--wastewater", "3h", "--dilution", "3"
    held, known = (case("rbcod_hydrolysis", *options, *more) for more in ((), ("--set", "Y_H=0.67")))
    for key, truth in (("rbcod", 90), ("x_s", 270)):
        wide, narrow = held["results"][key], known["results"][key]
        assert (wide["value"], narrow["value"]) == pytest.approx((truth, truth), rel=0.05)
        assert wide["low"] < 0.8 * truth < narrow["low"] < truth < narrow["high"] < 1.2 * truth < wide["high"]
    assert any("Y_H is held" in each for each in held["warnings"])
    assert any("No ATU" in each for each in held["warnings"])
    assert statuses(known["parameters"])["Y_H"] == "set"


@pytest.mark.slow
def test_wastewater_that_dilutes_the_sludge():
    log = wastewater(1, **PLAIN, dilutes_sludge=True)
    truth = log.drawn
    run = run_of(log, [Dose(0, "atu"), Dose(truth.dose_s, "wastewater", dilution=truth.dilution)])
    result = fitted(run, settings=[f"Y_H={truth.y_h}"])
    assert warns(result, "taken to have diluted")
    assert holds(result.estimates["rbcod"], truth.rbcod_mg_l)


@pytest.mark.slow
def test_ammonium_and_atu(tmp_path):
    truth = ammonium_test(tmp_path / "log.csv", 4, dose=5, atu_s=DOSE_S + 5400)
    doses = "--ammonium", f"{DOSE_S}s=5", "--atu", f"{truth.atu_s}s"
    results = json.loads(fit(tmp_path / "log.csv", *doses, "--probe-lag", "10s", "--json"))["results"]
    assert results["nitrification_rate"]["value"] == pytest.approx(truth.fastest, rel=0.05)
    assert not {"mu_A", "X_BA_0"} & results.keys()  # only their product shows


@pytest.mark.slow
def test_each_point_is_a_mean_over_its_span():
    log = acetate(3, **PLAIN, pulses=3)
    run = run_of(log, [Dose(time_s, "acetate", cod) for time_s, cod in log.doses], span_s=500)
    result = fitted(run)
    assert result.tables["residual_test"][0]["model"] == "holds"
    assert max(abs(row["our"] / row["model"] - 1) for row in result.extra_json["residuals"]) < 0.04
    assert holds(result.estimates["Y_H"], log.drawn.y_h)


def test_a_spike_is_left_out(pulse):
    truth, run = pulse
    our = run.points.our.copy()
    our[5] *= 2
    result = fitted(replace(run, points=replace(run.points, our=our)))
    assert warns(result, "spikes: 1 of")
    assert holds(result.estimates["Y_H"], truth.y_h)


def test_a_stray_first_point_does_not_bend_the_fit(pulse):
    truth, run = pulse
    our = run.points.our.copy()
    our[0] *= 1.2
    plain, bent = (fitted(each) for each in (run, replace(run, points=replace(run.points, our=our))))
    assert (
        bent.tables["residual_test"][0]["times_noise"] < 1.1 * plain.tables["residual_test"][0]["times_noise"]
    )
    assert holds(bent.estimates["Y_H"], truth.y_h)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "key", "truth"), [(4, "x_s", "x_s_mg_l"), (6, "X_BH_0", "x_h_mg_l")])
def test_intervals_allow_for_a_sludge_that_is_not_quite_asm1(tmp_path, seed, key, truth):
    log = wastewater(seed)
    p = log.drawn
    doses = f"--wastewater={p.dose_s}s", f"--dilution={p.dilution}", "--atu=60s", f"--set=Y_H={p.y_h}"
    surface = f"--surface-kla={p.surface_kla_per_h}/h", f"--saturation={p.saturation_mg_l}mg/L"
    found = json.loads(fit(log.write_csv(tmp_path / "log.csv"), *doses, *surface, "--json"))["results"][key]
    assert found["low"] < getattr(p, truth) < found["high"]


def test_a_column_of_our_with_atu_before_the_period(tmp_path):
    path, time_s = tmp_path / "our.csv", np.arange(0, 7200, 120)
    rows = np.column_stack((time_s, 10 - time_s / 36000))
    np.savetxt(path, rows, delimiter=",", header="time (s),OUR (mg/L/h)", comments="")
    ran = CliRunner().invoke(app, ["fit", str(path), "--atu=0s", "--from=30min", "--surface-kla=0.5/h"])
    assert "holds" in ran.stdout and "not corrected for the surface" in ran.stderr


def test_an_error_that_all_points_share_does_not_average_out(pulse):
    sure, unsure = (fitted(replace(pulse[1], scale_error=each)).estimates["Y_H"] for each in (0, 0.06))
    assert unsure.high - unsure.low > 2 * 1.96 * 0.06 * (1 - sure.value) > 2 * (sure.high - sure.low)


@pytest.mark.slow
def test_a_small_misfit_is_flagged(pulse):
    points = pulse[1].points
    wavy = replace(points, our=points.our * (1 + 0.05 * np.sin(points.time_s / 500)))
    result = fitted(replace(pulse[1], points=wavy))
    assert result.tables["residual_test"][0]["model"] == "doubtful"
    assert warns(result, "may be off by more")


@pytest.mark.slow
def test_the_smoothed_noise_of_a_logger_is_no_misfit():
    log = acetate(3, **PLAIN, pulses=1)
    time_s = np.arange(1, log.time_s[-1], 4)
    noise = np.convolve(np.random.default_rng(1).normal(0, 0.1, len(time_s)), np.ones(15) / 15, "same")
    run = run_of(log, [Dose(log.drawn.dose_s, "acetate", log.drawn.cod_mg_l)])
    result = fitted(replace(run, points=Points(time_s, time_s, log.our_at(time_s) * (1 + noise))))
    assert result.tables["residual_test"][0]["model"] == "holds"
    assert holds(result.estimates["Y_H"], log.drawn.y_h)


def test_holding_and_freeing(pulse):
    found = statuses(
        fitted(pulse[1], free=["K_OH"], hold=["b_H"], settings=["K_S=2mg/L"]).tables["parameters"]
    )
    assert (found["K_OH"], found["b_H"], found["K_S"]) == ("not settled", "held", "set")


def test_the_fit_ends_at_a_dose_that_the_models_do_not_know(pulse):
    truth, run = pulse
    end_s = run.end_s - 900
    poisoned = replace(run.points, our=np.where(run.points.end_s > end_s, 1.0, run.points.our))
    result = fitted(replace(run, points=poisoned, doses=[*run.doses, Dose(end_s, "inhibitor", 100)]))
    assert warns(result, "know no inhibitor")
    assert holds(result.estimates["Y_H"], truth.y_h)


def test_limits_of_size(pulse):
    run = pulse[1]
    for changed in (replace(run, points=run.points[:9]), replace(run, doses=list(run.doses) * 13)):
        result = fitted(changed)
        assert not result.estimates
        assert warns(result, "No fit, since")
        assert result.plots()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model", "asm2"], "must be asm1 or asm3"),
        (["--free", "Y_STO"], "asm1 has no 'Y_STO'"),
        (["--set", "Y_H"], "a name and a value"),
        (["--set", "Y_H=1.2"], "cannot exceed 1"),
        (["--set", "b_H=3kPa"], "--set b_H"),
        (["--set", "X_BH_0=0"], "above 0"),
        (["--set", "K_S=1", "--free", "K_S"], "named twice"),
        (["--hold", "X_BH_0"], "Give one with --set"),
        (["--free", "rbcod"], "none was dosed"),
        (["--dose", "3h"], "has no amount"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        case("storage_yield", *options)
