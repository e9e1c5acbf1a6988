"""The public import path of what lives in `analysis.our.whole_log`."""

from labctl.analysis.our.whole_log import fit_log

__all__ = ["fit_log"]
