"""Resuming after a restart: rebuilds the scan from a recording's last saved state and the scans since."""

import itertools
import json
import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Frame
from labctl.base.signals import Role
from labctl.control import saved_state
from labctl.control.scan import SHUT_DOWN, Scan
from labctl.engine.dispatcher import REMEMBERED_IDS
from labctl.recording.files import set_aside
from labctl.recording.format import CommandRecord, DamagedError, Mode, Session, UnreadableError
from labctl.recording.playback import recorded_scans
from labctl.recording.reader import Recording, is_sqlite
from labctl.rig.load import Rig, parse_rig

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ResumePoint:
    session: Session
    end_ms: int
    end_unix_ms: int
    scan: Scan | None
    commands: tuple[CommandRecord, ...]
    """The latest commands, oldest first."""
    pending: tuple[int, ...]
    """Commands that were acknowledged after the last scan on disk. `scan` has had them."""


def _rerun(recording: Recording, scan: Scan, start_ms: int, end_ms: int) -> Iterator[Frame]:
    """Give `scan` the recorded samples and commands of one session's scans, both ends included."""
    inputs = (signal for signal in scan.program.signals.values() if signal.role == Role.INPUT)
    commands = deque(recording.applied_commands(start_ms, end_ms))
    for time_ms, samples in recorded_scans(recording, inputs, start_ms, end_ms):
        while commands and (commands[0].applied_ms or 0) <= time_ms:
            scan.try_to_apply(commands.popleft().command)
        yield scan.step(time_ms, samples)


def scan_before(recording: Recording, time_ms: int, present: Rig) -> Scan | None:
    """The scan as it stood just before `time_ms`, with the rig of that time. None if no state was saved."""
    if (saved := recording.state_before(time_ms)) is None:
        return None
    begun = [session for session in recording.sessions if session.start_ms <= saved.time_ms]
    scan = Scan(_rig_of((begun or recording.sessions)[-1], present).program)
    saved_state.load(scan, saved.text)
    deque(_rerun(recording, scan, saved.time_ms + 1, time_ms - 1), maxlen=0)
    return scan


def read_resume_point(path: Path, rig: Rig, mode: Mode) -> tuple[ResumePoint | None, Path | None]:
    """The resume point, if there is one; and where a damaged file was moved to, if it was."""
    if not path.exists() or not path.stat().st_size:
        return None, None
    try:
        with _opened(path) as recording:
            return _resume_point(recording, rig, mode), None
    except UnreadableError as error:
        # Not bad input, which would keep systemd from trying again.
        raise RefusedError(str(error)) from None
    except (DamagedError, LookupError, TypeError, json.JSONDecodeError, ValidationError):
        # SQLite has no checksums, so a flipped byte may show only when its row makes no sense.
        # Any other file may be the user's own, named by mistake.
        if path.suffix not in (".db", ".sqlite", ".sqlite3") and not is_sqlite(path):
            raise
        return None, set_aside(path)


def _opened(path: Path) -> Recording:
    try:
        return Recording(path)
    except UnreadableError:
        # A full disk or another program's lock must not keep the rig from running.
        return Recording(path, unshared=True)


def _resume_point(recording: Recording, rig: Rig, mode: Mode) -> ResumePoint | None:
    if not recording.sessions or recording.end_ms is None:
        return None
    session, end_ms = recording.sessions[-1], recording.end_ms
    if (session.rig_name, session.mode) != (rig.name, mode):
        raise InputError(
            f"{recording.path}: holds {session.mode} data of the rig '{session.rig_name}', which must not be "
            f"mixed with {mode} data of '{rig.name}'. Choose another file with --recording."
        )
    commands = tuple(itertools.islice(recording.commands(newest_first=True), 2 * REMEMBERED_IDS))[::-1]
    # A start that died before its first scan has marked these as applied, and no state holds them yet.
    pending = [
        record
        for record in commands
        if record.answer["ok"] and (record.applied_ms is None or record.applied_ms > end_ms)
    ]
    if scan := scan_before(recording, end_ms + 1, rig):
        for record in pending:
            if record.command != SHUT_DOWN:
                scan.try_to_apply(record.command)
    numbers = tuple(record.number for record in pending)
    return ResumePoint(session, end_ms, int(recording.unix_ms(end_ms)), scan, commands, numbers)


def _rig_of(session: Session, present: Rig) -> Rig:
    if session.rig_files == present.files:
        return present
    try:
        return parse_rig(session.rig_files, present.folder)
    except InputError as error:
        log.warning("the rig of the last run cannot be loaded, so the present one stands in: %s", error)
        return present
