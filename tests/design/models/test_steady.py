import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from labctl.base.errors import InputError
from labctl.design.models.equilibrium import starting_state
from labctl.design.models.flowsheet import balances
from labctl.design.models.grid import Point
from labctl.design.models.matrix import model_names
from labctl.design.models.steady import steady_state
from support.models import ALTERNATING, SUBMERGED, plant


def run(phase, state, days, **options):
    def change(_, x):
        return phase.change(x)

    return solve_ivp(change, (0, days), phase.holding(state), "LSODA", rtol=1e-6, atol=1e-8, **options).y


def concentrations(process):
    tanks = steady_state(process).tanks.values()
    return np.array([tank[symbol] for tank in tanks for symbol in process.biology().components])


@settings(max_examples=15)
@given(st.sampled_from(model_names()), st.floats(1.5, 100), st.floats(0.3, 4), st.floats(50, 900))
def test_the_steady_state_is_where_a_long_run_ends(model, age_d, do, recycle):
    process = Point(age_d, do, recycle).applied_to(plant(model=model))
    (phase,) = balances(process)
    start = np.tile([c.seed for c in phase.model.matrix.components.values()], 2)
    assert concentrations(process) == pytest.approx(run(phase, start, 20_000)[:, -1], rel=1e-3, abs=1e-3)


@pytest.mark.slow
def test_the_cycle_mean_is_that_of_a_run_of_many_cycles():
    # A sludge age of two days and a long cycle let plain simulation settle quickly.
    process = plant(
        ALTERNATING,
        temperature="30 °C",
        waste={"from": "alternating", "flow": "14 L/d"},
        phases={"aerobic": "8 h", "mixing": "1 h", "recycle": "3 h"},
    )
    phases = balances(process)
    state = np.concatenate(list(starting_state(process).values()))
    for _ in range(40):
        mean = 0
        for phase in phases:
            path = run(phase, state, phase.days, t_eval=np.linspace(0, phase.days, 2001))
            mean += (path[:, 1:] + path[:, :-1]).mean(axis=1) / 2 * phase.days / 0.5
            state = path[:, -1]
    assert concentrations(process) == pytest.approx(mean, rel=0.01, abs=0.005)


@pytest.mark.parametrize("text", [SUBMERGED, ALTERNATING], ids=["plain", "alternating"])
def test_the_cod_that_enters_a_plant_leaves_it_or_takes_oxygen(text):
    process = plant(text, model="asm3")
    state, model, feed = steady_state(process), process.biology(), process.feed()

    def cod(water):
        return water["soluble_cod"] + water["particulate_cod"] - 4.57 * water["S_NO"] - 1.71 * water["S_N2"]

    fed = model.cod(feed, particulate=True) + model.cod(feed, particulate=False) - 4.57 * feed[model.nitrate]
    left = process.waste.flow * cod(state.tanks[process.waste.source])
    left += (process.influent.flow - process.waste.flow) * cod(state.permeate)
    oxygen = sum(24 * state.tanks[name]["our"] * tank.volume for name, tank in process.tanks.items())
    assert left + oxygen == pytest.approx(process.influent.flow * fed, rel=0.002)


def test_the_membrane_passes_its_share_of_each_component():
    state = steady_state(plant())
    shares = {
        s: state.permeate[s] / state.tanks["aerobic"][s] for s in ("S_I", "S_SMP", "S_NH", "X_H", "tss")
    }
    assert shares == pytest.approx({"S_I": 0.87, "S_SMP": 0.65, "S_NH": 1, "X_H": 0, "tss": 0})


@pytest.mark.parametrize("text", [SUBMERGED, ALTERNATING], ids=["plain", "alternating"])
def test_nitrifiers_that_wash_out_are_reported(text):
    state = steady_state(Point(2, 2, 300).applied_to(plant(text)))
    assert state.quality["ammonium"] > 40
    assert [warning.split(".")[0] for warning in state.warnings] == ["The nitrifiers wash out"]


def test_nitrifiers_that_only_just_survive_are_found():
    # Without them the plant is at rest too, so a careless search ends there.
    nitrifiers = [
        steady_state(Point(age_d, 0.5, 1300).applied_to(plant(ALTERNATING))).tanks["membrane"]["X_BA"]
        for age_d in (30.45, 30.6)
    ]
    assert 10 < nitrifiers[0] < nitrifiers[1]


def test_solids_with_no_way_out_are_an_error():
    with pytest.raises(InputError, match="solids pile up in 'aerobic'"):
        steady_state(plant(waste={"from": "anoxic", "flow": "1 L/d"}, recycles={}))


def test_too_little_alkalinity_is_reported():
    state = steady_state(plant(model="asm1", influent={"flow": "105 L/d", "S_ALK": "3 mmol/L"}))
    assert "Alkalinity falls" in state.warnings[0]


def test_a_shortage_of_nitrogen_is_an_error_and_not_a_negative_concentration():
    influent = {"flow": "105 L/d", "S_NH": "0 mg/L", "S_S": "3 g/L"}
    with pytest.raises(InputError, match="needs more nitrogen"):
        steady_state(plant(model="asm1", influent=influent))
    assert steady_state(plant(model="asm3", influent=influent)).quality["ammonium"] >= 0


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"model": "asm2"}, "no model 'asm2'"),
        ({"parameters": {"mu_a": 1}}, "Did you mean 'mu_A'"),
        ({"parameters": {"Y_H": 67}}, "cannot exceed 1"),
        ({"parameters": {"Y_H": 0}}, "must be above 0"),
        ({"parameters": {"b_H": -1}}, "parameters.b_H"),
        ({"temperature": "293 °C"}, "temperature"),
        ({"influent": {"flow": 105}}, "needs a unit"),
        ({"influent": {"flow": "105 L/d", "S_NH4": "1 mg/L"}}, "Did you mean 'S_NH'"),
        ({"waste": {"from": "aerobik", "flow": "1 L/d"}}, "Did you mean 'aerobic'"),
        ({"waste": {"from": "aerobic", "flow": "1 L/min"}}, "run dry"),
        ({"recycles": {"r": {"from": "anoxic", "to": "aerobic", "flow": "1 L/d"}}}, "an earlier tank"),
        ({"tanks": {"aerobic": {"volume": "1 L", "do": "2 mg/L", "kla": "9 1/h"}}}, "not both"),
        ({"tanks": {"aerobic": {"volume": "1 L", "during": ["air"]}}}, "add do or kla"),
        (
            {"tanks": {"aerobic": {"volume": "1 L", "do": "2 mg/L", "during": ["air"]}}, "recycles": {}},
            "'air'",
        ),
    ],
)
def test_a_faulty_process_table_names_the_file_and_the_fault(changed, message):
    with pytest.raises(InputError, match=rf"rig\.toml.*{message}"):
        plant(**changed)
