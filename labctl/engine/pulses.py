"""Sending the pulses of doses once they are on disk, so that no restart can give one again."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

from labctl.base.signals import Reading
from labctl.control.program import RECORDING_OK
from labctl.control.scan import Scan
from labctl.devices.hardware import Hardware, open_time_signal
from labctl.recording.recorder import Recorder


class Pulses:
    def __init__(
        self, scan: Scan, hardware: Hardware, recorder: Recorder, supply: Callable[[str, Reading], None]
    ) -> None:
        self._scan, self._hardware, self._recorder, self._supply = scan, hardware, recorder, supply
        self.waiting: dict[str, float] = {}
        self._asked_at: dict[str, int | None] = {}
        # No dose is under way for it to answer, and clients expect each input of a sound rig to be good.
        for name in sorted(scan.program.outputs.keys() - scan.outputs.safe.keys()):
            supply(open_time_signal(name), 0.0)

    def take(self, pulses_s: Mapping[str, float]) -> asyncio.Future[bool] | None:
        """Take a recorded scan's pulses and cuts. Returns the write to disk that the pulses wait for."""
        if cuts := {name: 0.0 for name, s in pulses_s.items() if not s and name not in self.waiting}:
            self._hardware.write({}, cuts)
        for name in list(self.waiting):
            if name in pulses_s or self._scan.io.values[RECORDING_OK] is False:
                self._withdraw(name)
        for name, seconds in pulses_s.items():
            if seconds:
                self.waiting[name], self._asked_at[name] = seconds, self._scan.time_ms
        if not self.waiting:
            return None
        written = self._recorder.flush()
        written.add_done_callback(partial(self._send, dict(self._asked_at)))
        return written

    def withdraw_all(self) -> None:
        for name in list(self.waiting):
            self._withdraw(name)

    def _withdraw(self, name: str) -> None:
        del self.waiting[name]
        self._supply(open_time_signal(name), 0.0)

    def _send(self, asked_at: Mapping[str, int | None], written: asyncio.Future[bool]) -> None:
        if written.cancelled() or not written.result():
            return
        cut = self._scan.io.frame.pulses_s  # by a stop that came meanwhile
        ready = [name for name in self.waiting if asked_at.get(name) == self._asked_at[name]]
        self._hardware.write({}, {name: self.waiting.pop(name) for name in ready if name not in cut})
