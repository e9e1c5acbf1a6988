"""Parsing a recipe file, and expanding its parameters, repeats and sweeps into a flat list of steps."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, Field

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Place, Settings, TomlTable, in_unit, parse_toml
from labctl.base.signals import Value
from labctl.base.units import parse_quantity, split_quantity
from labctl.control.conditions import Condition, When
from labctl.control.recipes import cleans, doses, steps, waits
from labctl.control.recipes.parameters import RecipeParameter, spell_quantity
from labctl.control.recipes.steps import Step, StepScope
from labctl.control.scope import checked_name

Kind = Literal["respirometer", "side-stream-mbr", "submerged-mbr", "other"]
MOST_STEPS = 1000
_DEEPEST = 4
_STEPS: Mapping[str, type[Step]] = {
    "set": steps.Set,
    "stop": steps.Stop,
    "start": steps.Start,
    "restore": steps.Restore,
    "prompt": steps.Ask,
    "remind": steps.Remind,
    "wait": waits.Wait,
    "until": waits.Until,
    "steady": waits.Steady,
    "endogenous": waits.Endogenous,
    "dose": doses.DoseStep,
    "chemical": cleans.Chemical,
    "permeability": cleans.Permeability,
}
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_IF = re.compile(r"(not )?(\w+)|(\w+) is (not )?(\S+)")
_Name = Annotated[str, AfterValidator(checked_name)]
_Steps = Annotated[tuple[dict[str, Any], ...], Field(min_length=1)]


def _analysis_name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise InputError(f"{name!r:.40} is no analysis. Write it as `labctl analyze --help` lists it.")
    return name


class RecipeFile(Settings):
    description: str
    kinds: tuple[Kind, ...] = ()
    """The apparatus that offer it. Without any, all do."""
    optional: bool = False
    """Then an apparatus that it does not fit is still sound, as it was before the recipe was shipped."""
    analysis: Annotated[str, AfterValidator(_analysis_name)] | None = None
    parameters: dict[_Name, RecipeParameter] = Field(default_factory=dict)
    steps: _Steps


class _Repeat(Settings):
    repeat: Annotated[float, in_unit(""), Field(ge=0, le=MOST_STEPS, multiple_of=1)]
    steps: _Steps
    leave_when: When | None = None


class _Sweep(Settings):
    sweep: _Name
    first: str | float = Field(alias="from")
    to: str | float
    by: str | float
    steps: _Steps
    leave_when: When | None = None

    def values(self) -> list[str]:
        first, unit = split_quantity(str(self.first))
        last, by = parse_quantity(self.to, unit), parse_quantity(self.by, unit, difference=True)
        if not by or not 0 <= (last - first) / by < MOST_STEPS:
            raise InputError(
                f"steps of {self.by} do not lead from {self.first} to {self.to} within {MOST_STEPS} rounds. "
                "Check the three values."
            )
        return [
            spell_quantity(first + k * by, unit) for k in range(math.floor((last - first) / by + 1e-9) + 1)
        ]


@dataclass(frozen=True)
class Exit:
    """A `leave_when`: the steps from `first` up to `end` are left as soon as the condition holds."""

    when: Condition
    first: int
    end: int


@dataclass(frozen=True)
class Plan:
    recipe: RecipeFile
    steps: Sequence[Step]
    exits: Sequence[Exit]
    constants: Mapping[str, Value]


def file_name(recipe: str) -> str:
    return f"recipes/{recipe}.toml"


def parse_recipe(name: str, text: str) -> RecipeFile:
    return parse_toml(text, file_name(name)).parse(RecipeFile)


def spell_parameters(name: str, recipe: RecipeFile, given: Mapping[str, object]) -> dict[str, str]:
    """Every parameter of the recipe, checked and as text."""
    for key in given:
        if key not in recipe.parameters:
            raise InputError(f"{name} has no parameter '{key[:40]}'. {suggest(key, recipe.parameters)}")
    spelled = {}
    for key, parameter in recipe.parameters.items():
        with Place(name, (key,)).blamed():
            spelled[key] = parameter.spell(given.get(key, parameter.default))
    return spelled


def make_plan(
    name: str, recipe: RecipeFile, parameters: Mapping[str, str], kind: Kind, scope: StepScope
) -> Plan:
    scope = dataclasses.replace(scope, constants={}, read=[], marks=set())
    words = {key: each.words for key, each in recipe.parameters.items() if each.words}
    planner = _Planner(scope, {"kind": get_args(Kind), **words})
    place = Place(file_name(name), ("steps",))
    planner.add(recipe.steps, place, {"kind": kind, **parameters})
    if not planner.steps:
        raise place.error("none is left with these parameters. Check each `if` and `repeat`.")
    return Plan(recipe, planner.steps, planner.exits, scope.constants)


class _Planner:
    def __init__(self, scope: StepScope, words: Mapping[str, tuple[str, ...]]) -> None:
        self.scope, self.words = scope, words
        self.steps: list[Step] = []
        self.exits: list[Exit] = []
        self._seen = 0

    def add(self, tables: Sequence[Mapping[str, Any]], place: Place, names: Mapping[str, str]) -> None:
        for number, data in enumerate(tables):
            here = place / number
            self._seen += 1
            if self._seen > MOST_STEPS or len(here.keys) > 2 * _DEEPEST:
                raise here.error(
                    f"a recipe has at most {MOST_STEPS} steps in all its rounds, "
                    f"and {_DEEPEST} levels. Split it."
                )
            with (here / "if").blamed():
                if "if" in data and not self._applies(data["if"], names):
                    continue
            with here.blamed():
                filled = {
                    k: v if k == "steps" else _substituted(v, names) for k, v in data.items() if k != "if"
                }
                key = _step_key(filled)
            if key in _STEPS:
                self.steps.append(step := TomlTable(filled, here).parse(_STEPS[key], self.scope))
                self.scope.marks.update([step.name] if step.name else [])
            else:
                self._add_rounds(TomlTable(filled, here), names)

    def _add_rounds(self, table: TomlTable, names: Mapping[str, str]) -> None:
        group: _Sweep | _Repeat
        if "sweep" in table.data:
            group = table.parse(_Sweep, self.scope)
            with table.place.blamed():
                rounds = [{**names, group.sweep: value} for value in group.values()]
        else:
            group = table.parse(_Repeat, self.scope)
            rounds = [dict(names)] * int(group.repeat)
        first = len(self.steps)
        for each in rounds:
            self.add(group.steps, table.place / "steps", each)
        if group.leave_when:
            self.exits.append(Exit(group.leave_when, first, len(self.steps)))

    def _applies(self, text: object, names: Mapping[str, str]) -> bool:
        if not isinstance(text, str) or not (match := _IF.fullmatch(" ".join(text.split()))):
            raise InputError('write "NAME", "not NAME", "NAME is CHOICE" or "NAME is not CHOICE"')
        name, word = match[2] or match[3], match[5] or "on"
        if name not in self.words:
            raise InputError(f"no switch or choice is called '{name}'. {suggest(name, self.words)}")
        if word not in self.words[name]:
            raise InputError(f"{name} is never '{word}'. {suggest(word, self.words[name])}")
        return (names[name] == word) != bool(match[1] or match[4])


def _step_key(data: Mapping[str, Any]) -> str:
    known = [*_STEPS, "repeat", "sweep"]
    keys = [key for key in data if key in known]
    if len(keys) > 1:
        raise InputError(f"has both {keys[0]} and {keys[1]}. Give each a step of its own.")
    if not keys:
        raise InputError(
            f"does not say what to do. {suggest(next((k for k in data if k != 'name'), ''), known)}"
        )
    return keys[0]


def _substituted(given: object, names: Mapping[str, str]) -> object:
    def spell(match: re.Match[str]) -> str:
        if match[1] not in names:
            raise InputError(f"there is no parameter '{match[1]}'. {suggest(match[1], names)}")
        return names[match[1]]

    if isinstance(given, dict):
        return {key: _substituted(value, names) for key, value in given.items()}
    if isinstance(given, list):
        return [_substituted(value, names) for value in given]
    return _PLACEHOLDER.sub(spell, given) if isinstance(given, str) else given
