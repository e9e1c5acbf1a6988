"""`WriteQueue`: one device's wanted and written output levels, and the writes and pulses still to send."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from labctl.devices.bindings import Binding
from labctl.devices.driver import Bad, Level

TIMER_SLACK_S = 0.5


@dataclass(frozen=True)
class WriteJob:
    channel: str
    level: Level


@dataclass(frozen=True)
class PulseJob:
    channel: str
    seconds: float
    asked_at: float


class WriteQueue:
    """Levels are keyed by channel, and in the channel's unit. It uses no I/O and no clock."""

    def __init__(self, bindings: Mapping[str, Binding]) -> None:
        self._bindings = {channel: binding for channel, binding in bindings.items() if binding.use != "input"}
        self.safe = {channel: binding.to_write(binding.safe) for channel, binding in self._bindings.items()}
        self.wanted = dict(self.safe)
        """In the order of their last change, which is the order in which they are restored."""
        self.written: dict[str, Level] = {}
        self.queue: list[WriteJob | PulseJob] = []
        self.ends: dict[str, float] = {}
        """When to end the pulses that no device timer ends."""
        self._timed_until: dict[str, float] = {}

    def set(self, channel: str, level: Level) -> None:
        """Queue a write in place of the channel's waiting jobs, but for a stop, which a valve may need."""
        del self.wanted[channel]
        self.wanted[channel] = level
        stop = WriteJob(channel, self.safe[channel])
        self.queue = [job for job in self.queue if job.channel != channel or job == stop]
        if (write := WriteJob(channel, level)) not in self.queue:
            self.queue.append(write)

    def rewrite(self, levels: Mapping[str, Level]) -> None:
        """Forget all that was written or waiting, pulses above all, and write `levels`."""
        self.written, self.ends, self._timed_until = {}, {}, {}
        self.queue = [WriteJob(channel, level) for channel, level in levels.items()]

    def restore(self, levels: Mapping[str, Level], spared: Collection[str]) -> None:
        """Write `levels` again, ahead of the waiting pulses, and leave the `spared` channels as they are."""
        kept = [job for job in self.queue if isinstance(job, PulseJob) or job.channel in spared]
        self.written = {channel: level for channel, level in self.written.items() if channel in spared}
        self.queue = [WriteJob(channel, level) for channel, level in levels.items() if channel not in spared]
        self.queue += kept

    def next_job(self, now: float) -> WriteJob | PulseJob | None:
        for channel, end in self.ends.items():
            if end <= now:
                return WriteJob(channel, self.safe[channel])
        return self.queue.pop(0) if self.queue else None

    def timer_s(self, pulse: PulseJob) -> float | None:
        """What to set the device's own timer to, if it has one: the next whole step."""
        binding = self._bindings[pulse.channel]
        step_s = binding.channel.timer_step_s
        if step_s is None or binding.invert:
            return None
        return max(1, math.ceil(round(pulse.seconds / step_s, 6))) * step_s

    def needs_ending(self, pulse: PulseJob) -> bool:
        """Whether a write must end it. A coarse timer is only the backstop for a pulse between its steps."""
        timer_s = self.timer_s(pulse)
        return timer_s is None or timer_s - pulse.seconds > 0.005

    def done(self, job: WriteJob | PulseJob, now: float) -> None:
        self.ends.pop(job.channel, None)
        self._timed_until.pop(job.channel, None)
        if isinstance(job, WriteJob):
            self.written[job.channel] = job.level
            return
        self._timed_until[job.channel] = now + (self.timer_s(job) or job.seconds) + TIMER_SLACK_S
        if self.needs_ending(job):
            self.ends[job.channel] = now + job.seconds

    def compare(self, found: Mapping[str, Level | Bad], now: float) -> dict[str, bool]:
        """Whether each channel that can be judged now reads back as it was written."""
        return {
            channel: self._bindings[channel].channel.agrees(level, found[channel])
            for channel, level in self.written.items()
            if channel in found and now >= self._timed_until.get(channel, now)
        }
