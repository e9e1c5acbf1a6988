"""Running statistics of each signal and kind of event in a replay, in bounded memory."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from labctl.base.signals import Signal


@dataclass
class Side:
    """The good samples of a signal, in the record or in the replay. A held one has a sample for each scan."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf
    last: float = math.nan
    choices: dict[str, int] = field(default_factory=dict)

    def add(self, signal: Signal, values: NDArray[np.float64]) -> None:
        if not len(values := values[~np.isnan(values)]):
            return
        self.count += len(values)
        self.total += float(values.sum())
        self.squares += float(np.square(values).sum())
        self.lowest = min(self.lowest, float(values.min()))
        self.highest = max(self.highest, float(values.max()))
        self.last = float(values[-1])
        for index, choice in enumerate(signal.choices):
            self.choices[choice] = self.choices.get(choice, 0) + int((values == index).sum())

    @property
    def mean(self) -> float:
        return self.total / self.count if self.count else math.nan

    @property
    def stderr(self) -> float:
        return math.sqrt(max(self.squares / self.count - self.mean**2, 0) / self.count) if self.count else 0.0

    def share(self, choice: str) -> float:
        return self.choices.get(choice, 0) / self.count if self.count else math.nan


@dataclass(frozen=True)
class Difference:
    time_ms: int
    subject: str
    recorded: str
    replayed: str


@dataclass
class Tally:
    """The two sides of a signal, and their differences. For a kind of event, only their counts are used."""

    recorded: Side = field(default_factory=Side)
    replayed: Side = field(default_factory=Side)
    differing: int = 0
    first: Difference | None = None

    def differs(self, count: int, first: Difference) -> None:
        self.differing += count
        if self.first is None or first.time_ms < self.first.time_ms:
            self.first = first
