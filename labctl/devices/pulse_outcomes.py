"""`PulseOutcomes`: working out for how long each pulse of one device was on, from its writes and readings."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from labctl.base.signals import Quality, Reading
from labctl.devices.bindings import Binding
from labctl.devices.driver import Bad, Level
from labctl.devices.hardware import open_time_signal
from labctl.devices.write_queue import TIMER_SLACK_S, PulseJob, WriteJob

# A pulse that is no more than this short or long counts as given. Ending one takes an exchange on the line.
SHORT_BY_S, LONG_BY_S = 0.005, 0.05
_SETTLE_S = 0.05


@dataclass
class _Pulse:
    job: PulseJob
    sent_at: float | None = None
    on_at: float | None = None
    """When the device acknowledged it."""
    timer_s: float = math.inf
    closed_after_s: float | None = None
    doubted: bool = False
    """It may have gone off unseen. Reading it back as on clears the doubt."""
    answer: Reading | None = None

    @property
    def open_s(self) -> float:
        return self.timer_s if self.closed_after_s is None else self.closed_after_s

    @property
    def over_at(self) -> float:
        return math.inf if self.on_at is None else self.on_at + self.open_s

    def outcome(self) -> Reading:
        if self.doubted:
            return Quality.BAD
        if -SHORT_BY_S <= self.open_s - self.job.seconds <= LONG_BY_S:
            return self.job.seconds
        return max(round(self.open_s, 3), 0.001)  # 0 would say that it was not sent

    def give_up(self) -> None:
        """Answer with what is known by now."""
        if self.sent_at is None:
            self.answer = 0.0
        else:
            self.answer = Quality.BAD if self.closed_after_s is None else self.outcome()


class PulseOutcomes:
    """Gives the answers that `Hardware.read` promises. It uses no I/O and no clock."""

    def __init__(self, bindings: Mapping[str, Binding], patience_s: float) -> None:
        """`patience_s` is how long a pulse may wait to be sent, and then to be confirmed after its time."""
        self._bindings = bindings
        self._patience_s = patience_s
        self._pulses: list[_Pulse] = []
        self._seen_at = -math.inf

    @property
    def _unanswered(self) -> list[_Pulse]:
        return [pulse for pulse in self._pulses if pulse.answer is None]

    @property
    def _begun(self) -> list[_Pulse]:
        return [pulse for pulse in self._unanswered if pulse.on_at is not None]

    def running(self, *, doubted: bool) -> set[str]:
        """The channels whose pulses have begun, and have no answer yet."""
        return {pulse.job.channel for pulse in self._begun if pulse.doubted == doubted}

    def check_at(self) -> float:
        """When a reading is needed to confirm that a pulse is over."""
        times = (pulse.over_at + after_s for pulse in self._begun for after_s in (_SETTLE_S, TIMER_SLACK_S))
        return min((at for at in times if at > self._seen_at), default=math.inf)

    def asked(self, job: PulseJob) -> None:
        busy = any(pulse.job.channel == job.channel for pulse in self._unanswered)
        self._pulses.append(_Pulse(job, answer=0.0 if busy else None))

    def may_send(self, job: PulseJob, now: float) -> bool:
        """Whether the pulse is still to be given. If so, it counts as sent from now on."""
        pulse = self._find(job)
        if pulse is None or now - job.asked_at > self._patience_s:
            return False
        pulse.sent_at = now
        return True

    def began(self, job: PulseJob, timer_s: float | None, now: float) -> None:
        if pulse := self._find(job):
            pulse.on_at, pulse.timer_s = now, timer_s or math.inf

    def closed(self, channel: str, now: float) -> None:
        for pulse in self._begun:
            if pulse.job.channel == channel and pulse.on_at is not None:
                pulse.closed_after_s = min(now - pulse.on_at, pulse.open_s)

    def failed(self, job: WriteJob | PulseJob, *, refused: bool) -> None:
        """The device refused the job, or else nobody knows whether it was carried out."""
        if isinstance(job, WriteJob):
            self.doubt([job.channel])
        elif pulse := self._find(job):
            pulse.answer = 0.0 if refused else Quality.BAD

    def doubt(self, channels: Collection[str]) -> None:
        for pulse in self._begun:
            if pulse.job.channel in channels and pulse.closed_after_s is None:
                pulse.doubted = True

    def observe(self, found: Mapping[str, Level | Bad], began_at: float, now: float, *, reset: bool) -> None:
        """Take in a reading that lasted from `began_at`. With `reset`, the device has lost other outputs."""
        self._seen_at = began_at
        for pulse in self._begun:
            binding, level = self._bindings[pulse.job.channel], found.get(pulse.job.channel)
            is_on = None if level is None or isinstance(level, Bad) else binding.to_signal(level)
            if is_on:
                pulse.doubted = pulse.closed_after_s is not None or began_at >= pulse.over_at + TIMER_SLACK_S
                if pulse.doubted:
                    pulse.answer = Quality.BAD
                continue
            # A pump that doses by volume is done when it says so. A switch must stay on for its time.
            by_volume, is_off = binding.channel.pulse_only, is_on is not None
            early = now < (pulse.sent_at or 0) + pulse.open_s - LONG_BY_S
            pulse.doubted |= reset or (is_off and early and not by_volume and pulse.closed_after_s is None)
            if began_at >= pulse.over_at or (is_off and by_volume):
                pulse.answer = pulse.outcome()

    def give_up(self) -> None:
        for pulse in self._unanswered:
            pulse.give_up()

    def take(self, waiting: Collection[WriteJob | PulseJob], now: float) -> dict[str, Reading]:
        """The new answers, by signal. `waiting` has the jobs that may yet be sent."""
        for pulse in self._unanswered:
            job = pulse.job
            due_at = job.asked_at if pulse.sent_at is None else (pulse.on_at or pulse.sent_at) + job.seconds
            if (pulse.sent_at is None and job not in waiting) or now > due_at + self._patience_s:
                pulse.give_up()
        # Only the oldest of each channel, so that answers keep their order and none hides another.
        oldest = {pulse.job.channel: pulse for pulse in reversed(self._pulses)}
        answers: dict[str, Reading] = {}
        for channel, pulse in oldest.items():
            if pulse.answer is not None:
                answers[open_time_signal(self._bindings[channel].signal)] = pulse.answer
                self._pulses.remove(pulse)
        return answers

    def _find(self, job: PulseJob) -> _Pulse | None:
        return next((pulse for pulse in self._unanswered if pulse.job is job), None)
