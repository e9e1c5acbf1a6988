"""Water, oxygen and pressure in the two MBRs, seen through their probes."""

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.design.models.matrix import load_model, model_names
from labctl_simulators.plants.tank import SimulatedTank
from support.plants import run_side_stream, run_submerged, side_stream, submerged

HOUR = 3600
QUIET = {"pressure_noise": "0 kPa"}


def process(model="asm1", **changes):
    return {
        "model": model,
        "temperature": "20.7 °C",
        "influent": {"flow": "105 L/d"},
        "waste": {"from": "second", "flow": "0.8 L/d"},
        "tanks": {"first": {"volume": "13.6 L"}, "second": {"volume": "30.8 L", "do": "1.77 mg/L"}},
        "recycles": {"back": {"from": "second", "to": "first", "flow": "315 L/d"}},
    } | changes


def tmp(seen):
    if "p_in" in seen:
        return (seen["p_in"] + seen["p_out"]) / 2 - seen["p_permeate"]
    return 9.79 * (0.5275 + (seen["level"].mean() - 30.8) / 60) - seen["p_permeate"]


def test_the_side_stream_plant_runs_its_cycles():
    seen = side_stream().run(4800, run_side_stream)
    aerobic, anoxic = seen["do"][2700:3420], seen["do"][3800:]
    assert aerobic.mean() == pytest.approx(2, abs=0.3) and anoxic.max() < 0.2
    assert seen["temperature"] == pytest.approx(15, abs=0.3)
    assert seen["level"] == pytest.approx(17, abs=0.5)
    assert seen["ph"] == pytest.approx(7.3, abs=0.4)
    start, end, backwash, relaxed, restart = (
        tmp(seen)[at : at + 5].mean() for at in (475, 920, 930, 944, 950)
    )
    assert 4 < start < end < 6 and 0.3 < end - start < 0.7
    assert backwash < -10 and abs(relaxed) < 0.05
    assert restart == pytest.approx(start, abs=0.06)


@pytest.mark.parametrize("model", model_names())
def test_the_submerged_plant_starts_near_its_steady_state(model):
    seen = submerged(process=process(model)).run(2 * HOUR, run_submerged, 2)
    assert seen["do"][-900:].mean() == pytest.approx(1.8, abs=0.4)
    assert seen["level"] == pytest.approx(31, abs=0.15) and seen["level_ok"].all()
    assert seen["anoxic_level"] == pytest.approx(13.6, abs=0.15)
    assert 6.8 < seen["ph"].min() < seen["ph_anoxic"].max() < 8


def test_do_rises_when_the_feed_is_only_tap_water():
    bench = submerged()
    bench.set(feed_pump=73.0, permeate_pump=73.0, feed_valve=False)
    assert bench.step(2 * HOUR)["do"] > 3


def test_the_process_table_must_have_the_plants_tanks():
    with pytest.raises(InputError, match=r"process.tanks: this simulated plant has 3 tanks"):
        side_stream(process=process())


@pytest.mark.parametrize(
    ("fault", "gained_l"),
    [
        ("recycle_blocked", 0.5),
        ("feed_blocked", -0.5),
        ("permeate_blocked", 0.9),
        ("waste_blocked", 0.6),
        ("leak", -2.0),
        ("inflow", 2.0),
    ],
)
def test_water_is_conserved_under_each_fault(fault, gained_l):
    bench = submerged()
    bench.set(feed_pump=200.0, permeate_pump=80.0, waste_pump=20.0)
    bench.plant.inject(fault, True)
    before, after = bench.now, bench.step(300)
    assert sum(after[tank] - before[tank] for tank in ("level", "anoxic_level")) == pytest.approx(
        gained_l, abs=0.06
    )


def test_a_blocked_recycle_empties_the_aerobic_tank_down_to_the_switch():
    bench = submerged()
    bench.plant.inject("recycle_blocked", True)
    seen = bench.run(HOUR, run_submerged, 2)
    tripped = np.argmin(seen["level_ok"])
    assert seen["level"][tripped] == pytest.approx(27.8, abs=0.05)
    assert seen["anoxic_level"][tripped] > 16.5


@pytest.mark.parametrize(
    ("valves", "fault", "lost_l"),
    [
        ({}, "feed_blocked", 0),
        ({"recycle_valve": True}, "feed_blocked", 0.3),
        ({"recycle_valve": True}, "recycle_blocked", 0),
        ({"waste_valve": True}, "recycle_blocked", 3),
        ({"waste_valve": True}, "waste_blocked", 0),
    ],
)
def test_the_route_of_the_recycle_pump_shows_in_the_level(valves, fault, lost_l):
    bench = side_stream()
    before = bench.step(60)["level"]
    bench.set(recycle_pump=600.0, **valves)
    bench.plant.inject(fault, True)
    assert before - bench.step(300)["level"] == pytest.approx(lost_l, abs=0.05)


@pytest.mark.parametrize(
    ("valve", "flow", "low", "high"), [("filter_valve", 90.0, 70, 81), ("backwash_valve", -270.0, -251, -200)]
)
def test_pumping_against_a_shut_valve_moves_nothing_and_spikes_the_pressure(valve, flow, low, high):
    bench = side_stream()
    before = bench.step(60)["level"]
    bench.set(permeate_pump=flow, **{valve: False})
    seen = bench.run(120)
    assert low < tmp(seen)[10] < high
    assert seen["level"][-1] == pytest.approx(before, abs=0.05)


def late_slope_kpa_min(bench, flux_lmh, area_m2):
    bench.set(permeate_pump=flux_lmh * area_m2 / 0.06, feed_pump=flux_lmh * area_m2 / 0.06)
    return np.polyfit(np.arange(225) / 30, tmp(bench.run(900, dt_s=2))[225:], 1)[0]


@pytest.mark.parametrize(
    ("make", "area_m2", "critical", "options"),
    [
        (side_stream, 0.17, 42, {}),
        (submerged, 0.22, 24, {}),
        (submerged, 0.22, 15, {"critical_flux": "15 LMH"}),
    ],
)
def test_tmp_settles_up_to_the_critical_flux_and_climbs_beyond(make, area_m2, critical, options):
    bench = make(**options)
    slopes = [late_slope_kpa_min(bench, critical + above, area_m2) for above in (-6, -3, 0, 2)]
    assert max(slopes[:3]) < 0.005 and slopes[3] > 0.02


def test_without_air_the_sheets_suffocate_and_foul():
    bench = submerged()
    bench.plant.inject("aeration_failed", True)
    assert late_slope_kpa_min(bench, 20, 0.22) > 0.1
    assert bench.now["do"] < 0.2


def peak_tmp(bench, control, seconds):
    return tmp(bench.run(seconds, control, 2)).max()


@pytest.mark.parametrize(
    ("make", "control", "cycle_s", "limit_kpa"),
    [(side_stream, run_side_stream, 950, 15), (submerged, run_submerged, 600, 30)],
)
def test_a_clean_is_due_after_about_a_month(make, control, cycle_s, limit_kpa):
    bench = make(**QUIET)
    bench.plant.inject("fouling", True)  # an hour then stands for 30
    first = peak_tmp(bench, control, cycle_s)
    rise = peak_tmp(bench, control, 8 * cycle_s) - first
    assert 24 < (limit_kpa - first) / rise * 30 * 8 * cycle_s / 86400 < 36


def test_smp_drives_fouling_where_the_model_has_them():
    def rise(model, smp):
        influent = {"flow": "105 L/d", "S_SMP": f"{smp} mg/L"}
        table = process(model, influent=influent, parameters={"K_SMP": smp} if model == "asm3-smp" else {})
        bench = submerged(process=table, fouling_factor=100, **QUIET)
        first = peak_tmp(bench, run_submerged, 600)
        return peak_tmp(bench, run_submerged, 1200) - first

    assert rise("asm3-smp", 76) > 1.5 * rise("asm3-smp", 38)
    assert rise("asm1", 76) == pytest.approx(rise("asm1", 38), rel=0.05)


@pytest.mark.parametrize(
    ("chemicals", "low", "high"),
    [(["hypochlorite"], 5, 6.5), (["naoh"], 8, 10), (["hcl"], 12, 14), (["hypochlorite", "hcl"], 3.4, 4.2)],
)
def test_a_clean_removes_what_its_chemical_dissolves(chemicals, low, high):
    bench = side_stream(**QUIET)
    bench.plant.start_from({"x.permeate_pump": 90.1, "x.p_in": 19.0, "x.p_out": 13.0, "x.p_permeate": 1.0})
    bench.set(permeate_pump=90.1)
    bench.notice("clean", chemical="water")
    assert tmp(bench.step()) == pytest.approx(15, abs=0.05)
    for chemical in chemicals:
        bench.notice("clean", chemical=chemical)
    assert low < tmp(bench.step()) < high


def test_tanks_conserve_every_component_and_the_membrane_keeps_the_solids():
    model = load_model("asm3-smp")
    size = len(model.components)
    first, second = (
        SimulatedTank(model, 10, [100.0] * size, 4, 7),
        SimulatedTank(model, 5, [20.0] * size, 4, 7),
    )

    def masses():
        return sum(np.array(tank.state) * tank.volume_l for tank in (first, second))

    start = masses()
    first.pump(1.0, second)
    second.overflow(30, 30, first)
    assert masses() == pytest.approx(start)
    permeate = np.array(second.state) * model.passage * 0.5
    second.filter(0.5)
    assert masses() == pytest.approx(start - permeate)
    assert permeate[model.components.index("X_H")] == 0
