"""Finding and reading the closed parts that come before a live recording."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from labctl.base.errors import InputError
from labctl.recording.database import Database, beside
from labctl.recording.format import DECODING_ERRORS, ClosedPart

CLOSING = ".closing"
"""Added to the live file's name, for a closed part until it has its own."""
_DAMAGED = "is damaged or cannot be read"


class EarlierFile:
    """Opened when it is first needed. What is wrong with it is kept to be said, and never raised."""

    def __init__(self, live: Path, part: ClosedPart) -> None:
        self.part, self.path = part, live.parent / Path(part.name or "").name
        self._closing = beside(live, CLOSING)
        self._trouble: str | None = None

    @cached_property
    def database(self) -> Database | None:
        if not self.part.token:
            self._trouble = "was damaged"
            return None
        # Its own name twice, since it may be given that name just now.
        for path in (self.path, self._closing, self.path):
            self._trouble = f"is not in the folder of {self._closing.name.removesuffix(CLOSING)}"
            with self.explained():
                if path.is_file():
                    database = Database(path)
                    if [(part.name, part.token) for part in database.parts[-1:]] == [(None, self.part.token)]:
                        self._trouble = None
                        return database
                    database.close()
                    self._trouble = "is another recording of that name"
        return None

    @property
    def trouble(self) -> str | None:
        """Why it is left out, in whole or in part, as words to follow its name."""
        self.database  # noqa: B018
        return self._trouble

    def close(self) -> None:
        if database := vars(self).get("database"):
            database.close()

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError, sqlite3.Error, *DECODING_ERRORS):
            self._trouble = _DAMAGED

    def query(self, sql: str, *values: object) -> Iterator[Any]:
        if self.database:
            with self.explained():
                yield from self.database.query(sql, *values)
