"""Downsampling a recorded signal for plots: its minimum and maximum in a bounded number of intervals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.recording.format import CHUNK_MS
from labctl.recording.reader import Recording, conversion_or_nan


@dataclass(frozen=True)
class Overview:
    """The extremes in each of equal intervals. Both are NaN where an interval has no good sample."""

    start_ms: NDArray[np.int64]
    minimum: NDArray[np.float64]
    maximum: NDArray[np.float64]


def overview(recording: Recording, name: str, start_ms: int, end_ms: int, points: int = 1000) -> Overview:
    signal = recording.signal(name)
    width_ms = (end_ms - start_ms) // points + 1
    starts = np.arange(start_ms, end_ms + 1, width_ms)
    lows, highs = np.full(len(starts), np.nan), np.full(len(starts), np.nan)
    unread_ms = start_ms
    if width_ms >= CHUNK_MS:
        # Each chunk knows its own extremes, so a long period needs nothing unpacked.
        sql = (
            "SELECT (end_ms - ?1) / ?2, min(minimum), max(maximum), max(end_ms) FROM chunks "
            "WHERE signal = ?3 AND end_ms BETWEEN ?1 AND ?4 GROUP BY 1"
        )
        for signal_id, stored in recording.declarations(name).items():
            found = recording.query_series(
                sql, start_ms, width_ms, signal_id, end_ms, start_ms=start_ms, end_ms=end_ms
            )
            rows = np.array(list(found), np.float64)
            if len(rows):
                gain, offset = conversion_or_nan(stored.unit, signal.unit)
                np.fmin.at(lows, rows[:, 0].astype(int), rows[:, 1] * gain + offset)
                np.fmax.at(highs, rows[:, 0].astype(int), rows[:, 2] * gain + offset)
                unread_ms = max(unread_ms, int(rows[:, 3].max()) + 1)
    for part in recording.parts(name, unread_ms, end_ms):
        intervals = (part.time_ms - start_ms) // width_ms
        np.fmin.at(lows, intervals, part.values)
        np.fmax.at(highs, intervals, part.values)
    return Overview(starts, lows, highs)
