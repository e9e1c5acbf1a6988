"""The timing of scans: when each is due, at any speed, and how late it ran."""

import asyncio
import contextlib
import math
import sys
import time

_LONGEST_BURST_S = 0.002


def _running_s() -> float:
    """A steady clock that goes on while the PC sleeps. On Windows the monotonic one does."""
    if sys.platform == "win32":
        return time.monotonic()
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Pace:
    """Maps a steady clock to the recording's elapsed time, at any speed."""

    def __init__(self, start_ms: int, period_ms: int, speed: float, *, may_skip: bool) -> None:
        self.start_ms, self.period_ms, self.speed = start_ms, period_ms, speed
        self.missed = 0
        self.late_s = 0.0
        """How late the last scan was."""
        self._may_skip = may_skip
        self._origin_s = self._yielded_s = _running_s()

    def begin(self) -> None:
        """Start the clock, with the first scan due now."""
        self._origin_s = _running_s()

    def now_ms(self) -> float:
        return self.start_ms + (_running_s() - self._origin_s) * 1000 * self.speed

    def after(self, last_ms: int) -> int:
        return last_ms + self.period_ms - (last_ms - self.start_ms) % self.period_ms

    def can_go_on(self, due_ms: int) -> bool:
        """Whether a run that is behind its clock may scan again before the other tasks have had a turn."""
        if self._may_skip or _running_s() - self._yielded_s > _LONGEST_BURST_S:
            return False
        return self.speed == math.inf or self.now_ms() >= due_ms

    async def wait(self, last_ms: int, due_ms: int, urgent: asyncio.Event) -> int:
        """Wait for the scan after the one at `last_ms`, and give its time. `urgent` brings it forward."""
        due_s = self._origin_s + (due_ms - self.start_ms) / 1000 / self.speed
        if (left_s := due_s - _running_s()) > 0 and not urgent.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left_s):
                    await urgent.wait()
        else:
            await asyncio.sleep(0)
        self._yielded_s = _running_s()
        if urgent.is_set() and self._yielded_s < due_s:
            return max(int(self.now_ms()), last_ms + 1)
        self.late_s = max(self._yielded_s - due_s, 0.0) if self.speed < math.inf else 0.0
        # Real time does not wait for a PC that stalled; a simulation does.
        skipped = int(self.late_s * 1000 * self.speed // self.period_ms) if self._may_skip else 0
        self.missed += skipped
        return due_ms + skipped * self.period_ms
