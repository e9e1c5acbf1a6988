"""Loading settings in spite of some of their errors, which are collected and not raised."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from labctl.base.errors import InputError


@dataclass
class Waivers:
    bounds: bool
    """Whether a value outside the bounds of its key is kept."""
    sentences: list[str] = field(default_factory=list)
    place: object = ""
    """The table that is being parsed."""


in_force: ContextVar[Waivers | None] = ContextVar("waivers", default=None)


@contextlib.contextmanager
def waiving(*, bounds: bool) -> Iterator[list[str]]:
    """Inside, a broken recipe disables only itself. Gives the list in which all that is waived is told."""
    token = in_force.set(waivers := Waivers(bounds))
    try:
        yield waivers.sentences
    finally:
        in_force.reset(token)


def waive(error: InputError, consequence: str) -> None:
    """Raise `error`, unless this is inside `waiving`."""
    if (waivers := in_force.get()) is None:
        raise error
    if (sentence := f"{consequence}: {error}") not in waivers.sentences:
        waivers.sentences.append(sentence)
