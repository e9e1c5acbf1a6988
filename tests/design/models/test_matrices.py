import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.base.errors import InputError
from labctl.design.models.expressions import evaluate
from labctl.design.models.matrix import load_model, model_names


def contents(model):
    """COD, nitrogen and charge in a unit of each component, written down apart from the matrices."""
    p = model.parameters
    organic = ["S_I", "S_S", "S_SMP", "X_I", "X_S", "X_P", "X_STO", "X_H", "X_A", "X_BH", "X_BA"]
    cod = dict.fromkeys(organic, 1) | {"S_O": -1, "S_NO": -4.57, "S_N2": -1.71}
    nitrogen = dict.fromkeys(["S_NH", "S_NO", "S_N2", "S_ND", "X_ND"], 1)
    if model.name == "asm1":
        nitrogen |= {"X_BH": p["i_XB"], "X_BA": p["i_XB"], "X_P": p["i_XP"]}
    if model.name == "asm3":
        nitrogen |= {"S_I": p["i_NSI"], "S_S": p["i_NSS"], "X_I": p["i_NXI"], "X_S": p["i_NXS"]}
        nitrogen |= {"X_H": p["i_NBM"], "X_A": p["i_NBM"]}
    return {"cod": cod, "nitrogen": nitrogen, "charge": {"S_NH": 1 / 14, "S_NO": -1 / 14, "S_ALK": -1}}


def changes(model, process):
    return {s: evaluate(f, model.parameters) for s, f in model.matrix.processes[process].changes.items()}


def balance(row, content):
    return sum(change * content.get(symbol, 0) for symbol, change in row.items())


@pytest.mark.parametrize("name", ["asm1", "asm3"])
@given(data=st.data())
def test_every_process_conserves_cod_nitrogen_and_charge_whatever_the_parameters(name, data):
    model = load_model(name)
    shares = [symbol for symbol, parameter in model.matrix.parameters.items() if parameter.share]
    model = model.with_parameters({symbol: data.draw(st.floats(0.01, 0.99)) for symbol in shares})
    for process in model.matrix.processes:
        row = changes(model, process)
        if (name, process) == ("asm1", "anoxic_growth_of_heterotrophs"):
            row["S_N2"] = -row["S_NO"]  # ASM1 does not track the gas
        for quantity, content in contents(model).items():
            assert balance(row, content) == pytest.approx(0, abs=1e-9), (process, quantity)


@given(st.lists(st.floats(0, 5000), min_size=12, max_size=12), st.floats(5, 35))
def test_the_compiled_rates_of_asm3_conserve_too(state, temperature_c):
    model = load_model("asm3")
    rates = dict(zip(model.components, model.rates_at(temperature_c)(state), strict=True))
    for content in contents(model).values():
        assert balance(rates, content) == pytest.approx(0, abs=1e-7)


def test_the_oxygen_column_of_asm3_smp_closes_the_cod_of_its_aerobic_processes():
    model = load_model("asm3-smp")
    rows = [row for process in model.matrix.processes if "S_O" in (row := changes(model, process))]
    assert [balance(row, contents(model)["cod"]) for row in rows] == pytest.approx([0] * 5, abs=1e-12)


def test_asm3_smp_denitrifies_where_do_varies_but_not_in_an_aerobic_tank():
    model = load_model("asm3-smp")

    def nitrate_rate(do, aerobic_tank):
        state = {"S_S": 50, "X_H": 3000, "X_STO": 300, "S_NO": 10, "S_O": do}
        return model.rates_at(20)([state.get(c, 0) for c in model.components], aerobic_tank)[model.nitrate]

    assert nitrate_rate(0, False) < 0
    assert nitrate_rate(1.2, False) == pytest.approx(nitrate_rate(0, False) * 0.4 / (0.4 + 1.2))
    assert nitrate_rate(1.2, True) == 0


@pytest.mark.parametrize(
    ("name", "at_10"),
    [
        ("asm1", {"mu_H": 3, "b_H": 0.2, "mu_A": 0.3, "b_A": 0.03, "k_h": 2.5, "k_a": 0.04, "K_S": 10}),
        ("asm3", {"k_h": 2, "k_STO": 2.5, "mu_H": 1, "b_H": 0.1, "b_H_NO": 0.05, "b_STO": 0.1}),
        ("asm3", {"b_STO_NO": 0.05, "mu_A": 0.35, "b_A": 0.05, "b_A_NO": 0.02}),
    ],
)
def test_temperature_correction_gives_the_published_values_at_10_degrees(name, at_10):
    found = load_model(name).parameters_at(10)
    assert {symbol: found[symbol] for symbol in at_10} == pytest.approx(at_10, rel=1e-3)


@pytest.mark.parametrize("name", model_names())
@pytest.mark.parametrize("concentration", [0.0, -0.5])
def test_nothing_happens_in_clean_water(name, concentration):
    model = load_model(name)
    assert not any(model.rates_at(20)([concentration] * len(model.components)))


@pytest.mark.parametrize("formula", ["x.real", "abs(x)", "x ** 2", "[x]", "'x'", "y", "M(x)", "M", "1 +"])
def test_a_formula_is_arithmetic_on_known_names_only(formula):
    with pytest.raises(InputError):
        evaluate(formula, {"x": 1.0})


def test_what_the_simulator_needs_loads_neither_scipy_nor_pandas():
    code = "import sys, labctl.design.models.equilibrium; print({'scipy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
