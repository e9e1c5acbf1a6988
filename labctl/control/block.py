"""The base class of blocks: small control or measuring jobs, with their settings apart from their state."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from labctl.base.frames import Command
from labctl.base.settings import Settings
from labctl.control.io import Io

StateT = TypeVar("StateT")
Effect = Callable[[], None]


def low_pass(filtered: float | None, reading: float, time_constant_s: float, dt: float) -> float:
    """One step of a first-order filter. If `filtered` is None, it starts from `reading`."""
    before = reading if filtered is None else filtered
    return before + (reading - before) * dt / (time_constant_s + dt)


@dataclass
class NoState:
    pass


class Block(Settings, Generic[StateT]):
    """A block's fields are the keys of its table in the rig file. It uses no I/O, clock or randomness."""

    State: ClassVar[type[Any]] = NoState
    """A dataclass of JSON values with a default for each. All that the block remembers must be in it."""
    controls: ClassVar[bool] = False
    """Whether operators can stop it. A block that only measures always runs."""
    state_version: ClassVar[int] = 1
    """Raise it when a field of `State` is renamed, dropped or changes its meaning, and extend `migrated`."""
    method_version: ClassVar[int] = 1
    """Raise it when the same inputs come to give other results. A replay then feeds in the recorded ones."""
    event_kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of its events, which such a replay feeds in too."""

    @abstractmethod
    def step(self, state: StateT, io: Io) -> None:
        """Run one scan. An output that is not put into `io.demands` goes to its safe value."""

    def rest(self, state: StateT, io: Io) -> None:
        """Run one scan while the block is stopped."""

    def interrupted(self, state: StateT) -> None:
        """Called after a restart of the daemon, to forget whatever must not span the gap."""

    def afresh(self, state: StateT) -> StateT:
        """The state to go on with when the resume policy keeps no progress."""
        fresh: StateT = self.State()
        return fresh

    def migrated(self, version: int, saved: dict[str, Any]) -> dict[str, Any] | None:
        """A state of `version` as the next version has it. None if there is no way."""
        return None

    def holding(self, state: StateT) -> Collection[str]:
        """The blocks that it has stopped and the outputs that it has overridden, and is still to put back."""
        return ()

    def ordered(self) -> tuple[tuple[str, str], ...]:
        """Pairs of values of which the first must stay below the second."""
        return ()

    def actions(self) -> Mapping[str, str]:
        """The actions that this block adds to its apparatus, with a description of each."""
        return {}

    def prepare(self, action: str, command: Command, state: StateT, io: Io) -> Effect:
        """Check one of `actions` without changing anything, and return what carries it out."""
        raise NotImplementedError

    def status(self, state: StateT, io: Io) -> Mapping[str, Any]:
        """JSON values for the dashboard that are not signals, such as `phase` and `left_s`."""
        return {}
