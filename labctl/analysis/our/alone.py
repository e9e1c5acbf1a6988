"""The quick way to an OUR, for a steady fall that is so long that its neighbours would add nothing."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.our.balance import LAG, TAIL
from labctl.analysis.our.evidence import (
    WANDER,
    WANDER_S,
    Evidence,
    Setting,
    likeliest,
    measured_lag_s,
    variances_of,
)
from labctl.analysis.our.one_fall import fit_fall
from labctl.analysis.our.point import S_PER_H, OurPoint

_LEAST_LAGS = 6
_WORST_ERROR = 0.01
_LEAST_ERROR = 0.002
_STEADY = 0.05


class Alone:
    def __init__(self, known: Evidence, setting: Setting) -> None:
        self._lag_s, tail_s = likeliest(known, setting)[[LAG, TAIL]].tolist()
        is_known = measured_lag_s(known, setting) is not None
        self._shortest_s = _LEAST_LAGS * (self._lag_s + tail_s) if is_known else math.inf
        self._wander = variances_of(known.scatter, setting)[WANDER]

    def point(self, time_s: ArrayLike, do_mg_l: ArrayLike, last_our: float | None) -> OurPoint | None:
        """None unless it is sure, even with the wandering noise that other teeth have shown."""
        if not np.size(time_s) or np.ptp(time_s) < self._shortest_s:
            return None
        point = fit_fall(time_s, do_mg_l, "auto", self._lag_s)
        if not isinstance(point, OurPoint) or abs(point.our - (last_our or point.our)) > _STEADY * point.our:
            return None
        span_s = point.end_s - point.start_s
        spans = span_s / np.array(WANDER_S)
        # Slow noise tilts a line by its change from end to end, and quick noise by far less.
        tilt = math.sqrt(self._wander @ np.minimum(-2.4 * np.expm1(-spans), 24 / spans)) / span_s
        shared = _LEAST_ERROR * point.our
        own = math.sqrt(point.stderr**2 - point.shared_stderr**2)  # the lag is known
        stderr = math.hypot(own, S_PER_H * tilt, shared)
        return (
            replace(point, stderr=stderr, shared_stderr=shared)
            if stderr <= _WORST_ERROR * point.our
            else None
        )
