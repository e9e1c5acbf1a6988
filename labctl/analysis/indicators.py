"""Operating indicators of an activated-sludge plant or an MBR.

A ratio is None where it has no meaning, as when a pump stands still and its flow is the divisor.
"""

import math


def _ratio(dividend: float, divisor: float) -> float | None:
    return dividend / divisor if divisor > 0 else None


def hrt_h(volume_l: float, flow_l_h: float) -> float | None:
    """Hydraulic retention time."""
    return _ratio(volume_l, flow_l_h)


def sludge_age_d(
    volume_l: float,
    mlss_g_l: float,
    waste_l_d: float,
    waste_solids_g_l: float,
    effluent_solids_g_d: float = 0.0,
) -> float | None:
    """SRT: solids held over solids lost. An MBR wastes mixed liquor, and loses none with its permeate."""
    return _ratio(volume_l * mlss_g_l, waste_l_d * waste_solids_g_l + effluent_solids_g_d)


def wasting_flow_l_d(
    volume_l: float,
    mlss_g_l: float,
    wanted_age_d: float,
    waste_solids_g_l: float,
    effluent_solids_g_d: float = 0.0,
) -> float | None:
    """The flow that gives the wanted sludge age. It is zero if the effluent alone carries off too much."""
    to_lose_g_d = _ratio(volume_l * mlss_g_l, wanted_age_d)
    if to_lose_g_d is None:
        return None
    return _ratio(max(to_lose_g_d - effluent_solids_g_d, 0.0), waste_solids_g_l)


def food_to_mass_per_d(
    flow_l_d: float, substrate_mg_l: float, volume_l: float, mlss_g_l: float
) -> float | None:
    """F/M, in g of the substrate (BOD₅ or COD) for each g of solids and day."""
    return _ratio(flow_l_d * substrate_mg_l / 1000, volume_l * mlss_g_l)


def specific_our_mg_g_h(our_mg_l_h: float, solids_g_l: float) -> float | None:
    return _ratio(our_mg_l_h, solids_g_l)


def sad_m_nm3_m2_h(air_nl_h: float, membrane_area_m2: float) -> float | None:
    """Scouring air for each m² of membrane."""
    return _ratio(air_nl_h / 1000, membrane_area_m2)


def sad_p_nm3_m3(air_nl_h: float, permeate_l_h: float) -> float | None:
    """Scouring air for each m³ of permeate."""
    return _ratio(air_nl_h, permeate_l_h)


def nitrification_safety(age_d: float, temperature_c: float) -> float:
    """Gujer's factor: below 1 there is no nitrification, from 1 to 2 it is critical, above 2 it is good."""
    return age_d * 0.47 * math.pow(1.103, temperature_c - 15)


def removal_percent(influent_mg_l: float, effluent_mg_l: float) -> float | None:
    return _ratio(100 * (influent_mg_l - effluent_mg_l), influent_mg_l)
