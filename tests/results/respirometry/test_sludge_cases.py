"""Storage, hydrolysis and an open surface, on logs that do not come from labctl's simulator."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from labctl.analysis.aeration import aerated_response
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError
from labctl.analysis.uptake import even_readings, uptake_by_balance
from labctl.cli.analyze import app
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.pulses import analyze_rbcod, analyze_yield
from labctl.results.respirometry.rates import analyze_decay, analyze_growth
from labctl.results.respirometry.responses import evaluate
from labctl.results.respirometry.runs import Dose, Points
from labctl.results.source import Trace
from support import labctl, reference
from support.respirograms import holds, runs_of, warns
from support.truth import PLAIN, acetate, decay, judge, score, wastewater

AIR = ("--aeration", "air", "--temperature", "20")
PROBE = {**PLAIN, "lag_s": 25, "interval_s": 5, "noise_mg_l": 0.01, "band_mg_l": 1.5}


def analysed(analysis, path, *options):
    """The results, and the warnings as one text."""
    done = CliRunner().invoke(app, [analysis, str(path), "--json", *options], catch_exceptions=False)
    found = json.loads(done.stdout)
    return found["results"], " ".join(found["warnings"])


def case(name):
    return reference(f"../cases/respirometry/{name}.csv")


def within(result, truth):
    return result["low"] <= truth <= result["high"]


def drawn_runs(log, folder, substance, air=True):
    doses = [Dose(time_s, substance, amount) for time_s, amount in log.doses]
    return runs_of(log.write_csv(folder / "log.csv", air), doses, surface_kla_per_h=0)


def our_log(folder, hours, our, doses=()):
    noisy = our * np.random.default_rng(1).normal(1, 0.005, len(hours))
    rows = np.column_stack((3600 * hours, noisy))
    np.savetxt(folder / "our.csv", rows, "%.4f", ",", header="Time (s),OUR (mg/L/h)", comments="")
    return runs_of(folder / "our.csv", doses)


def test_the_tail_of_hydrolysis_is_not_readily_biodegradable():
    options = "--dose", "3h", "--yield", "0.67", "--dilution", "3", *AIR
    found, _ = analysed("rbcod", case("rbcod_hydrolysis"), *options)
    for key, truth in {"rbcod": 90, "x_s": 270, "biodegradable_cod": 360}.items():
        assert within(found[key], truth)
        assert found[key]["high"] - found[key]["low"] < 0.15 * truth


def test_a_storage_yield_is_not_passed_off_as_y_h():
    found, warnings = analysed("yield", case("storage_yield"), "--dose", "3h=40mg/L", *AIR)
    assert found["y_sto"]["value"] == pytest.approx(0.85, abs=0.01)
    assert within(found["y_net"], 0.54)
    assert found["y_h"]["value"] == found["y_net"]["value"] == pytest.approx(0.54, abs=0.05)
    assert "stores the acetate" in warnings
    assert "extrapolated" in warnings


@pytest.mark.parametrize("doses", [("--cod", "8"), [f"--dose={s}s=8mg/L" for s in (600, 2400, 4200)]])
def test_a_stated_kla_means_that_the_air_is_on(doses):
    found, _ = analysed("yield", case("aerated_three_pulses"), "--kla", "24/h", *doses)
    assert found["y_h"]["value"] == pytest.approx(0.62, abs=0.005)
    assert "y_sto" not in found


def test_a_model_questions_a_saved_storage_yield():
    saved = case("storage_yield").with_suffix(".json")
    done = labctl("model", "steady", "mbr-submerged", "--model", "asm1", "--measured", saved, "--json")
    assert "0.85 is more than growth gives" in " ".join(json.loads(done.stdout)["warnings"])


@pytest.mark.parametrize("stated", [12, 12.8])
def test_a_stated_kla_may_include_the_surface_or_not(tmp_path, stated):
    vessel = {"air_always_on": True, "kla_per_h": 12, "surface_kla_per_h": 0.8}
    log = acetate(8, **PROBE | vessel, pulses=1, mu_per_d=1.5)
    ((time_s, cod),) = log.doses
    options = f"--dose={time_s}s={cod}mg/L", f"--kla={stated}/h", "--surface-kla=0.8/h"
    found, _ = analysed("yield", log.write_csv(tmp_path / "log.csv", air=False), *options)
    assert within(found["y_h"], log.drawn.y_h)


def test_decay_in_an_open_vessel():
    known, warnings = analysed(
        "decay", case("surface_decay"), *AIR, "--surface-kla", "0.5/h", "--vss", "2g/L"
    )
    assert known["b_h"]["value"] == pytest.approx(0.24, rel=0.02)
    assert known["x_h"]["value"] == pytest.approx(24 * 10 / (0.8 * 0.24), rel=0.03)
    assert known["active_share"]["value"] == pytest.approx(known["x_h"]["value"] / 1.42 / 20)
    assert "--surface-kla" not in warnings
    unknown, warnings = analysed("decay", case("surface_decay"), *AIR)
    assert all(
        within(unknown[key], known[key]["value"]) for key in ("b_h", "b_h_20", "x_h", "endogenous_our")
    )
    assert "--surface-kla" in warnings


def test_growth_allows_for_an_unknown_surface():
    (run,) = runs_of(case("surface_decay"), [Dose(3600, "acetate", 1e6)])
    time_s = np.arange(4000.0, 40_000, 600)
    seen = 10 * np.exp(4 * time_s / 86400) - 0.8 * (run.surface.saturation_mg_l - 4.2)
    result = analyze_growth([replace(run, points=Points(time_s, time_s + 600, seen))], b_h_per_d=0)
    assert result.estimates["mu_max"].value > 4.5
    assert holds(result.estimates["mu_max"], 4)
    assert warns(result, "--surface-kla")


@pytest.mark.slow
@pytest.mark.parametrize("air", [True, False])
@pytest.mark.parametrize("storage", [True, False])
def test_storage_is_told_from_growth(tmp_path, storage, air):
    log = acetate(1, **PROBE, storage=storage, pulses=2)
    found = analyze_yield(drawn_runs(log, tmp_path, "acetate", air)).estimates
    assert ("y_sto" in found) == storage
    key = "y_sto" if storage else "y_h"
    assert found[key].value == pytest.approx(getattr(log.drawn, key), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dilutes", [True, False])
def test_fractions_without_a_column_for_the_air(tmp_path, dilutes):
    log = wastewater(2, **PROBE, dilutes_sludge=dilutes)
    true = log.drawn
    found = analyze_rbcod(
        drawn_runs(log, tmp_path, "wastewater", air=False), true.y_h, true.dilution
    ).estimates
    assert found["rbcod"].value == pytest.approx(true.rbcod_mg_l, rel=0.06)
    assert found["x_s"].value == pytest.approx(true.x_s_mg_l, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analysis", "test", "fixed", "most_rms"),
    [
        ("rbcod", wastewater, {}, {"rbcod": 0.1, "x_s": 0.1}),
        ("yield", acetate, {"pulses": 1}, {"y_h": 0.03}),
        ("yield", acetate, {"pulses": 1, "storage": True}, {"y_sto": 0.03, "y_net": 0.1}),
        ("decay", decay, {"duration_s": 86400}, {"b_h": 0.1, "x_h": 0.1}),
    ],
)
def test_figures_are_true_of_drawn_physics(tmp_path, analysis, test, fixed, most_rms):
    def run(_, *args):
        return CliRunner().invoke(app, args, catch_exceptions=False).stdout

    verdicts = [judge(analysis, test(seed, **fixed), run, tmp_path / "log.csv") for seed in range(4)]
    assert not any(+verdict.faults for verdict in verdicts)
    for key, most in most_rms.items():
        found = score(verdicts, key)
        assert (found.given, found.rms < most, found.held >= 0.75) == (4, True, True), (key, found)


@pytest.mark.slow
def test_brief_aerations_behind_a_slow_probe(tmp_path):
    log = acetate(5008, storage=True, pulses=1)
    doses = [Dose(time_s, "acetate", cod) for time_s, cod in log.doses]
    (run,) = runs_of(log.write_csv(tmp_path / "log.csv", air=False), doses, surface_kla_per_h=0)
    found = analyze_yield([replace(run, probe_lag_s=log.drawn.lag_s / 2)]).estimates
    assert found["y_sto"].value == pytest.approx(log.drawn.y_sto, abs=0.015)


def wastewater_our(hours, tails):
    """20 mg/L of readily biodegradable COD at 3 h, then first-order tails as (mg/L, 1/h). Y_H is 0.6."""
    fine = np.arange(0, hours[-1] - 3, 0.001)
    freed = sum(cod * -np.expm1(-rate * fine) for cod, rate in tails)
    used = np.minimum(100 * fine, 20 + freed)
    grown = 0.6 * np.convolve(np.gradient(used), np.exp(-0.01 * fine))[: len(fine)]
    exogenous = 0.4 * np.gradient(used, fine) + 0.008 * grown
    return 8 * np.exp(-0.01 * hours) + np.interp(hours - 3, fine, exogenous, left=0)


@pytest.mark.parametrize(
    ("tails", "leftover"), [([(40, 1), (40, 0.15)], 0), ([(80, 0.5)], 4)], ids=["two rates", "fed before"]
)
def test_a_slow_tail_is_not_taken_for_the_baseline(tmp_path, tails, leftover):
    hours = np.arange(0.01, 11, 0.02)
    our = wastewater_our(hours, tails) + leftover * np.exp(-0.4 * hours)
    found = analyze_rbcod(
        our_log(tmp_path, hours, our, [Dose(3 * 3600 - 36, "wastewater")]), 0.6, 1
    ).estimates
    assert found["rbcod"].value == pytest.approx(20, rel=0.1)
    assert found["x_s"].value == pytest.approx(80, rel=0.1)
    assert holds(found["x_s"], 80)


def test_the_area_of_a_pulse_counts_what_enters_through_the_surface(tmp_path):
    log = acetate(
        3, **PROBE | {"surface_kla_per_h": 0.5, "band_mg_l": 1}, pulses=1, dose_s=10_800, duration_s=28_800
    )
    ((time_s, cod),) = log.doses
    (run,) = runs_of(
        log.write_csv(tmp_path / "log.csv"), [Dose(time_s, "acetate", cod)], surface_kla_per_h=0.5
    )
    delta_o2 = evaluate(run, run.doses[0], Findings("")).response.delta_o2
    assert holds(delta_o2, (1 - log.drawn.y_h) * cod)
    assert delta_o2.high - delta_o2.low < 0.2 * delta_o2.value


def test_without_a_drop_only_the_sum_is_given(tmp_path):
    hours = np.arange(0, 12, 0.1)
    our = 8 + np.where(hours > 3, 20 * np.exp(3 - hours), 0)
    result = analyze_rbcod(our_log(tmp_path, hours, our, [Dose(3.05 * 3600, "wastewater")]), 0.6, 2)
    assert result.estimates["biodegradable_cod"].value == pytest.approx(
        20 * np.exp(-0.05) / 0.4 * 2, rel=0.06
    )
    assert not {"rbcod", "x_s"} & result.estimates.keys()
    assert warns(result, "Only its sum")


def test_a_response_of_another_shape_is_flagged(tmp_path):
    hours = np.arange(0, 9, 0.05)
    humps = sum(np.where(abs(hours - middle) < 0.26, 15, 0) for middle in (3.3, 4.2))
    result = analyze_yield(our_log(tmp_path, hours, 8 + humps, [Dose(3.025 * 3600, "acetate", 40)]))
    assert warns(result, "another shape") or warns(result, "may be a storage yield")
    assert warns(result, "stray by")
    assert "k_s" not in result.estimates


def test_a_later_dose_that_is_not_known_is_left_out(tmp_path):
    hours = np.arange(0, 12, 0.05)
    pulses = sum(np.where(abs(hours - middle) < 0.26, 30, 0) for middle in (3.3, 8.3))
    result = analyze_yield(our_log(tmp_path, hours, 8 + pulses, [Dose(3.025 * 3600, "acetate", 40)]))
    assert result.estimates["y_h"].value == pytest.approx(1 - 16.5 / 40, abs=0.03)
    assert warns(result, "OUR jumps after 8 h")


def test_a_return_of_do_with_a_shoulder_gives_no_area():
    time_s = np.arange(0, 4000, 2.0)
    do = 8 - np.interp(time_s, (600, 700, 1000, 1200, 1400, 1600, 1800), (0, 2, 2, 0.3, 0, 0.5, 0))
    with pytest.raises(NoFigureError, match="does not level off"):
        aerated_response(time_s, do, 600, 20)


def test_two_rates_of_decay_widen_the_interval(tmp_path):
    days = np.arange(0, 3, 0.01)
    result = analyze_decay(our_log(tmp_path, 24 * days, 8 * np.exp(-0.2 * days) + 3 * np.exp(-2 * days)))
    b_h = result.estimates["b_h"]
    assert warns(result, "no single exponential")
    assert b_h.high - b_h.low > 0.3 * b_h.value


def test_a_last_meal_is_not_taken_for_decay(tmp_path):
    days = np.arange(0, 2, 0.005)
    result = analyze_decay(our_log(tmp_path, 24 * days, 8 * np.exp(-0.2 * days) + 3 * np.exp(-10 * days)))
    assert result.estimates["b_h"].value == pytest.approx(0.2, rel=0.04)
    assert holds(result.estimates["b_h"], 0.2)
    assert warns(result, "left out")


@pytest.mark.parametrize("theta", [1.05, 1.08])
def test_cooling_is_not_taken_for_decay(tmp_path, theta):
    days = np.arange(0, 1, 0.005)
    celsius = 20.45 - 0.9 * days
    (run,) = our_log(tmp_path, 24 * days, 8 * np.exp(-0.2 * days) * theta ** (celsius - 20))
    result = analyze_decay([replace(run, temperature=Trace("T", "°C", 86400 * days, celsius))])
    assert result.estimates["b_h"].value == pytest.approx(0.2, rel=0.15)
    assert holds(result.estimates["b_h"], 0.2)


@pytest.mark.parametrize("theta", [1.03, 1.08])
def test_warming_is_not_taken_for_growth(tmp_path, theta):
    hours = np.arange(0, 6, 0.1)
    celsius = 19.55 + 0.15 * hours
    our = 10 * np.exp(3 * hours / 24) * theta ** (celsius - 20)
    (run,) = our_log(tmp_path, hours, our, [Dose(0, "acetate")])
    result = analyze_growth([replace(run, temperature=Trace("T", "°C", 3600 * hours, celsius))], 0.2)
    assert holds(result.estimates["net_growth"], 3)
    assert holds(result.estimates["mu_max"], 3.2)


def test_more_active_biomass_than_solids_is_questioned(tmp_path):
    days = np.arange(0, 3, 0.02)
    (run,) = our_log(tmp_path, 24 * days, 9.6 * np.exp(-0.24 * days))  # 1200 mg COD/L
    assert warns(analyze_decay([replace(run, vss_g_l=0.5)]), "more than the VSS")
    assert not warns(analyze_decay([replace(run, vss_g_l=2)]), "more than the VSS")


def test_the_sum_of_the_fractions_is_no_less_than_the_first():
    path = reference("recordings/sludge_respirogram_single_pulse.txt")
    found, _ = analysed("rbcod", path, "--yield", "0.67", "--dilution", "3")
    assert found["biodegradable_cod"]["low"] >= found["rbcod"]["low"]
    assert found["delta_o2"]["low"] > 10
    assert within(found["delta_o2"], 12.43)


def test_doubt_about_the_yield_does_not_narrow_a_lopsided_interval():
    path = reference("recordings/sludge_respirogram_single_pulse.txt")
    stated, assumed = (
        analysed("rbcod", path, "--dilution", "3", *given)[0]["biodegradable_cod"]
        for given in (("--yield", "0.6"), ())
    )
    assert assumed["high"] >= stated["high"]


@pytest.mark.parametrize("runs", ["aa", "abc"])
def test_replicates_do_not_average_a_rival_model_away(runs):
    findings = Findings("yield")
    for run in runs:
        findings.add(run, {"y_h": Estimate(0.72, 0.45, 0.73)}, 20)
    assert holds(findings.result("").estimates["y_h"], 0.47)


def test_the_air_switches_between_two_rows():
    do, read, air, rows = 6.0, 6.0, False, []
    for time_s in range(7200):
        air = read < 4.5 or (air and read < 6.5)
        rows.append((time_s, read, air))
        do += (25 * air * (9 - do) - 40) / 3600
        read += (do - read) / 15
    time_s, read, air = np.array(rows[::10]).T
    read += np.random.default_rng(1).normal(0, 0.005, len(read))
    assert uptake_by_balance(time_s, read, air, 600, 4200).between(600, 4200) == pytest.approx(40, rel=0.015)


def test_replicates_that_agree_to_the_last_digit_get_no_interval_of_zero_width(tmp_path):
    (tmp_path / "t.csv").write_text("delta_o2,cod\n6,40\n6,40\n6,40\n")
    found, warnings = analysed("yield", tmp_path / "t.csv")
    assert (found["y_h"]["low"], found["y_h"]["high"]) == (None, None)
    assert "storage yield" in warnings


def test_the_tip_of_a_steep_tooth_is_no_spike():
    do = np.concatenate((np.linspace(6, 5, 60), [4.6, 4.1, 3.6, 4.2, 4.9, 5.6], np.linspace(6, 5, 60)))
    spiked = do + 1.5 * (np.arange(len(do)) == 20)
    assert even_readings(20 * np.arange(len(do)), spiked)[1] == pytest.approx(do)
