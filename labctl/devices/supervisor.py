"""`Supervisor`: the task that polls, writes and reconnects one device, whatever it or its driver does."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Iterable, Mapping
from time import monotonic

from labctl.base.signals import Quality, Reading, Value
from labctl.devices.driver import Bad, DeviceError, Level, NoReply
from labctl.devices.hardware import follows_signal, online_signal
from labctl.devices.link import PortLink
from labctl.devices.pulse_outcomes import PulseOutcomes
from labctl.devices.session import DriverFailed, DriverSession
from labctl.devices.stuck_outputs import StuckOutputs
from labctl.devices.wiring import DevicePlan
from labctl.devices.write_queue import PulseJob, WriteJob, WriteQueue

_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 5.0
_RECHECK_S = 1.0
_LOG_WINDOW_S, _MOST_LOG_LINES = 600.0, 10

log = logging.getLogger("labctl.devices")


class Supervisor:
    def __init__(self, plan: DevicePlan, link: PortLink, latest: dict[str, Reading]) -> None:
        """`latest` holds the newest reading of every input, and is shared by all devices."""
        self.plan = plan
        self.writes = WriteQueue(plan.bindings)
        self.stopping = False
        self.session = DriverSession(plan, link)
        self.pulses = PulseOutcomes(plan.bindings, min(plan.options.stale_after_s, plan.options.patience_s))
        self._outputs = StuckOutputs(plan.bindings)
        self._link = link
        self._options = plan.options
        self._latest = latest
        self._inputs = [binding.signal for binding in plan.bindings.values() if binding.use == "input"]
        self._unread: dict[str, Reading] = {}
        self._wake = asyncio.Event()
        self._started_at = self._scanned_at = self._fed_at = self._polled_at = monotonic()
        self._heard_at: dict[str, float] = {}
        self._poll_took_s = 0.0
        self._retry_s = _FIRST_RETRY_S
        self._made_safe = False
        self._online = False
        self._reported_online: bool | None = None
        self._reported_follows: dict[str, bool] = {}
        self._went_offline = False
        self._logged_at: dict[str, float] = {}

    def take_readings(self) -> dict[str, Reading]:
        """The readings that the scan has not seen yet."""
        now = self._scanned_at = monotonic()
        too_old = now - self._options.stale_after_s
        for signal in [signal for signal, heard_at in self._heard_at.items() if heard_at < too_old]:
            del self._heard_at[signal]
            self._unread[signal] = self._latest[signal] = Quality.STALE
        if self._online and self._polled_at < too_old:
            self._go_offline("it has stopped answering.")
        # Even a lapse between two scans is shown, since the outputs may have been off in it.
        online, self._went_offline = self._online and not self._went_offline, False
        readings, self._unread = self._unread, {}
        if online != self._reported_online:
            readings[online_signal(self.plan.name)] = self._reported_online = online
        return readings | self.pulses.take(self.writes.queue if self._online else (), now)

    def set(self, channel: str, value: Value) -> None:
        level = self.plan.bindings[channel].to_write(value)
        self.writes.set(channel, level)
        # Only a stop is worth an early try at an absent device, which may hold up a shared line.
        if self.session.connected or level == self.writes.safe[channel]:
            self._wake.set()

    def pulse(self, channel: str, seconds: float) -> None:
        if not 0 < seconds < math.inf:
            self.set(channel, False)
            return
        job = PulseJob(channel, seconds, monotonic())
        self.pulses.asked(job)
        if self._online:
            self.writes.queue.append(job)
            self._wake.set()

    def start(self) -> asyncio.Task[None]:
        self._started_at = self._scanned_at = monotonic()
        self._heard_at = dict.fromkeys(self._inputs, self._started_at)
        return asyncio.create_task(self._run(), name=f"device {self.plan.name}")

    async def _run(self) -> None:
        while not self.stopping:
            try:
                await self._connect()
                await self._serve()
            except Exception as error:  # nothing that a plug-in returns may end the task
                self._go_offline(
                    str(error) if isinstance(error, DeviceError) else f"the driver failed: {error!r}"
                )
                self.pulses.doubt(self.writes.safe)
                if not isinstance(error, NoReply):
                    self._publish(dict.fromkeys(self._inputs, Quality.BAD))
                    self._heard_at.clear()  # bad until it is good again, without turns of stale in between
            if self.stopping:
                return
            self._wake.clear()
            await self.session.close()
            await self._sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)

    async def make_safe(self) -> None:
        """Write every safe value and see that it took. It lasts only if the task has ended."""
        if not self.session.connected:
            self.pulses.doubt(self.writes.safe)
            await self.session.close()
            await self.session.connect()
        self.writes.rewrite(self.writes.safe)
        await self._send()
        agrees = await self._read_back()
        if wrong := [channel for channel in agrees if not agrees[channel]]:
            raise DeviceError(f"{self._signals(wrong)} did not take the safe value.")

    async def _read_back(self) -> dict[str, bool]:
        began_at = monotonic()
        levels, _ = await self.session.read(self._latest)
        self.pulses.observe(levels, began_at, monotonic(), reset=False)
        return self.writes.compare(levels, began_at)

    async def _connect(self) -> None:
        await self.session.connect()
        if self._options.watchdog_s and self.writes.safe:
            await self.session.limited(self.session.driver.arm_watchdog(self.writes.safe))
        if not self._made_safe:
            self.writes.rewrite(self.writes.safe)
            await self._send()
            self._made_safe = True
            self.writes.queue = self._differences()
            return
        if self.pulses.running(doubted=True):
            # The rewrite will cut these pulses. If they are still on, their length is known.
            try:
                await self._read_back()
            except DeviceError:
                self.pulses.give_up()  # so that a reading that always fails cannot keep them on
                raise
        self.writes.rewrite(self._target())

    async def _serve(self) -> None:
        period_s = self._options.period
        feed_every_s = self._options.watchdog_s / 4 if self.writes.safe else 0.0
        poll_at = monotonic()
        feed_at = poll_at + (feed_every_s or math.inf)
        while not self.stopping:
            self._wake.clear()
            await self._send(until=poll_at + period_s)
            now = monotonic()
            pulse_end = min(self.writes.ends.values(), default=math.inf)
            poll_at = min(poll_at, self.pulses.check_at())
            if poll_at <= now and pulse_end < now + 2 * self._poll_took_s + 0.02:
                await self._sleep(pulse_end - now)  # a reading now would stretch the pulse
            elif feed_at <= now:
                feed_at = now + feed_every_s
                if self._scanned_at > self._fed_at:
                    self._fed_at = now
                    await self.session.limited(self.session.driver.feed_watchdog())
            elif poll_at <= now:
                await self._poll()
                # Halfway between scans, so that jitter never gives one scan two readings and the next none.
                periods = math.floor((now - self._started_at) / period_s + 0.5)
                poll_at = self._started_at + (periods + 0.5) * period_s
                if self._outputs.suspects:
                    poll_at = min(poll_at, monotonic() + _RECHECK_S)
            elif not self.writes.queue:
                await self._sleep(min(poll_at, feed_at, pulse_end) - now)

    async def _send(self, until: float = math.inf) -> None:
        """Send the queued writes and pulses. Past `until` a reading is overdue, and only stops go first."""
        refusal: DeviceError | None = None
        while job := self.writes.next_job(monotonic()):
            # What follows a refused write may depend on it, but nothing must keep an output from being safe.
            if (refusal or self.stopping) and not self._is_stop(job):
                continue
            try:
                await self._carry_out(job)
            except NoReply:
                raise
            except DeviceError as error:
                refusal = refusal or error
                self.writes.ends.pop(job.channel, None)
            if not refusal and monotonic() > until and not any(map(self._is_stop, self.writes.queue)):
                return
        if refusal:
            raise refusal

    def _is_stop(self, job: WriteJob | PulseJob) -> bool:
        return job == WriteJob(job.channel, self.writes.safe[job.channel])

    async def _carry_out(self, job: WriteJob | PulseJob) -> None:
        if isinstance(job, WriteJob):
            await self._call(job, self.session.driver.write(job.channel, job.level))
            self.pulses.closed(job.channel, monotonic())
        elif self._online and self.pulses.may_send(job, monotonic()):
            await self._begin_pulse(job)

    async def _begin_pulse(self, job: PulseJob) -> None:
        driver = self.session.driver
        if self.writes.needs_ending(job):
            # Now, since a neighbour's request may be next on the line.
            self._link.reserve(min([*self.writes.ends.values(), monotonic() + job.seconds]))
        if timer_s := self.writes.timer_s(job):
            await self._call(job, driver.pulse(job.channel, timer_s))
        else:
            await self._call(job, driver.write(job.channel, not self.writes.safe[job.channel]))
        self.pulses.began(job, timer_s, monotonic())

    async def _call(self, job: WriteJob | PulseJob, call: Awaitable[None]) -> None:
        try:
            await self.session.limited(call)
        except BaseException as error:  # cancellation too
            refused = isinstance(error, DeviceError) and not isinstance(error, NoReply | DriverFailed)
            self.pulses.failed(job, refused=refused)
            raise
        self.writes.done(job, monotonic())
        self._link.reserve(min(self.writes.ends.values(), default=math.inf))

    async def _poll(self) -> None:
        began_at = monotonic()
        levels, values = await self.session.read(self._latest)
        self._polled_at = monotonic()
        self._poll_took_s = self._polled_at - began_at
        self._retry_s = _FIRST_RETRY_S
        for signal, value in values.items():
            if isinstance(value, Bad) and self._latest.get(signal) is not Quality.BAD:
                self._log(logging.WARNING, f"{signal} is bad: {value.reason}")
        self._publish(
            {name: Quality.BAD if isinstance(value, Bad) else value for name, value in values.items()}
        )
        all_written = self.writes.written.keys() == self.writes.safe.keys()
        self._check_outputs(levels, began_at)
        if all_written:
            if not self.writes.queue:
                self.writes.queue = self._differences()
            if not self._online and self._logged_at:
                self._log(logging.INFO, "online again.")
            self._online = True
            self._report_stuck()

    def _check_outputs(self, levels: Mapping[str, Level | Bad], began_at: float) -> None:
        """Write every output again if the device may have lost them, and a stuck one only now and then."""
        outputs, agrees = self._outputs, self.writes.compare(levels, began_at)
        if mended := outputs.judge(agrees, levels, began_at):
            self._go_offline(f"{self._signals(mended)} was not as it was written, and was written again.")
        wrong = [channel for channel in agrees if not agrees[channel]]
        reset = any(channel in outputs.suspects for channel in wrong)
        self.pulses.observe(levels, began_at, monotonic(), reset=reset)
        if reset:
            self.writes.restore(self._target(), spared=self.pulses.running(doubted=False))
        elif not self.writes.queue:
            retries = outputs.take_retries(wrong, began_at)
            self.writes.queue = [WriteJob(channel, self._target()[channel]) for channel in retries]

    def _report_stuck(self) -> None:
        for channel in self.writes.safe:
            signal, follows = self.plan.bindings[channel].signal, channel not in self._outputs.stuck
            if follows != self._reported_follows.get(channel):
                self._unread[follows_signal(signal)] = self._reported_follows[channel] = follows
                if not follows:
                    self._log(logging.WARNING, f"{signal} is stuck: {channel} does not follow its writes.")

    def _target(self) -> dict[str, Level]:
        """The levels to restore: the safe ones after a stalled scan, so as not to undo a watchdog."""
        stalled = 0 < self._options.watchdog_s <= monotonic() - self._scanned_at
        return self.writes.safe if stalled else self.writes.wanted

    def _differences(self) -> list[WriteJob | PulseJob]:
        written = self.writes.written
        return [
            WriteJob(channel, level)
            for channel, level in self._target().items()
            if written.get(channel) != level
        ]

    def _signals(self, channels: Iterable[str]) -> str:
        return ", ".join(self.plan.bindings[channel].signal for channel in channels)

    def _publish(self, readings: dict[str, Reading]) -> None:
        self._unread.update(readings)
        self._latest.update(readings)
        self._heard_at.update(dict.fromkeys(readings, monotonic()))

    def _go_offline(self, reason: str) -> None:
        self._went_offline = self._went_offline or self._online
        self._online = False
        self._log(logging.WARNING, f"offline: {reason}")

    def _log(self, level: int, message: str) -> None:
        now = monotonic()
        self._logged_at = {text: at for text, at in self._logged_at.items() if now - at < _LOG_WINDOW_S}
        if message not in self._logged_at and len(self._logged_at) < _MOST_LOG_LINES:
            self._logged_at[message] = now
            log.log(level, "%s: %s", self.plan.name, message)

    async def _sleep(self, seconds: float) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, self._wake.set)
        try:
            await self._wake.wait()
        finally:
            timer.cancel()
