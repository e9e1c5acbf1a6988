"""The `recipes` block, which runs the recipes of an apparatus one at a time."""

from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command
from labctl.base.settings import Settings, in_unit
from labctl.control.block import Block, Effect
from labctl.control.io import Io
from labctl.control.recipes import sequencer
from labctl.control.recipes.actions import ACTIONS
from labctl.control.recipes.catalogue import RecipeCatalogue
from labctl.control.recipes.cleans import follow_soak
from labctl.control.recipes.context import RecipeContext
from labctl.control.recipes.doses import Substance
from labctl.control.recipes.plan import Kind
from labctl.control.recipes.state import RecipesState
from labctl.control.recipes.steps import DONE, StepScope, StockPump
from labctl.control.scope import Scope, drives, gives


class DosePump(Settings):
    output: Annotated[str, drives("pulse")]
    stock: Annotated[float, in_unit("mg/L"), Field(gt=0)]


class Recipes(Block[RecipesState]):
    State = RecipesState
    controls = True
    state_version = 2

    kind: Kind
    omit: tuple[str, ...] = ()
    defaults: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """For each recipe, the parameters that differ on this apparatus."""
    volume: Annotated[float, in_unit("mL"), Field(gt=0)] | None = None
    pumps: dict[Substance, DosePump] = Field(default_factory=dict)
    recipe_state: str = gives(
        "recipe_state",
        "What the recipe does; waiting is for an operator",
        type="state",
        held=True,
        choices=("idle", "running", "waiting", "paused", "failed"),
    )
    recipe_step: str = gives(
        "recipe_step", "The number of the recipe's step; 0 with no recipe", "", 0, held=True
    )
    _catalogue: RecipeCatalogue = PrivateAttr()
    _name: str = PrivateAttr()
    _texts: Mapping[str, str] = PrivateAttr()

    @model_validator(mode="after")
    def _has_sound_recipes(self, info: ValidationInfo) -> Self:
        scope = info.context
        assert isinstance(scope, Scope)
        if self.pumps and not self.volume:
            raise InputError('pumps need the volume of the vessel. Add it, as in volume = "2.5 L".')
        if len({pump.output for pump in self.pumps.values()}) < len(self.pumps):
            raise InputError("two substances have the same pump. Give each its own, or dose one by hand.")
        pumps = {
            str(substance): StockPump(scope.signals[pump.output], (self.volume or 0) / pump.stock)
            for substance, pump in self.pumps.items()
        }
        step_scope = StepScope(**vars(scope), pumps=pumps)
        # A copy, so that a recipe sees the same signals when it starts as when the rig is checked.
        step_scope.signals = dict(scope.signals)
        self._catalogue = RecipeCatalogue(step_scope, self.kind, self.omit, self.defaults)
        self._name, self._texts = scope.full_name(scope.block), scope.recipes
        return self

    def step(self, state: RecipesState, io: Io) -> None:
        self._scan(state, io, sequencer.scan_running)

    def rest(self, state: RecipesState, io: Io) -> None:
        self._scan(state, io, sequencer.scan_stopped)

    def interrupted(self, state: RecipesState) -> None:
        state.restarted = True

    def afresh(self, state: RecipesState) -> RecipesState:
        """Abort the recipe, but keep its guard and its chemical: those are facts of the plant."""
        if state.run:
            state.run.aborted = state.run.aborted or "by a restart"
        state.restarted = True
        return state

    def migrated(self, version: int, saved: dict[str, Any]) -> dict[str, Any] | None:
        if run := saved["run"]:
            del run["progress"]["totals_ml"]
        return saved

    def holding(self, state: RecipesState) -> Collection[str]:
        return [*state.changes.blocks, *state.changes.overrides]

    def text_of(self, recipe: str) -> str | None:
        return self._texts.get(recipe)

    def actions(self) -> Mapping[str, str]:
        return {name: action.__doc__ or "" for name, action in ACTIONS.items()}

    def prepare(self, action: str, command: Command, state: RecipesState, io: Io) -> Effect:
        if action == "recipe" and self._name in io.holds.on_block:
            raise RefusedError("the apparatus is stopped: start it first")
        return ACTIONS[action](self._context(state, io), self._catalogue, command)

    def status(self, state: RecipesState, io: Io) -> Mapping[str, Any]:
        run, prompt, context = state.run, state.prompt, self._context(state, io)
        step = sequencer.present_step(context, self._catalogue) if run else None
        left_s = step.left_s(context) if step and context.progress.stage not in ("new", DONE) else None
        return {
            "recipe": run.name if run else None,
            "step": step.describe() if step else None,
            "step_number": run.index + 1 if run else None,
            "steps": len(self._catalogue.plan(run).steps) if run and step else None,
            "paused": run is not None and run.paused_s is not None,
            "left_s": None if left_s is None else max(left_s, 0.0),
            "prompt": {"text": prompt.text, "choices": list(prompt.choices)} if prompt else None,
            "recipes": self._catalogue.listing,
        }

    def _scan(
        self, state: RecipesState, io: Io, sequence: Callable[[RecipeContext, RecipeCatalogue], None]
    ) -> None:
        if state.run or state.changes.blocks:
            context = self._context(state, io)
            try:
                if state.soak:
                    follow_soak(context, state.soak)
                sequence(context, self._catalogue)
            except Exception:
                # A failed block runs no more, so what the recipe changed would stand. Its holds do.
                context.put_back(restart=False)
                if state.run:
                    state.run.aborted = "by an error in labctl"
                raise
        self._show(state, io)

    def _context(self, state: RecipesState, io: Io) -> RecipeContext:
        return RecipeContext(self.recipe_state.partition(".")[0], state, io)

    def _show(self, state: RecipesState, io: Io) -> None:
        state.restarted = False
        run = state.run
        if state.prompt and state.prompt.waits:
            shown = "waiting"
        elif run:
            shown = "running" if run.paused_s is None else "paused"
        else:
            shown = "failed" if state.failed else "idle"
        number = run.index + 1 if run else 0
        if io.values[self.recipe_state] != shown or io.values[self.recipe_step] != number:
            io.put(self.recipe_state, shown)
            io.put(self.recipe_step, number)
