"""Turning a recording into rows for export, in batches, so that memory does not grow with its length."""

import fnmatch
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError, error_prefix, suggest
from labctl.base.signals import Event, Role, Signal
from labctl.base.units import parse_quantity
from labctl.recording.chunks import EMPTY, Series, join
from labctl.recording.export.events import events_and_commands
from labctl.recording.format import SCANS
from labctl.recording.reader import Recording

_BATCH_ROWS = 2000
_WEEK_MS = 7 * 86_400_000


@dataclass(frozen=True)
class ExportColumn:
    """A column of an export, other than the two time columns."""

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
    """The signals that match a name, an apparatus, or a pattern with *. Without patterns, all of them."""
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
    with error_prefix("--every takes a duration such as 1min"):
        seconds = parse_quantity(every, "s", bare=True)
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
        events = events_and_commands(recording, period_ms)
        while some := list(itertools.islice(events, _BATCH_ROWS)):
            time_ms = np.array([round(event.time_s * 1000) for event in some])
            cells = [
                (e.apparatus, e.kind, e.message, json.dumps(e.data, ensure_ascii=False) if e.data else None)
                for e in some
            ]
            yield RowBatch(time_ms, recording.unix_ms(time_ms), list(np.array(cells, object).T))

    return Rows([ExportColumn(name) for name in ("apparatus", "kind", "message", "data")], batches())


def _is_carried_forward(signal: Signal) -> bool:
    return signal.held or signal.type == "state" or signal.role is Role.SETPOINT


def _decimals(signal: Signal, averaged: bool) -> int:
    decimals = signal.decimals if signal.type == "number" else 0
    return decimals + 2 if averaged and not _is_carried_forward(signal) else decimals


class _SampleCursor:
    """Reads one signal's samples in order of time, about a batch ahead."""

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

    def carried_forward(self, taken: Series, time_ms: NDArray[np.int64]) -> NDArray[np.float64]:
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
        finished = len(distinct) - 1 if len(part) else len(distinct)
        (numbers, sums, counts), unfinished = np.hsplit(totals, [finished])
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

    def cursor_of(name: str, is_carried: bool) -> _SampleCursor:
        parts = _parts(recording, name, period_ms)
        if is_carried:
            return _SampleCursor(parts, recording.last_sample(name, start_ms - 1))
        return _SampleCursor(_means(parts, start_ms, every_ms) if every_ms else parts)

    cursors = [cursor_of(signal.name, _is_carried_forward(signal)) for signal in signals]
    makes_rows = [not (every_ms and _is_carried_forward(signal)) for signal in signals]
    if every_ms:
        cursors.append(cursor_of(SCANS.name, is_carried=False))
    if with_events:
        counts = _event_counts(events_and_commands(recording, period_ms), start_ms, every_ms or 1)
        cursors.append(_SampleCursor(counts))
    makes_rows += [True] * (len(cursors) - len(signals))
    events = events_and_commands(recording, period_ms)
    while horizons := [h for cursor in cursors if (h := cursor.horizon_ms()) is not None]:
        taken = [cursor.take(min(horizons)) for cursor in cursors]
        time_ms = np.unique(join(itertools.compress(taken, makes_rows)).time_ms)
        columns = []
        for signal, cursor, part in zip(signals, cursors, taken, strict=False):
            is_carried = _is_carried_forward(signal)
            values = cursor.carried_forward(part, time_ms) if is_carried else _at_rows(part, time_ms)
            columns.append(_cells(signal, values, every_ms))
        if not len(time_ms):
            continue
        if with_events:
            columns.append(_messages(events, np.nan_to_num(_at_rows(taken[-1], time_ms)).astype(int)))
        yield RowBatch(time_ms, recording.unix_ms(time_ms), columns)


def _event_counts(events: Iterator[Event], start_ms: int, every_ms: int) -> Iterator[Series]:
    """How many events belong to each row that has any."""
    events_ms = (round(event.time_s * 1000) for event in events)
    times = (ms - (ms - start_ms) % every_ms for ms in events_ms)
    counted = ((time_ms, sum(1 for _ in group)) for time_ms, group in itertools.groupby(times))
    while some := list(itertools.islice(counted, _BATCH_ROWS)):
        time_ms, counts = np.array(some).T
        yield Series(time_ms, counts.astype(float), np.zeros(len(some), np.uint8))


def _at_rows(part: Series, time_ms: NDArray[np.int64]) -> NDArray[np.float64]:
    values = np.full(len(time_ms), np.nan)
    values[np.searchsorted(time_ms, part.time_ms)] = part.values
    return values


def _cells(signal: Signal, values: NDArray[np.float64], every_ms: int | None) -> NDArray[Any]:
    if signal.type == "state":
        return np.take(np.array([*signal.choices, None], object), np.nan_to_num(values, nan=-1).astype(int))
    # Adding zero turns -0.0 into 0.0.
    return np.round(values, _decimals(signal, averaged=bool(every_ms))) + 0.0


def _messages(events: Iterator[Event], counts: Iterable[int]) -> NDArray[Any]:
    """For each row, the joined messages of the next `counts[row]` events."""
    cells = [" | ".join(event.message for event in itertools.islice(events, n)) or None for n in counts]
    return np.array(cells, object)
