"""A model that was handed a respirometer's results must give those results back in a batch test."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from labctl.base.errors import InputError
from labctl.design.models.measured import Measured, read_measured
from support.models import plant

NAPLES = {"y_h_20": 0.527, "b_h_20": "0.222 1/d", "mu_max_20": "5.702 1/d"}


def batch(model, days, substrate, biomass=1000.0):
    """The OUR in g/(m³ d) and the oxygen used, at each of `days`, at 20 °C with ample air and nutrients."""
    start = {"S_S": substrate, "X_H": biomass, "X_BH": biomass, "S_O": 1e6, "S_NH": 1e5, "S_ALK": 1e5}
    rates = model.rates_at(20)
    state = [start.get(symbol, 0) for symbol in model.components]
    path = solve_ivp(lambda _, x: rates(x), (0, days[-1]), state, "LSODA", days, rtol=1e-10, atol=1e-10).y
    return np.array([-rates(x)[model.oxygen] for x in path.T]), 1e6 - path[model.oxygen]


@pytest.mark.parametrize("name", ["asm1", "asm3"])
def test_the_yield_comes_back(name):
    model = plant(model=name, measured={"y_h_20": 0.527}, parameters={"b_H": 0}).biology()
    model = model.with_parameters({"b_STO": 0} if name == "asm3" else {})
    _, (used,) = batch(model, [10], substrate=40)
    assert 1 - used / 40 == pytest.approx(0.527, abs=0.001)


@pytest.mark.parametrize("name", ["asm1", "asm3"])
def test_the_decay_rate_comes_back(name):
    (early, late), _ = batch(plant(model=name, measured=NAPLES).biology(), [1, 3], substrate=0)
    assert np.log(early / late) / 2 == pytest.approx(0.222, rel=0.02)


@pytest.mark.parametrize(("name", "decay"), [("asm1", 0.431), ("asm3", 0.222)])
def test_the_growth_rate_comes_back(name, decay):
    (early, late), _ = batch(plant(model=name, measured=NAPLES).biology(), [1, 1.5], 1e5, biomass=1)
    assert np.log(late / early) / 0.5 + decay == pytest.approx(5.702, rel=0.002)


def test_asm3_smp_gets_from_the_naples_results_the_decay_that_was_calibrated_there():
    found = plant(measured=NAPLES).biology().parameters_at(20)
    assert (found["Y_H"], found["b_H"], found["b_BAP_H"]) == pytest.approx((0.527, 0.15, 0.28), rel=0.005)


def test_a_yield_that_asm3_cannot_reach_is_refused():
    with pytest.raises(InputError, match=r"y_h_20 = 0\.9 does not fit asm3"):
        plant(model="asm3", measured={"y_h_20": 0.9})


def saved(tmp_path, document, name="result.json", encoding="utf-8"):
    file = tmp_path / name
    file.write_text(document if isinstance(document, str) else json.dumps(document), encoding=encoding)
    return file


def test_files_update_what_the_rig_gives_and_pass_on_their_warnings(tmp_path):
    decay = {"results": {"b_h_20": {"value": 0.01, "low": None, "unit": "1/h"}}, "warnings": ["short test"]}
    file = saved(tmp_path, decay, encoding="utf-16")  # as PowerShell's > saves it
    measured, warnings = read_measured([file], plant(measured=NAPLES).measured)
    assert (measured.y_h_20, measured.b_h_20) == (0.527, 0.24)
    assert warnings == [f"{file}: short test"]
    with pytest.raises(InputError, match="an earlier file gives b_h_20"):
        read_measured([file, file], Measured())


def test_a_yield_that_growth_does_not_give_is_questioned(tmp_path):
    file = saved(tmp_path, {"results": {"y_h_20": {"value": 0.85}}})
    for files, rig in (([file], {}), ([], {"y_h_20": 0.85})):
        (warning,) = read_measured(files, plant(measured=rig).measured)[1]
        assert "0.85 is more than growth gives" in warning


def test_the_storage_yield_goes_to_asm3_alone(tmp_path):
    file = saved(tmp_path, {"results": {"y_sto": {"value": 0.78}, "y_h_20": {"value": 0.52}}})
    measured, warnings = read_measured([file], Measured())
    asm1, asm3 = (
        plant(model=name, measured=measured).biology().parameters_at(20) for name in ("asm1", "asm3")
    )
    assert (asm1["Y_H"], asm3["Y_STO"], asm3["Y_H"]) == pytest.approx((0.52, 0.78, 0.52 / 0.78))
    assert not warnings


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ("", "is empty"),
        ("Y_H 0.5", "not valid JSON"),
        ([1], "holds no results"),
        ({"results": {"ec50": {"value": 1}}}, "has none of"),
        ({"results": {"b_h": {"value": 0.2, "unit": "1/d"}}}, "with the temperature"),
        ({"results": {"b_h_20": 0.2}}, "needs a value and a unit"),
        ({"results": {"b_h_20": {"value": -0.2, "unit": "1/d"}}}, "greater than 0"),
        ({"results": {"y_h_20": {"value": float("nan")}}}, "y_h_20"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(tmp_path, document, message):
    with pytest.raises(InputError, match=rf"result\.json.*{message}"):
        read_measured([saved(tmp_path, document)], Measured())
