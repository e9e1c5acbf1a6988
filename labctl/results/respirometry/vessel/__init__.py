"""The tests of the vessel itself: kLa with the air on, kLa through the surface, and the probe's lag."""

from labctl.results.respirometry.vessel.kla import analyze_kla
from labctl.results.respirometry.vessel.probe import analyze_probe
from labctl.results.respirometry.vessel.surface import analyze_surface

__all__ = ["analyze_kla", "analyze_probe", "analyze_surface"]
