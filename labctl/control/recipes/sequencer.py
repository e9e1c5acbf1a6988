"""Advancing a recipe through its steps in each scan, and ending it: finished, failed or aborted."""

from collections import ChainMap
from typing import Any

from labctl.base.errors import InputError, RefusedError
from labctl.control.recipes.catalogue import RecipeCatalogue
from labctl.control.recipes.cleans import end_soak
from labctl.control.recipes.context import RecipeContext, short_names
from labctl.control.recipes.plan import Plan, parse_recipe
from labctl.control.recipes.state import Prompt, StepProgress
from labctl.control.recipes.steps import DONE, Step

_SETTLE_S = 30.0  # for devices to connect: until then their outputs refuse, and their readings are missing


def announce(context: RecipeContext, state: str, detail: str = "") -> None:
    run = context.run
    recipe = parse_recipe(run.name, run.text)
    data = {
        "recipe": run.name,
        "state": state,
        "analysis": recipe.analysis,
        "started_s": run.started_s,
        "parameters": {name: each.figure(run.parameters[name]) for name, each in recipe.parameters.items()},
        "units": {name: each.unit for name, each in recipe.parameters.items()},
    }
    context.event("recipe", f"{run.name} {state}{detail}", data)


def present_step(context: RecipeContext, catalogue: RecipeCatalogue) -> Step | None:
    """The step in progress. None if the rig no longer fits the recipe, which fails it in the next scan."""
    try:
        return catalogue.plan(context.run).steps[context.run.index]
    except InputError:
        return None


def scan_running(context: RecipeContext, catalogue: RecipeCatalogue) -> None:
    if (run := context.state.run) is None:
        _await_confirmation(context)
        return
    if run.aborted:
        end(context, catalogue, "aborted", f" {run.aborted}")
        return
    try:
        if _advance(context, catalogue.plan(run)):
            end(context, catalogue, "finished")
    except (InputError, RefusedError) as error:
        step = present_step(context, catalogue)
        described = f" ({step.describe()})" if step else ""
        end(context, catalogue, "failed", f" at step {run.index + 1}{described}: {error}")


def _advance(context: RecipeContext, plan: Plan) -> bool:
    """Run the present step for one scan. True when the last step is done."""
    run, now = context.run, context.io.now
    step = plan.steps[run.index]
    if run.started_s is None:
        run.started_s = now
        announce(context, "started")
    step.catch_up(context)
    if context.state.restarted:
        run.settled_s = now + _SETTLE_S
        if run.progress.stage not in ("new", DONE):
            step.restarted(context)
    values: Any = ChainMap(context.io.values, plan.constants) if plan.constants else context.io.values  # type: ignore[arg-type]
    # These guard the plant, so a pause does not put them off.
    for each in plan.exits:
        if each.first <= run.index < each.end and each.when.holds(values):
            context.warn(f"{run.name} leaves out the rest of its rounds, since {each.when.text}")
            step.cut_short(context)
            if context.state.soak:
                raise RefusedError("a chemical is on the membrane")
            context.state.prompt = None
            return _move_to(context, plan, each.end)
    if run.paused_s is not None or now < run.settled_s:
        return False
    if run.progress.stage == "new":
        run.progress = StepProgress(now, "begun", now)
        announce(context, "step", f" {run.index + 1} of {len(plan.steps)}: {step.describe()}")
        step.begin(context)
    if run.progress.stage != DONE and step.advance(context, values):
        step.finish(context, now)
    return run.progress.stage == DONE and _move_to(context, plan, run.index + 1)


def _move_to(context: RecipeContext, plan: Plan, index: int) -> bool:
    context.run.progress = StepProgress()
    if index < len(plan.steps):
        context.run.index = index
    return index >= len(plan.steps)


def end(
    context: RecipeContext,
    catalogue: RecipeCatalogue,
    outcome: str,
    detail: str = "",
    *,
    restart: bool = True,
) -> None:
    state, run = context.state, context.run
    if step := present_step(context, catalogue):
        step.cut_short(context)
    if outcome != "finished" or (state.prompt and state.prompt.waits):
        state.prompt = None
    context.put_back(restart=restart and state.changes.guard is None)
    if run.started_s is None:
        run.started_s = context.io.now
    announce(context, outcome, detail)
    state.run, state.failed = None, outcome == "failed"
    if state.changes.guard:
        text = f"{run.name} has ended. Stopped until you confirm: {short_names(state.changes.blocks)}."
        context.ask(Prompt(f"{text} {state.changes.guard}"))
        return
    end_soak(context, context.io.now)
    if state.failed:
        context.ask(Prompt(f"{run.name} failed{detail}. Confirm that you have seen this.", waits=False))


def scan_stopped(context: RecipeContext, catalogue: RecipeCatalogue) -> None:
    """One scan while the block is stopped: abort the recipe. Only an operator's `start` restarts anything."""
    state = context.state
    if state.run:
        end(context, catalogue, "aborted", " by a stop", restart=False)
    elif state.changes.guard:
        _await_confirmation(context)
    if state.changes.blocks and not state.changes.guard:
        context.warn(f"stopped until you start them: {short_names(state.changes.blocks)}")
        context.leave_stopped()


def _await_confirmation(context: RecipeContext) -> None:
    """One scan after a guarded recipe has ended: keep its blocks stopped until an operator confirms."""
    state = context.state
    if state.changes.guard is None:
        context.put_back(restart=True)
    elif state.restarted and state.prompt:
        context.ask(state.prompt)
