"""The action `calibrate`: takes an operator's steps, and advances the calibrations in progress each scan."""

from collections.abc import Mapping
from typing import Any

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.frames import Command
from labctl.base.signals import Event
from labctl.control.commands import is_stop, only_options
from labctl.control.program import RIG
from labctl.control.scan import DOUBT, PUT_BACK
from labctl.control.setting import Prepared
from labctl.engine.calibration.deliveries import PulseProcedure, PumpProcedure
from labctl.engine.calibration.file import Kind
from labctl.engine.calibration.probes import LinearProcedure, OxygenProcedure, PhProcedure, ProbeProcedure
from labctl.engine.calibration.procedure import SOURCE, Procedure
from labctl.engine.calibration.store import CalibrationStore
from labctl.engine.calibration.subjects import find_subjects
from labctl.engine.engine import Engine
from labctl.rig.watch import CALIBRATION_OK

_PROCEDURES: Mapping[Kind, type[Procedure]] = {
    "ph": PhProcedure,
    "oxygen": OxygenProcedure,
    "linear": LinearProcedure,
    "pump": PumpProcedure,
    "pulse": PulseProcedure,
}
_AGES_EVERY_MS = 60_000


class Calibrator:
    """Runs a rig's calibrations. Made before the engine runs, so that the first scan has them in force."""

    def __init__(self, engine: Engine, *, simulated_probes: bool = False) -> None:
        subjects = find_subjects(engine.rig)
        self._engine, self._store = engine, CalibrationStore(engine, subjects)
        self._procedures = {
            name: _PROCEDURES[subject.kind](subject, engine, self._store)
            for name, subject in subjects.items()
        }
        self._active: list[Procedure] = []
        self._ages_due_ms = 0
        for name, procedure in self._procedures.items():
            if isinstance(procedure, ProbeProcedure):
                procedure.is_simulated = simulated_probes
            if kept := self._store.in_force.get(name):
                procedure.apply_at_start(kept.gain, kept.offset)
        self._go_on_after_restart()
        for hold in engine.scan.holds.all("calibration"):
            if hold.subject not in subjects:
                engine.dispatcher.tell_scan(DOUBT, f"{hold.reason}, and can no longer be calibrated")
                engine.dispatcher.tell_scan(PUT_BACK, hold.subject)
        for apparatus in engine.rig.program.apparatus:
            if names := self._names_in(apparatus):
                description = f"Calibrate one of: {', '.join(names)}."
                engine.dispatcher.add_action(f"{apparatus}.calibrate", description, self._prepare)
        engine.views |= {"calibrate": self._dialogs, "calibrations": self._store.describe}
        engine.before_scan.append(self._tick)
        engine.live.listeners.append(self._on_event)

    async def run(self) -> None:
        """Write the calibration file whenever it changes."""
        await self._store.run()

    def _go_on_after_restart(self) -> None:
        """Break off the calibrations that were under way. Their signals stay out of service."""
        engine = self._engine
        # A step is on disk before its hold and the calibration file are.
        last_steps = {
            _full_name(record.command): record
            for record in (engine.resume_point.commands if engine.resume_point else ())
            if record.command.target.endswith(".calibrate") and record.answer["ok"] and record.command.options
        }
        out = {*self._store.records.out, *(hold.subject for hold in engine.scan.holds.all("calibration"))}
        begun = {name for name, record in last_steps.items() if record.command.options["step"] == "start"}
        for name in sorted((out | begun) & self._procedures.keys()):
            if name in last_steps and last_steps[name].answer["value"]["stage"] == "idle":
                engine.dispatcher.tell_scan(PUT_BACK, name)
                self._store.mark_back(name)
            else:
                self._procedures[name].abandon("labctl was restarted")
                self._active.append(self._procedures[name])

    def _names_in(self, apparatus: str) -> list[str]:
        return [name.partition(".")[2] for name in self._procedures if name.startswith(f"{apparatus}.")]

    def _dialogs(self) -> dict[str, Any]:
        return {name: each.describe(each.stage) for name, each in self._procedures.items()}

    def _prepare(self, command: Command) -> Prepared:
        apparatus, name = command.target.partition(".")[0], _full_name(command)
        if name not in self._procedures:
            word = "" if command.value is None else str(command.value)[:60]
            problem = f"{apparatus} has nothing to calibrate named '{word}'" if word else "name the signal"
            raise InputError(f"{problem}. {suggest(word, self._names_in(apparatus))}")
        procedure = self._procedures[name]
        if "step" not in command.options:
            only_options(command, "step")
            return Prepared(lambda: None, procedure.describe(procedure.stage))
        stage = procedure.choose(command)
        for other in self._active:
            shared = set(other.subject.occupies) & set(procedure.subject.occupies)
            if shared and other.is_out and other is not procedure:
                raise RefusedError(
                    f"{other.name} is being calibrated, and shares its probe. Finish that first."
                )

        def effect() -> None:
            procedure.by = command.by
            procedure.move(stage)
            if procedure not in self._active:
                self._active.append(procedure)

        return Prepared(effect, procedure.describe(stage))

    def _tick(self, time_ms: int) -> None:
        engine, is_abandoned = self._engine, False
        if self._active:
            self._active = [each for each in self._active if each.is_out]
            for procedure in self._active:
                procedure.tick(time_ms / 1000)
                is_abandoned |= procedure.is_abandoned
        engine.supply(CALIBRATION_OK, not (is_abandoned or self._store.troubles))
        if time_ms >= self._ages_due_ms:
            self._ages_due_ms = time_ms + _AGES_EVERY_MS
            self._store.supply_ages()

    def _on_event(self, event: Event) -> None:
        if not (
            self._active and event.kind == "command" and event.data["ok"] and event.data["source"] != SOURCE
        ):
            return
        if is_stop(Command(event.data["verb"], event.data["target"])):
            for procedure in self._active:
                if procedure.is_out and event.apparatus in (RIG, procedure.subject.signal.apparatus):
                    procedure.on_stop()


def _full_name(command: Command) -> str:
    apparatus = command.target.partition(".")[0]
    return f"{apparatus}.{str(command.value).removeprefix(f'{apparatus}.')}"
