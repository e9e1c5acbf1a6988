"""Keeping exit status 2 for what a retry cannot mend, since systemd never starts such a daemon again."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from labctl.base.errors import InputError, RefusedError


@contextlib.contextmanager
def retry_if_unreachable() -> Iterator[None]:
    """A file or a port that cannot be opened is no bad input: it may be there, or free, a moment later."""
    import ssl

    try:
        yield
    except OSError as error:
        raise RefusedError(f"{error.filename or 'error'}: {error.strerror or error}") from None
    except InputError as error:
        cause: BaseException | None = error
        while isinstance(cause, InputError):
            cause = cause.__context__
        if isinstance(cause, OSError) and not isinstance(cause, IsADirectoryError | ssl.SSLError):
            raise RefusedError(str(error)) from None
        raise


def refuse_if_unmounted(rig: Path) -> None:
    """A mount point is an empty folder until its disk comes."""
    if len(rig.parts) == 1 and not rig.is_dir():
        return  # perhaps an example
    folder = rig if rig.is_dir() else rig.parent
    if not rig.is_file() and not (folder.is_dir() and any(folder.iterdir())):
        raise RefusedError(f"{rig}: no such rig file, and {folder} is missing or empty. Is it mounted?")
