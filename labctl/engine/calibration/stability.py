"""Judging whether a probe's reading is stable enough to calibrate with."""

import statistics
from collections import deque

WINDOW_S = 30.0
_FEWEST_SAMPLES = 4
_SCATTER = 5  # in tolerances: noise averages out, but a probe that was just moved must not


class Stability:
    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        """By how much the two halves of the window may differ."""
        self._samples: deque[tuple[float, float]] = deque()

    def clear(self) -> None:
        self._samples.clear()

    def add(self, now_s: float, reading: float | None) -> None:
        samples = self._samples
        if reading is None:
            samples.clear()
            return
        samples.append((now_s, reading))
        while len(samples) > _FEWEST_SAMPLES and now_s - samples[1][0] >= WINDOW_S:
            samples.popleft()

    def value(self) -> float | None:
        """The mean of the later half of the window, or None while the reading still moves."""
        samples = self._samples
        if len(samples) < _FEWEST_SAMPLES or samples[-1][0] - samples[0][0] < WINDOW_S:
            return None
        readings = [reading for _, reading in samples]
        half = len(readings) // 2
        earlier, later = statistics.fmean(readings[:half]), statistics.fmean(readings[half:])
        is_quiet = all(abs(reading - later) <= _SCATTER * self.tolerance for reading in readings)
        return later if is_quiet and abs(later - earlier) <= self.tolerance else None
