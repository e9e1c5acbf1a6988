"""Operator actions on a recipe (start, pause, skip, confirm...). Each checks, and returns its effect."""

from collections.abc import Callable, Mapping

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.frames import Command
from labctl.base.units import parse_quantity, show_duration
from labctl.control.block import Effect
from labctl.control.commands import nothing_more, only_options
from labctl.control.recipes.catalogue import RecipeCatalogue
from labctl.control.recipes.cleans import end_soak
from labctl.control.recipes.context import RecipeContext
from labctl.control.recipes.sequencer import announce, present_step
from labctl.control.recipes.state import Prompt, RecipeRun
from labctl.control.recipes.steps import DONE, Step


def _by(command: Command) -> str:
    return f"by {command.by or 'an operator'}"


def _running(context: RecipeContext, command: Command) -> RecipeRun:
    nothing_more(command)
    if context.state.run is None or context.run.aborted:
        raise RefusedError(f"{context.apparatus} runs no recipe")
    return context.run


def _begun_step(context: RecipeContext, catalogue: RecipeCatalogue) -> Step:
    step = present_step(context, catalogue)
    if step is None or context.progress.stage in ("new", DONE):
        raise RefusedError("the recipe is between two steps: look again, and resume it if it is paused")
    return step


def _recipe(context: RecipeContext, catalogue: RecipeCatalogue, command: Command) -> Effect:
    """Start the named recipe. The options are its parameters."""
    state = context.state
    if command.value is None:
        raise InputError(f"name the recipe. {suggest('', catalogue.listing)}")
    run = catalogue.new_run(str(command.value).strip().lower(), command.options)
    if state.run:
        raise RefusedError(f"{context.apparatus} is running {state.run.name}: abort it first")
    if state.changes.guard:
        raise RefusedError(f"confirm this first: {state.changes.guard}")
    # Now, and not when a chemical is on the membrane.
    for output, value in (each for step in catalogue.plan(run).steps for each in step.overrides()):
        stops = (hold for hold in context.io.held.get(output, ()) if hold.owner == "operator")
        if value != context.io.safe[output] and (hold := next(stops, None)):
            raise RefusedError(f"{run.name} works {output}, which is held by {hold.explain()}")

    def effect() -> None:
        state.run, state.prompt, state.failed = run, None, False

    return effect


def _pause(context: RecipeContext, catalogue: RecipeCatalogue, command: Command) -> Effect:
    """Hold the recipe at its step. Control goes on."""
    run = _running(context, command)
    if run.paused_s is not None:
        raise RefusedError(f"{run.name} is paused already")
    if overrides := context.state.changes.overrides:
        raise RefusedError(
            f"{run.name} holds {overrides[0]} in manual, and must not stand still: wait, or abort"
        )
    if run.progress.stage == "pumping":
        raise RefusedError("the dose is being pumped: let it end, or abort")

    def effect() -> None:
        run.paused_s = context.io.now
        announce(context, "paused", f" {_by(command)}")

    return effect


def _resume(context: RecipeContext, catalogue: RecipeCatalogue, command: Command) -> Effect:
    """Go on with the paused recipe."""
    run = _running(context, command)
    if (paused_s := run.paused_s) is None:
        raise RefusedError(f"{run.name} is not paused")

    def effect() -> None:
        run.progress.began_s += context.io.now - paused_s
        run.paused_s = None
        announce(context, "resumed", f" {_by(command)}")

    return effect


def _skip(context: RecipeContext, catalogue: RecipeCatalogue, command: Command) -> Effect:
    """Leave the present step of the recipe, and go on with the next."""
    run, step = _running(context, command), _begun_step(context, catalogue)
    step.check_skip(context)

    def effect() -> None:
        context.warn(f"step {run.index + 1} of {run.name} was skipped {_by(command)}: {step.describe()}")
        step.skip(context)

    return effect


def _abort(context: RecipeContext, catalogue: RecipeCatalogue, command: Command) -> Effect:
    """End the recipe, and put back what it changed."""
    run = _running(context, command)
    return lambda: setattr(run, "aborted", _by(command))


def _confirm(context: RecipeContext, catalogue: RecipeCatalogue, command: Command) -> Effect:
    """Answer the prompt, with a choice if it offers any. The option `ago` says how long ago it was done."""
    only_options(command, "ago")
    state = context.state
    if (prompt := state.prompt) is None:
        raise RefusedError(f"{context.apparatus} has nothing to confirm")
    _check_answer(prompt, command.value)
    step = _begun_step(context, catalogue) if state.run and prompt.waits else None
    ago_s = parse_quantity(command.options["ago"], "s", bare=True) if command.options else 0.0
    earliest_s = context.progress.stage_began_s if step else state.soak.began_s if state.soak else 0.0
    if not 0 <= ago_s <= context.io.now - earliest_s + 1:
        raise InputError(
            f"'ago' must be from 0 s to {show_duration(context.io.now - earliest_s)}, when this was asked"
        )
    moment_s = max(context.io.now - ago_s, earliest_s)

    def effect() -> None:
        state.prompt, state.failed = None, False
        context.event("confirmed", f"confirmed {_by(command)}: {prompt.text}", {"by": command.by}, moment_s)
        if step:
            step.confirmed(context, moment_s, late=ago_s > 0)
        elif prompt.waits:
            end_soak(context, moment_s)
            state.changes.guard = None

    return effect


def _check_answer(prompt: Prompt, given: object) -> None:
    if not prompt.choices:
        return
    word = "" if given is None else str(given).strip().lower()
    if word not in prompt.choices:
        raise InputError(f"confirm with one of: {', '.join(prompt.choices)}")
    if word != prompt.answer:
        raise RefusedError(f"{word} is the wrong chemical: do not use it. This step needs {prompt.answer}.")


ACTIONS: Mapping[str, Callable[[RecipeContext, RecipeCatalogue, Command], Effect]] = {
    "recipe": _recipe,
    "pause": _pause,
    "resume": _resume,
    "skip": _skip,
    "abort": _abort,
    "confirm": _confirm,
}
