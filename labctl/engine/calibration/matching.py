"""Which kept calibration belongs to which signal. It follows the wiring, whatever the signal is called."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from labctl.engine.calibration.file import Calibration
from labctl.engine.calibration.subjects import Subject
from labctl.recording.format import Session


def match(
    kept: Sequence[Calibration], subjects: Mapping[str, Subject], last: Session | None, file: Path
) -> tuple[dict[str, Calibration], dict[str, str]]:
    """The calibration of each signal that has one, and a sentence for each that has lost its own."""
    before = {signal.name for signal in last.signals} if last else set(subjects)
    wirings = {subject.wiring for subject in subjects.values()}
    left = [each for each in kept if each.signal in before - subjects.keys() and each.wiring not in wirings]
    places = {subject.signal.apparatus for subject in subjects.values()}
    in_force, lost = {}, {}
    for name, subject in subjects.items():
        own = [each for each in kept if each.signal == name]
        # A new signal may be one that has just gone, renamed and rewired at once.
        maybe_own = [
            each
            for each in left
            if each.kind == subject.kind and name not in before
            if each.signal.partition(".")[0] not in places - {subject.signal.apparatus}
        ]
        if fitting := [each for each in kept if (each.wiring, each.kind) == (subject.wiring, subject.kind)]:
            in_force[name] = fitting[-1]
        elif own or maybe_own:
            lost[name] = (
                f"{name} runs uncalibrated: its calibration was made for '{(own or maybe_own)[-1].wiring}', "
                f"and it is now '{subject.wiring}'. Calibrate it again or, if it is the same instrument, "
                f"correct the wiring in {file.name}."
            )
    return in_force, lost
