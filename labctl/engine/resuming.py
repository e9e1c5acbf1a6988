"""Reading what a restart goes on from: a recording's checkpoint, and the commands acknowledged after it."""

import contextlib
import glob
import itertools
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command
from labctl.control import saved_state
from labctl.control.resume import Handover
from labctl.control.saved_state import UnfitError
from labctl.control.scan import SHUT_DOWN, TAKE_OUT, Scan
from labctl.engine import format_1
from labctl.engine.dispatcher import REMEMBERED_IDS
from labctl.engine.rerun import session_at
from labctl.recording.files import set_aside
from labctl.recording.format import CommandRecord, DamagedError, Mode, Session, UnreadableError
from labctl.recording.reader import Recording, is_sqlite
from labctl.rig.load import Rig
from labctl.rig.stored import parse_stored_rig

_LOST = "the recording was damaged, so the stops and setpoints of the last run are not known"


@dataclass(frozen=True)
class ResumePoint:
    session: Session
    end_ms: int
    end_unix_ms: int
    handover: Handover | None
    commands: tuple[CommandRecord, ...]
    """The latest commands, oldest first."""
    pending: tuple[int, ...]
    """Commands that were acknowledged after the last scan on disk. `handover` has their effect."""
    doubt: str | None = None
    """Why the safeguards cannot be trusted to be whole."""


@dataclass(frozen=True)
class Found:
    point: ResumePoint | None = None
    doubt: str | None = None
    set_aside: Path | None = None
    """Where a damaged file was moved to."""


def find_resume_point(path: Path, rig: Rig, mode: Mode) -> Found:
    """As `read_resume_point`, but a damaged file is set aside, so that the rig can run."""
    try:
        point = read_resume_point(path, rig, mode)
    except UnreadableError as error:
        # Not bad input, which would keep systemd from trying again.
        raise RefusedError(str(error)) from None
    except DamagedError:
        # Any other file may be the user's own, named by mistake.
        if path.suffix not in (".db", ".sqlite", ".sqlite3") and not is_sqlite(path):
            raise
        return Found(None, _LOST, set_aside(path))
    if point:
        return Found(point, point.doubt)
    # The start that set it aside may have been killed before it had recorded its doubt.
    damaged = sorted(path.parent.glob(f"{glob.escape(path.stem)}.damaged-*{glob.escape(path.suffix)}"))
    return Found(None, f"{_LOST} (see {damaged[-1].name})" if damaged else None)


def read_resume_point(path: Path, rig: Rig, mode: Mode | None) -> ResumePoint | None:
    """Changes nothing on disk. None if no scan is recorded. Without a `mode`, the recording's own will do."""
    if not path.exists() or not path.stat().st_size:
        return None
    with _opened(path) as recording:
        try:
            sessions, end_ms = recording.sessions, _end_ms(recording)
            commands = tuple(itertools.islice(recording.commands(newest_first=True), 2 * REMEMBERED_IDS))
        except (LookupError, TypeError) as error:
            # SQLite has no checksums, so a flipped byte may show only when its row makes no sense.
            raise DamagedError(f"{path}: is damaged ({error!r}). Use a backup.") from None
        if not sessions or end_ms is None:
            return None
        mode = mode or sessions[-1].mode
        if (sessions[-1].rig_name, sessions[-1].mode) != (rig.name, mode):
            raise InputError(
                f"{path}: holds {sessions[-1].mode} data of the rig '{sessions[-1].rig_name}', which must "
                f"not be mixed with {mode} data of '{rig.name}'. Choose another file with --recording."
            )
        return _resume_point(recording, rig, end_ms, commands[::-1])


def _end_ms(recording: Recording) -> int | None:
    """The checkpoint is written even when scans are lost, and a new file may have only that."""
    ends_ms = [] if recording.end_ms is None else [recording.end_ms]
    with contextlib.suppress(DamagedError):
        ends_ms += [each.time_ms for each in [recording.checkpoint()] if each]
    return max(ends_ms, default=None)


def _opened(path: Path) -> Recording:
    try:
        return Recording(path)
    except UnreadableError:
        # A full disk or another program's lock must not keep the rig from running.
        return Recording(path, unshared=True)


def _resume_point(
    recording: Recording, rig: Rig, end_ms: int, commands: tuple[CommandRecord, ...]
) -> ResumePoint:
    doubt = text = None
    try:
        if checkpoint := recording.checkpoint():
            saved_state.parse(checkpoint.text, rig.program)
            text = checkpoint.text
    except (UnfitError, DamagedError):
        doubt = "the saved state is damaged or from a newer labctl, so a stop or a setpoint may be lost"
    # A start that died before its first scan has marked these as applied, and no state holds them yet.
    pending = [
        record
        for record in commands
        if record.answer["ok"] and (record.applied_ms is None or record.applied_ms > end_ms)
    ]
    try:
        handover: Handover | None = hand_over(recording, text, end_ms, pending, rig)
    except (UnfitError, InputError, json.JSONDecodeError):
        handover = Handover(text) if text else None
        doubt = doubt or "the last run's state or its last commands cannot be read, so a stop may be lost"
    numbers, end_unix_ms = tuple(record.number for record in pending), int(recording.unix_ms(end_ms))
    return ResumePoint(recording.sessions[-1], end_ms, end_unix_ms, handover, commands, numbers, doubt)


def for_scan(pending: Command) -> Command:
    """A calibration that was begun just before a kill had not placed its hold yet."""
    apparatus, _, action = pending.target.partition(".")
    if action != "calibrate" or pending.options.get("step") != "start":
        return pending
    return Command("do", TAKE_OUT, f"{apparatus}.{str(pending.value).removeprefix(f'{apparatus}.')}")


def hand_over(
    recording: Recording, text: str | None, end_ms: int, pending: Iterable[CommandRecord], present: Rig
) -> Handover:
    """The state in `text`, or else that of format 1, after the `pending` commands."""
    commands = [for_scan(record.command) for record in pending if record.command.target != SHUT_DOWN]
    if text and not commands:
        return Handover(text)
    # Their names and their bare numbers mean what they did in the rig that took them.
    files = session_at(recording, end_ms).rig_files
    rig = present if files == present.files else parse_stored_rig(files, present.folder)[0]
    if text:
        saved_state.load(scan := Scan(rig.program), text)
    elif found := format_1.last_scan(recording, end_ms, rig):
        scan = found
        scan.has_shut_down = any(
            record.command.target == SHUT_DOWN for record in recording.applied_commands(end_ms, end_ms)
        )
    else:
        raise UnfitError("no state was saved")
    for command in commands:
        scan.try_to_apply(command)
    return Handover.of(scan)
