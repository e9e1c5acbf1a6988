"""A recording as rows, a batch at a time, so that its length does not matter."""

import fnmatch
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError, suggest
from labctl.base.signals import Event, Role, Signal
from labctl.base.units import parse_quantity
from labctl.recording.chunks import EMPTY, Series, join
from labctl.recording.export.events import happenings
from labctl.recording.format import SCANS
from labctl.recording.reader import Recording

_BATCH_ROWS = 2000
_WEEK_MS = 7 * 86_400_000


@dataclass(frozen=True)
class ExportColumn:
    """A column after the two of time."""

    name: str
    unit: str = ""
    decimals: int | None = None
    """None for text."""

    @property
    def heading(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class RowBatch:
    time_ms: NDArray[np.int64]
    unix_ms: NDArray[np.int64]
    columns: Sequence[NDArray[Any]]
    """Floats with NaN, or strings with None, for an empty cell."""


@dataclass(frozen=True)
class Rows:
    fields: Sequence[ExportColumn]
    batches: Iterable[RowBatch]


def select_signals(recording: Recording, patterns: Iterable[str]) -> list[Signal]:
    """Each pattern is a signal, an apparatus, or a name with * in it. With none, every signal is meant."""
    chosen: dict[str, Signal] = {}
    for pattern in filter(None, map(str.strip, patterns)):
        found = {
            name: signal
            for name, signal in recording.signals.items()
            if fnmatch.fnmatchcase(name.lower(), pattern.lower()) or signal.apparatus == pattern.lower()
        }
        if not found:
            raise InputError(
                f"{recording.path}: has no signal '{pattern}'. {suggest(pattern, recording.signals)}"
            )
        chosen |= found
    return list((chosen or recording.signals).values())


def parse_interval_ms(every: str) -> int:
    try:
        seconds = parse_quantity(every, "s", bare=True)
    except InputError as error:
        raise InputError(f"--every takes a duration such as 1min: {error}") from error
    if not 0.001 <= seconds <= 1e9:
        raise InputError(f"--every must be from 1 ms to 30 years, not {every}")
    return round(seconds * 1000)


def sample_rows(
    recording: Recording,
    signals: Sequence[Signal],
    period_ms: tuple[int, int],
    every_ms: int | None = None,
    with_events: bool = False,
) -> Rows:
    """A row for each time at which a signal has a sample, or for each interval in which a scan ran."""
    fields = [
        ExportColumn(s.name, s.unit, None if s.type == "state" else _decimals(s, averaged=bool(every_ms)))
        for s in signals
    ]
    events = [ExportColumn("events")] if with_events else []
    return Rows(fields + events, _sample_batches(recording, signals, period_ms, every_ms, with_events))


def event_rows(recording: Recording, period_ms: tuple[int, int]) -> Rows:
    def batches() -> Iterator[RowBatch]:
        events = happenings(recording, period_ms)
        while some := list(itertools.islice(events, _BATCH_ROWS)):
            time_ms = np.array([round(event.time_s * 1000) for event in some])
            cells = [
                (e.apparatus, e.kind, e.message, json.dumps(e.data, ensure_ascii=False) if e.data else None)
                for e in some
            ]
            yield RowBatch(time_ms, recording.unix_ms(time_ms), list(np.array(cells, object).T))

    return Rows([ExportColumn(name) for name in ("apparatus", "kind", "message", "data")], batches())


def _carries(signal: Signal) -> bool:
    return signal.held or signal.type == "state" or signal.role is Role.SETPOINT


def _decimals(signal: Signal, averaged: bool) -> int:
    decimals = signal.decimals if signal.type == "number" else 0
    return decimals + 2 if averaged and not _carries(signal) else decimals


class _SampleCursor:
    """Samples in order of time, read ahead by a little."""

    def __init__(self, parts: Iterable[Series], before: Series = EMPTY) -> None:
        self._parts = iter(parts)
        self._ahead = EMPTY
        self._latest = float(before.values[-1]) if len(before) else np.nan

    def horizon_ms(self) -> int | None:
        """A time up to which no more than a batch of samples is waiting, or None if none is left."""
        parts, count = [self._ahead], len(self._ahead)
        while count < _BATCH_ROWS and (part := next(self._parts, None)) is not None:
            parts.append(part)
            count += len(part)
        self._ahead = join(parts) if len(parts) > 1 else self._ahead
        if count < _BATCH_ROWS:
            return 2**62 if count else None
        return int(self._ahead.time_ms[_BATCH_ROWS - 1])

    def take(self, until_ms: int) -> Series:
        count = int(np.searchsorted(self._ahead.time_ms, until_ms, side="right"))
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return taken

    def carried(self, taken: Series, time_ms: NDArray[np.int64]) -> NDArray[np.float64]:
        values = np.append(self._latest, taken.values)
        self._latest = values[-1]
        return values[np.searchsorted(taken.time_ms, time_ms, side="right")]


def _parts(recording: Recording, name: str, period_ms: tuple[int, int]) -> Iterator[Series]:
    # A week at a time, since the reader lists the chunks of the whole period that it is asked for.
    start_ms, end_ms = period_ms
    for week_ms in range(start_ms, end_ms + 1, _WEEK_MS):
        yield from recording.parts(name, week_ms, min(end_ms, week_ms + _WEEK_MS - 1))


def _means(parts: Iterable[Series], start_ms: int, every_ms: int) -> Iterator[Series]:
    """The mean of the good samples in each interval, dated at its start."""
    unfinished = np.empty((3, 0))  # the number, the sum and the count of the last interval so far
    for part in itertools.chain(filter(len, parts), [EMPTY]):
        new = [(part.time_ms - start_ms) // every_ms, np.nan_to_num(part.values), part.quality == 0]
        numbers, values, counts = np.hstack([unfinished, new])
        distinct, index = np.unique(numbers, return_inverse=True)
        totals = np.array([distinct, np.bincount(index, values), np.bincount(index, counts)])
        (numbers, sums, counts), unfinished = np.hsplit(totals, [len(distinct) - bool(len(part))])
        means = sums / np.where(counts > 0, counts, np.nan)
        yield Series(start_ms + numbers.astype(np.int64) * every_ms, means, (counts == 0).astype(np.uint8))


def _sample_batches(
    recording: Recording,
    signals: Sequence[Signal],
    period_ms: tuple[int, int],
    every_ms: int | None,
    with_events: bool,
) -> Iterator[RowBatch]:
    start_ms = period_ms[0]

    def sampled(parts: Iterable[Series]) -> _SampleCursor:
        return _SampleCursor(_means(parts, start_ms, every_ms) if every_ms else parts)

    streams = [
        _SampleCursor(_parts(recording, s.name, period_ms), recording.last_sample(s.name, start_ms - 1))
        if _carries(s)
        else sampled(_parts(recording, s.name, period_ms))
        for s in signals
    ]
    makes_rows = [not (every_ms and _carries(signal)) for signal in signals]
    if every_ms:
        streams.append(sampled(_parts(recording, SCANS.name, period_ms)))
    if with_events:
        streams.append(
            _SampleCursor(_event_counts(happenings(recording, period_ms), start_ms, every_ms or 1))
        )
    makes_rows += [True] * (len(streams) - len(signals))
    events = happenings(recording, period_ms)
    while horizons := [h for stream in streams if (h := stream.horizon_ms()) is not None]:
        taken = [stream.take(min(horizons)) for stream in streams]
        time_ms = np.unique(join(itertools.compress(taken, makes_rows)).time_ms)
        columns = [
            _cells(
                signal,
                stream.carried(part, time_ms) if _carries(signal) else _placed(part, time_ms),
                every_ms,
            )
            for signal, stream, part in zip(signals, streams, taken, strict=False)
        ]
        if not len(time_ms):
            continue
        if with_events:
            columns.append(_messages(events, np.nan_to_num(_placed(taken[-1], time_ms)).astype(int)))
        yield RowBatch(time_ms, recording.unix_ms(time_ms), columns)


def _event_counts(events: Iterator[Event], start_ms: int, every_ms: int) -> Iterator[Series]:
    """How many events belong to each row that has any."""
    times = (ms - (ms - start_ms) % every_ms for event in events for ms in [round(event.time_s * 1000)])
    counted = ((time_ms, sum(1 for _ in group)) for time_ms, group in itertools.groupby(times))
    while some := list(itertools.islice(counted, _BATCH_ROWS)):
        time_ms, counts = np.array(some).T
        yield Series(time_ms, counts.astype(float), np.zeros(len(some), np.uint8))


def _placed(part: Series, time_ms: NDArray[np.int64]) -> NDArray[np.float64]:
    values = np.full(len(time_ms), np.nan)
    values[np.searchsorted(time_ms, part.time_ms)] = part.values
    return values


def _cells(signal: Signal, values: NDArray[np.float64], every_ms: int | None) -> NDArray[Any]:
    if signal.type == "state":
        return np.take(np.array([*signal.choices, None], object), np.nan_to_num(values, nan=-1).astype(int))
    # Adding zero turns -0.0 into 0.0.
    return np.round(values, _decimals(signal, averaged=bool(every_ms))) + 0.0


def _messages(events: Iterator[Event], counts: Iterable[int]) -> NDArray[Any]:
    """The messages of the next events, so many in each row."""
    cells = [" | ".join(event.message for event in itertools.islice(events, n)) or None for n in counts]
    return np.array(cells, object)
