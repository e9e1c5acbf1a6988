"""A DO probe as real ones are: slow in two stages, with a reading that wanders and is seldom renewed."""

import math
import random

from labctl_simulators.plants.oxygen import approach


class DoProbe:
    def __init__(
        self, lag_s: float, second_share: float, wander_mg_l: float, wander_s: float, seed: str
    ) -> None:
        self._first_s, self._second_s = lag_s * (1 - second_share), lag_s * second_share
        self._wander_mg_l, self._wander_s = wander_mg_l, wander_s
        self._gauss = random.Random(seed).gauss
        self._offset = self._gauss(0, wander_mg_l)
        self.reset(0.0)

    def reset(self, do_mg_l: float) -> None:
        self._first = self._second = do_mg_l

    @property
    def mg_l(self) -> float:
        return self._second + self._offset

    def advance(self, dt_s: float, before_mg_l: float, after_mg_l: float) -> None:
        """Follow a DO that goes from one value to the other within `dt_s`."""
        first = _follow(self._first, before_mg_l, after_mg_l, dt_s, self._first_s)
        self._second = _follow(self._second, self._first, first, dt_s, self._second_s)
        self._first = first
        if self._wander_mg_l:
            # An Ornstein-Uhlenbeck process, whose spread does not depend on the step.
            kept = math.exp(-dt_s / self._wander_s)
            self._offset = self._gauss(kept * self._offset, self._wander_mg_l * math.sqrt(1 - kept * kept))


def _follow(value: float, before: float, after: float, dt_s: float, lag_s: float) -> float:
    """A first-order lag, exact for an input that runs straight from `before` to `after`."""
    behind = (after - before) / dt_s * lag_s
    return after - behind + (value - before + behind) * (1 - approach(dt_s, lag_s))
