"""What the example rigs do on their simulated plants."""

import itertools

import numpy as np
import pytest

from support.rigs import SteppedRig

KEPT = [
    *(f"mbr.{name}" for name in ("tmp", "our", "filtration_phase", "bio_phase", "net_flux", "level")),
    *(f"mbr.{name}" for name in ("temperature", "permeability", "resistance", "tmp_start", "tmp_end")),
    *(f"{line}.{name}" for line in ("resp1", "resp2") for name in ("do", "ph", "our", "temperature")),
]


@pytest.fixture(scope="module")
def pilot():
    bench = SteppedRig("pilot")
    bench.run(6.5 * 3600, KEPT)
    return bench


def durations(changes):
    return {(phase, end - start) for (start, phase), (end, _) in itertools.pairwise(changes)}


def test_cycles_keep_their_times(pilot):
    assert durations(pilot.samples["mbr.filtration_phase"]) == {
        ("filter", 450),
        ("backwash", 18),
        ("relax", 7),
    }
    assert durations(pilot.samples["mbr.bio_phase"]) == {("aerobic", 1020), ("mixing", 660), ("recycle", 720)}


def test_tmp_rises_in_filtration_and_recovers(pilot):
    starts, ends = (np.array(pilot.values(f"mbr.tmp_{which}")) for which in ("start", "end"))
    assert max(pilot.values("mbr.tmp")) < 15
    assert (ends > starts + 0.1).all()
    assert (starts[1:] < ends[:-1] - 0.1).all()


def test_membrane_figures_agree_with_a_hand_calculation(pilot):
    # The pump stands still for the first second of the backwash, while the valves switch.
    assert pilot["mbr.net_flux"] == pytest.approx((31.8 * 450 - 96 * 17) / 475, abs=0.05)
    pilot.until(lambda: "mbr.permeability" in pilot.step().samples, 100)
    viscosity_15_over_20 = 1.1375 / 1.0016
    assert pilot["mbr.permeability"] == pytest.approx(
        3180 / pilot["mbr.tmp"] * viscosity_15_over_20, rel=0.01
    )
    assert pilot["mbr.resistance"] == pytest.approx(
        pilot["mbr.tmp"] * 1e3 / (1.1375e-3 * 31.8 / 3.6e6) / 1e12, rel=0.01
    )


@pytest.mark.parametrize("line", ["resp1", "resp2"])
def test_a_line_holds_its_conditions_and_gives_our(pilot, line):
    for name, low, high in (("do", 2.9, 5.4), ("ph", 7.4, 7.6), ("temperature", 19.7, 20.3), ("our", 2, 4)):
        assert low < min(pilot.values(f"{line}.{name}")) <= max(pilot.values(f"{line}.{name}")) < high
    pulses = [seconds for _, name, seconds in pilot.pulses if name == f"{line}.base"]
    assert pulses
    assert pilot[f"{line}.base_volume"] == pytest.approx(sum(pulses) / 0.3 * 0.1)


def test_the_mbr_is_fed_cooled_wasted_and_tested(pilot):
    assert len(pilot.values("mbr.our")) >= 9
    assert 16 < min(pilot.values("mbr.level")) < max(pilot.values("mbr.level")) < 18
    assert pilot.values("mbr.temperature") == pytest.approx(
        [15] * len(pilot.values("mbr.temperature")), abs=0.4
    )
    assert pilot["mbr.waste_volume"] == pytest.approx(0.4, abs=0.02)
    assert pilot["mbr.hrt"] == pytest.approx(28 / 108 * 24, rel=0.05)
    assert pilot["mbr.sludge_age"] == pytest.approx(17.5, rel=0.07)
    assert pilot.raised() == []


def test_the_pump_runs_only_through_a_valve_that_is_already_open():
    bench = SteppedRig("mbr-sidestream")
    bench.set("mbr.filter_time", 30)
    directions = set()
    for _ in range(200):
        before = dict(bench.written)
        bench.step()
        if flow := bench.written["mbr.permeate_pump"]:
            valve = "mbr.filter_valve" if flow > 0 else "mbr.backwash_valve"
            assert before[valve] and bench.written[valve]
            assert before["mbr.permeate_pump"] * flow >= 0
            directions.add(valve)
    assert len(directions) == 2


def test_the_pump_waits_for_a_valve_that_is_shut_by_hand():
    bench = SteppedRig("mbr-sidestream")
    bench.run(10)
    bench.set("mbr.filter_valve", "off")
    bench.run(2)
    assert bench.written["mbr.permeate_pump"] == 0


def test_flux_and_tmp_follow_the_setpoint():
    bench = SteppedRig("mbr-sidestream")
    bench.run(200)
    before = bench["mbr.tmp"]
    bench.set("mbr.flux_setpoint", 25)
    bench.run(20)
    assert bench["mbr.flux"] == pytest.approx(25, abs=0.05)
    assert bench["mbr.tmp"] == pytest.approx(before * 25 / 31.8, rel=0.05)


def test_the_submerged_rig_relaxes_dilutes_and_never_reverses():
    bench = SteppedRig("mbr-submerged")
    names = ("filtration_phase", "feed_valve", "permeate_pump", "anoxic_level", "our", "tmp")
    bench.run(7000, [f"mbr.{name}" for name in names])
    assert {("filter", 540), ("relax", 60)} <= durations(bench.samples["mbr.filtration_phase"])
    assert durations(bench.samples["mbr.feed_valve"]) == {(True, 4), (False, 56)}
    assert min(bench.values("mbr.permeate_pump")) == 0
    assert bench["mbr.anoxic_level"] == pytest.approx(13.6, abs=0.2)
    assert bench.values("mbr.our")


def test_relaxation_finds_the_static_head():
    bench = SteppedRig("mbr-submerged", ('depth = "0.5275 m"', 'depth = "0.2 m"'))
    bench.until(lambda: bench["mbr.filtration_phase"] == "relax", 900)
    bench.run(58)
    assert bench["mbr.tmp"] == pytest.approx(0, abs=0.15)


def test_pid_holds_do_with_an_on_off_valve():
    pid = 'type = "pid"\nproportional_band = "3 mg/L"\nintegral_time = "1 min"\nperiod = "10 s"\ninput = "do"'
    bench = SteppedRig("mbr-sidestream", ('type = "band"\ninput = "do"', pid), ('width = "0.4 mg/L"\n', ""))
    bench.do("mbr.stop", "our_test")
    bench.run(1000, ["mbr.do"])
    assert np.mean(bench.values("mbr.do", after_s=600)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", ["martina", "bioresp"])
def test_the_published_methods_run_live(method):
    quick = ('sludge = "naples"', 'sludge = "naples"\nsolids = "25 g/L"')
    results = {}
    for each in ("auto", method):
        bench = SteppedRig("respirometer", quick, ('method = "auto"', f'method = "{each}"'))
        bench.run(2400, ["resp1.our"])
        results[each] = np.median(bench.values("resp1.our"))
    assert results[method] == pytest.approx(results["auto"], rel=0.15)


def test_wasting_follows_a_wanted_sludge_age():
    bench = SteppedRig("mbr-submerged")
    bench.set("mbr.sludge_age_setpoint", 37)
    bench.do("mbr.waste")
    bench.run(120)
    assert bench["mbr.waste_volume"] == pytest.approx(44.4 / 37 / 2, abs=0.02)


def test_lab_results_complete_the_indicators():
    bench = SteppedRig("mbr-sidestream")
    bench.run(7200)
    assert bench["mbr.food_to_mass"] is None
    bench.set("mbr.mlss", "8 g/L")
    bench.set("mbr.influent_cod", 420)
    bench.run(61)
    assert bench["mbr.food_to_mass"] == pytest.approx(24 / bench["mbr.hrt"] * 0.42 / 8, rel=0.01)
    assert bench["mbr.specific_our"] == pytest.approx(bench["mbr.our"] / 8, abs=0.01)
    assert bench["mbr.sad_m"] == pytest.approx(0.45 / 0.17, abs=0.001)
