"""Closing a part of a series: the live file is copied, and then emptied in one transaction.

Until that transaction the live file holds everything, and from then on the copy is whole. So a kill loses
nothing, and the live file is never missing.
"""

import contextlib
import dataclasses
import itertools
import os
import sqlite3
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.recording.carry import Carry
from labctl.recording.database import beside, listed_parts
from labctl.recording.earlier import CLOSING
from labctl.recording.files import need_room
from labctl.recording.format import ClosedPart, is_damage
from labctl.recording.reader import Recording
from labctl.recording.writer import Writer


@dataclass(frozen=True)
class Cut:
    """Asks that the scan at `time_ms` be the first of a new part."""

    time_ms: int
    only_in_new_month: bool = False


def month_of(unix_ms: int) -> int:
    """Months since 1970, in UTC."""
    return int(np.datetime64(unix_ms, "ms").astype("datetime64[M]").astype(int))


def is_due(cut: Cut, recording: Recording) -> bool:
    starts_ms = [0, *(part.next_ms for part in recording.closed_parts)]
    if recording.end_ms is None or recording.end_ms < starts_ms[-1]:
        return False
    # Months in which a part began, and not just the last: a clock may go back, or run years ahead for a day.
    month, *begun = map(month_of, recording.unix_ms(np.array([cut.time_ms, *starts_ms])).tolist())
    return not cut.only_in_new_month or (month not in begun and month > min(begun))


def name_closed_part(path: Path, db: sqlite3.Connection) -> None:
    """Give the copy its name if the live file lists it. If not, the live file still holds all of it."""
    if not (copy := beside(path, CLOSING)).exists():
        return
    tokens: list[str | None] = []
    try:
        # As immutable it opens on a full disk too, which is when it most needs removing.
        with contextlib.closing(sqlite3.connect(f"{copy.as_uri()}?immutable=1", uri=True)) as file:
            tokens = [part.token for part in listed_parts(file) if part.name is None]
    except sqlite3.Error as error:
        if not is_damage(error):  # which is how one looks that was cut short
            raise
    for name in (part.name for part in listed_parts(db) if part.name and part.token in tokens):
        if path.with_name(name).exists():
            raise FileExistsError(f"{name} is another file. Move it away")
        copy.rename(path.with_name(name))
    for ending in ("", "-journal", "-wal", "-shm"):
        beside(copy, ending).unlink(missing_ok=True)


class Cutting:
    """A cut in progress. A thread makes the copy, while scans go to both the live file and `successor`."""

    def __init__(self, path: Path, writer: Writer, cut: Cut) -> None:
        name_closed_part(path, writer.db)
        need_room(path, writer.db)
        writer.seal()
        self._path = path
        self._error: Exception | None = None
        with contextlib.ExitStack() as undo:
            snapshot = undo.enter_context(Recording(path))
            self.part = _describe(snapshot, cut)
            self.successor = Carry(writer.db)
            self.successor.follow([self.part])
            self._thread = threading.Thread(target=self._copy, args=[snapshot], name="cut", daemon=True)
            self._thread.start()
            undo.pop_all()

    @property
    def is_copied(self) -> bool:
        return not self._thread.is_alive()

    def _copy(self, snapshot: Recording) -> None:
        try:
            with snapshot, contextlib.closing(sqlite3.connect(beside(self._path, CLOSING))) as copy:
                snapshot.file.db.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                itself = dataclasses.replace(self.part, name=None)
                with copy:
                    copy.execute("INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?)", dataclasses.astuple(itself))
        except (sqlite3.Error, OSError) as error:
            self._error = error

    def commit(self, writer: Writer) -> None:
        """Make the live file the successor."""
        self._thread.join()
        if self._error:
            raise self._error
        self.successor.db.backup(writer.db, progress=_give_up_if_locked)

    def close(self) -> None:
        self._thread.join()
        self.successor.db.close()


def _give_up_if_locked(status: int, *_: int) -> None:
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("database is locked")


def _describe(recording: Recording, cut: Cut) -> ClosedPart:
    path, end_ms = recording.path, recording.end_ms or 0
    start_ms = max((part.next_ms for part in recording.closed_parts), default=0)
    sql = "SELECT min(start_ms) FROM chunks UNION ALL SELECT min(time_ms) FROM events"
    earliest_ms = min([start_ms, *(ms for (ms,) in recording.query(sql) if ms is not None)])
    days = recording.unix_ms(np.array([start_ms, end_ms])).astype("datetime64[ms]").astype("datetime64[D]")
    stem, taken = f"{path.stem}.{days[0]}_{days[1]}", {part.name for part in recording.closed_parts}
    names = (f"{stem}_{n}{path.suffix}" if n > 1 else stem + path.suffix for n in itertools.count(1))
    name = next(name for name in names if name not in taken and not path.with_name(name).exists())
    return ClosedPart(start_ms, end_ms, cut.time_ms, earliest_ms, name, os.urandom(16).hex())
