"""`Estimate`: a value with its 95 % confidence interval, and how it is printed."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` bound the 95 % interval. Either is None where the data set no bound."""

    value: float
    low: float | None = None
    high: float | None = None
    unit: str = ""
    label: str = ""
    """What a reader calls it, such as "Y_H at 20 °C"."""

    def show_value(self) -> str:
        return self._show(self.value)

    def show_interval(self) -> str:
        if self.low is None:
            return "" if self.high is None else f"up to {self._show(self.high)}"
        if self.high is None:
            return f"at least {self._show(self.low)}"
        return f"{self._show(self.low)} to {self._show(self.high)}"

    def _show(self, number: float) -> str:
        """Three digits of the value, or more where the interval is too narrow to show in three."""
        size = abs(self.value) or abs(number)
        if not size:
            return "0"
        width = 0.0 if self.low is None or self.high is None else (self.high - self.low) / size
        digits = 3 + sum(0 < width < limit for limit in (0.02, 1e-3, 1e-4))
        if not 1e-4 <= size < 1e6:
            return f"{number:.{digits - 1}e}"
        return f"{number:.{max(digits - 1 - math.floor(math.log10(size)), 0)}f}"
