"""The parameters of a recipe: quantities, switches and choices."""

from typing import Any, Self

from pydantic import model_validator

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Settings
from labctl.base.units import parse_quantity, split_quantity
from labctl.control.scope import parse_switch


class RecipeParameter(Settings):
    default: Any
    min: Any = None
    max: Any = None
    choices: tuple[str, ...] = ()
    description: str = ""

    @model_validator(mode="after")
    def _takes_its_default(self) -> Self:
        self.spell(self.default)
        return self

    @property
    def is_switch(self) -> bool:
        return not self.choices and (isinstance(self.default, bool) or self.default in ("on", "off"))

    @property
    def words(self) -> tuple[str, ...]:
        """The values of a switch or a choice. Empty for a quantity."""
        return ("on", "off") if self.is_switch else self.choices

    @property
    def unit(self) -> str:
        return "" if self.words else split_quantity(str(self.default))[1]

    def spell(self, given: object) -> str:
        """Check `given`, and return the text that replaces the parameter's name in the steps."""
        if self.is_switch:
            return "on" if parse_switch(given) else "off"
        if self.choices:
            word = str(given).strip().lower()
            if choice := next((each for each in self.choices if each.lower() == word), None):
                return choice
            raise InputError(f"{given!r:.40} is not offered. {suggest(word, self.choices)}")
        number = parse_quantity(given, self.unit)
        text = spell_quantity(number, self.unit)
        lowest = 0.0 if self.min is None else parse_quantity(self.min, self.unit, bare=True)
        if number < lowest:
            raise InputError(f"{text} is below the lower limit, {spell_quantity(lowest, self.unit)}")
        if self.max is not None and number > (highest := parse_quantity(self.max, self.unit, bare=True)):
            raise InputError(f"{text} is above the upper limit, {spell_quantity(highest, self.unit)}")
        return text

    def figure(self, text: str) -> float | str:
        """The value as events carry it: a number, 1 or 0 for a switch, or the choice."""
        if self.is_switch:
            return float(text == "on")
        return text if self.choices else split_quantity(text)[0]


def spell_quantity(number: float, unit: str) -> str:
    return f"{number:.10g} {unit}".rstrip()
