"""The quick way to an OUR, for a steady fall that is so long that its neighbours would add nothing."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from labctl.analysis.our.balance import LAG, TAIL
from labctl.analysis.our.evidence import (
    Evidence,
    Setting,
    likeliest,
    measured_lag_s,
    wander_mg_l,
)
from labctl.analysis.our.one_fall import fit_fall
from labctl.analysis.our.point import LEAST_RELATIVE_ERROR, S_PER_H, OurPoint

_LEAST_LAGS = 6
_WORST_ERROR = 0.01
_STEADY = 0.05


class Alone:
    def __init__(self, known: Evidence, setting: Setting) -> None:
        self._lag_s, tail_s = likeliest(known, setting)[[LAG, TAIL]].tolist()
        is_known = measured_lag_s(known, setting) is not None
        self._shortest_s = _LEAST_LAGS * (self._lag_s + tail_s) if is_known else math.inf
        self._known, self._setting = known, setting

    def point(self, time_s: ArrayLike, do_mg_l: ArrayLike, last_our: float | None) -> OurPoint | None:
        """None unless it is sure, even with the wandering noise that other teeth have shown."""
        if not np.size(time_s) or np.ptp(time_s) < self._shortest_s:
            return None
        point = fit_fall(time_s, do_mg_l, "auto", self._lag_s)
        if not isinstance(point, OurPoint) or abs(point.our - (last_our or point.our)) > _STEADY * point.our:
            return None
        own = math.sqrt(point.stderr**2 - point.shared_stderr**2)  # the lag is known
        shared = LEAST_RELATIVE_ERROR * point.our
        point = self.with_wander(replace(point, stderr=math.hypot(own, shared), shared_stderr=shared))
        return point if point.stderr <= _WORST_ERROR * point.our else None

    def with_wander(self, point: OurPoint) -> OurPoint:
        span_s = point.end_s - point.start_s
        tilt = wander_mg_l(self._known, self._setting, span_s) / max(span_s, 1)
        return replace(point, stderr=math.hypot(point.stderr, S_PER_H * tilt))
