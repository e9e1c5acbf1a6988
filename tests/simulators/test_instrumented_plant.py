"""What every plant does between the rig's signals and its physics."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.base.errors import InputError
from labctl.base.signals import Quality
from support.plants import SWITCH, BarePlant, Respirometer, SubmergedMbr, respirometer, side_stream, submerged

every_plant = pytest.mark.parametrize("make", [respirometer, side_stream, submerged])


@every_plant
def test_the_seed_and_the_apparatus_decide_the_noise(make):
    def ph(**options):
        return list(make(**options).run(20)["ph"])

    assert ph(seed=1) == ph(seed=1)
    assert ph(seed=1) != ph(seed=2)
    assert ph(apparatus="one") != ph(apparatus="two")


def test_do_has_the_noise_that_was_asked_for():
    do = respirometer(active_fraction=0, do_noise="0.05 mg/L").run(2000)["do"]
    assert do.std() == pytest.approx(0.05, rel=0.05)


def test_only_declared_inputs_are_read_and_in_their_own_units():
    bench = BarePlant(SubmergedMbr, {"temperature": "K", "p_permeate": "mbar"}, {"lamp": SWITCH})
    assert bench.now == pytest.approx({"temperature": 293.85, "p_permeate": 52}, abs=0.7)


@pytest.mark.parametrize(("unit", "value"), [("L/h", 6.0), ("mL/min", 100.0), (SWITCH, True)])
def test_a_pump_takes_any_unit_of_flow_or_a_switch(unit, value):
    bench = BarePlant(SubmergedMbr, {"level": "L", "anoxic_level": "L"}, {"waste_pump": unit})
    bench.set(waste_pump=value)
    assert sum(bench.now.values()) - sum(bench.step(600).values()) == pytest.approx(1, abs=0.05)


def test_roles_take_the_rigs_own_names():
    bench = BarePlant(
        Respirometer, {"o2": "mg/L"}, {"blower": "%"}, signals={"do": "o2", "aeration": "blower"}
    )
    assert bench.step(60)["o2"] < 4
    bench.set(blower=50.0)
    assert bench.step(300)["o2"] == pytest.approx(7.1, abs=0.2)
    assert "o2_frozen" in bench.plant.faults()


@pytest.mark.parametrize(
    ("inputs", "outputs", "options", "message"),
    [
        ({"orp": "mV"}, {}, {}, r'plant: .* cannot give the input x.orp.*signals = \{ ROLE = "orp" \}'),
        ({"do": "kPa"}, {}, {}, "cannot simulate x.do: mg/L cannot be converted to kPa"),
        ({"do": SWITCH}, {}, {}, "cannot take x.do as a switch"),
        ({"level_ok": "L"}, {}, {}, "gives x.level_ok as a switch"),
        ({}, {"feed_pump": "rpm"}, {}, "cannot simulate x.feed_pump"),
        ({"depth": "L"}, {}, {"signals": {"levl": "depth"}}, "plant.signals.levl: .*Did you mean 'level'"),
        ({"depth": "L"}, {}, {"signals": {"level": "dept"}}, "no input 'dept'. Did you mean 'depth'"),
        ({}, {}, {"critical_flx": "20 LMH"}, "Did you mean 'critical_flux'"),
    ],
)
def test_a_setup_that_does_not_fit_is_explained(inputs, outputs, options, message):
    with pytest.raises(InputError, match=message):
        BarePlant(SubmergedMbr, inputs, outputs, **options)


@every_plant
def test_probe_faults_begin_and_end(make):
    bench = make()
    bench.plant.inject("ph_frozen", True)
    assert len(set(bench.run(5)["ph"])) == 1
    bench.plant.inject("ph_bad", True)
    assert bench.step()["ph"] is Quality.BAD
    bench.plant.inject("ph_silent", True)
    assert "ph" not in bench.step() and "do" in bench.now
    for kind in ("frozen", "bad", "silent"):
        bench.plant.inject(f"ph_{kind}", False)
    assert len(set(bench.run(5)["ph"])) == 5


def test_an_unknown_fault_is_refused():
    with pytest.raises(InputError, match="Did you mean 'do_frozen'"):
        respirometer().plant.inject("do_frozn", True)


@every_plant
def test_a_plant_starts_from_recorded_values(make):
    bench, recorded = make(), {"do": 6.0, "ph": 6.8, "temperature": 24.0}
    bench.plant.start_from({f"x.{name}": value for name, value in recorded.items()} | {"x.phase": "filter"})
    assert {name: bench.step(0)[name] for name in recorded} == pytest.approx(recorded, abs=0.08)
    assert bench.step(8)["ph"] == pytest.approx(6.8, abs=0.05)


_PUMPS = ["feed_pump", "recycle_pump", "loop_feed_pump", "permeate_pump", "waste_pump"]
_SWITCHES = ["aeration", "recycle_valve", "waste_valve", "feed_valve", "loop_pump", "filter_valve", "heater"]
_OUTPUTS = st.fixed_dictionaries(
    dict.fromkeys(_PUMPS, st.floats(-1e5, 1e5)) | dict.fromkeys(_SWITCHES, st.booleans())
)


@every_plant
@given(st.lists(st.tuples(_OUTPUTS, st.sampled_from([0, 0.1, 1, 7, 120])), min_size=1, max_size=5))
def test_no_use_of_the_outputs_upsets_the_numbers(make, steps):
    bench = make()
    for outputs, dt_s in steps:
        bench.set(**outputs)
        now = bench.step(dt_s)
        assert all(map(math.isfinite, now.values()))
        assert 0 <= now["do"] < 12 and 1 < now["ph"] < 13 and 0 < now.get("level", 1) < 41
