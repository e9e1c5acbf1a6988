"""A recorded signal as a line to draw: bounded in size, with its peaks and its gaps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.base.signals import Signal
from labctl.recording.format import CHUNK_MS
from labctl.recording.overview import overview
from labctl.recording.reader import Recording

Line = tuple[NDArray[np.int64], NDArray[np.float64]]
"""Elapsed times and values. NaN begins a gap."""


def curve(recording: Recording, name: str, start_ms: int, end_ms: int, points: int) -> dict[str, Any]:
    signal = recording.signal(name)
    width_ms = max(end_ms - start_ms, 0) // points + 1
    if thinned := width_ms >= CHUNK_MS:
        times, values = _extremes(recording, signal, start_ms, end_ms, points)
    else:
        times, values = _samples(recording, signal, start_ms, end_ms)
        if thinned := len(times) > 2 * points:
            kept = _peaks((times - start_ms) // width_ms, values)
            times, values = times[kept], values[kept]
    return {
        "time": recording.unix_ms(times).tolist(),
        "value": [None if math.isnan(number) else as_value(signal, number) for number in values.tolist()],
        "thinned": thinned,
    }


def as_value(signal: Signal, number: float) -> float | bool | str:
    if signal.type == "number":
        return signal.rounded(number)
    return signal.choices[int(number)] if signal.type == "state" else bool(number)


def _stops_ms(recording: Recording) -> list[tuple[int, int]]:
    """The periods in which labctl was down."""
    return [(s.previous_end_ms, s.start_ms) for s in recording.sessions if s.previous_end_ms is not None]


def _value_at(recording: Recording, signal: Signal, time_ms: int) -> float:
    last = recording.last_sample(signal.name, time_ms)
    is_down = any(stop_ms < time_ms < start_ms for stop_ms, start_ms in _stops_ms(recording))
    return float(last.values[0]) if len(last) and not is_down else math.nan


def _samples(recording: Recording, signal: Signal, start_ms: int, end_ms: int) -> Line:
    series = recording.series(signal.name, start_ms, end_ms)
    added = [(stop_ms + 1, math.nan) for stop_ms, _ in _stops_ms(recording) if start_ms <= stop_ms < end_ms]
    if signal.held and start_ms <= end_ms and not (len(series) and series.time_ms[0] == start_ms):
        added.insert(0, (start_ms, _value_at(recording, signal, start_ms)))
    times = [time_ms for time_ms, _ in added]
    places = np.searchsorted(series.time_ms, times)
    return np.insert(series.time_ms, places, times), np.insert(series.values, places, [x for _, x in added])


def _peaks(intervals: NDArray[np.int64], values: NDArray[np.float64]) -> list[int]:
    """The indices to keep of each interval: the lowest sample, the highest, the last, and the first gap."""
    kept: set[int] = set()
    starts = np.flatnonzero(np.diff(intervals, prepend=-1)).tolist()
    for first, after in zip(starts, [*starts[1:], len(values)], strict=True):
        part = values[first:after]
        missing = np.isnan(part)
        kept.add(after - 1)
        if missing.any():
            kept.add(first + int(missing.argmax()))
        kept.add(first + int(np.where(missing, np.inf, part).argmin()))
        kept.add(first + int(np.where(missing, -np.inf, part).argmax()))
    return sorted(kept)


def _extremes(recording: Recording, signal: Signal, start_ms: int, end_ms: int, points: int) -> Line:
    """A line from the chunks' stored minima and maxima, so that a year takes no longer than a day."""
    seen = overview(recording, signal.name, start_ms, end_ms, points)
    lows, highs = seen.minimum, seen.maximum
    if signal.held:
        # Only changes are recorded, so an interval with no sample has the value that stood before it.
        empty, standing = np.isnan(lows), math.nan
        for index in np.flatnonzero(empty).tolist():
            if index == 0 or not empty[index - 1]:
                last = recording.last_sample(signal.name, int(seen.start_ms[index]))
                standing = float(last.values[0]) if len(last) else math.nan
            lows[index] = highs[index] = standing
        for stop_ms, restart_ms in _stops_ms(recording):
            down = empty & (seen.start_ms > stop_ms) & (seen.start_ms < restart_ms)
            lows[down] = highs[down] = math.nan
    return np.repeat(seen.start_ms, 2), np.column_stack([lows, highs]).ravel()
