"""Writing the recording from a thread of its own, so that no trouble with the disk can stall the scan."""

import asyncio
import contextlib
import dataclasses
import logging
import shutil
import threading
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

from labctl.base.frames import Frame
from labctl.base.signals import Event
from labctl.recording.files import set_aside
from labctl.recording.format import Checkpoint, ClockMark, SavedState, Session, is_damage
from labctl.recording.writer import ENTRY_ERRORS, Entry, Writer

log = logging.getLogger(__name__)

MOST_WAITING = 7200
"""Entries kept in memory while the disk fails: two hours of scans at one a second."""
HANG_S = 5.0
_BATCH_S = 0.25
_RETRY_S = 1.0
_LOOK_AT_DISK_S = 10.0
_CLOSE_LIMIT_S = 10.0
_MOST_NOTICES = 100


@dataclass(frozen=True)
class Notice:
    """Something that befell the recording, for the engine to announce."""

    message: str


class Recorder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.free_bytes: int | None = None
        self.lost_scans = 0
        self.replaced: Path | None = None
        """Where a damaged file was moved to, until the engine has noted that."""
        self.notices: deque[Notice] = deque(maxlen=_MOST_NOTICES)
        self._error: str | None = None
        self._waiting: list[Entry] = []
        self._checkpoint: Checkpoint | None = None
        self._being_written = 0
        self._waiting_since_s: float | None = None
        self._taken_since_s: float | None = None
        """When the oldest entry that the thread has taken, and not yet written, was added."""
        self._waiters: set[asyncio.Future[bool]] = set()
        self._has_left_out = False
        self._said: set[str] = set()
        self._headers: dict[type, Session | ClockMark] = {}
        self._changed = threading.Condition()
        self._closing = False
        self._writer: Writer | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)

    @property
    def backlog(self) -> int:
        return len(self._waiting) + (self._checkpoint is not None) + self._being_written

    @property
    def problem(self) -> str | None:
        """Why the last write failed, or that the oldest entry has waited too long, until a write succeeds."""
        since_s, writer = self._taken_since_s, self._writer
        # A writer that gets on is only short of processor time, as beside a fast simulation.
        if since_s and time.monotonic() - max(since_s, writer.worked_s if writer else 0) > HANG_S:
            return "the disk does not answer"
        return self._error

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
        batch: list[Entry] = []
        written_s = looked_s = float("-inf")
        closing = False
        while not closing:
            with self._changed:
                if not batch:
                    self._changed.wait_for(lambda: self._waiting_since_s or self._closing)
                pause_s = written_s + (_RETRY_S if batch else _BATCH_S) - time.monotonic()
                self._changed.wait_for(lambda: self._waiters or self._closing, pause_s)
                batch, waiters, closing = self._take(batch), self._waiters, self._closing
                self._waiters = set()
            if time.monotonic() - looked_s > _LOOK_AT_DISK_S:
                looked_s = time.monotonic()
                batch = self._look_at_disk(batch)
            batch = self._write(batch)
            self._being_written, self._taken_since_s, written_s = len(batch), None, time.monotonic()
            self._answer(waiters)
        if self._writer:
            with contextlib.suppress(Exception):  # the journal still holds it all
                self._writer.seal()
            self._writer.close()

    def _take(self, batch: list[Entry]) -> list[Entry]:
        """What is left of the last batch and all that waits, with only the newest checkpoint."""
        if self._checkpoint:
            batch = [entry for entry in batch if not isinstance(entry, Checkpoint)]
            self._waiting.append(self._checkpoint)
        batch = batch + self._waiting
        self._being_written, self._taken_since_s = len(batch), self._waiting_since_s or time.monotonic()
        self._waiting, self._checkpoint, self._waiting_since_s = [], None, None
        return batch

    def _answer(self, waiters: set[asyncio.Future[bool]]) -> None:
        is_written = not (self._error or self._has_left_out)
        for waiter in waiters:
            self._has_left_out = False
            with contextlib.suppress(RuntimeError):  # the loop has closed
                waiter.get_loop().call_soon_threadsafe(_resolve, waiter, is_written)

    def _write(self, batch: list[Entry]) -> list[Entry]:
        """Write a batch, and return what is still to be written."""
        try:
            self._writer = self._writer or Writer(self.path)
            try:
                self._writer.write(batch)
            except ENTRY_ERRORS:
                batch, left_out = self._writer.sift(batch)
                self._say_left_out(left_out)
                self._writer.write(batch)
        except Exception as error:
            if self._error != str(error):
                log.error("cannot write %s: %s. Control goes on, and data waits in memory.", self.path, error)
            self._error = str(error) or repr(error)
            return self._replace_file(batch) if is_damage(error) else batch
        if self._error:
            log.warning("%s can be written again", self.path)
        self._error = None
        self._headers |= {type(entry): entry for entry in batch if isinstance(entry, Session | ClockMark)}
        return []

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

    def _look_at_disk(self, batch: list[Entry]) -> list[Entry]:
        with contextlib.suppress(OSError):
            self.free_bytes = shutil.disk_usage(self.path.parent).free
            # Writes to a file that was deleted or moved away succeed, and nobody would ever find them.
            if self._writer and not self.path.exists():
                return self._replace_file(batch)
        return batch

    def _replace_file(self, batch: list[Entry]) -> list[Entry]:
        try:
            # Moved before it is closed where that is allowed, so that closing cannot write to it any more.
            with contextlib.suppress(PermissionError):
                self.replaced = set_aside(self.path)
            if self._writer:
                self._writer.close()
                self._writer = None
            if self.path.exists():
                self.replaced = set_aside(self.path)
        except OSError as error:
            log.error("cannot move %s aside: %s", self.path, error)
            return batch
        first_ms = next((entry.time_ms for entry in batch if isinstance(entry, Frame)), 0)
        headers, self._headers = self._headers.values(), {}
        return [
            *(dataclasses.replace(h, start_ms=first_ms) if isinstance(h, Session) else h for h in headers),
            *batch,
        ]


def _resolve(waiter: asyncio.Future[bool], written: bool) -> None:
    if not waiter.done():
        waiter.set_result(written)
