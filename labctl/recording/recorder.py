"""Writing the recording from a thread of its own, so that no trouble with the disk can stall the scan."""

import asyncio
import contextlib
import dataclasses
import logging
import shutil
import threading
import time
from pathlib import Path

from labctl.base.frames import Frame
from labctl.recording.files import set_aside
from labctl.recording.format import ClockMark, SavedState, Session, is_damage
from labctl.recording.writer import Entry, Writer

log = logging.getLogger(__name__)

MOST_WAITING = 7200
"""Entries kept in memory while the disk fails: two hours of scans at one a second."""
_BATCH_S = 0.25
_RETRY_S = 1.0
_LOOK_AT_DISK_S = 10.0
_CLOSE_LIMIT_S = 10.0


class Recorder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problem: str | None = None
        """Why the last write failed, until one succeeds."""
        self.free_bytes: int | None = None
        self.lost_scans = 0
        self.replaced: Path | None = None
        """Where a damaged file was moved to, until the engine has noted that."""
        self._waiting: list[Entry] = []
        self._being_written = 0
        self._waiters: list[asyncio.Future[bool]] = []
        self._headers: dict[type, Session | ClockMark] = {}
        self._changed = threading.Condition()
        self._closing = False
        self._writer: Writer | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)

    @property
    def backlog(self) -> int:
        return len(self._waiting) + self._being_written

    def start(self) -> None:
        self._thread.start()

    def add(self, *entries: Entry) -> bool:
        """Queue entries that belong together. False if there is no room, and they are lost."""
        is_bulk = isinstance(entries[0], Frame | SavedState)
        with self._changed:
            # Commands and events get room of their own, beyond that of the samples.
            if self.backlog >= (MOST_WAITING if is_bulk else 2 * MOST_WAITING):
                if isinstance(entries[0], Frame):
                    self.lost_scans += 1
                return False
            if not self._waiting:
                self._changed.notify()
            self._waiting += entries
        return True

    def flush(self) -> asyncio.Future[bool]:
        """Resolves once all that was added is on disk (True), or could not be written (False)."""
        done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if self.problem:
            done.set_result(False)
        else:
            with self._changed:
                self._waiters.append(done)
                self._changed.notify()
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

    def _work(self) -> None:
        batch: list[Entry] = []
        written_s = looked_s = float("-inf")
        closing = False
        while not closing:
            with self._changed:
                if not batch:
                    self._changed.wait_for(lambda: self._waiting or self._waiters or self._closing)
                pause_s = written_s + (_RETRY_S if batch else _BATCH_S) - time.monotonic()
                self._changed.wait_for(lambda: self._waiters or self._closing, pause_s)
                batch, waiters, closing = batch + self._waiting, self._waiters, self._closing
                self._waiting, self._waiters, self._being_written = [], [], len(batch)
            if time.monotonic() - looked_s > _LOOK_AT_DISK_S:
                looked_s = time.monotonic()
                batch = self._look_at_disk(batch)
            batch = self._write(batch)
            self._being_written, written_s = len(batch), time.monotonic()
            for waiter in waiters:
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    waiter.get_loop().call_soon_threadsafe(_resolve, waiter, not batch)
        if self._writer:
            with contextlib.suppress(Exception):  # the journal still holds it all
                self._writer.seal()
            self._writer.close()

    def _write(self, batch: list[Entry]) -> list[Entry]:
        """Write a batch, and return what is still to be written."""
        try:
            self._writer = self._writer or Writer(self.path)
            self._writer.write(batch)
        except Exception as error:
            if self.problem != str(error):
                log.error("cannot write %s: %s. Control goes on, and data waits in memory.", self.path, error)
            self.problem = str(error)
            return self._replace_file(batch) if is_damage(error) else batch
        if self.problem:
            log.warning("%s can be written again", self.path)
        self.problem = None
        self._headers |= {type(entry): entry for entry in batch if isinstance(entry, Session | ClockMark)}
        return []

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
