"""The tables of a recording. docs/recording-format.md describes them for readers without labctl."""

import dataclasses
import json
import sqlite3
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from labctl.base.errors import InputError
from labctl.base.frames import Command
from labctl.base.signals import Quality, Reading, Role, Signal

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"LABC")
CHUNK_MS = 600_000

SCANS = Signal("scans", Role.DERIVED, decimals=0)
"""Not a signal of any rig: it has one sample for each scan that ran, so that a replay runs the same ones."""

SINCE_FORMAT_2 = (
    "CREATE TABLE checkpoint (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, state BLOB NOT NULL)",
    """CREATE TABLE parts (
    start_ms INTEGER PRIMARY KEY, end_ms INTEGER NOT NULL, next_ms INTEGER NOT NULL,
    earliest_ms INTEGER NOT NULL, name TEXT, token TEXT)""",
)
"""All that format 2 adds to format 1."""
SCHEMA = f"""
CREATE TABLE sessions (
    start_ms INTEGER PRIMARY KEY, previous_end_ms INTEGER, mode TEXT NOT NULL, version TEXT NOT NULL,
    rig INTEGER NOT NULL REFERENCES rigs);
CREATE TABLE rigs (id INTEGER PRIMARY KEY, name TEXT NOT NULL, files TEXT NOT NULL, signals TEXT NOT NULL);
CREATE TABLE signals (id INTEGER PRIMARY KEY, name TEXT NOT NULL, definition TEXT NOT NULL);
CREATE TABLE clock (time_ms INTEGER PRIMARY KEY, unix_ms INTEGER NOT NULL);
CREATE TABLE journal (time_ms INTEGER PRIMARY KEY, samples TEXT NOT NULL, dated TEXT);
CREATE TABLE chunks (
    signal INTEGER NOT NULL REFERENCES signals, start_ms INTEGER NOT NULL, end_ms INTEGER NOT NULL,
    count INTEGER NOT NULL, minimum REAL, maximum REAL, data BLOB NOT NULL);
CREATE INDEX chunks_by_signal ON chunks (signal, end_ms, start_ms, minimum, maximum);
CREATE TABLE events (
    time_ms INTEGER NOT NULL, apparatus TEXT NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL,
    data TEXT NOT NULL);
CREATE INDEX events_by_time ON events (time_ms);
CREATE TABLE commands (
    number INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, source TEXT NOT NULL, command TEXT NOT NULL,
    answer TEXT NOT NULL, ok INTEGER NOT NULL, applied_ms INTEGER);
CREATE TABLE states (time_ms INTEGER PRIMARY KEY, state BLOB NOT NULL);
{";".join(SINCE_FORMAT_2)};
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
"""

Mode = Literal["live", "simulated", "replay", "imported"]


@dataclass(frozen=True)
class Session:
    """One run of the daemon. Elapsed time goes on across sessions, the gaps between them included."""

    start_ms: int
    """The time of its first scan."""
    previous_end_ms: int | None
    """The time of the last scan before it."""
    mode: Mode
    version: str
    rig_name: str
    rig_files: Mapping[str, str]
    """The text of the rig file, which comes first, and of every file that it uses."""
    signals: tuple[Signal, ...]


@dataclass(frozen=True)
class ClockMark:
    """From `time_ms` on, UTC is `unix_ms` plus the time elapsed since."""

    time_ms: int
    unix_ms: int


@dataclass(frozen=True)
class CommandRecord:
    number: int
    time_ms: int
    source: str
    command: Command
    answer: Mapping[str, Any]
    """The acknowledgement: id, target, ok, value and error."""
    applied_ms: int | None = None
    """The time of the scan that first saw its effect."""


@dataclass(frozen=True)
class Applied:
    """The commands, by number, whose effect the scan at `time_ms` was the first to see."""

    time_ms: int
    numbers: tuple[int, ...]


@dataclass(frozen=True)
class SavedState:
    """The whole state of the scan just after `time_ms`, as JSON text."""

    time_ms: int
    text: str


@dataclass(frozen=True)
class Checkpoint:
    """What a restart goes on from: the state just after `time_ms`, as JSON text. Only the newest is kept."""

    time_ms: int
    text: str


@dataclass(frozen=True)
class ClosedPart:
    """An earlier file of a series."""

    start_ms: int
    end_ms: int
    """The time of its last scan."""
    next_ms: int
    """Where the next part starts."""
    earliest_ms: int
    """Before `start_ms` if it holds something that is dated back, as an OUR is."""
    name: str | None
    """Its name in the live file's folder. None in the part's own row."""
    token: str | None
    """Random, and also in the part's own row, to tell it from a namesake. None if it was damaged."""


class DamagedError(InputError):
    """A file that was a recording, and cannot be read as one any more."""


class UnreadableError(InputError):
    """A file that may be whole, but that a lock or the disk keeps from being read."""


DECODING_ERRORS = (DamagedError, zlib.error, json.JSONDecodeError, UnicodeDecodeError)


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, DECODING_ERRORS) or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: not a labctl recording. Check the path.")
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, from a newer labctl. Upgrade labctl to open it.")


def to_json(value: object) -> str:
    return _ENCODER.encode(value)


_ENCODER = json.JSONEncoder(separators=(",", ":"), default=lambda quality: {"quality": quality.value})


def samples_from_json(text: str) -> dict[str, Reading]:
    return {name: Quality(x["quality"]) if isinstance(x, dict) else x for name, x in json.loads(text).items()}


def signal_to_json(signal: Signal) -> str:
    return to_json(dataclasses.asdict(signal))


def signal_from_json(text: str) -> Signal:
    fields = json.loads(text)
    return Signal(**fields | {"role": Role(fields["role"]), "choices": tuple(fields["choices"])})
