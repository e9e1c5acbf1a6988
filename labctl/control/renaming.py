"""Following an apparatus, a signal or a block to its new name in an edited rig file."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from labctl.control.output import pulse_volume_signal
from labctl.control.program import Program
from labctl.control.saved_state import Saved

_FULL_NAME = re.compile(r"([a-z][a-z0-9_]*)(\.[a-z][a-z0-9_]*)")


def new_names(wiring: Mapping[str, str], program: Program) -> dict[str, str]:
    """The apparatus and the signals that have gone from the file, while a new name has their wiring."""
    fresh = {at: name for name, at in program.wiring.items() if name not in wiring}
    names = {old: fresh[at] for old, at in wiring.items() if at in fresh and old not in program.wiring}
    known = {name.partition(".")[0] for name in wiring}
    moves = Counter((old.partition(".")[0], new.partition(".")[0]) for old, new in names.items())
    for (old, new), _ in moves.most_common():
        if old not in (*program.apparatus, *names) and new not in (*known, *names.values()):
            names[old] = new
    return names


def renamed(record: Any, names: Mapping[str, str]) -> Any:
    """A saved state's JSON with the new names, also within the states of blocks."""
    names = {**names, **{pulse_volume_signal(old): pulse_volume_signal(new) for old, new in names.items()}}

    def walk(part: Any) -> Any:
        if isinstance(part, dict):
            return {walk(key): walk(each) for key, each in part.items()}
        if isinstance(part, list | tuple):
            return [walk(each) for each in part]
        if isinstance(part, str) and (match := _FULL_NAME.fullmatch(part)):
            return names.get(part) or names.get(match[1], match[1]) + match[2]
        return part

    record = walk(record)
    for hold in record["safeguards"]["holds"]:
        if "." not in hold["subject"]:
            hold["subject"] = names.get(hold["subject"], hold["subject"])
    return record


def earlier_block(name: str, saved: Saved, program: Program) -> str | None:
    """The name that a block had: its own, or that of a lost one which drove and gave the same signals."""
    wired = program.blocks[name]
    lost = (old for old, each in saved.blocks.items() if each.signals == [*wired.outputs, *wired.gives])
    return name if name in saved.blocks else next((old for old in lost if old not in program.blocks), None)
