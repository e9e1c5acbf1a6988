"""Writing the recording from a thread of its own, so that no trouble with the disk can stall the scan."""

import asyncio
import contextlib
import logging
import shutil
import threading
import time
from collections import deque
from pathlib import Path
from typing import cast

from labctl.base.errors import RefusedError
from labctl.base.frames import Frame
from labctl.base.signals import Event
from labctl.recording.cutting import Cut
from labctl.recording.database import Database
from labctl.recording.format import Checkpoint, DamagedError, SavedState, UnreadableError, is_damage
from labctl.recording.live_file import LiveFile, Notice
from labctl.recording.rescue import recover
from labctl.recording.writer import Entry, refuse_closed

log = logging.getLogger(__name__)

MOST_WAITING = 7200
"""Entries kept in memory while the disk fails: two hours of scans at one a second."""
HANG_S = 5.0
_BATCH_S = 0.25
_RETRY_S = 1.0
_LOOK_AT_DISK_S = 10.0
_CLOSE_LIMIT_S = 10.0
_MOST_NOTICES = 100


class Recorder:
    def __init__(self, path: Path) -> None:
        """Create it before the recording is read, since it puts back one that was moved around a kill."""
        self.path = path
        self.free_bytes: int | None = None
        self.lost_scans = 0
        self.replaced: Path | None = None
        """Where a damaged file was moved to, until the engine has noted that."""
        self.notices: deque[Notice] = deque(maxlen=_MOST_NOTICES)
        self._error: str | None = None
        self._waiting: list[Entry | Cut] = []
        self._checkpoint: Checkpoint | None = None
        self._being_written = 0
        self._waiting_since_s: float | None = None
        self._taken_since_s: float | None = None
        """When the oldest entry that the thread has taken, and not yet written, was added."""
        self._waiters: set[asyncio.Future[bool]] = set()
        self._has_left_out = False
        self._said: set[str] = set()
        self._is_cut_waiting = False
        self._changed = threading.Condition()
        self._closing = False
        self._file = LiveFile(path, self.notices)
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        if happened := _prepare(path):
            self.notices.append(Notice(happened, is_alarm=True))

    @property
    def backlog(self) -> int:
        return len(self._waiting) + (self._checkpoint is not None) + self._being_written

    @property
    def problem(self) -> str | None:
        """Why the last write failed, or that the oldest entry has waited too long, until a write succeeds."""
        since_s, writer = self._taken_since_s, self._file.writer
        # A writer that gets on is only short of processor time, as beside a fast simulation.
        if since_s and time.monotonic() - max(since_s, writer.worked_s if writer else 0) > HANG_S:
            return "the disk does not answer"
        return self._error

    @property
    def has_cut_failed(self) -> bool:
        return self._file.has_cut_failed

    def start(self) -> None:
        self._waiting_since_s = time.monotonic()
        self._thread.start()

    def add(self, *entries: Entry) -> bool:
        """Queue entries for one transaction. False if some find no room, which a checkpoint always does."""
        with self._changed:
            backlog, is_whole = self.backlog, True
            for entry in entries:
                if isinstance(entry, Checkpoint):
                    self._checkpoint = entry
                # Commands and events get room of their own, beyond that of the samples.
                elif backlog < MOST_WAITING or (
                    backlog < 2 * MOST_WAITING and not isinstance(entry, Frame | SavedState)
                ):
                    self._waiting.append(entry)
                else:
                    is_whole = False
                    self.lost_scans += isinstance(entry, Frame)
            if self._waiting_since_s is None:
                self._wake()
        return is_whole

    def cut(self, cut: Cut) -> bool:
        """Close the recording after all that was added. False while the last such request still waits."""
        with self._changed:
            if self._is_cut_waiting:
                return False
            # What comes before the cut is a transaction of its own, and so needs its own checkpoint.
            self._waiting += [self._checkpoint, cut] if self._checkpoint else [cut]
            self._checkpoint, self._is_cut_waiting = None, True
            self._wake()
        return True

    def flush(self) -> asyncio.Future[bool]:
        """Resolves once all that was added is on disk (True), or the disk fails or hangs (False)."""
        done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if self.problem or len(self._waiters) >= MOST_WAITING:
            done.set_result(False)
            return done
        with self._changed:
            self._waiters.add(done)
            self._wake()
        self._watch(done)
        return done

    def close(self) -> str | None:
        """Write what is left. Returns a sentence if that could not be done."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_LIMIT_S)
        if self.backlog:
            return (
                f"{self.path}: the last {self.backlog} entries are lost: {self.problem or 'the disk hangs'}"
            )
        return None

    def _wake(self) -> None:
        self._waiting_since_s = self._waiting_since_s or time.monotonic()
        self._changed.notify()

    def _watch(self, waiter: asyncio.Future[bool]) -> None:
        """Answer for a thread that hangs, and forget a waiter who has given up."""
        if self.problem or waiter.done():
            _resolve(waiter, False)
            with self._changed:
                self._waiters.discard(waiter)
        else:
            waiter.get_loop().call_later(_RETRY_S, self._watch, waiter)

    def _work(self) -> None:
        batch: list[Entry | Cut] = []
        written_s = looked_s = float("-inf")
        closing = False
        while not closing:
            with self._changed:
                if not batch:  # the file is looked after even if scans are far apart
                    self._changed.wait_for(lambda: self._waiting_since_s or self._closing, _RETRY_S)
                pause_s = written_s + (_RETRY_S if self._error else _BATCH_S) - time.monotonic()
                self._changed.wait_for(lambda: self._waiters or self._closing, pause_s)
                self._take(batch)
                waiters, closing, self._waiters = self._waiters, self._closing, set()
            if time.monotonic() - looked_s > _LOOK_AT_DISK_S:
                looked_s = time.monotonic()
                with contextlib.suppress(OSError):
                    self.free_bytes = shutil.disk_usage(self.path.parent).free
            self._try_to_write(batch)
            self._being_written, self._taken_since_s, written_s = len(batch), None, time.monotonic()
            self._answer(waiters)
        self._file.close()

    def _take(self, batch: list[Entry | Cut]) -> None:
        """Add all that waits to what is left of the last batch, with only the newest checkpoint."""
        batch += self._waiting
        if self._checkpoint:
            last = _before_cut(batch) if self._is_cut_waiting else 0
            batch[last:] = [*(e for e in batch[last:] if not isinstance(e, Checkpoint)), self._checkpoint]
        self._being_written, self._taken_since_s = len(batch), self._waiting_since_s or time.monotonic()
        self._waiting, self._checkpoint, self._waiting_since_s = [], None, None

    def _answer(self, waiters: set[asyncio.Future[bool]]) -> None:
        is_written = not (self._error or self._has_left_out)
        for waiter in waiters:
            self._has_left_out = False
            with contextlib.suppress(RuntimeError):  # the loop has closed
                waiter.get_loop().call_soon_threadsafe(_resolve, waiter, is_written)

    def _try_to_write(self, batch: list[Entry | Cut]) -> None:
        try:
            try:
                self._write(batch)
            except Exception as error:
                if not is_damage(error):
                    raise
                log.error("%s is damaged: %s", self.path, error)
                self.replaced = self._file.begin_anew()
                self._write(batch)
        except Exception as error:
            if self._error != (problem := str(error) or repr(error)):
                log.error("cannot write %s: %s. Control goes on, and data waits in memory.", self.path, error)
            self._error = problem
        else:
            if self._error:
                log.warning("%s can be written again", self.path)
            self._error = None

    def _write(self, batch: list[Entry | Cut]) -> None:
        """Take out of `batch` what has been written."""
        while batch:
            if isinstance(cut := batch[0], Cut):
                self._file.cut(cut)
                self._is_cut_waiting, count = False, 1
            else:
                count = _before_cut(batch)
                self._say_left_out(self._file.write(cast("list[Entry]", batch[:count])))
            del batch[:count]
        self._file.confirm()

    def _say_left_out(self, left_out: list[object]) -> None:
        for each in left_out:
            if isinstance(each, str):
                what = f"a sample of {each}"
            elif isinstance(each, Event):
                what = f"an event of the kind {each.kind}"
            else:
                what, self._has_left_out = f"a {type(each).__name__}", True
            if what not in self._said and len(self._said) < _MOST_NOTICES:
                self._said.add(what)
                log.error("left out of %s: %.2000a", self.path, each)
                self.notices.append(
                    Notice(f"{what} cannot be stored, and is left out of the recording, as its like will be")
                )


def _prepare(path: Path) -> str | None:
    try:
        happened = recover(path.resolve())
    except FileNotFoundError:  # no folder
        return None
    except OSError as error:
        raise RefusedError(f"{path}: cannot be put back in its place: {error.strerror}.") from None
    # Whoever reads it next judges any other trouble.
    with contextlib.suppress(DamagedError, UnreadableError, FileNotFoundError):
        if path.stat().st_size:
            with contextlib.closing(Database(path)) as file:
                refuse_closed(file.parts, path)
    return happened


def _before_cut(batch: list[Entry | Cut]) -> int:
    return next((index for index, entry in enumerate(batch) if isinstance(entry, Cut)), len(batch))


def _resolve(waiter: asyncio.Future[bool], written: bool) -> None:
    if not waiter.done():
        waiter.set_result(written)
