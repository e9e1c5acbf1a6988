"""The file that the daemon writes: keeps it at its path, whatever is done to it, and cuts it into parts."""

import contextlib
import logging
import sqlite3
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from labctl.base.errors import InputError
from labctl.base.frames import Frame
from labctl.recording import rescue
from labctl.recording.carry import Carry
from labctl.recording.cutting import Cut, Cutting, is_due, name_closed_part
from labctl.recording.database import beside, last_scan_ms, listed_parts
from labctl.recording.files import links, second_name, set_aside, unused_name
from labctl.recording.format import ClosedPart, DamagedError, is_damage
from labctl.recording.reader import Recording
from labctl.recording.writer import ENTRY_ERRORS, Entry, Writer

log = logging.getLogger(__name__)

_LOG_BYTES = 4_000_000
_QUIET_S = 0.1
_MOST_WAITS = 30
_NEWEST_ROWS = "SELECT " + ", ".join(
    f"(SELECT coalesce(max(rowid), -1) FROM {table})"
    for table in ("journal", "chunks", "events", "commands", "states")
)
_FILE_ERRORS = (sqlite3.Error, OSError, InputError)


@dataclass(frozen=True)
class Notice:
    """Something that befell the recording, for the engine to announce."""

    message: str
    is_alarm: bool = False


class LiveFile:
    """Only the recorder's thread calls this. After any error, the same call may be made again."""

    def __init__(self, path: Path, notices: deque[Notice]) -> None:
        self._named, self._path, self._notices = path, path.resolve(), notices
        self.writer: Writer | None = None
        self.has_cut_failed = False
        self._carry: Carry | None = None
        self._cutting: Cutting | None = None
        self._end_ms: int | None = None
        self._inodes: list[int] = []
        self._stamp: tuple[int, int] | None = None
        self._newest_rows: Sequence[int] = ()
        self._left: list[Writer] = []
        """Moved files whose log a reader has so far kept from being folded in."""

    def write(self, entries: Sequence[Entry]) -> list[object]:
        """Write one transaction. Returns what had to be left out, as `Writer.sift` does."""
        writer, left_out = self._checked(), list[object]()
        try:
            writer.write(entries)
        except ENTRY_ERRORS:
            entries, left_out = writer.sift(entries)
            writer.write(entries)
        assert self._carry
        self._carry.follow(entries)
        if self._cutting:
            self._cutting.successor.writer.write(entries)
        self._end_ms = next((e.time_ms for e in reversed(entries) if isinstance(e, Frame)), self._end_ms)
        self._note_newest_rows(writer)
        return left_out

    def confirm(self) -> None:
        """Make sure that what was written can be found at the path, and do what else is due."""
        writer = self._checked()
        if self._cutting and self._cutting.is_copied:
            self._finish_cut(writer)
        elif beside(self._path, "-wal").stat().st_size > _LOG_BYTES:
            self._fold(writer)
        self._close_left()

    def cut(self, cut: Cut) -> None:
        writer = self._checked()
        self._finish_cut(writer)
        self.has_cut_failed = False
        try:
            with Recording(self._path) as recording:
                is_wanted = is_due(cut, recording)
            if is_wanted:
                self._cutting = Cutting(self._path, writer, cut)
            elif not cut.only_in_new_month:
                self._notices.append(Notice("the recording holds no scan yet, so it is not closed"))
        except _FILE_ERRORS as error:
            self._say_not_cut(error)
        self._note_newest_rows(writer)

    def begin_anew(self) -> Path:
        """Set a damaged file aside, for one that holds what a restart needs. Returns its new name."""
        self._drop_cut()
        aside = unused_name(self._path, "damaged")
        if self._carry:
            start_ms = max((part.next_ms for part in listed_parts(self._carry.db)), default=0)
            with contextlib.closing((successor := Carry(self._carry.db)).db):
                if (end_ms := self._end_ms) is not None and end_ms >= start_ms:
                    successor.follow([ClosedPart(start_ms, end_ms, end_ms + 1, start_ms, aside.name, None)])
                rescue.prepare_next(self._path, successor.db)
        # Moved before it is closed where that is allowed, so that closing cannot write to it any more.
        with contextlib.suppress(PermissionError):
            set_aside(self._path, aside)
        self._close_writer()
        set_aside(self._path, aside)
        _part_from_foreign_log(aside)
        self._notices.append(Notice("the recording was damaged or overwritten, and is begun anew", True))
        return aside

    def close(self) -> None:
        with contextlib.suppress(*_FILE_ERRORS):  # the journal still holds it all
            if self.writer:
                self._finish_cut(writer := self._checked())
                writer.seal()
        self._drop_cut()
        self._close_writer()
        with contextlib.suppress(OSError):
            for second in links(self._path):
                if second.samefile(self._path):
                    second.unlink()
        for each in (*self._left, *([self._carry.writer] if self._carry else [])):
            _try_to_fold(each)
            each.close()

    def _open(self) -> Writer:
        self._path = path = self._named.resolve()
        if beside(path, rescue.NEXT).exists():
            rescue.install_next(path)
        with contextlib.ExitStack() as undo:
            undo.callback((writer := Writer(path)).close)
            # The log is folded in only by `_fold`, so that any other change to the file is somebody else's.
            writer.db.execute("PRAGMA wal_autocheckpoint = 0")
            writer.db.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
            self._inodes, self._stamp = _inodes(path), _stamp(path)
            self._note_newest_rows(writer)
            self._end_ms, carry = last_scan_ms(writer.db), Carry(writer.db)
            undo.pop_all()
        if self._carry:
            self._carry.db.close()
        self.writer, self._carry = writer, carry
        self._name_closed_part(writer)
        return writer

    def _note_newest_rows(self, writer: Writer) -> None:
        """Called after every transaction. It raises nothing, or that would be written again."""
        self._newest_rows = ()
        with contextlib.suppress(sqlite3.Error):
            self._newest_rows = writer.db.execute(_NEWEST_ROWS).fetchone()

    def _close_writer(self) -> None:
        if self.writer:
            self.writer.close()
            self.writer = None

    def _checked(self) -> Writer:
        """The writer of a file that is at the path, with its log, and that nobody else has changed."""
        writer, path = self.writer or self._open(), self._path
        inode, second = self._inodes[0], second_name(path, self._inodes[0])
        if (was_gone := _inode(path) != inode) and _inode(second) == inode:
            self._notices.append(Notice(f"{rescue.put_back(path, second)}. The recording is back", True))
        is_there = _inode(path) == inode
        is_in_order = (
            _inodes(path) == self._inodes
            and _inode(self._named) == inode
            # With a third name, as after `mv`, one of them would be a file that lacks its log.
            and rescue.link(path, inode) + 1 >= path.stat().st_nlink
        )
        is_changed = is_there and _stamp(path) != self._stamp
        if was_gone or is_changed or not is_in_order:
            self._verify(writer, thoroughly=is_changed)
        return writer if is_in_order else self._go_on_in_a_copy(writer)

    def _verify(self, writer: Writer, *, thoroughly: bool) -> None:
        """A file may only have been touched, or be about to be whole again once a copy over it is done."""
        self._stamp = None  # so that it is judged again if this fails
        for _ in range(_MOST_WAITS):
            stamp = _stamp(self._path)
            if _is_sound(writer.db, self._newest_rows, thoroughly=thoroughly):
                self._stamp = stamp
                return
            time.sleep(_QUIET_S)
            if _stamp(self._path) == stamp:
                break
        raise DamagedError("it no longer holds what was written to it")

    def _go_on_in_a_copy(self, writer: Writer) -> Writer:
        """Leave the open file, whole, to whoever has it now."""
        self._drop_cut()
        self._name_closed_part(writer)
        self._fold(writer)
        rescue.prepare_next(path := self._named.resolve(), writer.db)
        inode = self._inodes[0]
        if _inode(path) != inode:
            message = f"{rescue.keep_intruder(path)}. The recording goes on in a whole copy"
        elif _inodes(path) != self._inodes:
            message = "the recording's log was moved, deleted or replaced. It goes on in a whole copy"
        else:
            message = "the recording was given another name too. That file is whole, and is written no more"
        for file in (second_name(self._path, inode), path, beside(path, "-wal"), beside(path, "-shm")):
            file.unlink(missing_ok=True)
        self._left.append(writer)
        self.writer = None
        self._notices.append(Notice(message, True))
        return self._open()

    def _fold(self, writer: Writer) -> None:
        _try_to_fold(writer)
        if _inode(self._path) == self._inodes[0]:
            self._stamp = _stamp(self._path)

    def _close_left(self) -> None:
        for writer in [each for each in self._left if _try_to_fold(each)]:
            self._left.remove(writer)
            writer.close()

    def _finish_cut(self, writer: Writer) -> None:
        if not (cutting := self._cutting):
            return
        self._cutting = None
        try:
            with contextlib.closing(cutting):
                cutting.commit(writer)
        except (sqlite3.Error, OSError) as error:
            self._say_not_cut(error)
            if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_IOERR_FSYNC:
                return  # a restart may find the transaction on the disk after all, and need the copy
        else:
            assert self._carry
            self._carry.follow([cutting.part])
            self._note_newest_rows(writer)
            self._fold(writer)
            self._notices.append(Notice(f"a new recording is begun. The last is in {cutting.part.name}"))
        self._name_closed_part(writer)

    def _name_closed_part(self, writer: Writer) -> None:
        try:
            name_closed_part(self._path, writer.db)
        except _FILE_ERRORS as error:
            log.warning("the closed part of %s cannot be given its name yet: %s", self._path, error)

    def _drop_cut(self) -> None:
        if self._cutting:
            self._cutting.close()
            self._cutting = None
            self._say_not_cut("its file had to be rescued")

    def _say_not_cut(self, reason: object) -> None:
        self.has_cut_failed = True
        self._notices.append(Notice(f"the recording could not be closed, and goes on as it is: {reason}"))


def _inode(path: Path) -> int:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return -1


def _inodes(path: Path) -> list[int]:
    return [_inode(beside(path, ending)) for ending in ("", "-wal", "-shm")]


def _stamp(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(FileNotFoundError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None


def _try_to_fold(writer: Writer) -> bool:
    """Move the log into the file. False if a reader or the disk keeps some of it back."""
    with contextlib.suppress(sqlite3.Error):
        is_busy, pages, folded = writer.db.execute("PRAGMA wal_checkpoint").fetchone()
        return bool(not is_busy and pages == folded)
    return False


def _is_sound(db: sqlite3.Connection, newest_rows: Sequence[int], *, thoroughly: bool) -> bool:
    try:
        db.execute("PRAGMA shrink_memory")  # or it would judge the pages that it remembers
        found = db.execute(_NEWEST_ROWS).fetchone()
        has_all = all(now >= before for now, before in zip(found, newest_rows, strict=False))
        return has_all and (not thoroughly or db.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)])
    except sqlite3.DatabaseError as error:
        if is_damage(error) or error.sqlite_errorcode == sqlite3.SQLITE_ERROR:
            return False
        raise


def _part_from_foreign_log(path: Path) -> None:
    """An older copy that was written over the file is whole by itself, and only the newer log spoils it."""
    uri = f"{path.as_uri()}?immutable=1"
    with contextlib.suppress(*_FILE_ERRORS), contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
        if _is_sound(db, (), thoroughly=True):
            beside(path, "-wal").rename(beside(path, ".log"))
            beside(path, "-shm").unlink()
