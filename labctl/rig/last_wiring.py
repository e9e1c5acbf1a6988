"""`LastWiring`: the record of the outputs that last ran from a rig file, and of those that may still be on.

It is a small JSON file that can be found from the rig file's path alone, whatever has become of that file.
"""

import contextlib
import dataclasses
import hashlib
import json
import logging
import os
import socket
import threading
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from labctl.base.errors import InputError
from labctl.base.examples import EXAMPLES
from labctl.base.files import atomic_write
from labctl.base.waivers import waiving
from labctl.devices.safe_levels import SafeLevel
from labctl.recording.database import format_of
from labctl.recording.files import links
from labctl.recording.reader import Recording
from labctl.rig.outputs_only import parse_outputs

log = logging.getLogger(__name__)

VERSION = 1
_SERVICES = Path("/var/lib/labctl")


@dataclass(frozen=True)
class Wiring:
    """These fields are stored, and keep their names. A later release may add others."""

    outputs: tuple[SafeLevel, ...] = ()
    """Of the last run."""
    unsafe: tuple[SafeLevel, ...] = ()
    """Of any run, and not made safe since."""
    serial: int = 0
    """Of the records in several folders, the one with the highest counts."""
    version: int = VERSION


class LastWiring:
    def __init__(self, rig_path: Path) -> None:
        # The file itself may be a link that is pointed at another version of the rig.
        self._rig_path = path = rig_path.absolute().parent.resolve() / rig_path.name
        self.origin = f"{path} on {socket.gethostname()}"
        self._is_example = path.parent == EXAMPLES.resolve()
        self._service_folders = [
            Path(each) for each in os.environ.get("STATE_DIRECTORY", "").split(":") if each
        ]
        home_state = os.path.expanduser("~/.local/state")  # noqa: PTH111 (Path's raises if there is no home)
        own = Path(os.environ.get("XDG_STATE_HOME") or home_state, "labctl")
        name = f"{path.stem}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}.wiring.json"
        beside = [] if self._is_example else [path.with_name(f"{path.name}.wiring.json")]
        self._writable = [*(folder / name for folder in self._service_folders), *beside, own / name]
        self._readable = [*self._writable, _SERVICES / path.parent.name / name]
        self._lock = threading.Lock()

    def read(self) -> Wiring | None:
        """None if this rig file has left no record."""
        found = []
        for path in self._readable:
            try:
                found.append(TypeAdapter(Wiring).validate_json(path.read_bytes()))
            except (FileNotFoundError, NotADirectoryError):
                pass
            except (OSError, ValidationError) as error:
                reason = error.strerror if isinstance(error, OSError) else "it is damaged"
                log.warning("%s, the record of the last wiring, cannot be read: %s.", path, reason)
        return max(found, key=lambda wiring: wiring.serial, default=None)

    def read_recordings(self, paths: Iterable[Path] | None = None) -> Wiring | None:
        """For a run that left no record, as in 0.1.0: from its recording, or any with a default name."""
        folders = [Path() if self._is_example else self._rig_path.parent, *self._service_folders]
        found = []
        for path in paths or (path for folder in folders for path in folder.glob("*.db")):
            has_log = os.path.lexists(f"{os.path.realpath(path)}-wal")  # now, since reading it makes one
            with contextlib.suppress(InputError, OSError), Recording(path) as recording:
                for session in recording.sessions[-1:]:
                    main = next(iter(session.rig_files), None)
                    is_default = (main, path.stem) == (self._rig_path.name, session.rig_name)
                    if session.mode == "live" and (paths or is_default):
                        found.append((path.stat().st_mtime, self._of_last_session(recording, has_log)))
        return max(found, key=lambda item: item[0])[1] if found else None

    def _of_last_session(self, recording: Recording, has_log: bool) -> Wiring:
        session, last = recording.sessions[-1], next(recording.commands(newest_first=True), None)
        stopped = last and last.command.target == "rig.shut_down" and last.time_ms >= session.start_ms
        # A backup or a copy of a rig that still runs ends as a killed run does, but lacks what a kill leaves.
        was_killed = has_log and (format_of(recording.file.db) == 1 or links(recording.path.resolve()))
        main = next(iter(session.rig_files), None)
        is_own = main == self._rig_path.name and (stopped or was_killed)
        origin = self.origin if is_own else f"the {main} that is recorded in {recording.path.name}"
        with waiving(bounds=True):
            outputs = tuple(parse_outputs(session.rig_files, self._rig_path.parent, origin)[0])
        return Wiring(outputs, () if stopped else outputs)

    def begin(self, outputs: Sequence[SafeLevel], old: Sequence[SafeLevel]) -> None:
        """Record that `outputs` are about to be driven, and that the `old` ones are not safe yet."""
        with self._lock:
            self._write(Wiring(tuple(outputs), (*outputs, *old), (self.read() or Wiring()).serial))

    def made_safe(self, levels: Collection[SafeLevel], unrecorded: Wiring | None = None) -> None:
        """Strike out `levels`. `unrecorded` is what `read_recordings` gave, in case there is no record."""
        with self._lock:
            wiring = self.read() or unrecorded or Wiring()
            if (unsafe := tuple(each for each in wiring.unsafe if each not in levels)) != wiring.unsafe:
                try:
                    self._write(dataclasses.replace(wiring, unsafe=unsafe))
                except OSError as error:  # the next start only makes them safe once more
                    log.warning("the record of the last wiring cannot be written: %s", error)

    def _write(self, wiring: Wiring) -> None:
        """Into the first folder that takes it. Raises `OSError` if none does."""
        text = json.dumps(
            dataclasses.asdict(wiring) | {"serial": wiring.serial + 1, "version": VERSION}, indent=1
        )
        for path in self._writable:
            try:
                if path == self._writable[-1]:
                    path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as draft:
                    draft.write_text(text, "utf-8")
                return
            except OSError:
                if path == self._writable[-1]:
                    raise
