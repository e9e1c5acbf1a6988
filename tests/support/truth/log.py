"""A log and its truth."""

from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np


@dataclass(frozen=True)
class Log:
    drawn: SimpleNamespace
    time_s: np.ndarray
    do_mg_l: np.ndarray
    air: np.ndarray
    off_spans: list[tuple[float, float]]
    doses: list[tuple[float, float]]
    true_time_s: np.ndarray
    true_do_mg_l: np.ndarray
    uptake_mg_l: np.ndarray
    """The oxygen taken up since the start, at `true_time_s`."""
    x_h_mg_l: np.ndarray
    pace: float
    """The mean of the factor by which oxygen limits the sludge. It is 1 in the middle of the band."""

    def mean_our(self, start_s, end_s):
        before, after = (np.interp(t, self.true_time_s, self.uptake_mg_l) for t in (start_s, end_s))
        return (after - before) / (np.asarray(end_s) - start_s) * 3600

    def our_at(self, time_s):
        return np.interp(time_s, self.true_time_s, np.gradient(self.uptake_mg_l, self.true_time_s) * 3600)

    def x_h_at(self, time_s):
        return np.interp(time_s, self.true_time_s, self.x_h_mg_l)

    @property
    def b_h_per_d(self):
        return self.drawn.b_h_per_d * self.pace

    def write_csv(self, path, air=True):
        rows = zip(self.time_s.tolist(), self.do_mg_l.tolist(), self.air.tolist(), strict=True)
        digits = 2 if self.drawn.resolution_mg_l >= 0.01 else 3 if self.drawn.resolution_mg_l >= 0.001 else 6
        lines = [f"{t:.10g},{do:.{digits}f}" + (f",{on:d}" if air else "") for t, do, on in rows]
        Path(path).write_text("\n".join(["time (s),DO (mg/L)" + (",air" if air else ""), *lines, ""]))
        return path
