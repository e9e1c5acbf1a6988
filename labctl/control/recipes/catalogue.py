"""The recipes that one apparatus offers."""

import contextlib
import contextvars
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.settings import Place
from labctl.base.waivers import waive
from labctl.control.recipes.plan import Kind, Plan, RecipeFile, make_plan, parse_recipe, spell_parameters
from labctl.control.recipes.state import RecipeRun
from labctl.control.recipes.steps import StepScope

UNREADABLE = "# labctl could not take this file: "
"""With the reason after it, this stands in for the text of a recipe, also in a recording."""


class RecipeCatalogue:
    def __init__(
        self, scope: StepScope, kind: Kind, omit: Iterable[str], defaults: Mapping[str, Mapping[str, Any]]
    ) -> None:
        """Checks every recipe against the apparatus, so that `labctl check` finds a broken one."""
        self._scope, self._kind, self._asked_for = scope, kind, set(defaults)
        self._plan = functools.lru_cache(maxsize=4)(self._make_plan)
        # Steps are planned again at each start of a recipe, and need the waivers that they were loaded with.
        self._as_loaded = contextvars.copy_context()
        self._recipes: dict[str, RecipeFile] = {}
        self._broken: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {}
        self.listing: dict[str, dict[str, Any]] = {}
        for name in omit:
            with self._disabled_if_broken(name):
                if name not in scope.recipes:
                    raise InputError(f"omit: there is no recipe '{name}'. {suggest(name, scope.recipes)}")
        for name, text in scope.recipes.items():
            with self._disabled_if_broken(name):
                if name not in omit:
                    self._add(name, text)
        for name, given in defaults.items():
            with self._disabled_if_broken(name), Place("defaults").blamed():
                if name not in self._broken:
                    self._defaults[name] = self._spell(name, given)
        for name in list(self._recipes):
            with self._disabled_if_broken(name):
                self.listing[name] = self._check(name)

    def new_run(self, name: str, given: Mapping[str, object]) -> RecipeRun:
        if name in self._broken:
            raise RefusedError(f"the recipe {name} is disabled: {self._broken[name]}")
        parameters = self._spell(name, {**self._defaults.get(name, {}), **given})
        run = RecipeRun(name, self._scope.recipes[name], parameters)
        self.plan(run)
        return run

    def plan(self, run: RecipeRun) -> Plan:
        """The steps of a run. Raises `InputError` if the rig was edited since, and no longer fits it."""
        plan = self._plan(run.name, run.text, tuple(run.parameters.items()))
        if run.index >= len(plan.steps):
            raise InputError("the recipe has fewer steps on this kind of apparatus")
        return plan

    def _make_plan(self, name: str, text: str, parameters: tuple[tuple[str, str], ...]) -> Plan:
        return self._as_loaded.copy().run(
            lambda: make_plan(name, parse_recipe(name, text), dict(parameters), self._kind, self._scope)
        )

    @contextlib.contextmanager
    def _disabled_if_broken(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not (name in self._recipes and self._recipes[name].optional and name not in self._asked_for):
                waive(error, f"the recipe {name} is disabled")
            self._broken[name] = str(error)
            self._recipes.pop(name, None)

    def _add(self, name: str, text: str) -> None:
        if text.startswith(UNREADABLE):
            raise InputError(text.removeprefix(UNREADABLE))
        recipe = parse_recipe(name, text)
        if self._kind in recipe.kinds or not recipe.kinds:
            self._recipes[name] = recipe

    def _spell(self, name: str, given: Mapping[str, object]) -> dict[str, str]:
        if name not in self._recipes:
            raise InputError(
                f"{self._scope.apparatus} has no recipe '{name[:60]}'. {suggest(name, self._recipes)}"
            )
        return spell_parameters(name, self._recipes[name], given)

    def _check(self, name: str) -> dict[str, Any]:
        recipe, defaults = self._recipes[name], self._spell(name, self._defaults.get(name, {}))
        # Each switch and choice is varied in turn, to reach the steps that the defaults leave out.
        variants = [
            {key: w} for key, each in recipe.parameters.items() for w in each.words if w != defaults[key]
        ]
        try:
            for variant in ({}, *variants):
                make_plan(name, recipe, defaults | variant, self._kind, self._scope)
        except InputError as error:
            raise InputError(
                f'{error}\nIf {self._scope.apparatus} is not to run {name}, add omit = ["{name}"].'
            ) from None
        return {"description": recipe.description, "parameters": defaults}
