"""The calibrations of a running rig: which are in force, how old they are, and getting them onto disk."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

from labctl.base.errors import RefusedError
from labctl.control.program import RIG
from labctl.engine.calibration.file import (
    MOST_KEPT,
    Calibration,
    CalibrationFile,
    CalibrationRecords,
    file_beside,
)
from labctl.engine.calibration.fits import CalibrationFit
from labctl.engine.calibration.matching import match
from labctl.engine.calibration.subjects import Subject
from labctl.engine.engine import Engine
from labctl.rig.watch import calibration_age_signal

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_DAMAGED, _UNWRITTEN = "damaged", "unwritten"


class CalibrationStore:
    """Reads the calibration file when it is made, and writes nothing until `run`."""

    def __init__(self, engine: Engine, subjects: Mapping[str, Subject]) -> None:
        self._engine = engine
        self.troubles: set[str] = set()
        self.in_force: dict[str, Calibration] = {}
        self._waiting: list[tuple[Calibration, Callable[[str | None], None]]] = []
        self._changed = asyncio.Event()
        self._age_tracked = [name for name in subjects if calibration_age_signal(name) in engine.rig.signals]
        self._file = CalibrationFile(file_beside(engine.recorder.path, engine.rig.name, engine.live.mode))
        self.records = self._open()
        last = engine.resume_point.session if engine.resume_point else None
        in_force, lost = match(self.records.calibration, subjects, last, self._file.path)
        for name, calibration in in_force.items():
            self._put_in_force(name, calibration)
        for name, sentence in lost.items():
            self.troubles.add(name)
            self.warn(name, sentence)
        if left := self.records.out.keys() - subjects.keys():  # a hold has followed it, or raised its alarm
            self._change(out={name: blocks for name, blocks in self.records.out.items() if name not in left})

    def warn(self, about: str, message: str) -> None:
        log.warning("%s", message)
        self._engine.announce(about.partition(".")[0], "calibration", message)

    def mark_out(self, name: str) -> None:
        """Beside its hold, since a probe stays out of its vessel even if the recording is lost."""
        self._change(out={name: ()} | self.records.out)

    def mark_back(self, name: str) -> None:
        self._change(out={other: blocks for other, blocks in self.records.out.items() if other != name})

    def check_room(self) -> None:
        if len(self.records.calibration) >= MOST_KEPT:
            raise RefusedError(
                f"{self._file.path} holds {MOST_KEPT} calibrations, which is the limit. "
                "Stop the daemon, and move the oldest to another file."
            )

    def keep(
        self, subject: Subject, fit: CalibrationFit, by: str, done: Callable[[str | None], None]
    ) -> None:
        """Save a calibration. `done` is called once it is on disk and in force, or else with the reason."""
        calibration = Calibration(
            signal=subject.name,
            kind=subject.kind,
            time=self._utc(self._engine.live.time_ms),
            by=by,
            summary=fit.summary,
            gain=_trimmed(fit.gain),
            offset=_trimmed(fit.offset),
            points=tuple((_trimmed(raw), _trimmed(true)) for raw, true in fit.points),
            wiring=subject.wiring,
        )
        self._waiting.append((calibration, done))
        self._changed.set()

    def supply_ages(self) -> None:
        engine = self._engine
        now = self._utc(engine.live.time_ms)
        for name in self._age_tracked:
            if name in self.in_force:
                since = self.in_force[name].time
            else:
                since = self.records.first_run.get(name) or self._utc(0)
            age = engine.rig.signals[calibration_age_signal(name)]
            engine.supply(age.name, age.rounded(max((now - since).total_seconds(), 0) / 86_400))

    def describe(self) -> dict[str, Any]:
        kept = [
            each.model_dump(mode="json") | {"in_force": each in self.in_force.values()}
            for each in self.records.calibration
        ]
        return {"calibrations": kept}

    async def run(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            waiting, self._waiting = self._waiting, []
            kept = (*self.records.calibration, *(calibration for calibration, _ in waiting))
            problem = await self._write(self.records.model_copy(update={"calibration": kept}))
            if waiting and not problem:
                self.records = self.records.model_copy(update={"calibration": kept})
            for calibration, done in waiting:
                if not problem:
                    self.troubles -= {calibration.signal, _DAMAGED}
                    self._put_in_force(calibration.signal, calibration)
                    self.supply_ages()
                done(problem)
            if problem:
                self._changed.set()
                await asyncio.sleep(_RETRY_S)

    async def _write(self, records: CalibrationRecords) -> str | None:
        try:
            await asyncio.to_thread(self._file.write, records)
        except OSError as error:
            problem = f"{self._file.path} cannot be written ({error.strerror})"
            if _UNWRITTEN not in self.troubles:
                self.troubles.add(_UNWRITTEN)
                self.warn(RIG, f"{problem}. Control goes on, and labctl keeps trying.")
            return problem
        self.troubles.discard(_UNWRITTEN)
        return None

    def _open(self) -> CalibrationRecords:
        engine = self._engine
        is_live = engine.live.mode == "live"
        if not (is_live or engine.resume_point):
            # A new simulation owes nothing to an earlier one whose recording had the same name.
            if self._file.path.exists():
                self._changed.set()
            return CalibrationRecords(format=1)
        records, problem = self._file.read()
        if problem:
            self.troubles.add(_DAMAGED)
            self.warn(RIG, problem)
            self._changed.set()
        if is_live and (new := [name for name in self._age_tracked if name not in records.first_run]):
            first_run = records.first_run | dict.fromkeys(new, self._utc(engine.live.time_ms))
            records = records.model_copy(update={"first_run": first_run})
            self._changed.set()
        return records

    def _put_in_force(self, name: str, calibration: Calibration) -> None:
        self.in_force[name] = calibration
        calibration = calibration.model_copy(update={"signal": name})
        data = calibration.model_dump(mode="json")
        self._engine.announce(name.partition(".")[0], "calibration", calibration.sentence(), **data)

    def _change(self, **parts: Any) -> None:
        self.records = self.records.model_copy(update=parts)
        self._changed.set()

    def _utc(self, time_ms: int) -> datetime:
        return datetime.fromtimestamp(self._engine.live.unix_ms(time_ms) // 1000, UTC)


def _trimmed(number: float) -> float:
    return float(f"{number:.7g}")
