"""Oxygen that enters through the surface while the air is off, and hides as much of the uptake."""

from dataclasses import dataclass, replace

from labctl.analysis.our.point import OurPoint

MOST_SURFACE_KLA_PER_H = 1.0
"""What is allowed for in a vessel whose own was not measured."""
USUAL_SATURATION_MG_L = 9.09  # of clean water at sea level and 20 °C


@dataclass(frozen=True)
class Surface:
    kla_per_h: float | None
    """None if it is not known."""
    saturation_mg_l: float

    def corrected(self, point: OurPoint) -> OurPoint:
        entered = (self.kla_per_h or 0) * (self.saturation_mg_l - point.do_mg_l)
        return replace(point, our=point.our + entered)

    def most_hidden(self, point: OurPoint) -> float:
        """How much of the uptake, in mg/L/h, a surface that is not known may have hidden."""
        deficit = max(self.saturation_mg_l - point.do_mg_l, 0)
        return MOST_SURFACE_KLA_PER_H * deficit if self.kla_per_h is None else 0.0
