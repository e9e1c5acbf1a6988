"""`analyze nitrification` with the pH-stat's titrant."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from labctl.base.errors import InputError
from labctl.cli.analyze import app
from labctl.control.blocks.titration import parse_normality
from labctl.results.registry import ANALYSES
from labctl.results.source import open_source
from labctl.rig.files import find_rig
from labctl.tables.options import TableOptions
from support import labctl
from support.ammonium import DOSE_S, ammonium_test

STAT = ("--normality", "0.5N", "--volume", "2L")


def analysed(path, *options, command="nitrification"):
    arguments = [command, str(path), "--json", "--temperature", "20", *options]
    return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)


def drawn(tmp_path, seed, *options, **fixed):
    truth = ammonium_test(tmp_path / "log.csv", seed, **fixed)
    doses = "--dose", f"{DOSE_S}s={truth.dose}", "--atu", f"{truth.atu_s}s"
    return truth, analysed(tmp_path / "log.csv", *doses, "--probe-lag", "10s", *STAT, *options)


def holds(report, key, truth):
    return report["results"][key]["low"] <= truth <= report["results"][key]["high"]


def warns(report, words):
    return any(words in warning for warning in report["warnings"])


def bench(tmp_path, *options, oxygen=43.3, spoil=lambda columns: None, dose=10):
    """10 mg N/L in an hour: 2.86 mL of 0.5 N base in 1 L, on a background of acid."""
    t = np.arange(0, 5 * 3600, 30)
    done = np.clip(t / 3600 - 2, 0, 1)
    columns = {
        "time (s)": t,
        "OUR (mg/L/h)": 10
        + oxygen * ((done > 0) & (done < 1))
        + np.random.default_rng(1).normal(0, 0.1, len(t)),
        "base (mL)": 2.86 * done,
        "acid (mL)": 0.2 * t / 3600,
    }
    spoil(columns)
    rows = np.column_stack(list(columns.values()))
    np.savetxt(tmp_path / "log.csv", rows, "%.3f", ",", header=",".join(columns), comments="")
    return analysed(
        tmp_path / "log.csv", "--dose", f"2h={dose}", *(options or ("--normality", "0.5", "--volume", "1"))
    )


def test_free_ammonia_that_atu_leaves_is_not_taken_for_nitrite(tmp_path):
    def at_ph_8_3(columns):
        t, free = columns["time (s)"], 0.1
        left = 30 * (t >= 7200) - 10 * np.clip(t / 3600 - 2, 0, 1)
        columns["base (mL)"] += free * left / 14 / 0.5
        columns["pH"] = np.full(len(t), 8.3)

    options = "--atu", "3h", "--normality", "0.5", "--volume", "1"
    report = bench(tmp_path, *options, spoil=at_ph_8_3, dose=30)
    assert holds(report, "nitrified_titrant", 10) and not warns(report, "disagree")


def test_titrant_and_oxygen_agree(tmp_path):
    report = bench(tmp_path)
    for key in ("nitrified", "nitrified_titrant", "nitrification_rate", "nitrification_rate_titrant"):
        found = report["results"][key]
        assert found["value"] == pytest.approx(10, rel=0.015)
        assert found["low"] < found["value"] < found["high"]
    assert not warns(report, "disagree")


def test_stopping_at_nitrite_is_told(tmp_path):
    report = bench(tmp_path, oxygen=34)
    assert report["results"]["oxygen_per_nitrogen"]["value"] == pytest.approx(3.4, abs=0.06)
    assert warns(report, "stop at nitrite")


def test_an_acid_of_its_own_strength(tmp_path):
    def while_nitrifying(columns):
        columns["acid (mL)"] += columns["base (mL)"] / 4
        columns["base (mL)"] *= 1.5

    options = "--normality", "500 meq/L", "--acid-normality", "1N", "--volume", "1000mL"
    found = bench(tmp_path, *options, spoil=while_nitrifying)["results"]["nitrified_titrant"]
    assert found["value"] == pytest.approx(10, rel=0.015)


def test_a_wrong_normality_shows(tmp_path):
    assert warns(bench(tmp_path, "--normality", "1", "--volume", "1"), "more nitrogen than the 10 mg/L dosed")


def test_a_bent_rise_and_a_dip_of_the_plateau_are_told(tmp_path):
    def bend(columns):
        columns["base (mL)"] = columns["base (mL)"] ** 2 / 2.86
        columns["OUR (mg/L/h)"][280:320] -= 15

    report = bench(tmp_path, spoil=bend)
    assert warns(report, "straight line")
    assert warns(report, "With ammonium, OUR is not level")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda c: c.update({"base (mL)": np.diff(c["base (mL)"], prepend=0)}), "must be a running total"),
        (lambda c: c.update({"base (mL)": 0 * c["base (mL)"], "acid (mL)": 0 * c["acid (mL)"]}), "none was"),
        (lambda c: c.update({"NaOH (mL)": c["base (mL)"]}), "choose with --base"),
        (lambda c: c.update({"base (kPa)": c.pop("base (mL)")}), "cannot be read"),
    ],
)
def test_a_titrant_that_cannot_be_used_costs_no_figure_from_oxygen(tmp_path, spoil, words):
    report = bench(tmp_path, spoil=spoil)
    assert warns(report, words)
    assert "nitrified_titrant" not in report["results"]
    assert holds(report, "nitrification_rate", 10)


def test_what_is_missing_is_asked_for(tmp_path):
    assert warns(bench(tmp_path, "--volume", "1L"), "give --normality and --volume")
    with pytest.raises(InputError, match="has no 'lime'"):
        bench(tmp_path, "--base", "lime")


@pytest.mark.parametrize("text", ["0", "-1", "0.5 M", "strong", "500", True, ""])
def test_what_is_no_normality(text):
    with pytest.raises(InputError, match=r"as in 0\.5 N"):
        parse_normality(text)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_carbon_dioxide_that_more_air_strips_is_counted(tmp_path, seed):
    truth, report = drawn(tmp_path, seed)
    found = report["results"]["nitrified_titrant"]
    assert holds(report, "nitrified_titrant", truth.nitrified[-1])
    assert holds(report, "nitrified", truth.nitrified[-1])
    assert found["high"] - found["low"] < 0.15 * found["value"]
    assert not warns(report, "disagree")


def test_without_the_air_the_interval_allows_for_stripping(tmp_path):
    truth, report = drawn(tmp_path, 2, "--aeration", "none")
    assert report["results"]["nitrified_titrant"]["value"] < 0.8 * truth.nitrified[-1]
    assert holds(report, "nitrified_titrant", truth.nitrified[-1])
    assert warns(report, "may be too low")
    assert not warns(report, "disagree")


@pytest.mark.parametrize(
    ("fault", "words"),
    [({"late_acid_meq_l_h": 0.3}, "background does not hold"), ({"base_lasts_ml": 1}, "pH was not held")],
)
def test_no_figure_from_a_ph_stat_in_trouble(tmp_path, fault, words):
    _, report = drawn(tmp_path, 2, **fault)
    assert warns(report, words)
    assert "nitrified_titrant" not in report["results"]


@pytest.mark.slow
def test_a_recording_takes_normality_and_volume_from_its_rig(tmp_path):
    text = find_rig("respirometer").read_text(encoding="utf-8").partition("# ---- Line 2")[0]
    rig, recording = tmp_path / "rig.toml", tmp_path / "run.db"
    rig.write_text('scan = "3 s"\n' + text, encoding="utf-8")
    recipe = "resp1=nitrification ammonium=4mg/L duration=2h"
    quiet = "--sim", "--speed", "max", "--broker", "off", "--web", "off"
    labctl("run", rig, *quiet, "--seed", "1", "--recipe", recipe, "--recording", recording)
    with open_source(recording, TableOptions()) as source:
        result = ANALYSES["nitrification"](source, None, -math.inf, math.inf)
    assert result.estimates["nitrified_titrant"].value == pytest.approx(4, rel=0.04)
    assert len(result.plots()) == 2
    fitted = analysed(recording, command="fit")
    assert holds(fitted, "nitrification_rate", 5)
    assert holds(fitted, "K_NH", 0.5)
