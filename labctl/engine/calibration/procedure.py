"""The base class of calibration procedures: take out of service, measure, review, save, and put back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.frames import Command, Verb
from labctl.base.signals import Event
from labctl.base.units import show_duration
from labctl.control.commands import only_options
from labctl.control.scan import PUT_BACK, TAKE_OUT
from labctl.engine.calibration.dialog import Choice, Stage
from labctl.engine.calibration.fits import CalibrationFit
from labctl.engine.calibration.store import CalibrationStore
from labctl.engine.calibration.subjects import Subject
from labctl.engine.engine import Engine

SOURCE = "calibration"
PATIENCE_S = 1800.0


class Procedure(ABC):
    put_back: str
    """The last instruction."""

    def __init__(self, subject: Subject, engine: Engine, store: CalibrationStore) -> None:
        self.subject, self.name, self.engine, self.store = subject, subject.name, engine, store
        self.is_abandoned = False
        self.by = ""
        self._touched_s = 0.0
        self.stage = self._idle()

    @abstractmethod
    def begin(self) -> Stage:
        """The first stage. Raises `RefusedError` if this is not the time."""

    def take_out(self) -> None:
        """Take the signal out of control, also after a restart."""
        self.engine.dispatcher.tell_scan(TAKE_OUT, self.name)

    def hand_back(self) -> None:
        self.engine.dispatcher.tell_scan(PUT_BACK, self.name)

    @abstractmethod
    def apply(self, gain: float, offset: float) -> None: ...

    def watch(self, now_s: float) -> None:  # noqa: B027
        """Called before each scan while the signal is out of service."""

    def back(self) -> Stage:
        return self.finished()

    def reading(self) -> dict[str, Any] | None:
        return None

    def apply_at_start(self, gain: float, offset: float) -> None:
        self.apply(gain, offset)

    def on_stop(self) -> None:  # noqa: B027
        """Called when somebody stops the apparatus, or a block of it."""

    @property
    def is_out(self) -> bool:
        return self.stage.name != "idle"

    @property
    def now_s(self) -> float:
        return self.engine.live.time_ms / 1000

    def choose(self, command: Command) -> Stage:
        step, choices = str(command.options["step"]), {each.step: each for each in self.stage.choices}
        if step not in choices:
            raise RefusedError(f"'{step[:40]}' is not a step of {self.name} now. {suggest(step, choices)}")
        fields = choices[step].fields
        only_options(command, "step", *(field.name for field in fields))
        return choices[step].go(
            {field.name: field.parse(command.options.get(field.name)) for field in fields}
        )

    def move(self, stage: Stage) -> None:
        was_out, self.stage, self._touched_s = self.is_out, stage, self.now_s
        if self.is_out and not was_out:
            self.take_out()
            self.store.mark_out(self.name)
        if was_out and not self.is_out:
            self.is_abandoned = False
            self.hand_back()
            self.store.mark_back(self.name)
        if stage.enter:
            stage.enter()
        self.publish()

    def tick(self, now_s: float) -> None:
        self.watch(now_s)
        if self.stage.tick:
            if stage := self.stage.tick(now_s):
                self.move(stage)
        elif now_s - self._touched_s >= PATIENCE_S and not (
            self.is_abandoned and self.stage.name == "return"
        ):
            self.abandon(f"nothing was sent for {show_duration(PATIENCE_S)}")

    def abandon(self, why: str) -> None:
        """Break off, and warn. It stays out of service, since only an operator can tell that it is back."""
        self.move(self.returning(f"Broken off: {why}."))
        self.is_abandoned = True
        self.store.warn(
            self.name,
            f"The calibration of {self.name} was broken off: {why}. It stays out of control until you put "
            f"it back and say so: labctl calibrate {self.name}",
        )

    def describe(self, stage: Stage) -> dict[str, Any]:
        reading, kept = self.reading(), self.store.in_force.get(self.name)
        if reading and stage is not self.stage:
            reading["stable"] = False
        return {
            "signal": self.name,
            "kind": self.subject.kind,
            "stage": stage.name,
            "instruction": stage.instruction,
            "result": stage.result,
            "reading": reading,
            "wait_s": None if stage.until_s is None else max(round(stage.until_s - self.now_s), 0),
            "next": [choice.describe() for choice in stage.choices],
            "in_force": kept and kept.sentence(),
        }

    def publish(self) -> None:
        """Publish the stage for clients that only listen. Not recorded: the commands tell the same."""
        message = f"{self.name}: {self.stage.instruction}"
        apparatus, data = self.subject.signal.apparatus, self.describe(self.stage)
        self.engine.live.announce(Event(self.now_s, apparatus, "calibrating", message, data))

    def ask(self, verb: Verb, target: str, value: Any, **options: Any) -> str | None:
        """Give an ordinary command, so that interlocks hold. Returns why it was refused, if it was."""
        try:
            self.engine.dispatcher.carry_out(Command(verb, target, value, options), SOURCE)
        except (InputError, RefusedError) as error:
            return str(error)
        return None

    def do(self, action: str, name: str, **options: Any) -> str | None:
        return self.ask("do", f"{name.partition('.')[0]}.{action}", name, **options)

    def cancel(self) -> Choice:
        return Choice("cancel", "Cancel", lambda _: self.returning("Cancelled: nothing was changed."))

    def review(
        self, fit: CalibrationFit, more: Sequence[Choice] = (), how: str = "", problem: str = ""
    ) -> Stage:
        accept = Choice("accept", "Accept", lambda _: self._saving(fit))
        instruction = f"{problem} Accept the result to put it in force. {how}".strip()
        return Stage("review", instruction, (accept, *more, self.cancel()), f"{_sentence(fit.summary)}.")

    def returning(self, result: str | None) -> Stage:
        return Stage("return", self.put_back, (Choice("back", "It is back", lambda _: self.back()),), result)

    def finished(self) -> Stage:
        return self._idle(self.stage.result)

    def _idle(self, result: str | None = None) -> Stage:
        start = Choice("start", "Start", lambda _: self.begin())
        return Stage("idle", f"{self.name} is in service.", (start,), result)

    def _saving(self, fit: CalibrationFit) -> Stage:
        """The stage that saves the result, which comes into force only once the disk has it."""
        self.store.check_room()
        outcome: list[Stage] = []

        def saved(problem: str | None) -> None:
            if problem:
                outcome.append(self.review(fit, problem=f"It could not be kept: {problem}."))
            else:
                kept = self.store.in_force[self.name]
                self.apply(kept.gain, kept.offset)
                outcome.append(self.returning(f"Kept and in force: {fit.summary}."))

        return Stage(
            "saving",
            "Wait while the calibration is written to disk.",
            enter=lambda: self.store.keep(self.subject, fit, self.by, saved),
            tick=lambda _: outcome[0] if outcome else None,
        )


def _sentence(words: str) -> str:
    return words[0].upper() + words[1:]
