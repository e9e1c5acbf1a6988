"""Errors in the user's input or request. The command line shows them without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """A file, option or value cannot be used. The message names the place and the cure."""


class RefusedError(Exception):
    """A well-formed request that was not carried out. The message says why."""


@contextmanager
def error_prefix(place: object) -> Iterator[None]:
    """Put `place`, such as a file or an option, in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(wrong: str, names: Iterable[str]) -> str:
    """A "Did you mean" sentence with the nearest of `names`, or a list of them when none is near."""
    known = {name.lower(): name for name in names}
    # People leave out the apparatus, and "do" is not spelt much like "mbr.do".
    near = [key for key in known if key.endswith(f".{wrong.lower()}")][:_MOST_NAMES_LISTED]
    if near := near or difflib.get_close_matches(wrong.lower()[:80], known, n=1):
        return "Did you mean " + " or ".join(f"'{known[key]}'" for key in near) + "?"
    if not known:
        return "There is none to choose from."
    listed = sorted(known.values())
    more = ", ..." if len(listed) > _MOST_NAMES_LISTED else "."
    return f"Choose from: {', '.join(listed[:_MOST_NAMES_LISTED])}{more}"
