"""`RecipeContext`: how steps change setpoints, outputs and blocks by ordinary commands, and undo that."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command
from labctl.base.signals import Event
from labctl.control.commands import attempt_in_any_order
from labctl.control.io import Io
from labctl.control.program import running_signal
from labctl.control.recipes.state import Changes, Prompt, RecipeRun, RecipesState, StepProgress

_BY = "recipe"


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

    def send(self, signal: str, value: object, options: Mapping[str, str] | None = None) -> None:
        self.io.request(Command("set", signal, value, options or {}, _BY))

    def set_setpoint(self, name: str, value: bool | float) -> None:
        changed = self.state.changes.setpoints
        before = changed[name][0] if name in changed else self.io.values[name]
        self.send(name, value)
        if before is not None:
            changed[name] = (before, value)

    def override(self, output: str, value: bool | float, duration_s: float | None) -> None:
        self.send(output, value, {"for": f"{duration_s} s"} if duration_s else None)
        if output not in self.state.changes.overrides:
            self.state.changes.overrides.append(output)

    def release(self, output: str) -> None:
        if output in self.state.changes.overrides:
            self.state.changes.overrides.remove(output)
            self.send(output, "auto")

    def switch_block(self, block: str, *, on: bool) -> None:
        if self.io.values[running_signal(block)] is not on:
            self._command_block(block, on=on)
            if self.state.changes.blocks.pop(block, None) is None:
                self.state.changes.blocks[block] = not on

    def keep_stopped(self) -> None:
        """If someone starts a block that the recipe stopped: stop it again under a guard, or else fail."""
        changes, values = self.state.changes, self.io.values
        started = [
            name
            for name, ran in self.state.changes.blocks.items()
            if ran and values.get(running_signal(name))
        ]
        if not started:
            return
        if changes.guard is None:
            raise RefusedError(f"the recipe had stopped {short_names(started)}, and someone started it again")
        for block in started:
            self._command_block(block, on=False)
        self.warn(f"stopped again, until the recipe is over and confirmed: {short_names(started)}")

    def put_back(self, *, restart: bool) -> None:
        """Undo all changes. Without `restart`, the blocks that the recipe stopped stay stopped, and noted."""
        changes = self.state.changes
        self._put_back_setpoints()
        for output in changes.overrides:
            if output in self.io.values:
                self.send(output, "auto")
        left: dict[str, bool] = {name: ran for name, ran in changes.blocks.items() if ran and not restart}
        for name, ran in changes.blocks.items():
            if name not in left:
                try:
                    self._command_block(name, on=ran)
                except (InputError, RefusedError) as error:
                    self.warn(f"the block {name} could not be put back: {error}")
        self.state.changes = Changes(blocks=left, guard=changes.guard if left else None)

    def _put_back_setpoints(self) -> None:
        # A setpoint that an operator has changed since is theirs.
        changed, values = self.state.changes.setpoints, self.io.values
        pending = {name: before for name, (before, given) in changed.items() if values.get(name) == given}
        for name, error in attempt_in_any_order(list(pending), lambda name: self.send(name, pending[name])):
            self.warn(f"{name} could not be put back to {pending[name]}: {error}")

    def _command_block(self, block: str, *, on: bool) -> None:
        self.io.request(Command("do", f"{self.apparatus}.{'start' if on else 'stop'}", block, by=_BY))
