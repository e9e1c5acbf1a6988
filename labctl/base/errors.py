"""Errors that are the user's to mend. The command line shows them without a traceback."""

import difflib
from collections.abc import Iterable

_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """A file, option or value cannot be used. The message names the place and the cure."""


class RefusedError(Exception):
    """A well-formed request that was not carried out. The message says why."""


def suggest(wrong: str, names: Iterable[str]) -> str:
    """A sentence that offers the nearest of `names`, or lists them when none is near."""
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
