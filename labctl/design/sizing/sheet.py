"""A calculation sheet: the steps of a method in their order, and its warnings."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class SheetLine:
    section: str
    label: str
    value: float
    unit: str
    formula: str


@dataclass
class Sheet:
    """A design's steps and warnings. A key has one meaning and unit in all methods, so sheets compare."""

    steps: dict[str, SheetLine] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    section: str = ""

    def __getitem__(self, key: str) -> float:
        return self.steps[key].value

    def add(self, key: str, label: str, value: float, unit: str = "", formula: str = "") -> float:
        self.steps[key] = SheetLine(self.section, label, value, unit, formula)
        return value

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def expect(self, key: str, low: float, high: float, advice: str) -> None:
        """Warn, and name the limit, if a step lies outside the method's range."""
        step = self.steps[key]
        if low <= round(step.value, 9) <= high:
            return
        side, limit = ("below", low) if step.value < low else ("above", high)
        self.warn(
            f"{step.label} is {figure(step.value, step.unit)}, {side} the limit of "
            f"{figure(limit, step.unit)}. {advice}"
        )


def figure(number: float, unit: str = "") -> str:
    """Format to four significant digits, or all whole ones, with no thousands separator to misread."""
    decimals = max(0, 3 - math.floor(math.log10(abs(number)))) if number else 0
    digits = f"{number:.{min(decimals, 9)}f}"
    return f"{digits.rstrip('0').rstrip('.') if '.' in digits else digits} {unit}".rstrip()
