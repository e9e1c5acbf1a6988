"""`Live`: the values and events of the running rig, for MQTT, the dashboard and notifications."""

import asyncio
import contextlib
import dataclasses
import logging
from collections import deque
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from labctl.base.frames import Frame
from labctl.base.signals import Event, Quality, Role
from labctl.base.version import VERSION
from labctl.control.commands import list_actions
from labctl.control.scan import Scan
from labctl.recording.format import ClockMark, Mode
from labctl.rig.load import Rig

log = logging.getLogger(__name__)

MOST_EVENTS_WAITING = 1000


class Feed:
    """The changes that one reader has not seen yet. A slow one skips to the latest, and holds up nobody."""

    def __init__(self) -> None:
        self.changed: set[str] = set()
        self.events: deque[Event] = deque(maxlen=MOST_EVENTS_WAITING)
        self.dropped = 0
        """How many events made room for newer ones."""
        self.ready = asyncio.Event()

    async def wait(self) -> set[str]:
        """Wait for the next scan or event, and take the signals that changed. Events stay until popped."""
        await self.ready.wait()
        self.ready.clear()
        changed, self.changed = self.changed, set()
        return changed


class Live:
    def __init__(self, rig: Rig, scan: Scan, mode: Mode, clock: ClockMark) -> None:
        self.rig, self.scan, self.mode, self.clock = rig, scan, mode, clock
        self.time_ms = clock.time_ms
        self.speed = 1.0
        self.actions = list_actions(rig.program)
        self.listeners: list[Callable[[Event], None]] = []
        """Called at once with each event, so they must be quick."""
        self._failed_listeners: list[Callable[[Event], None]] = []
        self._sampled_ms: dict[str, int] = {}
        self._feeds: list[Feed] = []

    @contextlib.contextmanager
    def feed(self) -> Iterator[Feed]:
        self._feeds.append(feed := Feed())
        try:
            yield feed
        finally:
            self._feeds.remove(feed)

    async def next_scan(self) -> None:
        before_ms = self.scan.time_ms
        with self.feed() as feed:
            while self.scan.time_ms == before_ms:
                await feed.wait()

    def publish(self, frame: Frame) -> None:
        self.time_ms = frame.time_ms
        self._sampled_ms.update(dict.fromkeys(frame.samples, frame.time_ms), **frame.dated_ms)
        for feed in self._feeds:
            feed.changed.update(frame.samples)
            feed.ready.set()
        for event in frame.events:
            self.announce(event)

    def announce(self, event: Event) -> None:
        for feed in self._feeds:
            if len(feed.events) == MOST_EVENTS_WAITING:
                feed.dropped += 1
            feed.events.append(event)
            feed.ready.set()
        for listener in self.listeners:
            try:
                listener(event)
            except Exception:
                if listener not in self._failed_listeners:
                    self._failed_listeners.append(listener)
                    log.exception("%r failed on the event '%s'. Control goes on.", listener, event.message)

    def unix_ms(self, time_ms: int) -> int:
        return self.clock.unix_ms + time_ms - self.clock.time_ms

    def iso_time(self, time_ms: int) -> str:
        moment = datetime.fromtimestamp(self.unix_ms(time_ms) / 1000, UTC)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def describe_signal(self, name: str) -> dict[str, Any]:
        reading = self.scan.io.reading(name)
        return {
            "value": None if isinstance(reading, Quality) else reading,
            "unit": self.rig.signals[name].unit,
            "quality": (reading if isinstance(reading, Quality) else Quality.GOOD).value,
            "time": self.iso_time(self._sampled_ms.get(name, self.time_ms)),
        }

    def describe_event(self, event: Event) -> dict[str, Any]:
        return {
            "time": self.iso_time(round(event.time_s * 1000)),
            "elapsed_s": event.time_s,
            "apparatus": event.apparatus,
            "kind": event.kind,
            "message": event.message,
            "data": event.data,
        }

    def describe_rig(self) -> dict[str, Any]:
        signals = {
            name: {key: value for key, value in dataclasses.asdict(signal).items() if key != "name"}
            | {"writable": signal.role in (Role.SETPOINT, Role.OUTPUT)}
            for name, signal in self.rig.signals.items()
        }
        return {
            "rig": self.rig.name,
            "mode": self.mode,
            "version": VERSION,
            "apparatus": self.rig.titles,
            "signals": signals,
            "actions": {name: {"description": text} for name, text in self.actions.items()},
        }
