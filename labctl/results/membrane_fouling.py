"""The public import path of what lives in `results.membrane.fouling`."""

from labctl.results.membrane.fouling import fouling

__all__ = ["fouling"]
