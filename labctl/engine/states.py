"""When to record the state of the scan: a checkpoint with each change, and one for replays now and then."""

import math
import time

from labctl.base.frames import Frame
from labctl.base.signals import Role
from labctl.control import saved_state
from labctl.control.scan import Scan
from labctl.recording.format import CHUNK_MS, Checkpoint, SavedState

_CHECKPOINT_EVERY_MS = 10_000
_APART_IF_FAST_S = 0.25
"""On the PC's own clock, for a simulation that is sped up. Commands, holds and doses do not wait for it."""


class States:
    def __init__(self, scan: Scan, *, is_fast: bool) -> None:
        self._scan, self._is_fast = scan, is_fast
        self._save_at_ms = self._checkpoint_at_ms = 0
        self._checkpointed_s = -math.inf
        # Numbers that a block may change in every scan say nothing of its state, and inputs nothing at all.
        self._telling = {
            name
            for name, signal in scan.program.signals.items()
            if signal.held and signal.role != Role.INPUT
            if (signal.role, signal.type) != (Role.OUTPUT, "number")
        }

    def save_next(self) -> None:
        self._save_at_ms = 0

    def after(self, frame: Frame, *, has_commands: bool) -> list[SavedState | Checkpoint]:
        """What to record in one transaction with the frame that the scan has just made."""
        time_ms, is_due = frame.time_ms, frame.time_ms >= self._save_at_ms
        if frame.events or not self._telling.isdisjoint(frame.samples):
            self._checkpoint_at_ms = time_ms
        is_too_soon = self._is_fast and time.monotonic() < self._checkpointed_s + _APART_IF_FAST_S
        if not (is_due or has_commands or frame.must_keep) and (
            time_ms < self._checkpoint_at_ms or is_too_soon
        ):
            return []
        text = saved_state.save(self._scan)
        self._checkpoint_at_ms, self._checkpointed_s = time_ms + _CHECKPOINT_EVERY_MS, time.monotonic()
        if not is_due:
            return [Checkpoint(time_ms, text)]
        self._save_at_ms = time_ms - time_ms % CHUNK_MS + CHUNK_MS
        return [SavedState(time_ms, text), Checkpoint(time_ms, text)]
