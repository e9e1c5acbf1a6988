import pytest
from pytest import approx

from labctl.analysis import indicators as i


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (i.hrt_h(200, 25), 8),
        (i.sludge_age_d(200, 10, 5, 10), 40),
        (i.sludge_age_d(200, 4, 5, 8, effluent_solids_g_d=10), 16),
        (i.wasting_flow_l_d(200, 4, 16, 8, effluent_solids_g_d=10), 5),
        (i.wasting_flow_l_d(200, 4, 100, 8, effluent_solids_g_d=10), 0),
        (i.food_to_mass_per_d(600, 300, 200, 9), 0.1),
        (i.specific_our_mg_g_h(40, 8), 5),
        (i.sad_m_nm3_m2_h(600, 2), 0.3),
        (i.sad_p_nm3_m3(600, 40), 15),
        (i.nitrification_safety(10, 15), 4.7),
        (i.nitrification_safety(10, 10), 2.8789),
        (i.removal_percent(500, 25), 95),
    ],
)
def test_worked_values(result, expected):
    assert result == approx(expected, rel=1e-4)


def test_a_stopped_plant_has_no_ratios():
    assert i.hrt_h(200, 0) is None
    assert i.sludge_age_d(200, 10, 0, 10) is None
    assert i.wasting_flow_l_d(200, 10, 0, 10) is None
    assert i.sad_p_nm3_m3(600, -5) is None
