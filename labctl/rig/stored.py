"""Loading a rig that has already run, and that today's rules may be too strict for."""

from collections.abc import Mapping
from pathlib import Path

from labctl.base.waivers import waiving
from labctl.rig.load import Rig, parse_rig


def parse_stored_rig(files: Mapping[str, str], folder: Path = Path()) -> tuple[Rig, list[str]]:
    """The rig of a recording, and a sentence for each thing that was waived.

    A value outside the bounds of its key (`ge`, `le`, `max_length` and the like) is kept, and a broken
    recipe is disabled. Any other error raises `InputError`, so tighten a key only by its bounds.
    """
    with waiving(bounds=True) as waived:
        return parse_rig(files, folder), list(waived)
