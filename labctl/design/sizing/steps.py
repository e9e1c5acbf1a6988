"""Calculation steps that several sizing methods share: return ratio, sludge age, wasting and volume."""

from collections.abc import Callable

from labctl.base.errors import InputError
from labctl.design.sizing.sheet import Sheet, figure


def last_true(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Bisect for where `holds`, true at `low`, turns false. That copes with the jumps in fitted curves."""
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def return_ratio(mlss: float, return_solids: float, cure: str) -> float:
    if return_solids <= mlss:
        raise InputError(
            f"the return sludge ({figure(return_solids, 'mg/L')}) is no thicker than the tank "
            f"({figure(mlss, 'mg/L')}), so no return flow can keep the tank's solids. {cure}"
        )
    return mlss / (return_solids - mlss)


def chosen_age(needed_d: float, formula: str, minimum_d: float) -> tuple[float, str, str]:
    """The value, unit and formula of the sludge age: what the method needs, or the designer's minimum."""
    if minimum_d > needed_d:
        return minimum_d, "d", f"minimum_sludge_age; {figure(needed_d, 'd')} would do"
    return needed_d, "d", formula


def add_waste_flow(sheet: Sheet, solids: float, formula: str, cure: str) -> None:
    waste = sheet["sludge"] * 1000 / solids
    if waste >= sheet["flow"]:
        raise InputError(
            f"the sludge to waste ({figure(waste, 'm³/d')}) is more than the whole inflow. {cure}"
        )
    sheet.add("waste_flow", "Wasting flow", waste, "m³/d", formula)


def nitrifiable(sheet: Sheet, tkn: float, spare: float) -> float:
    """The nitrogen left to nitrify: `spare`, or zero with a warning if growth takes more than there is."""
    if spare < 0:
        sheet.warn(
            f"influent.tkn is below the limit of {figure(tkn - spare, 'mg/L')} that growth and the effluent "
            "take: nothing is left to nitrify, and nitrogen may have to be dosed."
        )
    return max(spare, 0)


def add_total_volume(sheet: Sheet, volume: float, formula: str) -> None:
    sheet.section = "Reactor"
    sheet.add("volume", "Reactor volume", volume, "m³", formula)
    sheet.add("hrt", "Hydraulic retention time", 24 * volume / sheet["flow"], "h", "V / Q")
