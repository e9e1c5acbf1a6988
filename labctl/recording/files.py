"""Locking a recording's file, naming the files beside it, moving a damaged one aside, and backing one up."""

import contextlib
import errno
import itertools
import logging
import shutil
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from labctl.base.errors import InputError, RefusedError
from labctl.base.files import output_file
from labctl.recording.database import beside
from labctl.recording.earlier import CLOSING
from labctl.recording.reader import Recording

log = logging.getLogger(__name__)

_SPARE_BYTES = 10_000_000


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Lock a recording against other writers. The lock is the system's, so no crash can leave it standing."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: cannot be a recording. Give a file in a folder that exists.")
    lock_path = path.resolve().with_name(f"{path.resolve().name}.lock")
    try:
        lock_path.touch()
        # SQLite's own locking, since it works alike on every system.
        lock = sqlite3.connect(lock_path, timeout=0, isolation_level=None)
    except PermissionError:
        raise InputError(
            f"{path}: you may not write in this folder. Choose another with --recording."
        ) from None
    except (OSError, sqlite3.OperationalError) as error:
        log.error("cannot lock %s: %s. Control goes on.", path, error)
        yield
        return
    with contextlib.closing(lock):
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            # If the file has gone, its last owner removed it just now, and a third could take a new one.
            is_ours = lock_path.exists()
        except sqlite3.OperationalError:
            is_ours = False
        if not is_ours:
            raise RefusedError(
                f"{path}: another labctl is writing it. Stop that one, or choose another file."
            )
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock_path.unlink()


def second_name(path: Path, inode: int) -> Path:
    """The hard link to a live recording. Its number tells it from a copy of it, which may be out of date."""
    return beside(path, f".link-{inode}")


def links_and_copies(path: Path) -> list[Path]:
    return [file for file in path.parent.iterdir() if file.name.startswith(f"{path.name}.link-")]


def links(path: Path) -> list[Path]:
    return [file for file in links_and_copies(path) if file == second_name(path, file.lstat().st_ino)]


def unused_name(path: Path, why: str) -> Path:
    stem = f"{path.stem}.{why}-{datetime.now(UTC):%Y%m%dT%H%M%S}"
    names = (
        path.with_name(f"{stem}-{n}{path.suffix}" if n else stem + path.suffix) for n in itertools.count()
    )
    return next(name for name in names if not name.exists())


def need_room(path: Path, db: sqlite3.Connection) -> None:
    """Refuse a copy of `db` beside `path` that would fill the disk."""
    sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    if (needed := db.execute(sql).fetchone()[0] + _SPARE_BYTES) > shutil.disk_usage(path.parent).free:
        raise OSError(errno.ENOSPC, f"a copy of it needs {needed / 1e6:.0f} MB of free disk")


def set_aside(path: Path, aside: Path | None = None) -> Path:
    """Give a damaged recording, and the files that go with it, a name that labctl will never write to."""
    aside = aside or unused_name(path, "damaged")
    for second in links(path.resolve()):
        second.unlink()
    for ending in ("", "-wal", "-shm", CLOSING):
        with contextlib.suppress(FileNotFoundError):
            beside(path, ending).rename(beside(aside, ending))
    return aside


def back_up(path: Path, copy: Path) -> list[str]:
    """Copy a recording or a series into one file, also while it is written. Returns what it lacks."""
    if copy.exists():
        raise InputError(f"{copy}: exists already, and a backup overwrites nothing. Choose another name.")
    with Recording(path) as recording, output_file(copy) as draft:
        recording.copy_to(draft)
        return recording.warnings()
