"""Telling the scan how the recording and its disk are doing, and when a new recording begins."""

from typing import Any, Protocol

from labctl.base.frames import Command
from labctl.base.signals import Reading
from labctl.control.commands import nothing_more
from labctl.control.program import RECORDING_OK, RIG
from labctl.control.setting import Prepared
from labctl.engine.dispatcher import Dispatcher
from labctl.engine.live import Live
from labctl.recording.cutting import Cut, month_of
from labctl.recording.recorder import MOST_WAITING, Recorder
from labctl.rig.load import Rig
from labctl.rig.watch import DISK_OK

_ALARM_MS = 10_000
"""How long the alarm stands for a mishap that was mended at once."""
_HOUR_MS = 3_600_000


class _Engine(Protocol):
    rig: Rig
    live: Live
    recorder: Recorder
    dispatcher: Dispatcher

    def supply(self, name: str, reading: Reading) -> None: ...

    def announce(self, apparatus: str, kind: str, message: str, /, **data: Any) -> None: ...

    def restate(self) -> None: ...


class DiskWatch:
    def __init__(self, engine: _Engine) -> None:
        self._engine = engine
        self._noted_losses = 0
        self._alarm_until_ms = 0
        self._cuts = _Cuts(engine)

    def before_scan(self, time_ms: int) -> None:
        engine, recorder = self._engine, self._engine.recorder
        while recorder.notices:
            notice, engine.live.time_ms = recorder.notices.popleft(), time_ms
            engine.announce(RIG, "recording", notice.message)
            if notice.is_alarm:
                self._alarm_until_ms = time_ms + _ALARM_MS
        is_full = recorder.backlog >= MOST_WAITING
        engine.supply(RECORDING_OK, not (recorder.problem or is_full or time_ms < self._alarm_until_ms))
        engine.supply(
            DISK_OK, recorder.free_bytes is None or recorder.free_bytes > engine.rig.settings.low_disk * 1e9
        )
        lost = recorder.lost_scans - self._noted_losses
        if (lost and recorder.backlog < MOST_WAITING / 2) or recorder.replaced:
            engine.live.time_ms = time_ms
            if recorder.replaced:
                message = (
                    f"the recording was damaged or removed. What is left of it is in {recorder.replaced.name}"
                )
            else:
                message = f"{lost} scans were not recorded, since the recording could not be written"
            engine.announce(RIG, "loss", message, scans=lost)
            recorder.replaced, self._noted_losses = None, recorder.lost_scans
            engine.restate()
        self._cuts.before_scan(time_ms)


class _Cuts:
    """Asks the recorder for a new part, on command and in each new month."""

    def __init__(self, engine: _Engine) -> None:
        self._engine = engine
        self._is_asked = False
        self._is_monthly = engine.rig.settings.new_recording == "monthly"
        self._hour: int | None = None
        self._month: int | None = None
        description = "Close the recording under a dated name, and begin the next."
        engine.dispatcher.add_action(f"{RIG}.new_recording", description, self._prepare)

    def _prepare(self, command: Command) -> Prepared:
        nothing_more(command)
        return Prepared(self._ask)

    def _ask(self) -> None:
        self._is_asked = True

    def before_scan(self, time_ms: int) -> None:
        if self._is_asked:
            self._is_asked = not self._cut(Cut(time_ms))
        elif self._is_monthly and (hour := self._engine.live.unix_ms(time_ms) // _HOUR_MS) != self._hour:
            # The recorder knows whether this month has had its cut. One that failed is tried each hour.
            month = month_of(hour * _HOUR_MS)
            is_settled = month == self._month and not self._engine.recorder.has_cut_failed
            if is_settled or self._cut(Cut(time_ms, only_in_new_month=True)):
                self._hour, self._month = hour, month

    def _cut(self, cut: Cut) -> bool:
        if is_taken := self._engine.recorder.cut(cut):
            self._engine.restate()
        return is_taken
