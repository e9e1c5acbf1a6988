"""Membrane area, pressure and scouring air, after Judd (The MBR Book, 2nd edition)."""

from typing import Annotated, Literal

from labctl.base.settings import Settings
from labctl.base.water import viscosity_pa_s
from labctl.design.sizing.inputs import Inflow, quantity
from labctl.design.sizing.sheet import Sheet

_Flux = Annotated[float, quantity("LMH", 0.1, 500)]
_USUAL_NET_FLUX_LMH = 19.5
_SHARE_OF_CRITICAL_FLUX = 0.8


class MembraneDesign(Settings):
    """The defaults are Judd's means of 11 hollow-fibre plants."""

    type: Literal["hollow-fibre", "flat-sheet"] = "hollow-fibre"
    net_flux: _Flux | None = None
    critical_flux: _Flux | None = None
    peak_factor: Annotated[float, quantity("", 1, 5)] = 1.4
    permeability: Annotated[float, quantity("LMH/bar", 1, 20_000)] = 104.0
    pump_pressure: Annotated[float, quantity("kPa", 0, 1000)] = 35.0
    packing: Annotated[float, quantity("m²/m³", 1, 2000)] = 45.0
    sad_m: Annotated[float, quantity("Nm3/m²/h", 0, 10)] | None = None


def add_membranes(sheet: Sheet, membrane: MembraneDesign, inflow: Inflow) -> None:
    sheet.section = "Membranes"
    flux, origin = _design_flux(membrane)
    sheet.add("net_flux", "Design net flux", flux, "LMH", f"J = {origin}")
    mean_l_h = inflow.flow * 1000 / 24
    peak_l_h = inflow.required_peak_flow("the membranes") * 1000 / 24
    # The membranes may exceed their net flux during a peak, but not all day.
    area, formula = max(
        (peak_l_h / (membrane.peak_factor * flux), f"A = Q_peak / ({membrane.peak_factor:g} J)"),
        (mean_l_h / flux, "A = Q / J, as the mean flow governs"),
    )
    sheet.add("membrane_area", "Membrane area", area, "m²", formula)
    formula = f"A / {membrane.packing:g} m²/m³"
    sheet.add("membrane_volume", "Membrane tank", area / membrane.packing, "m³", formula)

    sheet.add("permeability", "Permeability at 20 °C", membrane.permeability, "LMH/bar", "K")
    permeability = membrane.permeability * viscosity_pa_s(20) / viscosity_pa_s(inflow.temperature)
    tmp_kpa = 100 * peak_l_h / area / permeability
    sheet.add("peak_tmp", "TMP at peak flow", tmp_kpa, "kPa", "Q_peak / (A K), at the viscosity of T")
    advice = "That limit is membrane.pump_pressure: raise it, or lower membrane.net_flux."
    sheet.expect("peak_tmp", 0, membrane.pump_pressure, advice)

    sad_m, origin = _scouring(membrane, flux)
    sheet.add("sad_m", "SAD_m", sad_m, "Nm³/(m² h)", origin)
    air = sheet.add("scouring_air", "Scouring air", sad_m * area, "Nm³/h", "SAD_m A")
    sheet.add("sad_p", "SAD_p", air * 24 / inflow.flow, "Nm³/m³", "scouring air / Q")


def _design_flux(membrane: MembraneDesign) -> tuple[float, str]:
    known = []
    if membrane.net_flux is not None:
        known.append((membrane.net_flux, "net_flux"))
    if membrane.critical_flux is not None:
        known.append((_SHARE_OF_CRITICAL_FLUX * membrane.critical_flux, "80 % of critical_flux"))
    return min(known, default=(_USUAL_NET_FLUX_LMH, "mean of hollow-fibre plants"))


def _scouring(membrane: MembraneDesign, flux_lmh: float) -> tuple[float, str]:
    if membrane.sad_m is not None:
        return membrane.sad_m, "given"
    if membrane.type == "flat-sheet":
        return 0.0044 * flux_lmh + 0.708, "0.0044 J + 0.708, flat sheet"
    return 0.30, "hollow fibre"
