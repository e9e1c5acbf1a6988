import json

import numpy as np
import pytest

from labctl.analysis.closed_cell import cell_rate
from labctl.analysis.intervals import NoFigureError
from labctl.base.errors import InputError
from labctl.results.oecd209.analysis import analyze_oecd209
from labctl.tables.options import TableOptions
from labctl.tables.table import read_table
from support import labctl, made_tests
from support.recipes import RecipeRig, rig_with
from support.respirograms import holds, warns

HEADER = "kind,concentration (mg/L),ATU,rate (mg/L/h)"
BLANKS = [f"blank,0,no,{rate}" for rate in (42, 45, 39, 44, 41, 47)]
MINUTES = np.arange(0, 10.1, 0.25)


def series(kind, percents, atu="no", blank=43):
    return [f"{kind},{c},{atu},{blank * (1 - percent / 100):.2f}" for c, percent in percents.items()]


@pytest.fixture
def analysed(tmp_path):
    def analyse(*rows, header=HEADER, **keys):
        (tmp_path / "vessels.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return analyze_oecd209([], [read_table(tmp_path / "vessels.csv", TableOptions())], **keys)

    return analyse


def values(result, *keys):
    return [result.estimates[key].value for key in keys]


def verdicts(result):
    return {row["criterion"]: row["verdict"] for row in result.tables["validity"]}


def test_the_blanks_and_the_three_inhibitions(analysed):
    rows = "blank,0,yes,28", "test,10,no,26", "test,10,yes,22", "abiotic,10,no,0"
    result = analysed(*BLANKS, *rows, solids_g_l=1.5)
    found = values(result, "blank_total", "blank_uptake", "blank_variation")
    assert found == pytest.approx([43, 28.7, 6.7], abs=0.05)
    keys = (f"inhibition_{each}_at_10" for each in ("total", "heterotrophic", "nitrification"))
    assert values(result, *keys) == pytest.approx([39.5, 21.4, 73.3], abs=0.05)
    assert list(verdicts(result).values()) == ["met", "met", *["not judged"] * 3]


def test_ec10_ec20_and_ec50_of_a_curve(analysed):
    result = analysed(*BLANKS, *series("test", {1: 8, 3.2: 24, 10: 55, 32: 83}))
    found = values(result, "ec10_total", "ec20_total", "ec50_total")
    assert found == pytest.approx([1.30, 2.60, 8.42], abs=0.006)
    assert result.estimates["ec10_total"].low is None  # it would lie under the lowest concentration
    assert verdicts(result)["blank_uptake"] == "not judged"


def test_nothing_is_extrapolated(analysed):
    result = analysed(*BLANKS, *series("test", {10: 14, 100: 22, 1000: 33}))
    effects = [(row["effect"], row["relation"]) for row in result.tables["effects"]]
    assert effects == [("ec10_total", "below"), ("ec20_total", "about"), ("ec50_total", "above")]
    assert [key for key in result.estimates if key.startswith("ec")] == ["ec20_total"]
    assert [result.tables["effects"][row]["mg_l"] for row in (0, 2)] == [10, 1000]


def test_a_plateau_is_read_between_its_neighbours(analysed):
    percents = {10: 30, 50: 38, 200: 43, 600: 57, 1500: 93}
    result = analysed(*["blank,0,no,43", "blank,0,no,43.4"], *series("test", percents, blank=43.2) * 2)
    ec50 = result.estimates["ec50_total"]
    assert (ec50.low, ec50.value, ec50.high) == (200, pytest.approx(400, abs=1), 600)
    assert warns(result, "lack of fit")


@pytest.mark.parametrize(
    ("percents", "verdict"),
    [
        ({3.2: 24, 10: 55, 32: 83}, "met"),
        ({10: 15, 32: 40, 100: 75}, "failed"),
        ({3.2: 2, 10: 10, 32: 30}, "failed"),
        ({1: 2, 3.2: 10, 10: 30}, "not judged"),
    ],
)
def test_the_reference_substance(analysed, percents, verdict):
    result = analysed(*BLANKS, *series("reference", percents))
    assert verdicts(result)["reference_total"] == verdict
    assert warns(result, "not valid") == (verdict == "failed")
    assert "ec50_total" not in result.estimates


def test_weak_and_uneven_blanks_fail(analysed):
    result = analysed(*(f"blank,0,no,{rate}" for rate in (12, 30, 18, 27)), solids_g_l=1.5)
    assert list(verdicts(result).values())[:2] == ["failed", "failed"]


def test_the_abiotic_uptake_is_subtracted_but_not_from_nitrification(analysed):
    rows = "blank,0,yes,28", "test,10,no,30", "test,10,yes,26", "test,1,no,43", "abiotic,10,no,4"
    result = analysed(*BLANKS, *rows)
    keys = (f"inhibition_{each}_at_10" for each in ("total", "heterotrophic", "nitrification"))
    assert values(result, *keys) == pytest.approx([39.5, 21.4, 73.3], abs=0.05)
    assert warns(result, "subtracted in full")
    assert holds(result.estimates["inhibition_total_at_1"], 100 * 0.4 / 43)


def test_a_sludge_that_does_not_nitrify_gives_no_such_inhibition(analysed):
    rows = "blank,0,yes,41", "blank,0,yes,44", "test,10,no,26", "test,10,yes,25"
    result = analysed(*BLANKS, *rows)
    assert "inhibition_nitrification_at_10" not in result.estimates
    assert warns(result, "No inhibition on nitrification")


def test_vessels_that_agree_to_the_last_digit_still_have_an_interval(analysed):
    result = analysed(*["blank,0,no,40", "test,10,no,20"] * 3)
    assert result.estimates["inhibition_total_at_10"].high > 50.5


def test_a_sheet_of_two_readings_with_flasks_named_as_in_a_report(analysed):
    header = "Flask;Test item (g/L);DO start (mg/L);DO end (mg/L);Duration (s);MLSS (mg/L)"
    rows = (
        "FB1;;7,0;3,0;360;1500",
        "FB2;-;7,0;3,0;360;1500",
        "FT1;0,1;7,0;5,0;360;1500",
        "FA;0,1;8,6;8,6;600;",
    )
    result = analysed(*rows, header=header)
    assert values(result, "inhibition_total_at_100", "blank_uptake") == pytest.approx([50, 40 / 1.5])


def test_logs_of_do_from_the_command(tmp_path):
    falls = [np.maximum(8.3 - rate * MINUTES / 60, 0.3) for rate in (60, 62, 30.5, 0)]
    header = "Time (min),A (mg/L),B (mg/L),C (mg/L),D (mg/L)"
    np.savetxt(
        tmp_path / "do.csv", np.column_stack([MINUTES, *falls]), "%.2f", ",", header=header, comments=""
    )
    rows = "control,0,do.csv,A", "control,0,do.csv,B", "test,5,do.csv,C", "abiotic control,5,do.csv,D"
    (tmp_path / "v.csv").write_text("\n".join(["type,conc,log,channel", *rows]))
    options = "--solids", "1.5g/L", "--limit", "blank_uptake=45:", "--plot", tmp_path / "p.html", "--json"
    found = json.loads(labctl("analyze", "oecd209", tmp_path / "v.csv", *options).stdout)
    assert [row["rate"] for row in found["replicates"]] == pytest.approx([60, 62, 30.5, 0], abs=0.1)
    assert found["results"]["inhibition_total_at_5"]["value"] == pytest.approx(50, abs=0.2)
    assert found["validity"][0]["verdict"] == "failed"
    assert (tmp_path / "p.html").read_text(encoding="utf-8").count("<figure") == 5


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        (HEADER, "blank,5,no,40", "line 8: a blank cannot have"),
        (HEADER, "test,,no,40", "line 8: give this vessel's concentration"),
        (HEADER, "test,5,no,", "line 8: .* needs a number"),
        (HEADER, "test,5,perhaps,40", "line 8: 'perhaps' under ATU"),
        (HEADER, "spike,5,no,40", "line 8: 'spike' must be"),
        ("vessel,concentration,note,rate", "blank + ATU,0,no,30", "line 8: this speaks of ATU"),
        ("vessel,concentration,remarks,rate", "B9,0,with ATU,30", "line 8: this speaks of ATU"),
        ("vessel,concentration,note,rate", "FBN1,0,,30", "line 8: this speaks of ATU"),
        (HEADER, "reference,3,no,30\n,10,no,20", "line 9: .*merged"),
        ("substance,concentration,ATU,rate", "DCP,3,no,30\n,10,no,20", "line 9: .*merged"),
        (HEADER, "blank,0,yes,28\nblank,0,,27", "line 9: .*merged"),
        ("kind,concentration (µM),ATU,rate", "test,5,no,20", "µmol/L, which cannot be turned into mg/L"),
        ("kind,concentration (%),ATU,rate", "test,5,no,20", "%, which cannot be turned into mg/L"),
        ("kind,concentration,rate,rate with ATU", "test,5,30,20", "a row of its own"),
        ("kind,concentration,ATU,slope", "test,5,no,20", "needs a column"),
    ],
)
def test_what_is_wrong_with_a_table_is_named(analysed, header, row, message):
    with pytest.raises(InputError, match=f"vessels.csv: .*{message}"):
        analysed(*BLANKS, row, header=header)


def test_a_row_of_means_is_no_vessel(analysed):
    result = analysed(*BLANKS, "Mean of controls,0,no,43", "SD,0,no,2.9", *series("test", {10: 40}) * 9)
    assert len(result.tables["replicates"]) == 15


@pytest.mark.parametrize(
    ("header", "blank", "test", "words"),
    [
        ("concentration,DO start,DO end,duration", "0,7,0.1,10", "10,7,3,10", "DO ends at 0.1"),
        ("concentration,MLSS (g/L),rate", "0,1.5,40", "10,0.75,20", "solids differ"),
        ("concentration,contact time (min),rate", "0,180,40", "10,30,20", "different times"),
    ],
)
def test_vessels_that_cannot_be_compared_are_flagged(analysed, header, blank, test, words):
    assert warns(analysed(blank, test, header=header), words)
    assert not warns(analysed(test, test, header=header), words)


@pytest.mark.parametrize(
    "other", ["Aeration (L/min)", "Incubation (°C)", "Exposure (mg/L)", "Incubation time (min)"]
)
def test_a_column_that_only_sounds_like_the_contact_time_is_passed_over(analysed, other):
    header = f"concentration,rate,contact time (h),{other}"
    assert warns(analysed("0,40,3,1", "10,20,0.5,1", header=header), "different times")


@pytest.mark.parametrize(("last", "is_flagged"), [("-0.05", True), ("<0.5", False), ("n.d.", False)])
def test_a_rate_that_is_written_does_not_need_its_last_do(analysed, last, is_flagged):
    result = analysed("0,40,3", f"10,20,{last}", header="concentration,rate,DO end")
    assert values(result, "inhibition_total_at_10") == pytest.approx([50])
    assert bool(warns(result, "DO ends at")) == is_flagged


@pytest.mark.parametrize("ec50", [25, 40, 300])
def test_a_range_finder_does_not_settle_the_shape_between_its_concentrations(analysed, ec50):
    percents = {c: 100 * (1 - 0.5 ** ((c / ec50) ** 1.2)) for c in (10, 100, 1000)}
    rows = *(f"blank,0,no,{rate}" for rate in (42, 43, 44)), *series("test", percents) * 3
    rows += ("test,1000,no,2", "test,1000,no,-2")
    result = analysed(*rows)
    assert made_tests.holds(result.estimates["ec50_total"], ec50)
    assert warns(result, "Nothing was tested between")


@pytest.mark.parametrize(("aerated_s", "level", "rate"), [(300, 8.3, 120), (10800, 6.5, 40), (10800, 8.3, 8)])
def test_a_log_may_begin_while_the_air_is_still_on(aerated_s, level, rate):
    t = np.arange(-aerated_s, 600, 5.0)
    do = np.clip(level - rate * t / 3600, 0.1, level) + np.random.default_rng(0).normal(0, 0.015, len(t))
    assert cell_rate(t, do.round(2)).rate.value == pytest.approx(rate, rel=0.03)


def test_a_level_stretch_after_the_fall_does_not_pass_for_its_straight_part():
    t = np.arange(0, 900, 5.0)
    do = 7.5 - 40 * np.minimum(t, 200) / 3600 - t / 36000
    assert not cell_rate(t, do.round(2)).is_straight


def test_a_fall_that_bends_is_flagged_and_two_falls_are_refused():
    bent = cell_rate(60 * MINUTES, 2 + 5 * np.exp(-MINUTES / 4))
    assert not bent.is_straight
    assert bent.rate.high > 1.5 * bent.rate.value
    with pytest.raises(NoFigureError, match="more than once"):
        cell_rate(60 * MINUTES, 7 - MINUTES % 4)


@pytest.mark.slow
def test_the_intervals_hold_the_truth(tmp_path):
    runs = [made_tests.oecd209(np.random.default_rng(seed), tmp_path) for seed in range(40)]
    assert np.mean([made_tests.holds(*pair) for run in runs for pair in run.values() if pair[0]]) >= 0.9


def test_the_recipe_mixes_aerates_and_measures():
    lab = RecipeRig(rig_with(scan_s=5), attended=True)
    lab.start("oecd209", vessel="reference", concentration="10 mg/L", atu="11.6 mg/L", contact="30 min")
    assert lab.finish() == "finished"
    mixed = [("feed", 1091, "reference"), ("inhibitor", 10, "reference"), ("atu", 11.6, "reference")]
    assert lab.doses() == [*mixed, ("sludge", 1500, None)]
    assert 1800 < lab.of("recipe")[-1].time_s - lab.of("dose")[-1].time_s < 1800 + 630
    assert not lab.of("warning") and not lab.scan.io.overrides


@pytest.mark.slow
def test_from_recordings_of_the_recipe(tmp_path):
    paths = [tmp_path / "a.db", tmp_path / "b.db"]
    for path, concentration in zip(paths, (100, 400), strict=True):
        vessels = "resp1=oecd209", f"resp2=oecd209 vessel=test concentration={concentration}mg/L"
        recipes = [word for vessel in vessels for word in ("--recipe", f"{vessel} contact=30min")]
        quiet = "--sim", "--speed", "max", "--broker", "off", "--web", "off", "--recording", path
        labctl("run", "respirometer", *quiet, *recipes)
    events = labctl("export", paths[0], "--events").stdout
    assert events.count("oecd209: rate = ") == 2 and events.count("blank_uptake = ") == 1
    found = json.loads(labctl("analyze", "oecd209", *paths, "--json").stdout)
    assert [row["kind"] for row in found["replicates"]] == ["blank", "test"] * 2
    assert found["results"]["ec50_total"]["value"] == pytest.approx(250, rel=0.15)
    assert [row["verdict"] for row in found["validity"][:2]] == ["met", "met"]
