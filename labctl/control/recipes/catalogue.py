"""The recipes that one apparatus offers."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Place
from labctl.control.recipes.plan import Kind, Plan, make_plan, parse_recipe, spell_parameters
from labctl.control.recipes.state import RecipeRun
from labctl.control.recipes.steps import StepScope


class RecipeCatalogue:
    def __init__(
        self, scope: StepScope, kind: Kind, omit: Iterable[str], defaults: Mapping[str, Mapping[str, Any]]
    ) -> None:
        """Checks every recipe against the apparatus, so that `labctl check` finds a broken one."""
        self._scope, self._kind = scope, kind
        self._plan = functools.lru_cache(maxsize=4)(self._make_plan)
        for name in omit:
            if name not in scope.recipes:
                raise InputError(f"omit: there is no recipe '{name}'. {suggest(name, scope.recipes)}")
        files = {name: parse_recipe(name, text) for name, text in scope.recipes.items() if name not in omit}
        self._recipes = {name: each for name, each in files.items() if kind in each.kinds or not each.kinds}
        with Place("defaults").blamed():
            self._defaults = {name: self._spell(name, given) for name, given in defaults.items()}
        self.listing = {name: self._check(name) for name in self._recipes}

    def new_run(self, name: str, given: Mapping[str, object]) -> RecipeRun:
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
        return make_plan(name, parse_recipe(name, text), dict(parameters), self._kind, self._scope)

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
