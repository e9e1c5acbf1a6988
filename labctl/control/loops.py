"""Finding the interlocks whose own hold takes away their cause, so that they may hold and let go in turn."""

from collections.abc import Collection, Iterator

from labctl.control.interlocks import Limit
from labctl.control.program import Program


def self_releasing(program: Program) -> Iterator[str]:
    """A sentence for each interlock that does not latch, and whose condition follows from what it holds."""
    for name, interlock in program.interlocks.items():
        if not isinstance(interlock, Limit) or interlock.latch:
            continue
        if own := sorted(_sources(program, interlock.when.reads) & set(interlock.holds)):
            yield (
                f"the interlock {name} holds {', '.join(own)}, on which its condition depends, so it may "
                "hold and let go in turn. Add latch = true, or judge by a reading alone."
            )


def _sources(program: Program, signals: Collection[str]) -> set[str]:
    """`signals`, and all that blocks work them out from."""
    found = set(signals)
    while (
        more := {
            read
            for wired in program.blocks.values()
            if not found.isdisjoint(wired.gives)
            for read in wired.reads
        }
        - found
    ):
        found |= more
    return found
