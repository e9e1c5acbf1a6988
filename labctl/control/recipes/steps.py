"""The base class of recipe steps, and the simple ones: set, stop, start, restore, prompt and remind."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.settings import PositiveSeconds, Settings
from labctl.base.signals import Role, Signal, Value
from labctl.control.program import running_signal
from labctl.control.recipes.context import RecipeContext, short_names
from labctl.control.recipes.state import Prompt
from labctl.control.scope import Scope, parse_value, resolved
from labctl.control.setting import LONGEST_MANUAL_S

DONE = "done"
Text = Annotated[str, Field(min_length=1, max_length=1000)]


@dataclass(frozen=True)
class StockPump:
    output: Signal
    ml_per_mg_l: float
    """The stock that raises the vessel's concentration by 1 mg/L."""


@dataclass
class StepScope(Scope):
    """The apparatus as the steps of one recipe see it."""

    pumps: Mapping[str, StockPump] = field(default_factory=dict)
    marks: set[str] = field(default_factory=set)
    """The names of the steps so far."""


class Step(Settings):
    name: Text | None = None

    @abstractmethod
    def describe(self) -> str:
        """The step in a few words."""

    def begin(self, context: RecipeContext) -> None:
        """Start the step. An `InputError` or `RefusedError`, here or in `advance`, fails the recipe."""

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        """Run one scan. True when the step is done. `values` has the recipe's constants too."""
        return True

    def catch_up(self, context: RecipeContext) -> None:
        """Record what was done since the last scan, even if the recipe is paused."""

    def confirmed(self, context: RecipeContext, moment_s: float, *, late: bool) -> None:
        """Called when the operator answers the prompt. If `late`, they said when the thing was done."""
        self.finish(context, moment_s)

    def restarted(self, context: RecipeContext) -> None:
        """Called after a restart of the daemon."""
        if context.state.prompt and context.state.prompt.waits:
            context.ask(context.state.prompt)

    def check_skip(self, context: RecipeContext) -> None:
        """Raise `RefusedError` if the step must not be skipped now."""

    def skip(self, context: RecipeContext) -> None:
        self.cut_short(context)
        if context.state.prompt and context.state.prompt.waits:
            context.state.prompt = None
        self.finish(context, context.io.now)

    def cut_short(self, context: RecipeContext) -> None:
        """Clean up when the step is skipped, or its recipe ends."""

    def overrides(self) -> Iterable[tuple[str, Value]]:
        """The outputs that it takes over, with their values."""
        return ()

    def left_s(self, context: RecipeContext) -> float | None:
        return None

    def finish(self, context: RecipeContext, moment_s: float) -> None:
        context.progress.enter(DONE, moment_s)
        if self.name:
            context.run.marks_s[self.name] = moment_s


def _assignments(scope: Scope, given: object, _: object) -> tuple[tuple[Signal, Value], ...]:
    if not isinstance(given, dict) or not given:
        raise InputError('expected a table of setpoints or outputs, such as { do_low = "2.5 mg/L" }')
    assignments = []
    for name, value in given.items():
        signal = scope.signal(name)
        if signal.apparatus != scope.apparatus:
            raise InputError(f"{signal.name} belongs to another apparatus. Give that one its own recipe.")
        if signal.role not in (Role.SETPOINT, Role.OUTPUT):
            raise InputError(f"{signal.name} is read-only. Name a setpoint or an output.")
        if signal.name in scope.pulse_times_s:
            raise InputError(
                f"{signal.name} gives pulses. List it under the block's pumps, and use a dose step."
            )
        releases = signal.role == Role.OUTPUT and value == "auto"
        assignments.append((signal, value if releases else parse_value(signal, value)))
    return tuple(assignments)


class Set(Step):
    set: Annotated[tuple[tuple[Signal, Value], ...], resolved(_assignments)]
    lasts: Annotated[PositiveSeconds, Field(le=LONGEST_MANUAL_S)] | None = Field(default=None, alias="for")
    """Outputs go back to automatic after this time, whatever becomes of the recipe."""

    def describe(self) -> str:
        return "set " + ", ".join(
            f"{signal.short_name} to {signal.show(value)}" for signal, value in self.set
        )

    def overrides(self) -> Iterable[tuple[str, Value]]:
        return ((s.name, value) for s, value in self.set if s.role == Role.OUTPUT and value != "auto")

    def begin(self, context: RecipeContext) -> None:
        for signal, value in self.set:
            if isinstance(value, str):
                context.release(signal.name)
            elif signal.role == Role.OUTPUT:
                context.override(signal.name, value, self.lasts)
            else:
                context.set_setpoint(signal.name, value)


def _block(scope: Scope, name: object, _: object) -> str:
    prefix, suffix = f"{scope.apparatus}.", running_signal("")
    derived = (signal.name for signal in scope.signals.values() if signal.role == Role.DERIVED)
    running = (each for each in derived if each.startswith(prefix) and each.endswith(suffix))
    known = [each.removeprefix(prefix).removesuffix(suffix) for each in running]
    if name not in known:
        raise InputError(
            f"no block '{name}' that controls stands above the recipes. {suggest(str(name), known)}"
        )
    return f"{prefix}{name}"


_Blocks = Annotated[tuple[Annotated[str, resolved(_block)], ...], Field(min_length=1)]


class Stop(Step):
    stop: _Blocks
    guard: Text | None = None

    def describe(self) -> str:
        return f"stop {short_names(self.stop)}"

    def begin(self, context: RecipeContext) -> None:
        context.stop_blocks(self.stop, self.guard)


class Start(Step):
    start: _Blocks

    def describe(self) -> str:
        return f"start {short_names(self.start)}"

    def begin(self, context: RecipeContext) -> None:
        for block in self.start:
            context.start_block(block)


class Restore(Step):
    restore: Annotated[bool, Field(strict=True)]

    def describe(self) -> str:
        return "put the rig back as it was"

    def begin(self, context: RecipeContext) -> None:
        if self.restore:
            context.put_back(restart=True)


class Ask(Step):
    prompt: Text

    def describe(self) -> str:
        return "wait for the operator"

    def begin(self, context: RecipeContext) -> None:
        context.ask(Prompt(self.prompt))

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        return False

    def check_skip(self, context: RecipeContext) -> None:
        if context.state.changes.guard:
            raise RefusedError(
                "the plant is out of service, so this prompt cannot be skipped: confirm it, or abort"
            )


class Remind(Step):
    remind: Text

    def describe(self) -> str:
        return "remind the operator"

    def begin(self, context: RecipeContext) -> None:
        context.ask(Prompt(self.remind, waits=False))
