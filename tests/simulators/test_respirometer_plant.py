"""The respirometer's physics, seen through its probes."""

import math

import numpy as np
import pytest

from labctl.base.water import oxygen_saturation_mg_l
from support.plants import SWITCH, BarePlant, Respirometer, respirometer

HOUR = 3600


def saw_tooth(bench):
    bench.band("do", "aeration", 3, 5)
    bench.band("temperature", "heater", 19.9, 20.1)
    if bench.time_s % 20 == 0 and abs(off := bench.now["ph"] - 7.5) > 0.05:
        return {"acid" if off > 0 else "base": 0.3}
    return None


def aerated(**options):
    """A vessel in a bath, with the air always on and a perfect probe, so that OUR = kLa × deficit."""
    options = {"do_noise": "0 mg/L", "probe_lag": "0 s", "kla": "100 1/h"} | options
    bench = BarePlant(Respirometer, {"do": "mg/L", "ph": "pH"}, {"dose_pump": "s"}, **options)
    bench.run(600, dt_s=10)
    return bench


def our(bench, hours, temperature_c=20):
    """OUR every 10 s."""
    deficit = oxygen_saturation_mg_l(temperature_c) - bench.run(hours * HOUR, dt_s=10)["do"]
    return 100 * 1.024 ** (temperature_c - 20) * deficit


def response(*doses, hours=3, **options):
    """ΔO₂ and peak OUR_ex, against a twin that gets no dose."""
    dosed = aerated(**options)
    for substance, amount in doses:
        dosed.notice("dose", substance=substance, amount=amount)
    extra = our(dosed, hours) - our(aerated(**options), hours)
    return extra.sum() * 10 / HOUR, extra.max()


def exponent_per_d(values):
    return np.polyfit(np.arange(len(values)) * 10 / 86400, np.log(values), 1)[0]


def test_simple_control_holds_do_ph_and_temperature():
    bench = respirometer()
    seen = bench.run(3 * HOUR, saw_tooth)
    assert 2.8 < seen["do"].min() < 3 and 5.2 < seen["do"].max() < 5.6
    assert seen["ph"] == pytest.approx(7.5, abs=0.1)
    assert seen["temperature"] == pytest.approx(20, abs=0.25)


def test_respiration_acidifies_a_vessel_without_titrant():
    assert respirometer().run(3 * HOUR, lambda b: b.band("do", "aeration", 3, 5), 2)["ph"][-1] < 7.4


@pytest.mark.parametrize("temperature_c", [10, 20, 30])
def test_water_without_biomass_saturates(temperature_c):
    bench = aerated(active_fraction=0, temperature=f"{temperature_c} °C")
    assert bench.now["do"] == pytest.approx({10: 11.29, 20: 9.09, 30: 7.56}[temperature_c], abs=0.01)


@pytest.mark.parametrize("dt_s", [0.1, 1, 10])
def test_kla_does_not_depend_on_the_step(dt_s):
    bench = respirometer(active_fraction=0, do_noise="0 mg/L", room_temperature="20 °C")
    bench.set(aeration=True)
    early, late = (oxygen_saturation_mg_l(20) - bench.run(200, dt_s=dt_s)["do"][-1] for _ in range(2))
    assert math.log(early / late) * HOUR / 200 == pytest.approx(25, rel=0.002)


def test_the_probe_trails_a_steady_fall_by_its_lag():
    prompt, slow = (respirometer(probe_lag=lag, do_noise="0 mg/L").run(400)["do"] for lag in ("0 s", "30 s"))
    assert slow[-1] == pytest.approx(prompt[-31], abs=1e-4)


def test_bubbles_go_on_giving_oxygen_after_the_valve_shuts():
    bench = respirometer(probe_lag="0 s", do_noise="0 mg/L")
    bench.set(aeration=True)
    shut_at = bench.run(30)["do"][-1]
    bench.set(aeration=False)
    assert 0.05 < bench.run(30)["do"].max() - shut_at < 0.15


@pytest.mark.parametrize(("sludge", "y_h"), [("naples", 0.527), ("ghent", 0.596), ("conventional", 0.556)])
def test_a_dose_takes_the_oxygen_that_closes_the_cod_balance(sludge, y_h):
    delta_o2, peak = response(("acetate", 40), sludge=sludge, b_h="0 1/d")
    assert delta_o2 == pytest.approx(40 * (1 - y_h), rel=0.002)
    assert 18 < peak < 40


@pytest.mark.parametrize("temperature_c", [20, 25])
def test_endogenous_our_falls_at_the_decay_rate(temperature_c):
    falling = our(aerated(temperature=f"{temperature_c} °C"), 2, temperature_c)
    assert exponent_per_d(falling) == pytest.approx(-0.222 * 1.08 ** (temperature_c - 20), rel=0.002)


def test_a_heavy_dose_brings_a_lag_and_then_growth():
    bench = aerated()
    bench.notice("dose", substance="dilution", amount=1000)
    bench.notice("dose", substance="acetate", amount=5964)
    growing = our(bench, 9)
    assert abs(exponent_per_d(growing[60:720])) < 0.3
    assert exponent_per_d(growing[5 * 360 :]) + 0.222 == pytest.approx(5.702, rel=0.01)


def test_oxygen_limits_a_culture_that_outgrows_the_air():
    bench = aerated(kla="25 1/h", solids="20 g/L", lag="0 s")
    bench.notice("dose", substance="acetate", amount=5964)
    do = bench.run(HOUR, dt_s=10)["do"][60:]
    assert 0 < do.min() <= do.max() < 0.5


def test_nitrifiers_take_oxygen_and_alkalinity_unless_atu_stops_them():
    assert response(("ammonium", 5))[0] == pytest.approx(5 * 4.33, rel=0.01)
    assert response(("atu", 10), ("ammonium", 5))[0] == pytest.approx(0, abs=0.02)
    plain, nitrifying = aerated(), aerated()
    nitrifying.notice("dose", substance="ammonium", amount=10)
    assert nitrifying.run(HOUR, dt_s=10)["ph"][-1] < plain.run(HOUR, dt_s=10)["ph"][-1] - 0.1


def test_the_inhibitor_halves_the_oxygen_at_its_ec50_and_stimulates_when_dilute():
    control, control_peak = response(("acetate", 40))
    test, blank = response(("acetate", 40), ("inhibitor", 210))[0], response(("inhibitor", 210))[0]
    assert (test - blank) / control == pytest.approx(0.5, abs=0.01)
    assert 0 < blank < 0.1 * control
    assert response(("acetate", 40), ("inhibitor", 10))[1] > 1.05 * control_peak


def test_only_the_readily_biodegradable_share_of_wastewater_is_respired():
    assert response(("wastewater", 160), readily_biodegradable=0.25) == response(("acetate", 40))


def test_sulphite_takes_the_oxygen_away_until_it_is_spent():
    bench = aerated(active_fraction=0, kla="25 1/h")
    bench.notice("dose", substance="sulphite", amount=200)
    do = bench.run(HOUR, dt_s=5)["do"]
    assert do.min() < 0.5 and do[-1] == pytest.approx(9.09, abs=0.01)


def test_the_pump_doses_for_as_long_as_its_pulse_lasts():
    bench = aerated(b_h="0 1/d")
    bench.step(0, dose_pump=60)
    first = our(bench, 10 / HOUR)
    bench.step(0, dose_pump=0)
    assert (first.sum() + our(bench, 3).sum()) * 10 / HOUR == pytest.approx(40 * (1 - 0.527), rel=0.002)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        ("dose", {"substance": "acetate", "amount": 40, "by": "pump"}),
        ("dose", {"substance": "nutrients", "amount": 40}),
        ("dose", {"substance": "acetate", "amount": "plenty"}),
        ("dose", {"substance": "acetate", "amount": math.nan}),
        ("dose", {"substance": "dilution", "amount": 0}),
        ("dose", {}),
        ("note", {"substance": "acetate", "amount": 40}),
    ],
)
def test_other_events_change_nothing(kind, data):
    bench = aerated()
    bench.notice(kind, **data)
    assert np.array_equal(our(bench, 0.1), our(aerated(), 0.1))


@pytest.mark.parametrize(("valve", "sign"), [("acid", -1), ("base", 1)])
def test_a_titrant_pulse_mixes_in_unless_the_bottle_is_empty(valve, sign):
    plain, dosed, empty = respirometer(), respirometer(), respirometer()
    empty.plant.inject(f"{valve}_empty", True)
    for bench, length_s in ((plain, 0), (dosed, 0.3), (empty, 0.3)):
        bench.step(0.1, **{valve: length_s})
    undosed = plain.run(60)["ph"]
    shift = sign * (dosed.run(60)["ph"] - undosed)
    assert shift[4] < shift[-1] / 2 and 0.02 < shift[-1] < 0.05
    assert np.array_equal(empty.run(60)["ph"], undosed)


def test_ph_follows_a_gross_overdose_there_and_back():
    bench = respirometer(active_fraction=0)
    bench.step(0, acid=300)
    # 20 meq/L of acid on 4 meq/L of alkalinity
    assert bench.run(400)["ph"][-1] == pytest.approx(-math.log10(0.016), abs=0.02)
    bench.step(0, base=300)
    assert bench.run(400)["ph"][-1] == pytest.approx(7.5, abs=0.02)


@pytest.mark.parametrize(
    ("fault", "reading", "low", "high"),
    [("aeration_failed", "do", 0, 2), ("heater_stuck", "temperature", 28, 40), ("ph_drift", "ph", 2, 6.5)],
)
def test_a_fault_beats_the_controllers(fault, reading, low, high):
    bench = respirometer()
    bench.plant.inject(fault, True)
    bench.plant.inject("base_empty", True)
    assert low <= bench.run(HOUR, saw_tooth, 2)[reading][-1] < high


def test_a_vessel_cools_to_the_room_unless_it_stands_in_a_bath():
    heated, bathed = (BarePlant(Respirometer, {"temperature": "°C"}, o) for o in ({"heater": SWITCH}, {}))
    assert heated.step(4 * HOUR)["temperature"] == pytest.approx(18.25, abs=0.1)
    assert bathed.step(HOUR)["temperature"] == pytest.approx(20, abs=0.05)
