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
