"""One SQLite file of a recording, opened for reading as it stood at one moment."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from labctl.recording.format import (
    DECODING_ERRORS,
    SCANS,
    ClosedPart,
    DamagedError,
    UnreadableError,
    check_format,
    is_damage,
)

_UNSHARED = f"mode=ro&vfs={'win32' if os.name == 'nt' else 'unix'}-none"


def beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def listed_parts(db: sqlite3.Connection) -> list[ClosedPart]:
    """The closed parts of the file's series, oldest first. In a closed part, the last is that file itself."""
    rows = db.execute("SELECT * FROM parts ORDER BY start_ms") if format_of(db) > 1 else ()
    return [ClosedPart(*row) for row in rows]


def last_scan_ms(db: sqlite3.Connection) -> int | None:
    sql = (
        "SELECT max(time_ms) FROM journal UNION ALL "
        "SELECT (SELECT max(end_ms) FROM chunks WHERE signal = id) FROM signals WHERE name = ?"
    )
    ends = [end for (end,) in db.execute(sql, [SCANS.name]) if end is not None]
    return max([*ends, *(part.end_ms for part in listed_parts(db))], default=None)


class Database:
    def __init__(self, path: Path, *, unshared: bool = False) -> None:
        self.path = path
        real = path.resolve()
        with self.explained():
            try:
                self._open(_UNSHARED if unshared else _access(real))
            except sqlite3.OperationalError as error:
                # The log's index cannot be made in a read-only folder. Without one, nobody is writing.
                cannot = error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
                if not cannot or beside(real, "-shm").exists():
                    raise
                self._open(_UNSHARED)

    def _open(self, access: str) -> None:
        uri = f"{self.path.resolve().as_uri()}?{access}"
        self.db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            self.db.execute(f"PRAGMA locking_mode = {'EXCLUSIVE' if access == _UNSHARED else 'NORMAL'}")
            self.db.execute("PRAGMA query_only = ON")
            self.db.execute("BEGIN")
            check_format(self.db, self.path)
            self.parts = listed_parts(self.db)
        except BaseException:
            self.db.close()
            raise

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def explained(self) -> Iterator[None]:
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
        with self.explained():
            for row in self.db.execute(sql, values):  # noqa: UP028 (`yield from` would close the cursor)
                yield row


def _access(path: Path) -> str:
    """The mode to open in. Reading a WAL file creates two more, which only a writable connection removes."""
    if beside(path, "-wal").exists():
        return "mode=ro"
    return "mode=rw" if os.access(path, os.W_OK) and os.access(path.parent, os.W_OK) else "immutable=1"
