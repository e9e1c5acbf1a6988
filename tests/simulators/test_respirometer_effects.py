"""The optional effects of the simulated respirometer, each against its closed form."""

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.base.water import oxygen_saturation_mg_l
from support.plants import SWITCH, BarePlant, Respirometer, respirometer

HOUR = 3600
SATURATION = oxygen_saturation_mg_l(20)
PERFECT = {"do_noise": "0 mg/L", "probe_lag": "0 s"}


def vessel(air=True, **options):
    bench = BarePlant(Respirometer, {"do": "mg/L"}, {"aeration": SWITCH}, **options)
    bench.set(aeration=air)
    return bench


def prompted(bench, text):
    bench.notice("confirmed", message=f"confirmed by an operator: {text}")


def oxygen_taken(substance, amount, hours, **options):
    """The running total every 10 s, in a sludge that does not decay."""
    bench = vessel(kla="200 1/h", b_h="0 1/d", **PERFECT, **options)
    bench.run(600, dt_s=10)
    bench.notice("dose", substance=substance, amount=amount)
    return np.cumsum(200 * (SATURATION - bench.run(hours * HOUR, dt_s=10)["do"])) * 10 / HOUR


def test_with_none_chosen_a_seed_gives_the_readings_of_release_0_1_0():
    def control(bench):
        bench.band("do", "aeration", 3, 5)
        bench.band("temperature", "heater", 19.9, 20.1)

    bench, last = respirometer(), []
    for substance in ("acetate", "wastewater", "ammonium", "inhibitor", "sulphite"):
        bench.notice("dose", substance=substance, amount=30)
        last.append(bench.run(HOUR, control)["do"][-1])
    assert last == pytest.approx([5.254632387, 4.59241505, 5.257600223, 3.4567498, 4.976520352], abs=1e-8)


@pytest.mark.parametrize("dt_s", [1, 5])
def test_a_probe_of_two_stages(dt_s):
    bench = vessel(do_noise="0 mg/L", probe_lag="40 s", probe_second_share=0.25)
    before = bench.run(2000, dt_s=10)["do"][-1]
    prompted(bench, "put the probe into the zero solution")
    t = np.arange(dt_s, 201, dt_s)
    left = (30 * np.exp(-t / 30) - 10 * np.exp(-t / 10)) / 20
    assert bench.run(200, dt_s=dt_s)["do"] == pytest.approx(before * left, abs=0.005)
    prompted(bench, "put the probe back into the vessel")
    assert bench.run(400, dt_s=10)["do"][-1] == pytest.approx(before, abs=0.005)


def test_a_slow_meter_repeats_its_reading():
    changes = np.flatnonzero(np.diff(vessel(do_interval="7 s").run(100)["do"]))
    assert set(np.diff(changes)) == {7}


@pytest.mark.parametrize("dt_s", [2, 10])
def test_wander_has_its_size_and_its_time(dt_s):
    bench = vessel(do_wander="0.04 mg/L", do_wander_time="60 s", b_h="0 1/d", **PERFECT)
    bench.run(HOUR, dt_s=10)
    noise, apart = bench.run(12 * HOUR, dt_s=dt_s)["do"] - SATURATION, 60 // dt_s
    assert noise.std() == pytest.approx(0.04, rel=0.1)
    assert np.corrcoef(noise[apart:], noise[:-apart])[0, 1] == pytest.approx(1 / np.e, abs=0.08)


def test_oxygen_comes_through_the_surface_into_clean_water():
    bench = vessel(air=False, surface_kla="0.5 1/h", **PERFECT)
    prompted(bench, "fill the vessel with clean water")
    expected = SATURATION - (SATURATION - 4) / np.e
    assert bench.run(2 * HOUR, dt_s=10)["do"][-1] == pytest.approx(expected, abs=0.001)


def test_storage_takes_its_share_of_oxygen_at_once_and_growth_the_rest_later():
    options = {"y_sto": 0.8, "y_h": 0.6, "k_sto": "50 1/d", "k_s": "0.5 mg/L", "mu_max": "2 1/d"}
    taken = oxygen_taken("acetate", 40, 60, **options)
    assert taken[36] == pytest.approx(40 * 0.2, abs=0.3)
    assert taken[-1] == pytest.approx(40 * (1 - 0.8 * 0.6), rel=0.005)


def test_slowly_biodegradable_cod_follows_as_a_tail():
    plain = oxygen_taken("wastewater", 100, 12, y_h=0.6)
    tailed = oxygen_taken("wastewater", 100, 12, y_h=0.6, slowly_biodegradable=0.5)
    assert (plain[-1], tailed[-1]) == pytest.approx((0.4 * 20, 0.4 * 70), rel=0.005)
    assert plain[360] < tailed[360] < 0.6 * tailed[-1]


def test_the_shares_of_a_wastewater_cannot_pass_one():
    with pytest.raises(InputError, match=r"rig\.toml.*slowly_biodegradable \(0\.5\).*1 or less"):
        vessel(sludge="realistic", readily_biodegradable=0.6)


@pytest.mark.parametrize(
    "without",
    [
        {"probe_second_share": 0},
        {"do_interval": "0 s"},
        {"do_wander": "0 mg/L"},
        {"surface_kla": "0 1/h"},
        {"y_sto": 0},
        {"slowly_biodegradable": 0},
    ],
)
def test_the_realistic_sludge_has_each_effect_and_each_can_be_taken_away(without):
    def readings(**options):
        bench = vessel(sludge="realistic", do_noise="0 mg/L", **options)
        bench.notice("dose", substance="wastewater", amount=100)
        return bench.run(600)["do"]

    assert np.abs(readings() - readings(**without)).max() > 0.01


def oecd_rate(*doses, solids=1500):
    """The OUR of a vessel that was rinsed, and then got feed, these doses and sludge."""
    bench = vessel(kla="100 1/h", **PERFECT)
    prompted(bench, "Rinse and fill the vessel with clean water")
    for dose in ({"substance": "feed", "amount": 1091}, *doses, {"substance": "sludge", "amount": solids}):
        bench.notice("dose", **dose)
    return 100 * (SATURATION - bench.run(600, dt_s=5)["do"][-1])


def test_a_vessel_of_oecd_209_respires_by_its_feed_and_its_sludge():
    heterotrophs, nitrifiers = 180 * (5.702 * 0.473 / 0.527 * 0.97 + 0.222) / 24, 1.5 * 2 * 4.33
    assert oecd_rate() == pytest.approx(heterotrophs + nitrifiers, rel=0.03)
    assert oecd_rate({"substance": "atu", "amount": 11.6}) == pytest.approx(heterotrophs, rel=0.03)
    assert oecd_rate(solids=0) == pytest.approx(0, abs=0.01)


def test_the_reference_substance_has_an_ec50_of_its_own():
    reference = {"substance": "inhibitor", "amount": 8, "role": "reference"}
    assert oecd_rate(reference) == pytest.approx(0.55 * oecd_rate(), rel=0.03)
    assert oecd_rate(reference | {"role": "test"}) > oecd_rate()
