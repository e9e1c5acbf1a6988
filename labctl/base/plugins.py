"""Finding drivers, blocks, plants and emulators by entry point, the shipped ones and users' own alike."""

import functools
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from labctl.base.errors import InputError, suggest

Kind = Literal["block", "driver", "emulator", "plant"]


@functools.cache
def installed(kind: Kind) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"labctl.{kind}s")}


def load(kind: Kind, name: object) -> Any:
    points = installed(kind)
    if not isinstance(name, str):
        raise InputError(f"name the {kind} here. {suggest('', points)}")
    if name not in points:
        raise InputError(f"there is no {kind} '{name}'. {suggest(name, points)}")
    try:
        return points[name].load()
    except ImportError as error:
        raise InputError(f"the {kind} '{name}' cannot be loaded: {error}. Install what it needs.") from None
