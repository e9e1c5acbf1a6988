"""The oxygen uptake rate (OUR) from falls of dissolved oxygen. The names here are public."""

from labctl.analysis.our.one_fall import fit_fall
from labctl.analysis.our.point import OurPoint, Rejection

__all__ = ["OurPoint", "Rejection", "fit_fall"]
