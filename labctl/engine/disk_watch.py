"""Telling the scan how the recording and its disk are doing."""

from typing import Any, Protocol

from labctl.base.signals import Reading
from labctl.control.program import RECORDING_OK, RIG
from labctl.engine.dispatcher import Dispatcher
from labctl.engine.live import Live
from labctl.recording.recorder import MOST_WAITING, Recorder
from labctl.rig.load import Rig
from labctl.rig.watch import DISK_OK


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

    def before_scan(self, time_ms: int) -> None:
        engine, recorder = self._engine, self._engine.recorder
        is_full = recorder.backlog >= MOST_WAITING
        engine.supply(RECORDING_OK, recorder.problem is None and not is_full)
        engine.supply(
            DISK_OK, recorder.free_bytes is None or recorder.free_bytes > engine.rig.settings.low_disk * 1e9
        )
        while recorder.notices:
            engine.announce(RIG, "recording", recorder.notices.popleft().message)
        lost = recorder.lost_scans - self._noted_losses
        if (lost and not is_full) or recorder.replaced:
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
