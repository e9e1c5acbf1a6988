"""`Player`: feeds a scan the recorded samples and commands. The other kinds of replay build on it."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command, Frame
from labctl.base.signals import Event, Reading, Role, Signal
from labctl.base.version import VERSION
from labctl.control import saved_state
from labctl.control.program import RIG, Program
from labctl.control.resume import Handover, resume
from labctl.control.scan import SHUT_DOWN, Scan
from labctl.control.setting import attempt_in_any_order
from labctl.devices.conditioning import Conditioner, Input
from labctl.engine.rerun import changed_methods, feed_in, has_outcomes, scan_before
from labctl.engine.resuming import for_scan
from labctl.recording.format import CommandRecord, Session
from labctl.recording.playback import recorded_scans
from labctl.recording.reader import Recording
from labctl.replay.stretches import Stretch, unbroken
from labctl.rig.load import Rig
from labctl.rig.stored import parse_stored_rig

Scans = Iterator[tuple[int, dict[str, Reading]]]

_EDGE_ACTIONS = ("fault", "mend", "calibrate", "new_recording", "dismiss_old_wiring")
"""These act beside the scan, so the recorded readings already show their effect."""
_MOST_NOTES = 20


def action_of(command: Command) -> str:
    return command.target.partition(".")[2] if command.verb == "do" else ""


class Player:
    """Open-loop replay: readings come from the record, whatever the scan decides. It has no hardware."""

    rig: Rig
    scan: Scan

    def __init__(self, recording: Recording, rig: Rig | None, settings: Sequence[Command]) -> None:
        self.recording, self._other_rig, self._settings = recording, rig, settings
        self.notes: list[str] = []
        self.given: list[CommandRecord] = []
        """The commands that were carried out, until the caller takes them."""
        self._last_ms: int | None = None
        self._session: Session | None = None
        self._is_first = True
        self._keep_at_ms: int | None = None
        self._kept: str | None = None
        """The state that the next session went on from."""

    def stretches(self) -> Iterator[Stretch]:
        return unbroken(self.recording)

    def signals(self) -> tuple[Signal, ...]:
        """The rig's signals, less the outcomes of doses if the replay does not go by them."""
        outputs = self.rig.program.outputs.values() if self.scan.doses.presumed_given else ()
        unused = {output.open_time for output in outputs}
        return tuple(signal for name, signal in self.rig.signals.items() if name not in unused)

    def compared(self) -> list[Signal]:
        """The signals of this stretch that the scan works out."""
        assert self._session
        signals = {signal.name: signal for signal in self._session.signals}
        # A signal that a later labctl adds to the same rig is no difference.
        signals |= {
            name: each for name, each in self.rig.signals.items() if self._other_rig or name in signals
        }
        return [signal for signal in signals.values() if signal.role != Role.INPUT]

    def begin(self, stretch: Stretch) -> None:
        session = stretch.session
        if not self._session or session.rig_files != self._session.rig_files:
            self.rig = self._other_rig or self._recorded_rig(session)
        if not self._session:
            self._check_settings()
        if session.version != VERSION and session.mode != "imported":
            self.note(f"This was recorded by labctl {session.version}, and is replayed by {VERSION}.")
        if session.version == "0.1.0" and session.mode != "imported":
            self.note(
                "In that release a recipe's stop began one scan later, and an override ended one sooner."
            )
        self.scan = self._scan_for(stretch)
        self._follow_record(stretch)
        self._keep_at_ms, self._kept = self._state_ms(self._gap_after(stretch.end_ms)), None
        self._session, self._is_first = session, True
        self._commands = self.recording.applied_commands(stretch.start_ms, stretch.end_ms)
        self._next = next(self._commands, None)

    def scans(self, start_ms: int, end_ms: int) -> Scans:
        """The time and the new readings of each scan. Step each before asking for the next."""
        assert self._session
        recorded = {signal.name: signal for signal in self._session.signals}
        inputs = [signal for signal in self.signals() if signal.role == Role.INPUT]
        if lacking := [each.signal.name for each in self.rig.inputs if each.signal.name not in recorded]:
            self.note(f"The recording has no readings of {', '.join(lacking)}.")
        scans = recorded_scans(self.recording, inputs, start_ms, end_ms)
        if changed := [Input(signal) for signal in inputs if recorded.get(signal.name, signal) != signal]:
            condition = Conditioner(changed).condition
            scans = ((time_ms, condition(time_ms / 1000, samples)) for time_ms, samples in scans)
        return self._with_health(scans, recorded)

    def step(self, time_ms: int, samples: dict[str, Reading]) -> Frame:
        due = self._due(time_ms)
        if self._is_first:
            due += [CommandRecord(0, time_ms, "replay", command, {}) for command in self._settings]
        if due:
            self._apply_commands(self.scan, due, time_ms)
        if self._is_first and self.scan.time_ms is not None:  # as a scan that starts afresh does by itself
            self.scan.restate()
        frame = self.scan.step(time_ms, samples)
        if self._keep_at_ms is not None and time_ms >= self._keep_at_ms:
            self._keep_at_ms, self._kept = None, saved_state.save(self.scan)
        self._is_first, self._last_ms = False, time_ms
        return frame

    def note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < _MOST_NOTES:
            self.notes.append(text)

    def _recorded_rig(self, session: Session) -> Rig:
        path = self.recording.path
        if not session.rig_files:
            raise InputError(
                f"{path}: was imported without a rig, so there is nothing to replay it through. "
                "Import it again with --rig RIG and --map COLUMN=SIGNAL."
            )
        try:
            rig, waived = parse_stored_rig(session.rig_files)
        except InputError as error:
            raise InputError(
                f"{path}: the rig in it cannot be loaded here. Give one with --rig.\n{error}"
            ) from None
        for sentence in waived:
            self.note(sentence)
        return rig

    def _check_settings(self) -> None:
        setpoints = self.rig.program.setpoints
        for command in self._settings:
            if command.target not in setpoints:
                raise InputError(
                    f"--set: the rig has no setpoint '{command.target}'. {suggest(command.target, setpoints)}"
                )

    def _follow_record(self, stretch: Stretch) -> None:
        """Say what is taken from the record and not worked out: outcomes of doses, and corrected methods."""
        session, scan = stretch.session, self.scan
        is_as_it_was = not (self._other_rig or self._settings)
        scan.doses.presumed_given = not (is_as_it_was and has_outcomes(session, scan.program))
        if is_as_it_was and (changed := changed_methods(self.recording, session, scan.program)):
            feed_in(self.recording, scan, changed, stretch.start_ms)
            self.note(
                f"The method of {', '.join(changed)} has been corrected since labctl {session.version}. "
                "The recorded values are fed in, and are not checked."
            )

    def _gap_after(self, end_ms: int) -> Event | None:
        gaps = self.recording.events(end_ms + 1, kinds=["gap"])
        return next((event for event in gaps if event.data.get("after") != "sleep"), None)

    def _state_ms(self, gap: Event | None) -> int | None:
        """The time of the state that a restart went on from. In format 1 that was the last scan."""
        return round(gap.data.get("state_s", gap.time_s - gap.data["gap_s"]) * 1000) if gap else None

    def _scan_before(self, time_ms: int) -> Scan | None:
        def program(session: Session) -> Program:
            with contextlib.suppress(InputError):
                if session.rig_files != self.rig.files:
                    return self._recorded_rig(session).program
            return self.rig.program

        return scan_before(self.recording, time_ms, program)

    def _scan_for(self, stretch: Stretch) -> Scan:
        scan, end_ms = Scan(self.rig.program), stretch.session.previous_end_ms
        if stretch.entry == "saved" and (before := self._scan_before(stretch.start_ms)):
            saved_state.load(scan, saved_state.save(before))
            scan.show_modes()
        elif stretch.entry == "restart" and end_ms is not None:
            gap = self._gap_after(end_ms)
            if (
                gap
                and round(gap.time_s * 1000) == stretch.start_ms
                and (handover := self._handover(gap, end_ms))
            ):
                resume(scan, handover, end_ms, stretch.start_ms, is_known=gap.data.get("known", True))
        return scan

    def _handover(self, gap: Event, end_ms: int) -> Handover | None:
        # A corrected block has kept a state up here that the daemon never had.
        if self._kept and not self.scan.stand_ins:
            saved_state.load(before := Scan(self.scan.program), self._kept)
        elif found := self._scan_before((self._state_ms(gap) or 0) + 1):
            before = found
        else:
            return None
        recorded = self.recording.applied_commands(end_ms + 1, round(gap.time_s * 1000) - 1)
        pending = (dataclasses.replace(each, command=for_scan(each.command)) for each in recorded)
        kept = [each for each in pending if each.command.target != SHUT_DOWN and self._is_kept(each)]
        self._apply_commands(before, kept, end_ms + 1)
        return Handover.of(before)

    def _with_health(self, scans: Scans, supplied: Iterable[str]) -> Scans:
        """Mark devices and the disk as healthy in the first scan, unless the record tells otherwise."""
        healthy = {
            name: True
            for name, signal in self.rig.signals.items()
            if (signal.apparatus, signal.role, signal.type) == (RIG, Role.INPUT, "switch")
            if name not in supplied and self._is_first
        }
        if first := next(scans, None):
            time_ms, samples = first
            yield time_ms, healthy | samples
        yield from scans

    def _due(self, time_ms: int) -> list[CommandRecord]:
        due = []
        while self._next and (self._next.applied_ms or 0) <= time_ms:
            if self._is_kept(self._next):
                due.append(self._next)
            self._next = next(self._commands, None)
        return due

    def _is_kept(self, record: CommandRecord) -> bool:
        command = record.command
        if command.verb == "set" and any(command.target == each.target for each in self._settings):
            self.note(f"The recorded changes of {command.target} are left out, since --set gives its value.")
            return False
        return action_of(command) not in _EDGE_ACTIONS

    def _apply_commands(self, scan: Scan, records: list[CommandRecord], time_ms: int) -> None:
        def apply(record: CommandRecord) -> None:
            scan.apply(record.command)
            self.given.append(dataclasses.replace(record, applied_ms=time_ms))

        for record, error in attempt_in_any_order(records, apply):
            self._refused(record, str(error))

    def _refused(self, record: CommandRecord, error: str) -> None:
        command = record.command
        if command in self._settings and self._last_ms is None:
            raise InputError(f"--set {command.target}={command.value}: {error}")
        self.note(f"The command {command.verb} {command.target} was refused in the replay: {error}")
