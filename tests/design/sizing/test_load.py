import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from labctl.analysis.indicators import food_to_mass_per_d, sludge_age_d
from labctl.design.sizing.load import limiting_flux_kg_m2_h
from support.sizing import values


def test_published_clarifier_efficiency():
    v = values("load", {"effluent.tss": "80 mg/L"})
    assert v["return_ratio"] == approx(0.8)
    assert round(v["clarifier_efficiency"], 2) == 98.83


def test_the_plant_runs_at_the_load_and_age_it_was_sized_for():
    v = values("load")
    litres = 1000 * v["volume"]
    assert food_to_mass_per_d(2.4e6, 300, litres, 3.8) == approx(0.1)
    assert sludge_age_d(litres, 3.8, 1000 * v["waste_flow"], 8.55, 2400 * 20) == approx(14)


def test_oxygen_and_air():
    v = values("load", {"influent.temperature": "20 °C", "aeration.altitude": "1000 m"})
    assert v["oxygen"] == approx(0.5 * 2.4 * 280 + 0.1 * 7200 + 4.57 * 2.4 * (55 - 14))
    factor = 0.8 * (0.95 * 0.9 - 2 / 9.09)
    assert v["air"] * 24 == approx(v["oxygen"] / factor / (0.28 * 0.11), rel=1e-3)


def test_cold_water_takes_less_oxygen():
    v = values("load", {"influent.temperature": "10 °C", "influent.tkn": None, "effluent.tkn": None})
    assert v["oxygen"] == approx(336 * 0.8203 + 720 * 0.4464, rel=1e-3)


def test_clarifier_checks():
    v = values("load")
    assert (v["solids_load"], v["clarifier_retention"]) == approx((180 * 3.8 / 150, 4.5))


@given(st.floats(1, 12), st.floats(40, 300), st.floats(0.05, 3))
def test_limiting_flux_is_the_lowest_point_of_the_curve(mlss, svi, underflow):
    solids = np.linspace(mlss, 60, 20_000)
    curve = solids * (7.8 * np.exp(-(0.148 + 0.0021 * svi) * solids) + underflow)
    assert limiting_flux_kg_m2_h(mlss, svi, underflow) == approx(curve.min(), rel=1e-4)
