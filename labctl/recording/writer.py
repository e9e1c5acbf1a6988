"""Writing a recording: a journal row for each scan, sealed into chunks every ten minutes."""

import dataclasses
import json
import math
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from labctl.base.errors import InputError
from labctl.base.files import atomic_write
from labctl.base.frames import Frame
from labctl.base.signals import Event, Quality, Signal
from labctl.recording.chunks import MOST_SAMPLES, Series, by_signal, pack, to_series
from labctl.recording.database import format_of, listed_parts
from labctl.recording.format import (
    CHUNK_MS,
    FORMAT_VERSION,
    SCANS,
    SCHEMA,
    SINCE_FORMAT_2,
    Applied,
    Checkpoint,
    ClockMark,
    ClosedPart,
    CommandRecord,
    SavedState,
    Session,
    check_format,
    signal_to_json,
    to_json,
)
from labctl.recording.reader import journal_frames, signals_of_last_session

_Row = Event | CommandRecord | Applied | SavedState | Checkpoint | ClockMark | Session | ClosedPart
Entry = Frame | _Row

ENTRY_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    sqlite3.DataError,
    sqlite3.IntegrityError,
    sqlite3.InterfaceError,
    sqlite3.ProgrammingError,
)
"""What a write raises when an entry is at fault and not the disk, so that no retry can help."""
_LOCK_WAIT_S = 0.25


def _create(path: Path) -> None:
    for ending in ("-wal", "-shm"):  # or SQLite would play an earlier recording's log into this one
        path.with_name(path.name + ending).unlink(missing_ok=True)
    with atomic_write(path) as draft, closing(sqlite3.connect(draft)) as db:
        db.executescript(f"BEGIN; {SCHEMA} COMMIT; PRAGMA journal_mode = WAL;")


def _connect(path: Path) -> sqlite3.Connection:
    if not path.exists() or not path.stat().st_size:
        _create(path.resolve())
    db = sqlite3.connect(path, timeout=_LOCK_WAIT_S, isolation_level=None, check_same_thread=False)
    try:
        check_format(db, path)
        refuse_closed(listed_parts(db), path)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
    except BaseException:
        db.close()
        raise
    return db


def refuse_closed(parts: Iterable[ClosedPart], path: Path) -> None:
    if any(part.name is None for part in parts):
        raise InputError(
            f"{path}: is a closed part of a series, and is never written again. Give the live file."
        )


class Writer:
    """Creates a recording or continues one. Each call is one durable transaction, or else changes nothing."""

    def __init__(self, target: Path | sqlite3.Connection) -> None:
        self.worked_s = time.monotonic()
        """When the last row was handed to SQLite, which tells a long write from one that hangs."""
        self.db = _connect(target) if isinstance(target, Path) else target
        try:
            self._signals = signals_of_last_session(self.db)
            self._unsealed = [self._sift_frame(frame, []) for frame in journal_frames(self.db)]
        except BaseException:
            self.db.close()
            raise

    def write(self, entries: Iterable[Entry]) -> None:
        with self._transaction():
            journalled = len(self._unsealed)
            for entry in entries:
                if not isinstance(entry, Frame):
                    if isinstance(entry, Session):
                        self._seal()
                        journalled = 0
                    self._insert(entry)
                    continue
                if self._unsealed and entry.time_ms // CHUNK_MS != self._unsealed[0].time_ms // CHUNK_MS:
                    self._seal()
                    journalled = 0
                self._unsealed.append(entry)
                for event in entry.events:
                    self._insert(event)
            # Only what is still unsealed goes into the journal, so a fast run hardly uses it.
            for frame in self._unsealed[journalled:]:
                # Or it would fail only when it is sealed, and every reader until then.
                if self._unfit(frame):
                    raise ValueError(f"a sample at {frame.time_ms} ms does not fit its signal")
                dated = to_json(frame.dated_ms) if frame.dated_ms else None
                self._row("journal", frame.time_ms, to_json(frame.samples), dated)

    def sift(self, entries: Iterable[Entry]) -> tuple[list[Entry], list[object]]:
        """Part what can be written from what cannot: entries, and the names of samples. Writes nothing."""
        kept: list[Entry] = []
        left_out: list[object] = []
        with self._transaction(commit=False):
            for entry in entries:
                if isinstance(entry, Frame):
                    kept.append(self._sift_frame(entry, left_out))
                elif self._can_insert(entry, left_out):
                    kept.append(entry)
        return kept, left_out

    def write_series(self, name: str, series: Series) -> None:
        """Store a whole column at once, for an import. The times of its rows go under `SCANS.name`."""
        edges = np.flatnonzero(np.diff(series.time_ms // CHUNK_MS)) + 1
        with self._transaction():
            for first, last in zip([0, *edges], [*edges, len(series)], strict=True):
                self._insert_chunks(name, series[first:last])

    def seal(self) -> None:
        with self._transaction():
            self._seal()

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def _transaction(self, *, commit: bool = True) -> Iterator[None]:
        before = self._signals, list(self._unsealed)
        self.db.execute("BEGIN IMMEDIATE")
        try:
            if format_of(self.db) < FORMAT_VERSION:
                for table in SINCE_FORMAT_2:
                    self.db.execute(table)
                self.db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            yield
            if commit:
                self.db.commit()
                before = self._signals, self._unsealed
        finally:
            self._signals, self._unsealed = before
            self.db.rollback()

    def _unfit(self, frame: Frame) -> set[str]:
        unfit = {name for name, x in frame.samples.items() if not _fits(self._signals.get(name), x)}
        return unfit | {
            n for n, ms in frame.dated_ms.items() if n not in frame.samples or type(ms) is not int
        }

    def _sift_frame(self, frame: Frame, left_out: list[object]) -> Frame:
        left_out += (unfit := self._unfit(frame))
        samples = {
            n: Quality.BAD if n in unfit else x for n, x in frame.samples.items() if n in self._signals
        }
        dated_ms = {name: time_ms for name, time_ms in frame.dated_ms.items() if name not in unfit}
        events = [event for event in frame.events if self._can_insert(event, left_out)]
        return Frame(frame.time_ms, samples, dated_ms, events)

    def _can_insert(self, entry: _Row, left_out: list[object]) -> bool:
        try:
            self._insert(entry)
        except ENTRY_ERRORS:
            left_out.append(entry)
            return False
        return True

    def _seal(self) -> None:
        for name, column in by_signal(self._unsealed).items():
            self._insert_chunks(name, to_series(self._signals[name][1], *column))
        self.db.execute("DELETE FROM journal")
        self._unsealed = []

    def _insert_chunks(self, name: str, series: Series) -> None:
        signal_id, signal = self._signals[name]
        for first in range(0, len(series), MOST_SAMPLES):
            part = series[first : first + MOST_SAMPLES]
            span = int(part.time_ms[0]), int(part.time_ms[-1])
            # NaN, where no sample is good, is stored as NULL.
            extremes = float(np.fmin.reduce(part.values)), float(np.fmax.reduce(part.values))
            self._row("chunks", signal_id, *span, len(part), *extremes, pack(part, signal.decimals))

    def _insert(self, entry: _Row) -> None:
        match entry:
            case Event(time_s, apparatus, kind, message, data):
                self._row("events", round(time_s * 1000), apparatus, kind, message, to_json(data))
            case CommandRecord(number, time_ms, source, command, answer, applied_ms):
                texts = to_json(vars(command)), to_json(answer)
                self._row("commands", number, time_ms, source, *texts, answer["ok"], applied_ms)
            case Applied(time_ms, numbers):
                rows = ((time_ms, number) for number in numbers)
                self.db.executemany("UPDATE commands SET applied_ms = ? WHERE number = ?", rows)
            case SavedState(time_ms, text):
                self._row("states", time_ms, zlib.compress(_utf8(text)))
            case Checkpoint(time_ms, text):
                self._row("checkpoint", 1, time_ms, zlib.compress(_utf8(text)))
            case ClockMark():
                self._row("clock", *dataclasses.astuple(entry))
            case ClosedPart():
                self._row("parts", *dataclasses.astuple(entry))
            case Session(start_ms, previous_end_ms, mode, version, rig_name, rig_files, signals):
                ids = self._declare((SCANS, *signals))
                rig = self._id_of("rigs", name=rig_name, files=json.dumps(rig_files), signals=to_json(ids))
                self._row("sessions", start_ms, previous_end_ms, mode, version, rig)

    def _declare(self, signals: Sequence[Signal]) -> list[int]:
        ids = [self._id_of("signals", name=s.name, definition=signal_to_json(s)) for s in signals]
        self._signals = {signal.name: (id_, signal) for id_, signal in zip(ids, signals, strict=True)}
        return ids

    def _id_of(self, table: str, **columns: str) -> int:
        """The id of the row with these values, which is added unless an earlier session did so."""
        match = " AND ".join(f"{column} = :{column}" for column in columns)
        found = self.db.execute(f"SELECT id FROM {table} WHERE {match}", columns).fetchone()
        return int(found[0] if found else self._row(table, None, *columns.values()))

    def _row(self, table: str, *values: object) -> int:
        self.worked_s = time.monotonic()
        marks = ",".join("?" * len(values))
        values = tuple(_utf8(value).decode() if isinstance(value, str) else value for value in values)
        return self.db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", values).lastrowid or 0


def _utf8(text: str) -> bytes:
    """Half of a surrogate pair, which JSON can carry and UTF-8 cannot, becomes its JSON escape."""
    return text.encode(errors="backslashreplace")


def _fits(declared: tuple[int, Signal] | None, reading: object) -> bool:
    if declared is None or isinstance(reading, Quality):
        return declared is not None
    if declared[1].type == "state":
        return isinstance(reading, str) and reading in declared[1].choices
    return isinstance(reading, int | float) and math.isfinite(reading)
