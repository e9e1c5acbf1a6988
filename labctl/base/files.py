"""Output files that are whole or absent."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labctl.base.errors import InputError


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` only if all goes well."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give -o the name of a file.")
    try:
        folder = tempfile.TemporaryDirectory(prefix=".labctl-", dir=path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Check its folder.") from error
    with folder:
        draft = Path(folder.name) / path.name
        yield draft
        draft.replace(path)


def refuse_existing(output: Path) -> None:
    if output.exists() or output.is_symlink():
        raise InputError(
            f"{output}: already exists, and a new recording never replaces a file. Give -o a new name."
        )
    # SQLite would play this into the new file.
    if (log := Path(f"{output}-wal")).exists() and log.stat().st_size:
        raise InputError(f"{log}: is left from an earlier recording of this name. Give -o a new name.")
