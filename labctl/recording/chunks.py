"""The samples of one signal as arrays, and their packed form on disk."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.base.frames import Frame
from labctl.base.signals import Quality, Reading, Signal
from labctl.recording.format import SCANS, DamagedError

QUALITIES = (Quality.GOOD, Quality.STALE, Quality.BAD)
_BYTES_PER_SAMPLE = 17
MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class Series:
    """Samples in order of time."""

    time_ms: NDArray[np.int64]
    values: NDArray[np.float64]
    """NaN where not good. A switch is 0 or 1, and a state is an index into its signal's choices."""
    quality: NDArray[np.uint8]
    """An index into `QUALITIES`."""

    @property
    def time_s(self) -> NDArray[np.float64]:
        return self.time_ms / 1000

    def __len__(self) -> int:
        return len(self.time_ms)

    def __getitem__(self, part: slice) -> "Series":
        return Series(self.time_ms[part], self.values[part], self.quality[part])

    def between(self, start_ms: int, end_ms: int) -> "Series":
        """The samples from `start_ms` to `end_ms`, both included."""
        first, last = np.searchsorted(self.time_ms, [start_ms, end_ms + 1])
        return self[first:last]

    def readings(self, signal: Signal) -> list[Reading]:
        """The samples as the scan saw them."""
        numbers = np.nan_to_num(self.values)
        readings: list[Reading]
        if signal.type == "state":
            readings = [signal.choices[index] for index in numbers.astype(int).tolist()]
        else:
            readings = (numbers.astype(bool) if signal.type == "switch" else numbers).tolist()
        for index in np.flatnonzero(self.quality).tolist():
            readings[index] = QUALITIES[self.quality[index]]
        return readings


EMPTY = Series(np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8))


def join(parts: Iterable[Series]) -> Series:
    columns = zip(*((part.time_ms, part.values, part.quality) for part in (EMPTY, *parts)), strict=True)
    return Series(*map(np.concatenate, columns))


def to_series(signal: Signal, time_ms: Sequence[int], readings: Sequence[Reading]) -> Series:
    times = np.array(time_ms, np.int64)
    if signal.type != "state" and Quality not in set(map(type, readings)):
        return Series(times, np.array(readings, np.float64), np.zeros(len(times), np.uint8))
    quality = [QUALITIES.index(x) if isinstance(x, Quality) else 0 for x in readings]
    values = [
        np.nan if isinstance(x, Quality) else signal.choices.index(x) if isinstance(x, str) else x
        for x in readings
    ]
    return Series(times, np.array(values, np.float64), np.array(quality, np.uint8))


def by_signal(frames: Sequence[Frame]) -> dict[str, tuple[list[int], list[Reading]]]:
    """The times and the readings of each signal in `frames`."""
    times: dict[str, list[int]] = defaultdict(list)
    readings: dict[str, list[Reading]] = defaultdict(list)
    for frame in frames:
        time_ms = frame.time_ms
        for name, reading in frame.samples.items():
            times[name].append(time_ms)
            readings[name].append(reading)
        for name, dated_ms in frame.dated_ms.items():
            times[name][-1] = dated_ms
    if frames:
        times[SCANS.name], readings[SCANS.name] = [frame.time_ms for frame in frames], [0.0] * len(frames)
    return {name: (times[name], readings[name]) for name in times}


def pack(series: Series, decimals: int) -> bytes:
    counts = np.rint(np.nan_to_num(series.values) * 10**decimals).astype(np.int64)
    steps = np.diff(np.stack([series.time_ms, counts]), prepend=0)
    # Zigzag keeps the high bytes of a small negative step zero; the shuffle puts those zeros together.
    zigzag = ((steps << 1) ^ (steps >> 63)).astype("<i8")
    planes = zigzag.view(np.uint8).reshape(2, -1, 8).transpose(0, 2, 1)
    return zlib.compress(planes.tobytes() + series.quality.tobytes())


def unpack(data: bytes, signal: Signal) -> Series:
    inflater = zlib.decompressobj()
    try:
        raw = np.frombuffer(inflater.decompress(data, MOST_SAMPLES * _BYTES_PER_SAMPLE + 1), np.uint8)
    except zlib.error as error:
        raise DamagedError(f"a chunk of samples is damaged ({error})") from None
    count, left_over = divmod(len(raw), _BYTES_PER_SAMPLE)
    quality = raw[16 * count :]
    if left_over or not count or not inflater.eof or quality.max() >= len(QUALITIES):
        raise DamagedError("a chunk of samples is damaged")
    zigzag = raw[: 16 * count].reshape(2, 8, count).transpose(0, 2, 1).copy().view("<i8")[..., 0]
    time_ms, counts = np.cumsum((zigzag >> 1) ^ -(zigzag & 1), axis=1)
    values = np.where(quality == 0, counts / 10**signal.decimals, np.nan)
    if signal.type == "state" and ((values < 0) | (values >= len(signal.choices))).any():
        raise DamagedError(f"a chunk of samples is damaged ({signal.name} has no such state)")
    return Series(time_ms, values, quality)
