"""Atomic file writes, checks on output paths, and names for damaged files."""

import contextlib
import errno
import itertools
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from labctl.base.errors import InputError


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Write to a temporary file that then replaces `path`. A power cut leaves the old file or the new."""
    # Not hidden, so that people see what a kill left. It cannot be told from a live draft, so it stays.
    draft = path.with_name(f"labctl-partial-{os.urandom(6).hex()}{path.suffix}")
    try:
        draft.touch(exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = str(path)
        raise
    finally:
        for ending in ("", "-journal", "-wal", "-shm"):  # SQLite keeps these beside a database
            with contextlib.suppress(OSError):
                Path(f"{draft}{ending}").unlink()


def _sync_folder(path: Path) -> None:
    try:
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        # Any other means that it cannot be done here, as on Windows.
        if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
            raise


@contextlib.contextmanager
def output_file(path: Path) -> Iterator[Path]:
    """`atomic_write` for a file that the user named, which is checked before any work is done."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give -o the name of a file.")
    with contextlib.ExitStack() as stack:
        try:
            draft = stack.enter_context(atomic_write(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}. Check its folder.") from error
        yield draft


def damaged_name(path: Path, suffix: str = "") -> Path:
    """An unused name under which to set a damaged file aside. It keeps `suffix` at its end."""
    stem = f"{path.name.removesuffix(suffix)}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S}"
    names = (path.with_name(f"{stem}-{n}{suffix}" if n else stem + suffix) for n in itertools.count())
    return next(name for name in names if not name.exists())


def refuse_existing(output: Path) -> None:
    if output.exists() or output.is_symlink():
        raise InputError(
            f"{output}: already exists, and a new recording never replaces a file. Give -o a new name."
        )
    # SQLite would apply a leftover write-ahead log to the new file.
    if (log := Path(f"{output}-wal")).exists() and log.stat().st_size:
        raise InputError(f"{log}: is left from an earlier recording of this name. Give -o a new name.")
