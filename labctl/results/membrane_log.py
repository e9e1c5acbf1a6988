"""The public import path of what lives in `results.membrane.log`."""

from labctl.results.membrane.log import MembraneColumns

__all__ = ["MembraneColumns"]
