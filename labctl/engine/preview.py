"""What a restart under an edited rig file would do to the saved state of a recording."""

from pathlib import Path

from labctl.control.resume import resume
from labctl.control.scan import Scan
from labctl.engine.calibration.file import CalibrationFile, file_beside
from labctl.engine.calibration.matching import match
from labctl.engine.calibration.subjects import find_subjects
from labctl.engine.resuming import read_resume_point
from labctl.rig.load import Rig


def preview_restart(path: Path, rig: Rig) -> list[str]:
    """A sentence for each thing that a prompt restart would change or go on holding. Writes nothing."""
    if (point := read_resume_point(path, rig, None)) is None:
        return []
    told = [f"Alarm: {point.doubt}. Every output stays safe until `rig.start`."] if point.doubt else []
    if point.handover:
        resume(scan := Scan(rig.program), point.handover, point.end_ms, point.end_ms + 2)
        for event in scan.io.frame.events:
            if event.kind in ("doubt", "resume"):
                told.append(f"Alarm: {event.message}" if event.kind == "doubt" else f"{event.message}.")
            elif event.kind == "gap" and not event.data["resumed"]:
                told.append("Setpoints, totals and cycles start afresh, as the resume policy asks.")
        kept = (hold for hold in scan.holds.all() if hold.owner not in ("restart", "rig file"))
        told += [f"{hold.subject} stays held by {hold.explain()}." for hold in kept]
    file = file_beside(path, rig.name, point.session.mode)
    _, lost = match(CalibrationFile(file).read()[0].calibration, find_subjects(rig), point.session, file)
    return told + [f"Alarm: {sentence}" for sentence in lost.values()]
