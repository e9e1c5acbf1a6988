"""The oxygen uptake rate (OUR, in mg/L/h) from one fall of dissolved oxygen (DO) with the air off."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.fitting import fit_line

Method = Literal["auto", "martina", "bioresp"]


@dataclass(frozen=True)
class OurPoint:
    time_s: float
    start_s: float
    end_s: float
    our: float
    stderr: float
    rms: float
    n: int


@dataclass(frozen=True)
class Rejection:
    start_s: float
    end_s: float
    reason: str


def fit_fall(
    time_s: ArrayLike, do_mg_l: ArrayLike, method: Method = "auto", probe_lag_s: float = 0.0
) -> OurPoint | Rejection:
    """The OUR of one stretch, from the moment the air went off to the moment it came on."""
    t, do = np.asarray(time_s, dtype=float), np.asarray(do_mg_l, dtype=float)
    good = np.isfinite(t) & np.isfinite(do)
    t, do = t[good], do[good]
    if len(t) < 10:
        return Rejection(*((float(t[0]), float(t[-1])) if len(t) else (0.0, 0.0)), "Too few readings.")
    half = len(t) // 2
    line = fit_line(t[half:], do[half:])
    if line.slope >= 0:
        return Rejection(float(t[0]), float(t[-1]), "DO does not fall.")
    start, end = float(t[half]), float(t[-1])
    return OurPoint((start + end) / 2, start, end, -3600 * line.slope, 3600 * line.stderr, line.rms, line.n)


def early_point(time_s: ArrayLike, do_mg_l: ArrayLike, method: Method, probe_lag_s: float) -> OurPoint | None:
    """The OUR of a fall that is still under way, if `method` may aerate now."""
    if method == "bioresp" or np.size(time_s) < 600:
        return None
    point = fit_fall(time_s, do_mg_l, method, probe_lag_s)
    return point if isinstance(point, OurPoint) and point.stderr < 0.005 * point.our else None
