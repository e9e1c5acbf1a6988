"""Metcalf & Eddy and Judd: the published example, and balances that any answer must close."""

import math

import pytest
from pytest import approx

from labctl.design.sizing.biology import sdnr_per_d
from support.sizing import values

AS_PUBLISHED = {
    "aeration.fine_alpha": 0.443,
    "aeration.coarse_alpha": 0.37,
    "aeration.air_temperature": "31 °C",
}


def test_published_conventional_plant():
    cas = values("cas")
    assert cas["aerobic_volume"] == approx(14_942, rel=0.01)
    assert round(cas["return_ratio"], 2) == 0.78


def test_published_mbr():
    mbr = values("mbr", AS_PUBLISHED)
    assert mbr["aerobic_volume"] == approx(6534, rel=0.01)
    assert mbr["aerobic_sludge_age"] == approx(12.6, rel=0.01)
    assert round(mbr["membrane_area"]) == 137_363
    assert round(mbr["membrane_volume"]) == 3053
    assert round(mbr["air_density"], 2) == 1.16
    assert mbr["fine_transfer"] == approx(24.6, rel=0.01)
    assert round(mbr["coarse_transfer"], 1) == 3.8
    assert 0.75 < mbr["specific_energy"] < 1.5


@pytest.mark.parametrize("method", ["cas", "mbr"])
@pytest.mark.parametrize("nitrate", [4, 9, 12])
def test_the_anoxic_tank_removes_the_nitrate_that_the_recycles_bring(method, nitrate):
    v = values(method, {"effluent.nitrate": f"{nitrate} mg/L"})
    returned = v["internal_recycle"] + (v["return_ratio"] if method == "cas" else 0)
    biomass_g = v["anoxic_volume"] * v["anoxic_biomass"]
    rate = sdnr_per_d(45_000 * 173 / biomass_g, 8, 14, v["internal_recycle"])
    assert biomass_g * rate == approx(returned * 45_000 * nitrate)


def test_the_inflow_thins_the_biomass_of_an_mbrs_anoxic_tank():
    cas, mbr = values("cas"), values("mbr")
    thinned = mbr["internal_recycle"] / (1 + mbr["internal_recycle"])
    assert mbr["anoxic_biomass"] == approx(cas["anoxic_biomass"] * 8000 / 3500 * thinned)


@pytest.mark.parametrize(
    ("load", "share", "temperature", "recycle", "expected"),
    [
        (0.4, 30, 20, 2, 0.096),
        (1, 30, 20, 2, 0.235),
        (1, 25, 10, 2, 0.224 * 0.77362),
        (math.e, 50, 20, 3, 0.270 + 0.162 - 0.0166 - 0.0078),
        (math.e, 80, 20, 4, 0.270 + 0.162 - 0.029 - 0.012),
        (1, 0, 20, 2, 0.159),
    ],
)
def test_denitrification_rate(load, share, temperature, recycle, expected):
    assert sdnr_per_d(load, share, temperature, recycle) == approx(expected, rel=1e-4)


def test_nitrogen_and_oxygen_balances_close():
    v = values("cas")
    biomass = v["biomass"] / 45
    assert v["nitrified"] + 0.12 * biomass + 0.5 == approx(35)
    removed = 1.6 * 173 - v["effluent_bcod"]
    assert v["oxygen"] / 45 == approx(removed - 1.42 * biomass + 1.71 * v["nitrified"] + 2.86 * 9)


def test_scouring_and_process_air_together_supply_the_oxygen():
    v = values("mbr")
    assert v["coarse_alpha"] == approx(math.exp(-0.84))
    supplied_g_h = v["scouring_air"] * v["coarse_transfer"] + v["process_air"] * v["fine_transfer"]
    assert supplied_g_h * 24 / 1000 == approx(v["oxygen"])


def test_energy():
    v = values("mbr")
    # cp m dT of one Nm³ of air, which weighs 1.293 kg, is another way to the same work.
    heating_k = 293.15 * ((160.3 / 101.3) ** (2 / 7) - 1)
    assert v["blower_work"] == approx(1.005 * 1.293 * heating_k / 0.5 / 3600, rel=0.002)
    pumps = 0.016 * (4 + v["internal_recycle"]) + 35 / 0.6 / 3600
    blowers = 24 * v["blower_work"] * (v["scouring_air"] + v["process_air"])
    assert v["energy"] == approx(45_000 * pumps + blowers + 0.192 * v["anoxic_volume"])


def test_a_lax_nitrate_limit_needs_no_anoxic_tank():
    v = values("mbr", {"effluent.nitrate": "40 mg/L"})
    assert v["anoxic_volume"] == v["internal_recycle"] == 0


@pytest.mark.parametrize(
    ("changes", "key", "expected"),
    [
        ({"membrane.critical_flux": "30 LMH"}, "net_flux", 24),
        ({"membrane.critical_flux": "30 LMH", "membrane.net_flux": "22 LMH"}, "net_flux", 22),
        ({"membrane.critical_flux": "20 LMH", "membrane.net_flux": "22 LMH"}, "net_flux", 16),
        ({"membrane.type": "flat-sheet"}, "sad_m", 0.7938),
        ({"influent.peak_flow": "45000 m3/d"}, "membrane_area", 45e6 / 24 / 19.5),
        ({"influent.temperature": "20 °C"}, "peak_tmp", 26.25),
        ({"biology.minimum_sludge_age": "20 d"}, "aerobic_sludge_age", 20),
    ],
)
def test_design_choices(changes, key, expected):
    assert values("mbr", changes)[key] == approx(expected)


def test_carbon_only_mbr():
    kinetics = {"kinetics.mu_max": "0.3 1/d", "kinetics.k_s": "100 mg/L", "kinetics.b_h": "0.1 1/d"}
    v = values("mbr-carbon", {**kinetics, "biology.minimum_sludge_age": None})
    assert v["supernatant_cod"] == approx(100)
    assert v["sludge_age"] == approx(20)
    assert v["volume"] == approx(1470 * 500 * 0.4 * 20 / (3 * 8000 - 0.4 * 1400))
    assert v["waste_flow"] == approx(v["volume"] / 20)
