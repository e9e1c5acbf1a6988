"""The base class of feedback loops (`band` and `pid`): input, output, and a fallback if the input fails."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from labctl.base.settings import PositiveSeconds, Settings
from labctl.control.block import Block
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import Scope, drives, measures, resolved


class Timed(Settings):
    on: PositiveSeconds
    off: PositiveSeconds


@dataclass
class LoopState:
    fallback_s: float | None = None
    """How long the input has not been good."""


LoopStateT = TypeVar("LoopStateT", bound=LoopState)


def _full(scope: Scope, given: object, fields: Mapping[str, Any]) -> str:
    output = scope.signals[fields["output"]]
    return scope.value_for(output, given) if given != "" else scope.constant(output.maximum or True)


class Loop(Block[LoopStateT]):
    controls = True

    input: Annotated[str, measures()]
    output: Annotated[str, drives()]
    full: Annotated[str, resolved(_full)] = Field(default="", validate_default=True)
    """The output when fully on: by default "on", or its upper limit."""
    action: Literal["raise", "lower"] = "raise"
    """What the output does to the input."""
    when: When | None = None
    on_when: When | None = None
    off_when: When | None = None
    fallback: Timed | None = None
    """Without one, the output is safe while the input is not good."""

    @abstractmethod
    def regulate(self, state: LoopStateT, io: Io, reading: float, forced: bool | None) -> float:
        """The share of `full` that is wanted, from 0 to 1. If `forced` is not None, that is what happens."""

    def step(self, state: LoopStateT, io: Io) -> None:
        values = io.values
        wanted = self.when is None or self.when.holds(values)
        reading = values[self.input]
        if wanted is False:
            share = 0.0 if reading is None else self.regulate(state, io, reading, False)
        elif wanted is None or reading is None:
            if state.fallback_s is None:
                state.fallback_s = -io.dt
            state.fallback_s += io.dt
            if self.fallback is None:
                io.blind.add(self.output)
                return
            is_on = state.fallback_s % (self.fallback.on + self.fallback.off) < self.fallback.on
            share = 1.0 if is_on else 0.0
        else:
            state.fallback_s = None
            share = self.regulate(state, io, reading, self._forced(io))
        full = values[self.full]
        if isinstance(full, bool):
            io.demands[self.output] = full and share >= 0.5
        elif full is not None:
            io.demands[self.output] = share * full

    def _forced(self, io: Io) -> bool | None:
        if self.off_when is not None and self.off_when.holds(io.values):
            return False
        return True if self.on_when is not None and self.on_when.holds(io.values) else None
