"""Running recorded scans again: for a replay, and to reach the end of a recording of format 1."""

import dataclasses
from collections import defaultdict, deque
from collections.abc import Callable, Iterable

from labctl.base.signals import Event, Quality, Reading, Role
from labctl.control import saved_state
from labctl.control.io import Io
from labctl.control.program import Program, WiredBlock
from labctl.control.scan import Scan
from labctl.recording.chunks import join
from labctl.recording.format import CHUNK_MS, Session
from labctl.recording.playback import recorded_scans
from labctl.recording.reader import Recording

_WINDOW_MS = 6 * CHUNK_MS
_DATED_BACK_MS = 86_400_000


def has_outcomes(session: Session, program: Program) -> bool:
    """Whether the session recorded how doses ended. Format 1 counted them when they were asked."""
    recorded = {signal.name for signal in session.signals}
    return all(each.open_time in recorded for each in program.outputs.values() if each.pulse_s)


def changed_methods(recording: Recording, session: Session, program: Program) -> list[str]:
    """The blocks whose method has been corrected since the session was recorded."""
    state = recording.state_before(session.start_ms + 1)
    then = saved_state.method_versions(state.text) if state else {}
    return [
        name for name, w in program.blocks.items() if then.get(name) not in (None, w.block.method_version)
    ]


def scan_before(
    recording: Recording, time_ms: int, program: Callable[[Session], Program], *, measure: bool = True
) -> Scan | None:
    """The scan as it stood just before `time_ms`. None if no state was saved.

    Without `measure`, no measurement is worked out again: every decision follows the recorded ones.
    """
    if (saved := recording.state_before(time_ms)) is None:
        return None
    session = session_at(recording, saved.time_ms)
    scan = Scan(program(session))
    saved_state.load(scan, saved.text)
    blocks, start_ms, end_ms = scan.program.blocks, saved.time_ms + 1, time_ms - 1
    measuring = [] if measure else [name for name, wired in blocks.items() if not wired.block.controls]
    feed_in(recording, scan, [*changed_methods(recording, session, scan.program), *measuring], start_ms)
    scan.doses.presumed_given = not has_outcomes(session, scan.program)
    inputs = (signal for signal in scan.program.signals.values() if signal.role == Role.INPUT)
    commands = deque(recording.applied_commands(start_ms, end_ms))
    for scan_ms, samples in recorded_scans(recording, inputs, start_ms, end_ms):
        while commands and (commands[0].applied_ms or 0) <= scan_ms:
            scan.try_to_apply(commands.popleft().command)
        scan.step(scan_ms, samples)
    return scan


def session_at(recording: Recording, time_ms: int) -> Session:
    begun = [session for session in recording.sessions if session.start_ms <= time_ms]
    return (begun or recording.sessions)[-1]


def feed_in(recording: Recording, scan: Scan, blocks: Iterable[str], start_ms: int) -> None:
    """From `start_ms` on, have these blocks give what the recording says that they gave."""
    for name in blocks:
        scan.stand_ins[name] = _AsRecorded(recording, scan, name, start_ms)


class _AsRecorded:
    """Lets a block keep its own state up, but puts the recorded values, demands and events in its place."""

    def __init__(self, recording: Recording, scan: Scan, name: str, start_ms: int) -> None:
        self._recording, self._io, self._signals = recording, scan.io, scan.program.signals
        self._wired: WiredBlock = scan.program.blocks[name]
        self._apparatus, self._read_to_ms = name.partition(".")[0], start_ms - 1
        self._samples: dict[int, list[tuple[str, Reading, int]]] = {}
        self._events: dict[int, list[Event]] = {}
        self._demands = {
            output: reading
            for output in self._wired.outputs
            if output in scan.outputs.safe and output in recording.signals
            for reading in recording.last_sample(output, start_ms - 1).readings(recording.signal(output))
            if not isinstance(reading, Quality)
        }

    def __call__(self, step: Callable[[], None]) -> None:
        io, now_ms = self._io, round(self._io.now * 1000)
        if now_ms > self._read_to_ms:
            self._read(now_ms, now_ms + _WINDOW_MS)
        self._run_unseen(io, step)
        for name, reading, dated_ms in self._samples.get(now_ms, ()):
            if name in self._wired.gives and isinstance(reading, Quality):
                io.withdraw(name, reading)
            elif name in self._wired.gives and not isinstance(reading, Quality):
                io.put(name, reading, dated_ms / 1000 if dated_ms != now_ms else None)
            elif isinstance(reading, float) and not self._signals[name].held:
                io.doses_ml[name] = reading
            elif not isinstance(reading, Quality):
                self._demands[name] = reading
        io.demands.update(self._demands)
        io.frame.events += self._events.get(now_ms, ())

    def _run_unseen(self, io: Io, step: Callable[[], None]) -> None:
        seen = io.values, io.flaws, io.frame, io.doses_ml
        io.values, io.flaws, io.doses_ml = dict(io.values), dict(io.flaws), {}
        io.frame = dataclasses.replace(io.frame, samples=dict(io.frame.samples), dated_ms={}, events=[])
        try:
            step()
        finally:
            io.values, io.flaws, io.frame, io.doses_ml = seen

    def _read(self, start_ms: int, end_ms: int) -> None:
        recording, wired = self._recording, self._wired
        self._samples, self._events, self._read_to_ms = defaultdict(list), defaultdict(list), end_ms
        made_ms: dict[int, int] = {}
        # Dated at the middle of a fit, a sample was made in the scan of the event that names that moment.
        kinds = wired.block.event_kinds
        for event in recording.events(start_ms, end_ms + _DATED_BACK_MS, kinds) if kinds else ():
            named = event.data.get("signal")
            if named in wired.gives or (named is None and event.apparatus == self._apparatus):
                self._events[scan_ms := round(event.time_s * 1000)].append(event)
                if (dated_s := event.data.get("time_s")) is not None:
                    made_ms |= {round(dated_s * 1000) + slip: scan_ms for slip in (-1, 0, 1)}
        for name in (*wired.gives, *wired.outputs):
            signal = self._signals[name]
            dated = {} if signal.held else made_ms
            series = join(recording.parts(name, min([start_ms, *dated]), end_ms, signal))
            for time_ms, reading in zip(series.time_ms.tolist(), series.readings(signal), strict=True):
                self._samples[dated.get(time_ms, time_ms)].append((name, reading, time_ms))
