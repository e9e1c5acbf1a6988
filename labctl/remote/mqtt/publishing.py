"""Publishing a rig's description, values, alarms and events on one connection."""

import asyncio
import json
import time
from collections.abc import Iterable

from labctl.engine.live import Feed, Live
from labctl.remote.mqtt.connection import Client
from labctl.remote.mqtt.home_assistant import discovery_messages
from labctl.remote.mqtt.names import base_topic, signal_topic

_REPEAT_S = 60.0
_MOST_IN_FLIGHT = 20


class Outbox:
    def __init__(self, client: Client, name: str, live: Live, retained: dict[str, str]) -> None:
        """`retained` is kept up to date with the last text that was published to be retained, by topic."""
        self._client, self._name, self._live, self._retained = client, name, live, retained
        self._base = base_topic(name)
        self._readings: dict[str, tuple[object, float]] = {}
        self._alarms: object = None
        # A message of QoS 0 can overtake an older one of QoS 1.
        self._in_order = asyncio.Lock()

    async def publish(self, topic: str, payload: object, *, retain: bool = False) -> None:
        """Publish under the rig's name, and wait for the broker's answer."""
        await self._send(f"{self._base}/{topic}", payload, 1, retain=retain)

    async def publish_state(self, *, with_entities: bool) -> None:
        """Every value and the alarms. With MQTT 5 at QoS 1, so that the broker says what it refuses."""
        qos, rig = 1 if self._client.version_5 else 0, self._live.rig
        async with self._in_order:
            self._readings, self._alarms = {}, None
            await self._send_all(self._due_values(rig.signals), qos)
            await self._publish_alarms()
            if with_entities:
                await self._send_all(list(discovery_messages(rig, self._name)), qos)

    async def publish_changes(self, feed: Feed, changed: Iterable[str]) -> None:
        async with self._in_order:
            await self._send_all(self._due_values(changed), 0)
            if feed.events:
                await self._publish_alarms()
        # An event leaves the feed only once the broker has it, so that it outlasts a lost connection.
        for event in list(feed.events):
            await self.publish("event", self._live.describe_event(event))
            if f"{self._base}/event" in self._client.refused:
                return
            if feed.events and feed.events[0] is event:
                feed.events.popleft()
            else:
                feed.dropped -= 1  # pushed out of the feed meanwhile, but published all the same

    async def clear(self, topics: Iterable[str]) -> None:
        await self._send_all([(topic, "") for topic in topics], 1)

    def _due_values(self, names: Iterable[str]) -> list[tuple[str, object]]:
        now_s = time.monotonic()
        due: list[tuple[str, object]] = []
        for name in names:
            reading = self._live.scan.io.reading(name)
            last, last_s = self._readings.get(name, (None, 0.0))
            if reading != last or now_s - last_s >= _REPEAT_S:
                self._readings[name] = reading, now_s
                due.append((signal_topic(self._name, name), self._live.describe_signal(name)))
        return due

    async def _publish_alarms(self) -> None:
        if (alarms := self._live.scan.alarms.standing()) != self._alarms:
            self._alarms = alarms
            await self.publish("alarms", alarms, retain=True)

    async def _send_all(self, messages: list[tuple[str, object]], qos: int) -> None:
        # Together, so that they share one turn of the event loop and one wait for the socket.
        together = _MOST_IN_FLIGHT if qos else len(messages) + 1
        for start in range(0, len(messages), together):
            batch = messages[start : start + together]
            await asyncio.gather(*(self._send(topic, payload, qos, retain=True) for topic, payload in batch))

    async def _send(self, topic: str, payload: object, qos: int, *, retain: bool) -> None:
        text = payload if isinstance(payload, str) else json.dumps(payload, ensure_ascii=False)
        if retain:
            self._retained[topic] = text
        await self._client.publish(topic, text, qos, retain)
