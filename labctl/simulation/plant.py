"""The base class of simulated plants: the physics of one apparatus, from its outputs to its readings."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from labctl.base.settings import TomlTable
from labctl.base.signals import Event, Reading, Signal, Value


@dataclass(frozen=True)
class PlantSetup:
    apparatus: str
    options: TomlTable
    """The apparatus's `plant` table, less its `type`."""
    process: TomlTable | None
    """The apparatus's `process` table: its tanks, flows and biological model."""
    signals: Mapping[str, Signal]
    """The apparatus's inputs and outputs, by full name."""


class Plant(ABC):
    """Values are keyed by full signal name and are in the signal's unit. A plant never reads a clock."""

    @abstractmethod
    def __init__(self, setup: PlantSetup, seed: int) -> None:
        """Raises `InputError` if the setup does not fit this plant."""

    @abstractmethod
    def step(
        self, dt_s: float, outputs: Mapping[str, Value], pulses_s: Mapping[str, float]
    ) -> dict[str, Reading]:
        """Start the pulses, let `dt_s` pass (it may be 0), and read every input.

        `outputs` and `pulses_s` are those of the whole rig. A pulse of 0 s ends one early.
        """

    @abstractmethod
    def faults(self) -> Mapping[str, str]:
        """The faults that can be injected, each with a description."""

    @abstractmethod
    def inject(self, fault: str, active: bool) -> None:
        """Begin or end one of `faults`."""

    @abstractmethod
    def start_from(self, values: Mapping[str, Value]) -> None:
        """Move as near as the physics allows to the recorded values of the apparatus's signals."""

    @abstractmethod
    def notice(self, event: Event) -> None:
        """Take in what an operator did by hand at this apparatus: a `dose` or a `clean`."""
