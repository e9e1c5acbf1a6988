"""`Engine`, the scan loop: read the hardware, scan, write the hardware, record, publish."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from labctl.base.frames import Frame
from labctl.base.signals import Event, Reading
from labctl.base.units import show_duration
from labctl.base.version import VERSION
from labctl.control.program import RIG
from labctl.control.resume import resume
from labctl.control.scan import DOUBT, SLEPT, Scan
from labctl.devices.conditioning import Conditioner
from labctl.devices.hardware import Hardware
from labctl.engine.disk_watch import DiskWatch
from labctl.engine.dispatcher import Dispatcher
from labctl.engine.live import Live
from labctl.engine.pace import Pace
from labctl.engine.pulses import Pulses
from labctl.engine.resuming import find_resume_point
from labctl.engine.states import States
from labctl.recording.format import Applied, ClockMark, Mode, Session
from labctl.recording.recorder import MOST_WAITING, Recorder
from labctl.recording.writer import Entry
from labctl.rig.load import Rig

log = logging.getLogger(__name__)

EDGE_EVENTS = frozenset(
    {
        "started",
        "rig_changed",
        "clock",
        "stall",
        "trouble",
        "loss",
        "recording",
        "wiring",
        "mqtt",
        "fault",
        "broken_recipe",
        "calibration",
        "result",
    }
)
"""The kinds of event that do not come from the scan, so that a replay does not make them again."""
_CLOCK_STEP_MS = 1000
_CLOCK_BACK_MS = 5000
"""A clock that stands this much before the last scan has gone back, and has not just been trimmed."""
_STALL_S, _GAP_S = 2.0, 30.0
_SIMULATED_DISK_WAIT_S = 5.0


class Engine:
    """Runs a rig. Until `run` it touches no hardware, and the recording only to set a damaged one aside."""

    def __init__(
        self,
        rig: Rig,
        hardware: Hardware,
        path: Path,
        mode: Mode = "live",
        speed: float = 1.0,
        wall_clock_s: Callable[[], float] = time.time,
    ) -> None:
        self.rig, self.hardware, self._wall_clock_s = rig, hardware, wall_clock_s
        self.recorder, self.scan = Recorder(path), Scan(rig.program)
        self.conditioner = Conditioner(rig.inputs)
        found = find_resume_point(path, rig, mode)
        self.resume_point, self.recorder.replaced = found.point, found.set_aside
        clock = self._first_clock_mark(mode)
        self.live = Live(rig, self.scan, mode, clock)
        self.live.speed = speed
        self.dispatcher = Dispatcher(
            self.live, self.recorder, self.resume_point.commands if self.resume_point else ()
        )
        self.pace = Pace(clock.time_ms, rig.program.period_ms, speed, may_skip=mode == "live")
        self.before_scan: list[Callable[[int], None]] = []
        """Called with the time of each scan, in time for it to see their commands. They must be quick."""
        self.views: dict[str, Callable[[], Any]] = {}
        """JSON views of services such as calibration, for the HTTP API. Reading them is not recorded."""
        self._supplied: dict[str, Reading] = {}
        self._finishing = False
        self._pulses = Pulses(self.scan, hardware, self.recorder, self._answer_pulse)
        self._broken_hooks: set[Callable[[int], None]] = set()
        self._states = States(self.scan, is_fast=speed > 1)
        self.before_scan.append(DiskWatch(self).before_scan)
        self._open_session(mode, clock)
        if found.doubt:
            self.dispatcher.tell_scan(DOUBT, found.doubt)

    def supply(self, name: str, reading: Reading) -> None:
        """Give the next scan an input that comes from labctl itself, and not from a device."""
        if self._supplied.get(name, self.scan.io.values[name]) != reading:
            self._supplied[name] = reading

    def announce(self, apparatus: str, kind: str, message: str, /, **data: Any) -> None:
        """Record and publish one of `EDGE_EVENTS`."""
        event = Event(self.live.time_ms / 1000, apparatus, kind, message, data)
        self.recorder.add(event)
        self.live.announce(event)

    def restate(self) -> None:
        """Have the next scan record every held value and its whole state, so that a file can begin there."""
        self._states.save_next()
        self.scan.restate()

    def finish(self) -> None:
        """Make the next scan the last."""
        self._finishing = True
        self.dispatcher.urgent.set()

    async def run(self, duration_s: float = math.inf) -> list[str]:
        """Scan until the end, then make the outputs safe. Returns a message for each device that is not.

        The recorder is left open for late events, and the caller closes it.
        """
        self.recorder.start()
        try:
            await self.hardware.start()
            await self._scan_until(self.pace.start_ms + duration_s * 1000)
        finally:
            self._pulses.withdraw_all()
            unsafe = await self.hardware.stop()
            for problem in unsafe:
                log.error("%s", problem)
        if self.scan.doses.under_way:  # one more scan, to learn what the stop has left of them
            self._states.save_next()
            self._step(self.live.time_ms + 1)
        return unsafe

    def _first_clock_mark(self, mode: Mode) -> ClockMark:
        now_ms, period_ms = round(self._wall_clock_s() * 1000), self.rig.program.period_ms
        if not (resume_point := self.resume_point):
            return ClockMark(0, now_ms if mode == "live" else now_ms // 1000 * 1000)
        start_ms = resume_point.end_ms + max(now_ms - resume_point.end_unix_ms, 2)
        start_ms += -start_ms % period_ms
        # A fast simulation has run ahead of the calendar, and must not go back.
        return ClockMark(
            start_ms, now_ms if mode == "live" else resume_point.end_unix_ms + start_ms - resume_point.end_ms
        )

    def _open_session(self, mode: Mode, clock: ClockMark) -> None:
        rig, resume_point = self.rig, self.resume_point
        signals = tuple(rig.signals.values())
        end_ms = resume_point.end_ms if resume_point else None
        self.recorder.add(Session(clock.time_ms, end_ms, mode, VERSION, rig.name, rig.files, signals), clock)
        self.announce(RIG, "started", f"labctl {VERSION} started, {mode}")
        if not resume_point:
            return
        self.recorder.add(Applied(resume_point.end_ms + 1, resume_point.pending))
        back_ms = resume_point.end_unix_ms - clock.unix_ms
        if resume_point.handover:
            is_known = back_ms <= _CLOCK_BACK_MS
            resume(self.scan, resume_point.handover, resume_point.end_ms, clock.time_ms, is_known=is_known)
        if back_ms > _CLOCK_BACK_MS:
            reason = f"the PC's clock went back by {show_duration(back_ms / 1000)} while labctl was down"
            self.dispatcher.tell_scan(DOUBT, reason)
        before = resume_point.session.rig_files
        if changed := sorted(
            name for name in {*before, *rig.files} if before.get(name) != rig.files.get(name)
        ):
            self.announce(
                RIG, "rig_changed", f"changed since the last run: {', '.join(changed)}", files=changed
            )

    async def _scan_until(self, end_ms: float) -> None:
        pace, urgent, recorder = self.pace, self.dispatcher.urgent, self.recorder
        pace.begin()
        if self.live.mode == "live":
            self._mark_clock()
            self.dispatcher.is_overdue = self._is_overdue
        time_ms = pace.start_ms
        while not self._finishing and time_ms < end_ms:
            urgent.clear()
            frame = self._step(time_ms)
            if frame.pulses_s or self._pulses.waiting:
                written = self._pulses.take(frame.pulses_s)
                if written and self.live.mode != "live":  # a simulated plant can wait for the disk
                    await asyncio.wait([written], timeout=_SIMULATED_DISK_WAIT_S)
            if recorder.backlog > MOST_WAITING / 4 and self.live.mode != "live":
                await recorder.flush()
            due_ms = pace.after(time_ms)
            if self.scan.io.overrides:
                due_ms = int(min(due_ms, self.scan.outputs.next_expiry_ms()))
            time_ms = due_ms if pace.can_go_on(due_ms) else await pace.wait(time_ms, due_ms, urgent)
            if time_ms > due_ms:
                self._note_stall(time_ms, (time_ms - due_ms) / 1000)
        self.dispatcher.close()
        self._states.save_next()
        self._pulses.take(self._step(time_ms).pulses_s)

    def _step(self, time_ms: int) -> Frame:
        for hook in self.before_scan:
            try:
                hook(time_ms)
            except Exception as error:
                self._note_broken(hook, error)
        applied = self.dispatcher.before_scan(time_ms)
        samples = self.conditioner.condition(time_ms / 1000, self.hardware.read(time_ms / 1000))
        if self._supplied:
            samples.update(self._supplied)
            self._supplied = {}
        frame = self.scan.step(time_ms, samples)
        if frame.outputs:
            self.hardware.write(self.conditioner.correct(frame.outputs), {})
        entries: list[Entry] = [frame, Applied(time_ms, applied)] if applied else [frame]
        entries += self._states.after(frame, has_commands=bool(applied))
        if not self.recorder.add(*entries) and applied:
            self.recorder.add(Applied(time_ms, applied))
        self.live.publish(frame)
        if self.live.mode == "live":
            self._watch_clock()
        return frame

    def _answer_pulse(self, name: str, reading: Reading) -> None:
        self._supplied[name] = reading

    def _note_broken(self, hook: Callable[[int], None], error: Exception) -> None:
        if hook not in self._broken_hooks:
            self._broken_hooks.add(hook)
            log.error("a service beside the scan failed", exc_info=error)
            self.announce(
                RIG, "trouble", f"a part of labctl failed, and control goes on without it: {error!r}"
            )

    def _is_overdue(self) -> bool:
        return self.pace.now_ms() >= self.pace.after(self.live.time_ms) + 1000 * _STALL_S

    def _note_stall(self, time_ms: int, lost_s: float) -> None:
        """Tell of scans that were missed. Many make a gap, which falls under the resume policy."""
        within_s = self.rig.program.resume_within_s
        if lost_s < _STALL_S:
            return
        if lost_s >= _GAP_S or 0 < within_s < lost_s:
            self._pulses.withdraw_all()
            self.dispatcher.tell_scan(SLEPT)
        else:
            self.live.time_ms = time_ms
            self.announce(RIG, "stall", f"the PC stalled, and no scan ran for {lost_s:g} s", lost_s=lost_s)

    def _watch_clock(self) -> None:
        step_ms = round(self._wall_clock_s() * 1000) - self.live.unix_ms(round(self.pace.now_ms()))
        if abs(step_ms) > _CLOCK_STEP_MS:
            self._mark_clock()
            how = f"{'forward' if step_ms > 0 else 'back'} by {show_duration(abs(step_ms) / 1000)}"
            self.announce(RIG, "clock", f"the PC's clock was set {how}", step_s=step_ms / 1000)

    def _mark_clock(self) -> None:
        self.live.clock = ClockMark(int(self.pace.now_ms()), round(self._wall_clock_s() * 1000))
        self.recorder.add(self.live.clock)
