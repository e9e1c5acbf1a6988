"""Writing a replay to a recording of its own, which keeps the times of its source."""

import dataclasses
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from labctl.base.errors import InputError
from labctl.base.files import output_file, refuse_existing
from labctl.base.frames import Frame
from labctl.base.signals import Event
from labctl.base.version import VERSION
from labctl.control import saved_state
from labctl.control.program import RIG
from labctl.recording.format import CHUNK_MS, ClockMark, SavedState, Session
from labctl.recording.writer import Entry, Writer
from labctl.replay.player import Player
from labctl.replay.stretches import Stretch

_ENTRIES_AT_ONCE = 3600


class ReplayRecorder:
    def __init__(self, writer: Writer, player: Player) -> None:
        self._writer, self._player = writer, player
        self._entries: list[Entry] = [ClockMark(*mark) for mark in player.recording.clock.tolist()]
        self._session: Session | None = None
        self._last_ms: int | None = None
        self._number = self._save_at_ms = 0

    def begin(self, stretch: Stretch) -> None:
        self._stretch, self._save_at_ms = stretch, 0

    def take(self, frame: Frame) -> None:
        player, time_ms = self._player, frame.time_ms
        if not self._save_at_ms:
            self._note_stretch(time_ms)
        for record in player.given:
            self._number += 1
            answer = {"id": None, "target": record.command.target, "ok": True, "error": None}
            answer |= {"value": record.command.value}
            self._entries.append(dataclasses.replace(record, number=self._number, answer=answer))
        self._entries.append(frame)
        if time_ms >= self._save_at_ms:
            self._save_at_ms = time_ms - time_ms % CHUNK_MS + CHUNK_MS
            self._entries.append(SavedState(time_ms, saved_state.save(player.scan)))
        self._last_ms = time_ms
        if len(self._entries) >= _ENTRIES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        self._writer.write(self._entries)
        self._entries = []

    def _note_stretch(self, time_ms: int) -> None:
        rig, source = self._player.rig, self._stretch.session
        if source is self._session:
            self._entries.append(Event(time_ms / 1000, RIG, "loss", "scans were lost from the source"))
            return
        self._session, name = source, self._player.recording.path.name
        signals = self._player.signals()
        self._entries += [
            Session(time_ms, self._last_ms, "replay", VERSION, rig.name, rig.files, signals),
            Event(time_ms / 1000, RIG, "replay", f"Replayed from {name}", {"source_mode": source.mode}),
        ]


@contextmanager
def open_output(path: Path, player: Player) -> Iterator[ReplayRecorder]:
    """Record a replay to `path`. The file appears only if the replay ends without an error."""
    refuse_existing(path)
    with output_file(path) as draft:
        try:
            with closing(Writer(draft)) as writer:
                yield (output := ReplayRecorder(writer, player))
                output.flush()
                writer.seal()
        except sqlite3.Error as error:
            raise InputError(f"{path}: cannot be written: {error}.") from error
        refuse_existing(path)
