"""Small recordings, and disks that fail."""

import asyncio
import contextlib
import resource
import sqlite3
import threading
from unittest import mock

from labctl.base.frames import Command, Frame
from labctl.base.signals import Role, Signal
from labctl.recording.format import ClockMark, CommandRecord, Session
from labctl.recording.writer import Writer

TMP = Signal("a.tmp", Role.INPUT, unit="kPa", decimals=2)
PHASE = Signal("a.phase", Role.DERIVED, "state", choices=("on", "off"), held=True)


def session(start_ms=0, signals=(TMP, PHASE)):
    return [Session(start_ms, None, "live", "0", "a", {"a.toml": ""}, signals), ClockMark(start_ms, 10**12)]


def frames(seconds):
    return [Frame(t * 1000, {"a.tmp": t % 100 / 100}) for t in seconds]


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@contextlib.contextmanager
def hung_disk():
    """Every write blocks, with no error, until the end."""
    released, write = threading.Event(), Writer.write
    with mock.patch.object(Writer, "write", lambda *args: released.wait() and write(*args)):
        try:
            yield
        finally:
            released.set()


@contextlib.contextmanager
def full_disk(most_bytes=0):
    """No file of this process may grow beyond a size, which is all that a writer sees of a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def ask(path, sql):
    """The first value that plain SQLite gives."""
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(sql).fetchone()[0]


def note(number, value="foam", time_ms=0):
    return CommandRecord(number, time_ms, "test", Command("do", "a.note", value), {"ok": True})
