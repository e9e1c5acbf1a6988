"""`RecipeContext`: how steps change setpoints, outputs and blocks and undo that."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import RefusedError
from labctl.base.signals import Event
from labctl.control.io import Io
from labctl.control.recipes.state import Changes, Prompt, RecipeRun, RecipesState, StepProgress
from labctl.control.setting import attempt_in_any_order


def short_names(blocks: Iterable[str]) -> str:
    return ", ".join(name.partition(".")[2] for name in blocks)


@dataclass(slots=True)
class RecipeContext:
    apparatus: str
    state: RecipesState
    io: Io

    @property
    def run(self) -> RecipeRun:
        assert self.state.run is not None
        return self.state.run

    @property
    def progress(self) -> StepProgress:
        return self.run.progress

    @property
    def spent_s(self) -> float:
        """The time spent in the present step, without its pauses."""
        run = self.run
        return (self.io.now if run.paused_s is None else run.paused_s) - run.progress.began_s

    def event(self, kind: str, message: str, data: Mapping[str, Any], time_s: float | None = None) -> None:
        moment_s = self.io.now if time_s is None else round(time_s, 3)
        self.io.frame.events.append(Event(moment_s, self.apparatus, kind, message, data))

    def warn(self, message: str) -> None:
        self.event("warning", message, {})

    def ask(self, prompt: Prompt) -> None:
        self.state.prompt = prompt
        data = {"answer": prompt.answer, "waits": prompt.waits, "choices": list(prompt.choices)}
        self.event("prompt", prompt.text, data)

    def set_setpoint(self, name: str, value: bool | float) -> None:
        changed = self.state.changes.setpoints
        before = changed[name][0] if name in changed else self.io.values[name]
        self.io.set(name, value)
        if before is not None:
            changed[name] = (before, value)

    def override(self, output: str, value: bool | float, duration_s: float | None) -> None:
        self.io.set(output, value, duration_s)
        if output not in self.state.changes.overrides:
            self.state.changes.overrides.append(output)

    def release(self, output: str) -> None:
        if output in self.state.changes.overrides:
            self.state.changes.overrides.remove(output)
        # An operator may have taken it over since.
        if (override := self.io.overrides.get(output)) and override.by == "recipe":
            self.io.set(output, "auto")

    def stop_blocks(self, blocks: Iterable[str], guard: str | None) -> None:
        holds, changes = self.io.holds, self.state.changes
        for block in blocks:
            if changes.blocks.get(block) is False:
                holds.place(holds.not_started(block))
            changes.blocks[block] = True
            for output in holds.drives[block]:
                self.io.set(output, "auto")
        changes.guard = guard or changes.guard
        for block in self.stopped_blocks():
            holds.place(holds.recipe_stop(block, self.run.name, changes.guard))

    def start_block(self, block: str) -> None:
        holds, changed = self.io.holds, self.state.changes.blocks
        for hold in holds.on_block.get(block, ()):
            if hold.owner not in ("recipe", "rig file"):
                raise RefusedError(f"{block} is held by {hold.explain()}")
        holds.release("recipe", block)
        if holds.get("rig file", block):
            holds.release("rig file", block)
            changed[block] = False
        elif changed.get(block):
            del changed[block]

    def stopped_blocks(self) -> list[str]:
        return [name for name, is_stopped in self.state.changes.blocks.items() if is_stopped]

    def put_back(self, *, restart: bool) -> None:
        """Undo all changes. Without `restart`, the blocks that the recipe stopped stay held, and noted."""
        holds, changes = self.io.holds, self.state.changes
        self._put_back_setpoints()
        for output in list(changes.overrides):
            self.release(output)
        left = {} if restart else dict.fromkeys(self.stopped_blocks(), True)
        for name, is_stopped in changes.blocks.items():
            if is_stopped and restart:
                holds.release("recipe", name)
            elif not is_stopped and name in holds.drives:
                holds.place(holds.not_started(name))
        self.state.changes = Changes(blocks=left, guard=changes.guard if left else None)

    def leave_stopped(self) -> None:
        """Hand the stopped blocks to the operator, who has stopped the recipes and wants nothing started."""
        holds = self.io.holds
        for name in self.stopped_blocks():
            if holds.get("recipe", name) and not holds.get("operator", name):
                holds.place(holds.operator_stop(name))
        self.put_back(restart=True)

    def _put_back_setpoints(self) -> None:
        # A setpoint that an operator has changed since is theirs.
        changed, values = self.state.changes.setpoints, self.io.values
        pending = {name: before for name, (before, given) in changed.items() if values.get(name) == given}
        for name, error in attempt_in_any_order(list(pending), lambda name: self.io.set(name, pending[name])):
            self.warn(f"{name} could not be put back to {pending[name]}: {error}")
