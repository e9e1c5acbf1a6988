"""The public import path of what lives in `results.membrane.flux_step`."""

from labctl.results.membrane.flux_step import flux_step

__all__ = ["flux_step"]
