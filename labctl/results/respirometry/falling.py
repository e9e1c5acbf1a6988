"""When DO was left to fall in a recording, by the `falling` condition of the rig that made it."""

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.fitting import Floats
from labctl.base.errors import InputError
from labctl.base.signals import Role, Signal, Value
from labctl.control.blocks.our import Our
from labctl.control.conditions import Condition
from labctl.control.program import Program
from labctl.recording.chunks import join
from labctl.recording.format import Session
from labctl.recording.reader import Recording
from labctl.results.source import Source, Trace
from labctl.rig.stored import parse_stored_rig

_NO_VALUE = np.inf  # unlike NaN, it equals itself


def recorded_falling(source: Source, do: Trace) -> Floats | None:
    """1 at each reading of `do` at which the `falling` of its `our` block held, and else 0.

    Each session is judged by its own rig. None if no session of these readings had such a block.
    """
    if (recording := source.recording) is None:
        return None
    time_ms = np.rint(do.time_s * 1000).astype(np.int64)
    edges = [*time_ms.searchsorted([session.start_ms for session in recording.sessions]), len(time_ms)]
    falling, unjudged = np.zeros(len(time_ms)), 0
    programs: dict[tuple[str, ...], Program | None] = {}
    for session, first, last in zip(recording.sessions, edges, edges[1:], strict=False):
        if first == last:
            continue
        if (texts := tuple(session.rig_files.values())) not in programs:
            programs[texts] = _program(source, session)
        if (program := programs[texts]) and (condition := _condition(program, do.name)):
            falling[first:last] = _held(recording, session, program, condition, time_ms[first:last])
        else:
            unjudged += last - first
    if unjudged == len(time_ms):
        return None
    if unjudged:
        source.notes.append(
            f"{unjudged} of {len(time_ms)} readings are left out, as no `our` block read {do.name} then. "
            "Analyse that time by itself, with --from and --to."
        )
    return falling


def _program(source: Source, session: Session) -> Program | None:
    if (
        session.mode == "imported" or not session.rig_files
    ):  # no daemon judged it, and the log may lack what the condition reads
        return None
    try:
        return parse_stored_rig(session.rig_files)[0].program
    except InputError as error:
        source.notes.append(f"A rig in the recording cannot be loaded, so its `falling` is not used: {error}")
        return None


def _condition(program: Program, do: str) -> Condition | None:
    blocks = (wired.block for wired in program.blocks.values())
    return next((block.falling for block in blocks if isinstance(block, Our) and block.do == do), None)


def _held(
    recording: Recording, session: Session, program: Program, condition: Condition, time_ms: NDArray[np.int64]
) -> Floats:
    """The daemon's own test, run only where something that it reads has changed."""
    signals = [program.signals[name] for name in condition.reads]
    seen = np.array([_seen(recording, session, signal, time_ms) for signal in signals])
    changes = np.flatnonzero(np.append(True, (seen[:, 1:] != seen[:, :-1]).any(axis=0)))
    columns = [_values(signal, row[changes]) for signal, row in zip(signals, seen, strict=True)]
    values: dict[str, Value | None] = dict(program.constants)
    answers = []
    for row in zip(*columns, strict=True):
        values.update(zip(condition.reads, row, strict=True))
        answers.append(1.0 if condition.holds(values) else 0.0)
    return np.repeat(answers, np.diff(changes, append=len(time_ms)))


def _seen(recording: Recording, session: Session, signal: Signal, time_ms: NDArray[np.int64]) -> Floats:
    """What a block found in a signal in the scans at these times."""
    # Outputs are written after the blocks have run, so a block sees those of the scan before.
    known_ms = time_ms - 1 if signal.role == Role.OUTPUT else time_ms
    before_ms = recording.last_sample(signal.name, int(known_ms[0])).time_ms
    start_ms = max([session.start_ms, *before_ms.tolist()])
    series = join(recording.parts(signal.name, start_ms, int(known_ms[-1]), signal))
    values = np.append(_NO_VALUE, np.nan_to_num(series.values, nan=_NO_VALUE))
    return values[series.time_ms.searchsorted(known_ms, side="right")]


def _values(signal: Signal, numbers: Floats) -> list[Value | None]:
    if signal.type == "state":
        return [None if x == _NO_VALUE else signal.choices[int(x)] for x in numbers.tolist()]
    return [None if x == _NO_VALUE else x for x in numbers.tolist()]
