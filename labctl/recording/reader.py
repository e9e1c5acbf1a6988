"""Reading a recording, or a series of them as one, also while the daemon writes it.

Times are milliseconds since the first scan of the series. Each file holds all sessions, rigs, signals and
clock marks up to its end, so only samples, events, commands and saved states are sought in earlier parts.
"""

import dataclasses
import heapq
import itertools
import json
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command, Frame
from labctl.base.signals import Event, Signal
from labctl.base.units import conversion
from labctl.recording.chunks import EMPTY, Series, by_signal, join, to_series, unpack
from labctl.recording.database import Database, last_scan_ms
from labctl.recording.earlier import EarlierFile
from labctl.recording.format import (
    SCANS,
    Checkpoint,
    ClosedPart,
    CommandRecord,
    SavedState,
    Session,
    samples_from_json,
    signal_from_json,
)

FIRST_MS, LAST_MS = -(2**62), 2**62
_SQLITE_MAGIC = b"SQLite format 3\0"

_File = Database | EarlierFile
_T = TypeVar("_T")


def is_sqlite(path: Path) -> bool:
    """Check the file's header. Not for the daemon's recording: closing a handle drops the process's locks."""
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC


def journal_frames(db: sqlite3.Connection) -> list[Frame]:
    rows = db.execute("SELECT time_ms, samples, dated FROM journal ORDER BY time_ms")
    return [
        Frame(time_ms, samples_from_json(samples), json.loads(dated or "{}"))
        for time_ms, samples, dated in rows
    ]


def _definitions(db: sqlite3.Connection) -> dict[int, Signal]:
    return {id_: signal_from_json(text) for id_, text in db.execute("SELECT id, definition FROM signals")}


def signals_of_last_session(db: sqlite3.Connection) -> dict[str, tuple[int, Signal]]:
    """The id and the declaration of each signal that the journal can hold."""
    row = db.execute("SELECT signals FROM sessions JOIN rigs ON rig = id ORDER BY start_ms DESC").fetchone()
    definitions = _definitions(db)
    return {definitions[id_].name: (id_, definitions[id_]) for id_ in json.loads(row[0])} if row else {}


class Recording:
    """A recording as it stood when it was opened. Close it soon: it keeps the writer's log from shrinking."""

    def __init__(self, path: Path, *, unshared: bool = False) -> None:
        """With `unshared`, it takes no lock and no disk space, which is only sound while nobody writes."""
        self.path = path
        if not path.is_file():
            raise InputError(f"{path}: there is no such recording. Check the path.")
        self.file = Database(path, unshared=unshared)
        try:
            with self.file.explained():
                self._definitions = _definitions(self.file.db)
        except BaseException:
            self.file.close()
            raise
        listed = self.file.parts
        self.is_closed = bool(listed) and listed[-1].name is None
        """Whether it is a closed part of a series, which reads as itself alone."""
        self.start_ms = listed[-1].start_ms if self.is_closed else 0
        self.closed_parts = () if self.is_closed else tuple(listed)
        self._earlier = [EarlierFile(path.resolve(), part) for part in self.closed_parts]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for file in self._files():
            file.close()

    def _files(self, start_ms: int = FIRST_MS, end_ms: int = LAST_MS) -> list[_File]:
        """Those that may hold something of a period, oldest first."""
        earlier = (f for f in self._earlier if f.part.earliest_ms <= end_ms and start_ms <= f.part.next_ms)
        return [*earlier, self.file]

    def query(self, sql: str, *values: object) -> Iterator[Any]:
        """The rows of the one file that was named."""
        return self.file.query(sql, *values)

    def query_series(
        self, sql: str, *values: object, start_ms: int = FIRST_MS, end_ms: int = LAST_MS
    ) -> Iterator[Any]:
        """The rows of each file that may hold something of a period, oldest file first."""
        for file in self._files(start_ms, end_ms):
            yield from file.query(sql, *values)

    def missing(self, start_ms: int = FIRST_MS, end_ms: int = LAST_MS) -> dict[ClosedPart, str]:
        """The parts of a period that cannot be read, and why. Damage may show only once it has been read."""
        files = (f for f in self._earlier if f.part.start_ms <= end_ms and start_ms <= f.part.end_ms)
        return {file.part: file.trouble for file in files if file.trouble}

    def warnings(self, start_ms: int = FIRST_MS, end_ms: int = LAST_MS) -> list[str]:
        """A sentence for each missing part. Whoever shows data of a period must show these."""
        return [
            f"Data from {self.iso_time(part.start_ms)} to {self.iso_time(part.end_ms)} are left out: "
            f"{part.name} {trouble}."
            for part, trouble in self.missing(start_ms, end_ms).items()
        ]

    def _json(self, text: str) -> Any:
        with self.file.explained():
            return json.loads(text)

    @cached_property
    def sessions(self) -> tuple[Session, ...]:
        rigs = {
            id_: (name, self._json(files), tuple(self._definitions[each] for each in self._json(signals)[1:]))
            for id_, name, files, signals in self.query("SELECT id, name, files, signals FROM rigs")
        }
        rows = self.query("SELECT start_ms, previous_end_ms, mode, version, rig FROM sessions ORDER BY 1")
        every = [Session(start, end, mode, version, *rigs[rig]) for start, end, mode, version, rig in rows]
        begun = sum(session.start_ms <= self.start_ms for session in every)
        return tuple(every[max(begun - 1, 0) :])

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """Every signal of any session, as last declared, and with every choice that it ever had."""
        merged: dict[str, Signal] = {}
        for declared in {id(session.signals): session.signals for session in self.sessions[::-1]}.values():
            for signal in declared:
                last = merged.setdefault(signal.name, signal)
                if added := tuple(choice for choice in signal.choices if choice not in last.choices):
                    merged[signal.name] = dataclasses.replace(last, choices=last.choices + added)
        return merged

    def signal(self, name: str) -> Signal:
        if name not in self.signals and name != SCANS.name:
            raise InputError(f"{self.path}: has no signal '{name}'. {suggest(name, self.signals)}")
        return self.signals.get(name, SCANS)

    def declarations(self, name: str) -> dict[int, Signal]:
        """The ids under which the chunks of `name` are stored: a changed rig file can declare it anew."""
        return {id_: signal for id_, signal in self._definitions.items() if signal.name == name}

    @cached_property
    def end_ms(self) -> int | None:
        """The time of the last scan, if there is one."""
        with self.file.explained():
            return last_scan_ms(self.file.db)

    @cached_property
    def _journal(self) -> dict[str, tuple[Signal, Series]]:
        with self.file.explained():
            signals, columns = signals_of_last_session(self.file.db), by_signal(journal_frames(self.file.db))
        return {n: (signals[n][1], to_series(signals[n][1], *column)) for n, column in columns.items()}

    def parts(
        self, name: str, start_ms: int, end_ms: int, as_declared: Signal | None = None
    ) -> Iterator[Series]:
        """The samples from `start_ms` to `end_ms`, both included, a chunk at a time."""
        wanted = as_declared or self.signal(name)
        files = self._files(start_ms, end_ms)
        found = [
            (first_ms, index, rowid)
            for index, file in enumerate(files)
            for id_ in self.declarations(name)
            for first_ms, rowid in _chunks_between(file, id_, start_ms, end_ms)
        ]
        for _, index, rowid in sorted(found):
            yield self._chunk(files[index], rowid, wanted).between(start_ms, end_ms)
        if name in self._journal:
            stored, series = self._journal[name]
            yield _redeclared(series, stored, wanted).between(start_ms, end_ms)

    def _chunk(self, file: _File, rowid: int, wanted: Signal) -> Series:
        for signal_id, data in file.query("SELECT signal, data FROM chunks WHERE rowid = ?", rowid):
            stored = self._definitions[signal_id]
            with file.explained():
                return _redeclared(unpack(data, stored), stored, wanted)
        return EMPTY

    def series(self, name: str, start_ms: int = FIRST_MS, end_ms: int = LAST_MS) -> Series:
        return join(self.parts(name, start_ms, end_ms))

    def last_sample(self, name: str, at_ms: int = LAST_MS) -> Series:
        """The latest sample at or before `at_ms`, if any: for a held signal, the value then in force."""
        sql = "SELECT max(end_ms) FROM chunks WHERE signal = ? AND end_ms <= ?"
        since_ms, ids = FIRST_MS, self.declarations(name)
        for file in reversed(self._files(end_ms=at_ms)):
            if ends := [end for id_ in ids for (end,) in file.query(sql, id_, at_ms) if end is not None]:
                since_ms = max(ends)
                break
        return self.series(name, since_ms, at_ms)[-1:]

    def unix_ms(self, time_ms: ArrayLike) -> NDArray[np.int64]:
        """What the PC's clock showed, in UTC, at these elapsed times."""
        marks = self.clock
        index = np.maximum(np.searchsorted(marks[:, 0], time_ms, side="right") - 1, 0)
        return np.asarray(time_ms + marks[index, 1] - marks[index, 0], np.int64)

    def iso_time(self, time_ms: int) -> str:
        """An elapsed time as ISO 8601 in UTC, to the second."""
        return f"{self.unix_ms(time_ms).astype('datetime64[ms]').astype('datetime64[s]')}Z"

    def elapsed_ms(self, unix_ms: int) -> int:
        """The first elapsed time at which the clock showed `unix_ms` or later."""
        marks = self.clock.tolist()
        for index, (mark_ms, mark_unix_ms) in enumerate(marks):
            time_ms = unix_ms - mark_unix_ms + mark_ms
            if index + 1 == len(marks) or time_ms < marks[index + 1][0]:
                return int(max(time_ms, mark_ms) if index else time_ms)
        raise AssertionError("there is always a clock mark")

    @cached_property
    def clock(self) -> NDArray[np.int64]:
        """Rows of elapsed time and Unix time, one for each start and each step of the PC's clock."""
        return np.array(
            list(self.query("SELECT time_ms, unix_ms FROM clock ORDER BY 1")) or [(0, 0)], np.int64
        )

    def events(
        self,
        start_ms: int = FIRST_MS,
        end_ms: int = LAST_MS,
        kinds: Iterable[str] = (),
        newest_first: bool = False,
    ) -> Iterator[Event]:
        kinds = tuple(kinds)
        of_kind = f"AND kind IN ({','.join('?' * len(kinds))})" if kinds else ""
        order = "time_ms DESC, rowid DESC" if newest_first else "time_ms, rowid"
        sql = f"SELECT * FROM events WHERE time_ms BETWEEN ? AND ? {of_kind} ORDER BY {order}"
        each = (_rows(file, _event, sql, start_ms, end_ms, *kinds) for file in self._files(start_ms, end_ms))
        streams = list(each)[:: -1 if newest_first else 1]
        return heapq.merge(*streams, key=lambda event: event.time_s, reverse=newest_first)

    def commands(self, newest_first: bool = False) -> Iterator[CommandRecord]:
        """Every command, refused ones too."""
        sql = f"SELECT * FROM commands ORDER BY number {'DESC' if newest_first else ''}"
        rows = _once_each(self._files(), lambda row: -row[0] if newest_first else row[0], sql)
        # Those that a closed part was handed for a restart are not its own.
        return self._commands(r for r in rows if max(r[1], r[6] or 0) >= self.start_ms)

    def applied_commands(self, start_ms: int, end_ms: int) -> Iterator[CommandRecord]:
        sql = "SELECT * FROM commands WHERE applied_ms BETWEEN ? AND ? ORDER BY applied_ms, number"
        files = self._files(start_ms, end_ms)
        return self._commands(_once_each(files, lambda row: (row[6], row[0]), sql, start_ms, end_ms))

    def _commands(self, rows: Iterable[Any]) -> Iterator[CommandRecord]:
        for number, time_ms, source, text, answer, _, applied_ms in rows:
            command = Command(**self._json(text))
            yield CommandRecord(number, time_ms, source, command, self._json(answer), applied_ms)

    def state_before(self, time_ms: int) -> SavedState | None:
        """The latest state that was saved before the scan at `time_ms`."""
        sql = "SELECT time_ms, state FROM states WHERE time_ms < ? ORDER BY 1 DESC LIMIT 1"
        for file in reversed(self._files(end_ms=time_ms)):
            for state in _rows(
                file, lambda ms, data: SavedState(ms, zlib.decompress(data).decode()), sql, time_ms
            ):
                return state
        return None

    def checkpoint(self) -> Checkpoint | None:
        """What a restart goes on from. Format 1 has none."""
        if next(self.query("PRAGMA user_version"))[0] < 2:
            return None
        if (row := next(self.query("SELECT time_ms, state FROM checkpoint"), None)) is None:
            return None
        with self.file.explained():
            return Checkpoint(row[0], zlib.decompress(row[1]).decode())

    def copy_to(self, path: Path) -> None:
        """Make one file of the series. It still lists the parts that are missing."""
        with closing(sqlite3.connect(path)) as copy, self.file.explained():
            self.file.db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
            for file in reversed(self._earlier):
                with copy:
                    _add_part(copy, file)


def _add_part(copy: sqlite3.Connection, file: EarlierFile) -> None:
    # Earlier rows get lower ids, since the id orders events of the same time.
    first_id = copy.execute("SELECT coalesce(min(rowid), 0) FROM events").fetchone()[0]
    events = file.query("SELECT rowid - (SELECT max(rowid) FROM events) - 1 + ?, * FROM events", first_id)
    columns = "rowid, time_ms, apparatus, kind, message, data"
    copy.executemany(f"INSERT INTO events ({columns}) VALUES (?, ?, ?, ?, ?, ?)", events)
    for table, width in (("chunks", 7), ("commands", 7), ("states", 2)):
        sql = f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * width)})"
        copy.executemany(sql, file.query(f"SELECT * FROM {table}"))
    if not file.trouble:
        copy.execute("DELETE FROM parts WHERE start_ms = ?", [file.part.start_ms])


def _chunks_between(file: _File, signal_id: int, start_ms: int, end_ms: int) -> Iterator[tuple[int, int]]:
    sql = "SELECT start_ms, rowid FROM chunks WHERE signal = ? AND end_ms >= ? ORDER BY end_ms"
    return itertools.takewhile(lambda row: row[0] <= end_ms, file.query(sql, signal_id, start_ms))


def _event(time_ms: int, apparatus: str, kind: str, message: str, data: str) -> Event:
    return Event(time_ms / 1000, apparatus, kind, message, json.loads(data))


def _rows(file: _File, decode: Callable[..., _T], sql: str, *values: object) -> Iterator[_T]:
    for row in file.query(sql, *values):
        with file.explained():
            yield decode(*row)


def _once_each(files: list[_File], key: Callable[[Any], Any], sql: str, *values: object) -> Iterator[Any]:
    """Merge rows that are sorted by `key`. Of a command that was handed on, the later file knows more."""
    merged = heapq.merge(*(file.query(sql, *values) for file in reversed(files)), key=key)
    return (next(same) for _, same in itertools.groupby(merged, key))


def _redeclared(series: Series, stored: Signal, wanted: Signal) -> Series:
    """`series` in the unit or the choices of another declaration. What does not carry over is bad."""
    if (stored.type, stored.unit, stored.choices) == (wanted.type, wanted.unit, wanted.choices):
        return series
    values = np.full(len(series), np.nan)
    if stored.type == wanted.type == "state":
        for index, choice in enumerate(stored.choices):
            if choice in wanted.choices:
                values[series.values == index] = wanted.choices.index(choice)
    elif stored.type == wanted.type:
        gain, offset = conversion_or_nan(stored.unit, wanted.unit)
        values = series.values * gain + offset
    lost = np.isnan(values) & (series.quality == 0)
    return Series(series.time_ms, values, np.where(lost, np.uint8(2), series.quality))


def conversion_or_nan(source: str, target: str) -> tuple[float, float]:
    try:
        return conversion(source, target)
    except InputError:
        return np.nan, np.nan
