"""Saw-teeth of dissolved oxygen with a known OUR, from a vessel much simpler than the simulated plant."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.our.one_fall import early_point, fit_fall

SATURATION_MG_L = 9.0


@dataclass(frozen=True)
class Log:
    time_s: np.ndarray
    do: np.ndarray
    aerating: np.ndarray
    our: np.ndarray  # the truth, in mg/L/h

    def stretches(self):
        """Time and DO of each whole stretch with the air off."""
        edges = np.flatnonzero(np.diff(self.aerating)) + 1
        return [(self.time_s[a:b], self.do[a:b]) for a, b in zip(edges[::2], edges[1::2], strict=False)]


def saw_tooth(
    our,
    *,
    teeth=4,
    lag_s=0.0,
    tail_s=5.0,
    noise=0.02,
    step=0.01,
    band=(3.0, 5.0),
    half_saturation=0.0,
    seed=0,
):
    """Switch the air by the noisy, lagging reading each second. `our` is a number or a function of time."""
    demand = our if callable(our) else lambda _: our
    rng = np.random.default_rng(seed)
    tail, lag = (1 - math.exp(-1 / tau) if tau else 1.0 for tau in (tail_s, lag_s))
    true = probe = band[0]
    kla, air, left, rows = 0.0, True, teeth, []
    while left or probe < (band[0] + band[1]) / 2:
        reading = round((probe + noise * rng.standard_normal()) / step) * step
        if air and reading >= band[1] and left:
            air = False
        elif not air and reading <= band[0]:
            air, left = True, left - 1
        uptake = demand(len(rows)) * (true / (true + half_saturation) if half_saturation else 1)
        rows.append((len(rows), reading, air, uptake))
        # Enough air to climb at twice the speed of the fall or more, as an operator would set it.
        full_kla = max(20.0, 3 * demand(len(rows)) / (SATURATION_MG_L - band[1]))
        kla += (full_kla * air - kla) * tail
        true = max(true + (kla * (SATURATION_MG_L - true) - uptake) / 3600, 0.0)
        probe += (true - probe) * lag
    return Log(*np.array(rows, dtype=float).T)


def as_live(time_s, do, method, lag_s):
    """What the live block makes of a stretch, and how many of its readings it waits for."""
    times, readings = time_s.tolist(), do.tolist()
    for seen in range(0, len(times), 7 if method == "martina" else 20):
        if point := early_point(times[: seen + 1], readings[: seen + 1], method, lag_s):
            return point, seen + 1
    return fit_fall(times, readings, method, lag_s), len(times)


def rms_error(points, our):
    return math.sqrt(np.mean([(point.our / our - 1) ** 2 for point in points]))
