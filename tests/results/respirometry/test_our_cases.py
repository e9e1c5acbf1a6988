"""OUR with slow probes, slow loggers and wandering noise, on logs that do not come from the simulator."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from labctl.cli.analyze import app
from support import reference
from support.truth import judge, sawtooth, score

AIR = ("--aeration", "air")


def labctl(_analyze, *args):
    return CliRunner().invoke(app, list(args), catch_exceptions=False).stdout


def case(name, *options):
    return json.loads(labctl("analyze", "our", str(reference(f"../cases/{name}.csv")), "--json", *options))


def rates(found):
    return np.array([(point["our"], point["stderr"]) for point in found["points"]]).T


@pytest.mark.parametrize("air", ["air", "none"])
@pytest.mark.parametrize(
    ("name", "our", "lag_s"), [("short_teeth_slow_probe", 55, 35), ("sampled_every_30s", 50, 45)]
)
def test_a_slow_probe_needs_no_stated_lag(name, our, lag_s, air):
    found = case(f"respirometry/{name}", "--aeration", air)
    assert rates(found)[0] == pytest.approx(our, rel=0.04)
    assert found["results"]["probe_lag"]["value"] == pytest.approx(lag_s, rel=0.15)


@pytest.mark.parametrize(("stated", "contradicted"), [("15s", True), ("35s", False)])
def test_a_stated_lag_is_only_a_guess(stated, contradicted):
    found = case("respirometry/short_teeth_slow_probe", *AIR, "--probe-lag", stated)
    assert rates(found)[0] == pytest.approx(55, rel=0.02)
    assert any("that was stated" in warning for warning in found["warnings"]) == contradicted


def test_the_standard_error_covers_noise_that_wanders():
    our, stderr = rates(case("respirometry/wandering_noise", *AIR, "--probe-lag", "15s"))
    assert len(our) == 32
    assert np.count_nonzero(abs(our - 60) < 2 * stderr) >= 29
    assert np.median(stderr) < 1


def test_low_teeth_between_tall_falls_all_give_points():
    assert rates(case("respirometry/low_teeth_between_tall_falls"))[0] == pytest.approx([45] * 13, rel=0.03)


def test_pulses_with_the_air_on_give_no_our():
    found = case("respirometry/aerated_three_pulses")
    assert not found["points"]
    assert "air on" in found["warnings"][0]


@pytest.mark.parametrize("seed", [1000, 1004, 1016, 1024, 1053])
def test_nor_do_pulses_that_a_slow_probe_rounds_off_or_that_end_before_do_is_level(tmp_path, seed):
    log = sawtooth(seed, air_always_on=True, course="pulses")
    assert not judge("our", log, labctl, tmp_path / "log.csv", air=False, surface=False).figures


def test_nor_does_slow_noise_with_the_air_on(tmp_path):
    log = sawtooth(3024, air_always_on=True, course="steady")
    assert not judge("our", log, labctl, tmp_path / "log.csv", air=False, surface=False).figures


def test_four_readings_to_a_tooth_give_no_figure_rather_than_a_wrong_one(tmp_path):
    figures = judge("our", sawtooth(3008, course="steady"), labctl, tmp_path / "log.csv").figures
    assert not [figure for figure in figures.get("our", []) if figure.reach > 2]


def test_air_that_came_on_between_two_rows_does_not_halve_the_our(tmp_path):
    assert (
        score([judge("our", sawtooth(7017, band_mg_l=0.5), labctl, tmp_path / "log.csv")], "our").worst < 0.2
    )


def test_a_log_that_begins_within_a_fall(tmp_path):
    log = sawtooth(1011, band_mg_l=2, wander_mg_l=0)
    assert log.off_spans[0][0] == 0
    assert score([judge("our", log, labctl, tmp_path / "log.csv")], "our").worst < 0.03


def test_noise_that_the_meter_smoothed_gives_no_our(tmp_path):
    kicks = np.random.default_rng(1).normal(0, 0.2, 3019)
    do = 6 + np.convolve(kicks, np.ones(20) / 20, "valid")
    path = tmp_path / "noise.csv"
    np.savetxt(
        path, np.column_stack((np.arange(3000), do)), "%.2f", ",", header="t (s),DO (mg/L)", comments=""
    )
    assert not json.loads(labctl("analyze", "our", str(path), "--json"))["points"]


def test_oxygen_through_the_surface_is_added_or_else_allowed_for(tmp_path):
    log = sawtooth(3, our_mg_l_h=10, surface_kla_per_h=0.5, band_mg_l=2, course="steady", wander_mg_l=0)
    stated, unknown = (
        judge("our", log, labctl, tmp_path / "log.csv", surface=each) for each in (True, False)
    )
    assert score([stated], "our").rms < 0.015
    assert score([unknown], "our").mean < -0.15
    assert score([unknown], "our").held == 1
    assert any("--surface-kla" in warning for warning in unknown.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("air", [True, False])
@pytest.mark.parametrize(("band_mg_l", "most_rms"), [(2, 0.015), (0.5, 0.05)])
def test_on_physics_drawn_at_random(tmp_path, band_mg_l, most_rms, air):
    logs = (sawtooth(seed, band_mg_l=band_mg_l) for seed in range(30))
    verdicts = [judge("our", log, labctl, tmp_path / "log.csv", air) for log in logs]
    found = score(verdicts, "our")
    assert found.given > 0.9 * found.due
    assert found.rms < most_rms
    assert found.held > 0.9
    assert found.width < 2
    # Without a column for the air, a tooth that hardly shows in the readings is not seen.
    assert sum(verdict.faults["unlisted falls"] for verdict in verdicts) <= (0 if air else 0.01 * found.due)
