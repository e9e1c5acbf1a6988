"""The oxygen uptake rate (OUR, in mg/L/h) from one fall of dissolved oxygen (DO) with the air off.

The live block and `labctl analyze our` both come here, so they give the same figure for the same readings.
"""

from collections.abc import Sequence
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.our.auto import auto
from labctl.analysis.our.point import S_PER_H, OurPoint, Rejection
from labctl.analysis.our.published import bioresp, martina
from labctl.analysis.our.readings import usable_readings
from labctl.analysis.our.window import FEWEST_READINGS

Method = Literal["auto", "martina", "bioresp"]

# `auto` ends a fall before DO reaches the bottom of its band only once all of these are met.
_EARLY_AFTER_S = 300.0
_EARLY_DROP_MG_L = 0.5
_EARLY_RELATIVE_ERROR = 0.0075


def fit_fall(
    time_s: ArrayLike, do_mg_l: ArrayLike, method: Method = "auto", probe_lag_s: float = 0.0
) -> OurPoint | Rejection:
    """The OUR of one fall of DO, from the moment the air went off to the moment it came on.

    The readings are in order of time, and may hold spikes, gaps and NaN. `probe_lag_s` is the time
    constant of the probe, or 0 if it is not known. Only `auto` uses it.
    """
    t, do = usable_readings(time_s, do_mg_l)
    outcome: OurPoint | str
    if len(t) < FEWEST_READINGS:
        outcome = f"There are fewer than {FEWEST_READINGS} good DO readings."
    elif (t[1:] < t[:-1]).any():
        outcome = "Time runs backwards."
    elif method == "auto":
        outcome = auto(t, do, probe_lag_s)
    else:
        outcome = {"martina": martina, "bioresp": bioresp}[method](t, do)
    if isinstance(outcome, OurPoint):
        return outcome
    times = np.asarray(time_s, dtype=float)
    known = times[np.isfinite(times)] if np.isfinite(times).any() else np.zeros(1)
    return Rejection(float(known[0]), float(known[-1]), outcome)


def early_point(time_s: ArrayLike, do_mg_l: ArrayLike, method: Method, probe_lag_s: float) -> OurPoint | None:
    """The OUR of a fall that is still under way, if `method` may aerate now."""
    # Most calls end on these checks of the first and last reading, without the cost of making arrays.
    t, do = cast(Sequence[float], time_s), cast(Sequence[float], do_mg_l)
    if method == "bioresp" or len(t) < FEWEST_READINGS:
        return None
    if method == "auto" and (
        t[-1] - t[0] < max(_EARLY_AFTER_S, 8 * probe_lag_s) or do[0] - do[-1] < _EARLY_DROP_MG_L
    ):
        return None
    point = fit_fall(time_s, do_mg_l, method, probe_lag_s)
    if isinstance(point, Rejection):
        return None
    return point if method == "martina" or _is_precise(point) else None


def _is_precise(point: OurPoint) -> bool:
    # The drop is taken from the fit again, since a spike can pass the check of the first and last reading.
    fitted_drop = point.our / S_PER_H * (point.end_s - point.start_s)
    return fitted_drop >= 0.8 * _EARLY_DROP_MG_L and point.stderr <= _EARLY_RELATIVE_ERROR * point.our
