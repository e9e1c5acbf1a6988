"""What a recording hands on to the file that follows it. It is kept in memory, so it outlasts damage."""

import sqlite3
from collections.abc import Sequence

from labctl.recording.database import format_of
from labctl.recording.format import (
    SCHEMA,
    Applied,
    Checkpoint,
    ClockMark,
    ClosedPart,
    CommandRecord,
    Session,
)
from labctl.recording.writer import Entry, Writer

CARRIED_COMMANDS = 2000
"""As many as a restart reads."""
_CARRIED = Session | ClockMark | CommandRecord | Applied | Checkpoint | ClosedPart
_LATEST_COMMANDS = f"commands ORDER BY number DESC LIMIT {CARRIED_COMMANDS}"


class Carry:
    """A recording with no samples, events or saved states, from which a restart can go on."""

    def __init__(self, source: sqlite3.Connection) -> None:
        self.db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        try:
            self._fill(source)
            self.writer = Writer(self.db)
        except BaseException:
            self.db.close()
            raise

    def _fill(self, source: sqlite3.Connection) -> None:
        # SQLite copies into a WAL file only from pages of the same size.
        self.db.executescript(
            f"PRAGMA page_size = {source.execute('PRAGMA page_size').fetchone()[0]};{SCHEMA}"
        )
        since_2 = ("checkpoint", "parts") if format_of(source) > 1 else ()
        for table in ("sessions", "rigs", "signals", "clock", _LATEST_COMMANDS, *since_2):
            rows = source.execute(f"SELECT * FROM {table}")
            marks = ",".join("?" * len(rows.description))
            self.db.executemany(f"INSERT INTO {table.split()[0]} VALUES ({marks})", rows)

    def follow(self, entries: Sequence[Entry]) -> None:
        """Keep up with what was written to the file."""
        self.writer.write(entry for entry in entries if isinstance(entry, _CARRIED))
        if any(isinstance(entry, CommandRecord) for entry in entries):
            oldest = f"SELECT number FROM commands ORDER BY 1 DESC LIMIT 1 OFFSET {CARRIED_COMMANDS - 1}"
            self.db.execute(f"DELETE FROM commands WHERE number < ({oldest})")
