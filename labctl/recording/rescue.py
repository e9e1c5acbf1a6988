"""Putting a recording back at its path, in steps that the next start finishes if a kill interrupts them.

While it is written, the file has a second name (a hard link), which whatever befalls the first leaves alone.
A file that is to take its place is first made whole under the name NEXT.
"""

import contextlib
import os
import sqlite3
from pathlib import Path

from labctl.base.files import atomic_write
from labctl.recording.database import beside
from labctl.recording.files import links, links_and_copies, need_room, second_name, set_aside, unused_name

NEXT = ".next"


def link(path: Path, inode: int) -> bool:
    """Give the file its second name, and tell whether it has one."""
    # Windows lets nobody move an open file, and some file systems have no links.
    if os.name != "nt":
        with contextlib.suppress(OSError):
            if not (name := second_name(path, inode)).exists():
                os.link(path, name)
            return name.stat().st_ino == inode
    return False


def keep_intruder(path: Path) -> str:
    """Move what was put at the recording's path out of the way, without the log, which is not its own."""
    if not path.exists() or not path.stat().st_size:
        return "the recording was moved or deleted"
    path.rename(kept := unused_name(path, "replaced"))
    return f"another file was put in the recording's place. It is kept as {kept.name}"


def put_back(path: Path, second: Path) -> str:
    """Give the file its first name again. Returns what had happened."""
    happened = keep_intruder(path)
    path.unlink(missing_ok=True)
    os.link(second, path)
    return happened


def prepare_next(path: Path, db: sqlite3.Connection) -> None:
    need_room(path, db)
    with atomic_write(beside(path, NEXT)) as draft, contextlib.closing(sqlite3.connect(draft)) as copy:
        db.backup(copy)


def install_next(path: Path, aside: Path | None = None) -> None:
    set_aside(path, aside)
    beside(path, NEXT).rename(path)


def recover(path: Path) -> str | None:
    """Before a start reads the recording, mend what befell it around a kill. Returns what that was."""
    if beside(path, NEXT).exists():
        install_next(path)
        return "the recording was being put back when labctl ended, and now it is"
    log, own = beside(path, "-wal"), links(path)
    for second in links_and_copies(path):
        is_same = path.exists() and second.exists() and path.samefile(second)
        if second not in own:
            if is_same:  # the folder was copied with its links, and this would pass for a third name
                second.unlink()
        elif not log.exists():
            # Somebody took the file away with its log, and without that it lacks the last stops and doses.
            second.unlink()
        elif not is_same:
            return f"{put_back(path, second)}. The recording is back, with all that it held"
    if log.exists() and log.stat().st_size and not (path.exists() and path.stat().st_size):
        path.touch()  # so that a damaged recording stands beside it, and no start takes itself for the first
        return f"the recording is gone but for its log, which is kept as {set_aside(path).name}-wal"
    return None
