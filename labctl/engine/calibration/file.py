"""The calibration file: every calibration of a rig, and which probes and pumps are out of service for one."""

import os
from dataclasses import dataclass, field
from datetime import UTC
from pathlib import Path
from typing import Annotated, Literal

import tomlkit
from pydantic import AwareDatetime, Field

from labctl.base.errors import InputError
from labctl.base.files import atomic_write, damaged_name
from labctl.base.settings import Settings, read_toml

Kind = Literal["ph", "oxygen", "linear", "pump", "pulse"]

MOST_KEPT = 1000
"""Well within the size of a settings file."""
_HEADING = "# Calibrations kept by labctl, oldest first. Stop the daemon before you edit this file.\n\n"


class Calibration(Settings):
    signal: str
    kind: Kind
    time: AwareDatetime
    by: str = ""
    summary: str = ""
    gain: Annotated[float, Field(ge=0.1, le=10)]
    offset: float = 0.0
    points: tuple[tuple[float, float], ...] = ()
    wiring: str

    def sentence(self) -> str:
        by = f" by {self.by}" if self.by else ""
        when = f"{self.time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
        return f"{self.signal} was calibrated on {when}{by}: {self.summary}."


class CalibrationRecords(Settings):
    format: Literal[1]
    """Required, so that a file that was cut to nothing cannot pass for one with no calibration."""
    first_run: dict[str, AwareDatetime] = Field(default_factory=dict)
    """The age of a probe that was never calibrated counts from here."""
    out: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The signals that are out of service, with a list that only release 0.1.0 filled."""
    calibration: tuple[Calibration, ...] = ()


def file_beside(recording: Path, rig_name: str, mode: str) -> Path:
    """The calibration file. No rig's name has a dot, so a simulation's can never be that of a real rig."""
    if mode == "live":
        return recording.with_name(f"{rig_name}-calibrations.toml")
    return recording.with_name(f"{recording.name}.simulated-calibrations.toml")


@dataclass
class CalibrationFile:
    path: Path
    _damaged: dict[Path, Path] = field(default_factory=dict)
    """Damaged files, and where they go before anything is written in their place."""

    @property
    def _spare(self) -> Path:
        return self.path.with_name(f"{self.path.name}.spare")

    def read(self) -> tuple[CalibrationRecords, str | None]:
        """The records, and a sentence if the file was damaged. Changes nothing on disk."""
        if not os.path.lexists(self.path):
            return CalibrationRecords(format=1), None
        try:
            return read_toml(self.path).parse(CalibrationRecords), None
        except InputError as error:
            problem = f"{error} That file is kept as {self._set_aside(self.path).name}"
        try:
            spare = read_toml(self._spare).parse(CalibrationRecords)
            return spare, f"{problem}, and its spare copy is in force."
        except InputError:
            if self._spare.exists():
                self._set_aside(self._spare)
            problem += ". No calibration is in force: mend the file, or calibrate again."
            return CalibrationRecords(format=1), problem

    def write(self, records: CalibrationRecords) -> None:
        """Write the file, blocking until the disk has it. A power cut leaves the old file or the new one."""
        for damaged, aside in list(self._damaged.items()):
            if os.path.lexists(damaged):
                damaged.rename(aside)
            del self._damaged[damaged]
        text = _HEADING + tomlkit.dumps(records.model_dump(exclude_defaults=True))
        for path in (self._spare, self.path):
            with atomic_write(path) as draft:
                draft.write_text(text, "utf-8")

    def _set_aside(self, path: Path) -> Path:
        self._damaged[path] = damaged_name(path)
        return self._damaged[path]
