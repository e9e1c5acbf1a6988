import json

import numpy as np
import pytest

from labctl.analysis.dose_response import ec50_by_interpolation, fit_log_logistic
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError
from labctl.base.errors import InputError
from labctl.results.respirometry.growth_inhibition import analyze_growth_inhibition
from labctl.results.respirometry.reduced import read_reduced, reduced_inhibition
from labctl.results.respirometry.runs import Dose
from labctl.tables.options import TableOptions
from support import labctl
from support.recipes import RecipeRig, rig_with
from support.respirograms import holds, runs_of, warns

PLATEAU = {10: 30, 50: 38, 200: 43, 600: 57, 1500: 93}
HOURS = np.arange(0, 27, 0.1)
DOSE = Dose(3 * 3600, "acetate", 6000)


def analysed(tmp_path, rows, analysis="inhibition"):
    (tmp_path / "t.csv").write_text("\n".join(["measure,concentration,control,test,chemical", *rows]))
    return json.loads(labctl("analyze", analysis, tmp_path / "t.csv", "--json").stdout)


def test_a_plateau_gets_no_curve(tmp_path):
    found = analysed(tmp_path, [f"our,{c},100,{100 - i + d},0" for c, i in PLATEAU.items() for d in (1, -1)])
    assert found["results"]["ec50_our"] == {"value": 400, "low": 200, "high": 600, "unit": "mg/L"}
    assert "ec50_our_fit" not in found["results"]
    assert "lack of fit" in found["warnings"][0]


def test_nor_does_it_without_replicates():
    with pytest.raises(NoFigureError, match="lack of fit"):
        fit_log_logistic(list(PLATEAU), list(PLATEAU.values()))


def test_a_true_curve_is_seldom_refused_and_holds_the_truth():
    c, held = np.repeat([1, 3, 10, 30, 100.0], 2), []
    for seed in range(100):
        percent = 100 / (1 + (12 / c) ** 1.3) + np.random.default_rng(seed).normal(0, 4, len(c))
        try:
            held.append(holds(fit_log_logistic(c, percent).ec50, 12))
        except NoFigureError:
            held.append(False)
    assert sum(held) >= 90


def test_replicates_that_agree_to_the_last_digit_still_have_intervals(tmp_path):
    found = analysed(tmp_path, ["our,10,20,16,0", "our,40,20,10,0", "our,160,20,4,0"] * 2)["results"]
    assert found["inhibition_our_at_40"]["high"] > 52
    assert all(each["high"] > 1.01 * each["value"] for each in found.values())


def test_between_no_effect_and_a_full_one_ec50_may_lie_anywhere():
    ec50 = ec50_by_interpolation([10, 32], [Estimate(1, -2, 4), Estimate(99, 96, 102)])
    assert ec50.low < 12.5 and ec50.high > 26


def test_a_molar_concentration_is_not_converted_as_oxygen(tmp_path):
    (tmp_path / "t.csv").write_text("measure,concentration (mmol/L),control,test\nour,2,100,50\n")
    with pytest.raises(InputError, match="cannot be turned into mg/L"):
        reduced_inhibition([read_reduced(tmp_path / "t.csv", "inhibition", TableOptions())], None)


def test_the_interval_spans_every_crossing():
    inhibition = [Estimate(percent, percent - 2, percent + 2) for percent in (20, 55, 45, 80)]
    ec50 = ec50_by_interpolation([1, 2, 4, 8], inhibition)
    assert ec50.low < ec50.value < 2 and ec50.high > 4


def growth(peak, rate_per_d):
    """OUR over a baseline of 5 mg/L/h, which peaks 12 h after the dose."""
    rising = (peak + 5) * np.exp(rate_per_d * (HOURS - 15) / 24)
    return np.where(HOURS <= 3, 5, np.where(HOURS < 15.05, rising, 12))


def log(path, our, celsius=20, kept=slice(None)):
    noisy = our * (1 + np.random.default_rng(len(path.name)).normal(0, 0.005, len(our)))
    rows = np.column_stack((3600 * HOURS, noisy, np.full(len(our), celsius)))[kept]
    header = "Time (s),OUR (mg/L/h),Temperature (C)"
    np.savetxt(path, rows, "%.3f", ",", header=header, comments="")
    return path


def run_of(path, our, inhibitor=0, doses=(DOSE,), **keys):
    added = [Dose(DOSE.time_s, "inhibitor", inhibitor)] if inhibitor else []
    return runs_of(log(path, our, **keys), [*doses, *added])


def test_high_fm_from_a_table_of_peaks(tmp_path):
    found = analysed(tmp_path, ["our,200,150,66,6"], "growth-inhibition")
    assert (found["analysis"], found["results"]["inhibition_our"]["value"]) == ("growth-inhibition", 60)


def test_high_fm_from_three_runs_at_their_own_temperatures(tmp_path):
    control = run_of(tmp_path / "control.csv", growth(150, 5) * 1.02**5, celsius=25)
    test = run_of(tmp_path / "test.csv", growth(66, 3), 200)
    blank = run_of(tmp_path / "blank.csv", 5 + 6 * ((HOURS > 3) & (HOURS < 4)), 200, ())
    result = analyze_growth_inhibition(control + test + blank)
    assert result.estimates["inhibition_our_at_200"].value == pytest.approx(60, abs=1.5)
    assert holds(result.estimates["inhibition_growth_at_200"], 100 * (1 - 3 / (5 / 1.02**5)))
    assert not warns(result, "no chemical blank")


def test_a_peak_that_the_aerator_cuts_off_is_not_compared(tmp_path):
    our = growth(400, 5)
    control = run_of(tmp_path / "control.csv", our, kept=our < 150)
    result = analyze_growth_inhibition(control + run_of(tmp_path / "test.csv", growth(140, 4), 50))
    assert "inhibition_our_at_50" not in result.estimates
    assert warns(result, "aerator")
    assert result.estimates["inhibition_growth_at_50"].value == pytest.approx(20, abs=1)


def test_a_sludge_that_stops_growing_is_wholly_inhibited(tmp_path):
    control, test = (
        log(tmp_path / "control.csv", growth(150, 5)),
        log(tmp_path / "test.csv", np.where(HOURS > 3, 8.0, 5)),
    )
    options = "--control", control, "--dose", "3h=6000", "--inhibitor", "3h=500", "--json"
    found = json.loads(labctl("analyze", "growth-inhibition", test, *options).stdout)
    assert found["results"]["inhibition_our_at_500"]["value"] > 90
    assert found["effects"][-1] == {"effect": "ec50_growth", "relation": "below", "mg_l": 500}


def test_a_leap_of_our_is_no_growth_rate(tmp_path):
    result = analyze_growth_inhibition(run_of(tmp_path / "leap.csv", np.where(HOURS > 15, 14.0, 8)))
    assert "net_growth_20" not in result.estimates


@pytest.mark.slow
def test_the_high_fm_recipe_gives_the_inhibitor_with_the_large_dose():
    lab = RecipeRig(rig_with(scan_s=10), attended=True)
    assert lab.start("growth-inhibition", acclimatise="2 h", duration="19 h").finish() == "finished"
    assert lab.doses()[-3:] == [
        ("acetate", 5964, "test"),
        ("nutrients", 112, "test"),
        ("inhibitor", 100, "test"),
    ]
    assert sum(not event.data["waits"] for event in lab.of("prompt")) == 4
