"""The course of a recipe from scan to scan, and every way in which it ends."""

from collections import ChainMap
from typing import Any

from labctl.base.errors import InputError, RefusedError
from labctl.control.recipes.catalogue import Book
from labctl.control.recipes.cleans import end_soak
from labctl.control.recipes.context import Desk, short_names
from labctl.control.recipes.plan import Plan, parse_recipe
from labctl.control.recipes.state import Changes, Progress, Prompt
from labctl.control.recipes.steps import DONE, Step

_SETTLE_S = 30.0  # for devices to connect: until then their outputs refuse, and their readings are missing


def announce(desk: Desk, state: str, detail: str = "") -> None:
    run = desk.run
    recipe = parse_recipe(run.name, run.text)
    data = {
        "recipe": run.name,
        "state": state,
        "analysis": recipe.analysis,
        "started_s": run.started_s,
        "parameters": {name: each.figure(run.parameters[name]) for name, each in recipe.parameters.items()},
        "units": {name: each.unit for name, each in recipe.parameters.items()},
    }
    desk.event("recipe", f"{run.name} {state}{detail}", data)


def present_step(desk: Desk, book: Book) -> Step | None:
    """None also if the rig no longer fits the recipe, which fails it in the next scan."""
    try:
        return book.plan(desk.run).steps[desk.run.index]
    except InputError:
        return None


def go_on(desk: Desk, book: Book) -> None:
    if (run := desk.state.run) is None:
        _stand_by(desk)
        return
    if run.aborted:
        end(desk, book, "aborted", f" {run.aborted}")
        return
    try:
        if _advance(desk, book.plan(run)):
            end(desk, book, "finished")
    except (InputError, RefusedError) as error:
        step = present_step(desk, book)
        end(
            desk,
            book,
            "failed",
            f" at step {run.index + 1}{f' ({step.describe()})' if step else ''}: {error}",
        )


def _advance(desk: Desk, plan: Plan) -> bool:
    """True when the last step is done."""
    run, now = desk.run, desk.io.now
    step = plan.steps[run.index]
    if run.started_s is None:
        run.started_s = now
        announce(desk, "started")
    step.catch_up(desk)
    if desk.state.restarted:
        run.settled_s = now + _SETTLE_S
        if run.progress.stage not in ("new", DONE):
            step.restarted(desk)
    if desk.state.changes.blocks:
        desk.keep_stopped()
    values: Any = ChainMap(desk.io.values, plan.constants) if plan.constants else desk.io.values  # type: ignore[arg-type]
    # These guard the plant, so a pause does not put them off.
    for each in plan.exits:
        if each.first <= run.index < each.end and each.when.holds(values):
            desk.warn(f"{run.name} leaves out the rest of its rounds, since {each.when.text}")
            step.cut_short(desk)
            if desk.state.soak:
                raise RefusedError("a chemical is on the membrane")
            desk.state.prompt = None
            return _move_to(desk, plan, each.end)
    if run.paused_s is not None or now < run.settled_s:
        return False
    if run.progress.stage == "new":
        run.progress = Progress(now, "begun", now)
        announce(desk, "step", f" {run.index + 1} of {len(plan.steps)}: {step.describe()}")
        step.begin(desk)
    if run.progress.stage != DONE and step.advance(desk, values):
        step.finish(desk, now)
    return run.progress.stage == DONE and _move_to(desk, plan, run.index + 1)


def _move_to(desk: Desk, plan: Plan, index: int) -> bool:
    desk.run.progress = Progress()
    if index < len(plan.steps):
        desk.run.index = index
    return index >= len(plan.steps)


def end(desk: Desk, book: Book, outcome: str, detail: str = "", *, restart: bool = True) -> None:
    state, run = desk.state, desk.run
    if step := present_step(desk, book):
        step.cut_short(desk)
    if outcome != "finished" or (state.prompt and state.prompt.waits):
        state.prompt = None
    desk.put_back(restart=restart and state.changes.guard is None)
    if run.started_s is None:
        run.started_s = desk.io.now
    announce(desk, outcome, detail)
    state.run, state.failed = None, outcome == "failed"
    if state.changes.guard:
        text = f"{run.name} has ended. Stopped until you confirm: {short_names(state.changes.blocks)}."
        desk.ask(Prompt(f"{text} {state.changes.guard}"))
        return
    end_soak(desk, desk.io.now)
    if state.failed:
        desk.ask(Prompt(f"{run.name} failed{detail}. Confirm that you have seen this.", waits=False))


def halt(desk: Desk, book: Book) -> None:
    """One scan while the runner is stopped. Only an operator's `start` sets anything going again."""
    state = desk.state
    if state.run:
        end(desk, book, "aborted", " by a stop", restart=False)
    elif state.changes.guard:
        _stand_by(desk)
    if state.changes.blocks and not state.changes.guard:
        desk.warn(f"stopped until you start them: {short_names(state.changes.blocks)}")
        state.changes = Changes()


def _stand_by(desk: Desk) -> None:
    """One scan after a recipe has ended under its guard."""
    state = desk.state
    if state.changes.guard is None:
        desk.put_back(restart=True)
        return
    desk.keep_stopped()
    if state.restarted and state.prompt:
        desk.ask(state.prompt)
