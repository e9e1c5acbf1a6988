"""Reading a recording, also while the daemon writes it. Times are milliseconds since its first scan."""

import dataclasses
import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command, Frame
from labctl.base.signals import Event, Signal
from labctl.base.units import conversion
from labctl.recording.chunks import Series, by_signal, join, to_series, unpack
from labctl.recording.format import (
    DECODING_ERRORS,
    SCANS,
    Checkpoint,
    CommandRecord,
    DamagedError,
    SavedState,
    Session,
    UnreadableError,
    check_format,
    is_damage,
    samples_from_json,
    signal_from_json,
)

FIRST_MS, LAST_MS = -(2**62), 2**62
_UNSHARED = f"mode=ro&vfs={'win32' if os.name == 'nt' else 'unix'}-none"
_SQLITE_MAGIC = b"SQLite format 3\0"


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


def _access(path: Path) -> str:
    """The mode to open in. Reading a WAL file creates two more, which only a writable connection removes."""
    if path.resolve().with_name(f"{path.resolve().name}-wal").exists():
        return "mode=ro"
    return "mode=rw" if os.access(path, os.W_OK) and os.access(path.parent, os.W_OK) else "immutable=1"


class Recording:
    """A recording as it stood when it was opened. Close it soon: it keeps the writer's log from shrinking."""

    def __init__(self, path: Path, *, unshared: bool = False) -> None:
        """With `unshared`, it takes no lock and no disk space, which is only sound while nobody writes."""
        self.path = path
        if not path.is_file():
            raise InputError(f"{path}: there is no such recording. Check the path.")
        uri = f"{path.resolve().as_uri()}?{_UNSHARED if unshared else _access(path)}"
        with self._explained():
            self._db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
            try:
                self._db.execute(f"PRAGMA locking_mode = {'EXCLUSIVE' if unshared else 'NORMAL'}")
                self._db.execute("PRAGMA query_only = ON")
                self._db.execute("BEGIN")
                check_format(self._db, path)
                self._definitions = _definitions(self._db)
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, *DECODING_ERRORS) as error:
            if is_damage(error):
                raise DamagedError(
                    f"{self.path}: not a labctl recording, or a damaged one ({error}). "
                    "Check the path, or use a backup. `labctl import` makes a recording from a table."
                ) from None
            raise UnreadableError(f"{self.path}: cannot be read: {error}.") from None

    def query(self, sql: str, *values: object) -> Iterator[Any]:
        with self._explained():
            for row in self._db.execute(sql, values):  # noqa: UP028 (`yield from` would close the cursor)
                yield row

    def _json(self, text: str) -> Any:
        with self._explained():
            return json.loads(text)

    @cached_property
    def sessions(self) -> tuple[Session, ...]:
        rigs = {
            id_: (name, self._json(files), tuple(self._definitions[each] for each in self._json(signals)[1:]))
            for id_, name, files, signals in self.query("SELECT id, name, files, signals FROM rigs")
        }
        rows = self.query("SELECT start_ms, previous_end_ms, mode, version, rig FROM sessions ORDER BY 1")
        return tuple(
            Session(start, end, mode, version, *rigs[rig]) for start, end, mode, version, rig in rows
        )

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
        sql = "SELECT max(time_ms) FROM journal UNION ALL SELECT max(end_ms) FROM chunks WHERE signal = ?"
        ends = [end for id_ in self.declarations(SCANS.name) for (end,) in self.query(sql, id_)]
        return max((end for end in ends if end is not None), default=None)

    @cached_property
    def _journal(self) -> dict[str, tuple[Signal, Series]]:
        with self._explained():
            signals, columns = signals_of_last_session(self._db), by_signal(journal_frames(self._db))
        return {n: (signals[n][1], to_series(signals[n][1], *column)) for n, column in columns.items()}

    def parts(
        self, name: str, start_ms: int, end_ms: int, as_declared: Signal | None = None
    ) -> Iterator[Series]:
        """The samples from `start_ms` to `end_ms`, both included, a chunk at a time."""
        wanted = as_declared or self.signal(name)
        found = [
            chunk for id_ in self.declarations(name) for chunk in self._chunks_between(id_, start_ms, end_ms)
        ]
        for _, rowid in sorted(found):
            yield self._chunk(rowid, wanted).between(start_ms, end_ms)
        if name in self._journal:
            stored, series = self._journal[name]
            yield _redeclared(series, stored, wanted).between(start_ms, end_ms)

    def _chunks_between(self, signal_id: int, start_ms: int, end_ms: int) -> Iterator[tuple[int, int]]:
        sql = "SELECT start_ms, rowid FROM chunks WHERE signal = ? AND end_ms >= ? ORDER BY end_ms"
        for first_ms, rowid in self.query(sql, signal_id, start_ms):
            if first_ms > end_ms:
                return
            yield first_ms, rowid

    def _chunk(self, rowid: int, wanted: Signal) -> Series:
        signal_id, data = next(self.query("SELECT signal, data FROM chunks WHERE rowid = ?", rowid))
        stored = self._definitions[signal_id]
        with self._explained():
            return _redeclared(unpack(data, stored), stored, wanted)

    def series(self, name: str, start_ms: int = FIRST_MS, end_ms: int = LAST_MS) -> Series:
        return join(self.parts(name, start_ms, end_ms))

    def last_sample(self, name: str, at_ms: int = LAST_MS) -> Series:
        """The latest sample at or before `at_ms`, if any: for a held signal, the value then in force."""
        sql = "SELECT max(end_ms) FROM chunks WHERE signal = ? AND end_ms <= ?"
        ends = [end for id_ in self.declarations(name) for (end,) in self.query(sql, id_, at_ms)]
        since_ms = max((end for end in ends if end is not None), default=FIRST_MS)
        return self.series(name, since_ms, at_ms)[-1:]

    def unix_ms(self, time_ms: ArrayLike) -> NDArray[np.int64]:
        """What the PC's clock showed, in UTC, at these elapsed times."""
        marks = self.clock
        index = np.maximum(np.searchsorted(marks[:, 0], time_ms, side="right") - 1, 0)
        return np.asarray(time_ms + marks[index, 1] - marks[index, 0], np.int64)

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
        for time_ms, apparatus, kind, message, data in self.query(sql, start_ms, end_ms, *kinds):
            yield Event(time_ms / 1000, apparatus, kind, message, self._json(data))

    def commands(self, newest_first: bool = False) -> Iterator[CommandRecord]:
        """Every command, refused ones too."""
        return self._commands(f"ORDER BY number {'DESC' if newest_first else ''}")

    def applied_commands(self, start_ms: int, end_ms: int) -> Iterator[CommandRecord]:
        return self._commands(
            "WHERE applied_ms BETWEEN ? AND ? ORDER BY applied_ms, number", start_ms, end_ms
        )

    def _commands(self, which: str, *values: object) -> Iterator[CommandRecord]:
        rows = self.query(f"SELECT * FROM commands {which}", *values)
        for number, time_ms, source, text, answer, _, applied_ms in rows:
            command = Command(**self._json(text))
            yield CommandRecord(number, time_ms, source, command, self._json(answer), applied_ms)

    def state_before(self, time_ms: int) -> SavedState | None:
        """The latest state that was saved before the scan at `time_ms`."""
        sql = "SELECT time_ms, state FROM states WHERE time_ms < ? ORDER BY 1 DESC LIMIT 1"
        if (row := next(self.query(sql, time_ms), None)) is None:
            return None
        with self._explained():
            return SavedState(row[0], zlib.decompress(row[1]).decode())

    def checkpoint(self) -> Checkpoint | None:
        """What a restart goes on from. Format 1 has none."""
        if next(self.query("PRAGMA user_version"))[0] < 2:
            return None
        if (row := next(self.query("SELECT time_ms, state FROM checkpoint"), None)) is None:
            return None
        with self._explained():
            return Checkpoint(row[0], zlib.decompress(row[1]).decode())

    def copy_to(self, path: Path) -> None:
        with closing(sqlite3.connect(path)) as copy, self._explained():
            self._db.backup(copy)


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
