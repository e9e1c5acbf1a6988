"""Locking a recording's file, moving a damaged one aside, and backing one up."""

import contextlib
import logging
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from labctl.base.errors import InputError, RefusedError
from labctl.base.files import damaged_name, output_file
from labctl.recording.reader import Recording

log = logging.getLogger(__name__)


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Lock a recording against other writers. The lock is the system's, so no crash can leave it standing."""
    if not path.parent.is_dir() or path.is_dir():
        # A whole path may lead to a disk that is not mounted yet, and systemd never retries bad input.
        kind = RefusedError if path.is_absolute() and not path.exists() else InputError
        raise kind(f"{path}: cannot be a recording. Give a file in a folder that exists.")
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


def set_aside(path: Path) -> Path:
    """Give a damaged recording, and SQLite's files beside it, a name that labctl will never write to."""
    aside = damaged_name(path, path.suffix)
    for ending in ("", "-wal", "-shm"):
        with contextlib.suppress(FileNotFoundError):
            path.with_name(path.name + ending).rename(aside.with_name(aside.name + ending))
    return aside


def back_up(path: Path, copy: Path) -> None:
    """Copy a recording as it stands at one moment, also while it is written."""
    if copy.exists():
        raise InputError(f"{copy}: exists already, and a backup overwrites nothing. Choose another name.")
    with Recording(path) as recording, output_file(copy) as draft:
        recording.copy_to(draft)
