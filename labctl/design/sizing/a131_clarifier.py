"""The secondary clarifier of ATV-DVWK-A 131, which also decides how much MLSS the reactor can hold."""

import math
from typing import Annotated, Literal, Self

from pydantic import model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.design.sizing.inputs import Fraction, Solids, Svi, quantity
from labctl.design.sizing.sheet import Sheet, figure
from labctl.design.sizing.steps import return_ratio

# The highest return ratio, surface loading in m/h and sludge volume loading in L/(m² h).
_LIMITS = {"horizontal": (0.75, 1.6, 500.0), "vertical": (1.0, 2.0, 650.0)}
_LEAST_DEPTH_M = 3.0


class A131Clarifier(Settings):
    svi: Svi
    type: Literal["horizontal", "vertical"] = "horizontal"
    thickening_time: Annotated[float, quantity("h", 0.1, 24)] = 2.0
    return_dilution: Fraction = 0.7
    return_ratio: Annotated[float, quantity("", 0.05, 10)] | None = None
    mlss: Solids | None = None
    sludge_volume_loading: Annotated[float, quantity("L/m²/h", 10, 5000)] | None = None

    @model_validator(mode="after")
    def _one_follows_from_the_other(self) -> Self:
        if self.mlss is not None and self.return_ratio is not None:
            raise InputError("mlss and return_ratio follow from each other. Remove one of them.")
        return self


def add_clarifier(sheet: Sheet, clarifier: A131Clarifier, peak_flow: float) -> None:
    sheet.section = "Clarifier"
    most_return, most_surface, most_volume = _LIMITS[clarifier.type]
    _add_solids(sheet, clarifier, most_return)
    mlss, ratio = sheet["mlss"], sheet["return_ratio"]
    dsv = mlss / 1000 * clarifier.svi
    if dsv >= 1000:
        raise InputError(
            f"the sludge cannot settle: MLSS × SVI is {figure(dsv, 'L/m³')}, the whole of the water. "
            "Lower clarifier.mlss or clarifier.return_ratio."
        )
    sheet.add("sludge_volume", "Diluted sludge volume", dsv, "L/m³", "DSV = MLSS SVI")
    sheet.expect("sludge_volume", 0, 600, "Lower clarifier.mlss or clarifier.return_ratio.")

    surface = min((clarifier.sludge_volume_loading or most_volume) / dsv, most_surface)
    sheet.add("surface_loading", "Surface loading", surface, "m/h", f"qA = qSV / DSV, up to {most_surface:g}")
    sheet.add("sludge_volume_loading", "Sludge volume loading", surface * dsv, "L/(m² h)", "qSV = qA DSV")
    sheet.expect("sludge_volume_loading", 0, most_volume, "Lower clarifier.sludge_volume_loading.")
    sheet.add("clarifier_area", "Clarifier area", peak_flow / 24 / surface, "m²", "Q_peak / qA")

    fed = surface * (1 + ratio)
    thickening = mlss * fed * clarifier.thickening_time / sheet["bottom_solids"]
    zones = (
        ("clear_water", "Clear water zone", 0.5, ""),
        ("separation", "Separation zone", 0.5 * fed / (1 - dsv / 1000), "0.5 qA (1 + R) / (1 - DSV/1000)"),
        ("storage", "Storage zone", 1.5 * 0.3 * fed * dsv / 500, "1.5 × 0.3 qSV (1 + R) / 500"),
        ("thickening", "Thickening zone", thickening, "MLSS qA (1 + R) t_th / SS_B"),
    )
    depth = sum(sheet.add(f"{key}_depth", label, metres, "m", how) for key, label, metres, how in zones)
    sheet.add("clarifier_depth", "Clarifier depth", max(depth, _LEAST_DEPTH_M), "m", "sum, at least 3")


def _add_solids(sheet: Sheet, clarifier: A131Clarifier, most_return: float) -> None:
    sheet.add("svi", "SVI", clarifier.svi, "mL/g")
    sheet.expect("svi", 50, 200, "A 131 does not cover such sludge.")
    sheet.add("thickening_time", "Thickening time", clarifier.thickening_time, "h", "t_th")
    sheet.expect("thickening_time", 1, 2, "A 131 thickens for 1 to 2 h.")
    bottom = 1e6 / clarifier.svi * math.cbrt(clarifier.thickening_time)
    sheet.add("bottom_solids", "Bottom solids", bottom, "mg/L", "SS_B = 1000/SVI × t_th^(1/3) g/L")
    returned = clarifier.return_dilution * bottom
    sheet.add(
        "return_solids", "Return solids", returned, "mg/L", f"SS_R = {clarifier.return_dilution:g} SS_B"
    )
    if clarifier.mlss is None:
        ratio = clarifier.return_ratio or most_return
    else:
        ratio = return_ratio(clarifier.mlss, returned, "Lower clarifier.mlss.")
    sheet.add("return_ratio", "Return ratio", ratio, "× Q", "R, at peak flow")
    sheet.expect("return_ratio", 0, most_return, "Lower clarifier.mlss or clarifier.return_ratio.")
    sheet.add("mlss", "MLSS", returned * ratio / (1 + ratio), "mg/L", "R SS_R / (1 + R)")
