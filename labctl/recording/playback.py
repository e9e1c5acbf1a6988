"""Reading back the input samples of each recorded scan, for replay and resuming."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from labctl.base.signals import Reading, Signal
from labctl.recording.chunks import join
from labctl.recording.format import CHUNK_MS, SCANS
from labctl.recording.reader import Recording

_WINDOW_MS = 6 * CHUNK_MS


def recorded_scans(
    recording: Recording, inputs: Iterable[Signal], start_ms: int, end_ms: int
) -> Iterator[tuple[int, dict[str, Reading]]]:
    """The time of each scan, both ends included, and its new samples of `inputs` as they declare them."""
    inputs = tuple(inputs)
    while start_ms <= end_ms:
        last_ms = min(end_ms, start_ms + _WINDOW_MS - 1)
        samples: dict[int, dict[str, Reading]] = defaultdict(dict)
        for signal in inputs:
            name, series = signal.name, join(recording.parts(signal.name, start_ms, last_ms, signal))
            for time_ms, reading in zip(series.time_ms.tolist(), series.readings(signal), strict=True):
                samples[time_ms][name] = reading
        for time_ms in recording.series(SCANS.name, start_ms, last_ms).time_ms.tolist():
            yield time_ms, samples[time_ms]
        start_ms = last_ms + 1
