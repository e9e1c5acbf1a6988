"""Publishing a rig under labctl/<rig>/, and taking its commands from there."""

import asyncio
import contextlib
import dataclasses
import json
import logging
import time
from collections.abc import Iterable

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from labctl.base.frames import Verb
from labctl.engine.dispatcher import Dispatcher
from labctl.engine.live import Feed, Live
from labctl.engine.requests import parse_request
from labctl.remote.mqtt.connection import BrokerAddress
from labctl.remote.mqtt.home_assistant import discovery_messages

log = logging.getLogger(__name__)

_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 2.0
_SHORTEST_ROUND_S = 0.1  # however fast a simulation runs
_REPEAT_S = 60.0
_UNSUPPORTED_VERSION = (1, 132)
_VERBS: tuple[Verb, ...] = ("set", "do")


async def serve_mqtt(
    broker: BrokerAddress, live: Live, dispatcher: Dispatcher | None, name: str | None = None
) -> None:
    """Serve MQTT until cancelled, reconnecting by itself. With no `dispatcher` it only publishes."""
    base = f"labctl/{name or live.rig.name}"
    will = aiomqtt.Will(f"{base}/status", "offline", qos=1, retain=True)
    version_5, pause_s, began_s = not broker.embedded, _SHORTEST_PAUSE_S, time.monotonic()
    with live.feed() as feed:
        while True:
            try:
                async with broker.client(will, version_5=version_5) as client:
                    log.info("MQTT: connected to %s:%d, topics under %s/", broker.host, broker.port, base)
                    pause_s = _SHORTEST_PAUSE_S
                    await _MqttSession(client, base, live, dispatcher).run(feed, version_5=version_5)
            except* aiomqtt.MqttError as errors:
                error = errors.exceptions[0]
                version_5 = version_5 and getattr(error, "rc", None) not in _UNSUPPORTED_VERSION
                if not broker.embedded or time.monotonic() - began_s > 10:  # it takes a moment to start
                    log.warning(
                        "MQTT: no connection to %s:%d (%s). Control goes on.", broker.host, broker.port, error
                    )
            await asyncio.sleep(pause_s)
            pause_s = min(pause_s * 1.2, _LONGEST_PAUSE_S)


class _MqttSession:
    def __init__(self, client: aiomqtt.Client, base: str, live: Live, dispatcher: Dispatcher | None) -> None:
        self._client, self._base, self._live, self._dispatcher = client, base, live, dispatcher
        self._published: dict[str, tuple[object, float]] = {}
        self._alarms: object = None
        client.pending_calls_threshold = 10_000

    async def run(self, feed: Feed, *, version_5: bool) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                await self._subscribe_and_announce(version_5=version_5)
                tasks.create_task(self._publish_changes(feed))
                async for message in self._client.messages:
                    # A task each, so that a stop need not queue behind commands that wait for the disk.
                    tasks.create_task(self._answer(message))
        except asyncio.CancelledError:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(1):
                    await self._publish_round(feed, feed.changed)
                    await self._publish("status", "offline", qos=1, retain=True)
            raise

    async def _subscribe_and_announce(self, *, version_5: bool) -> None:
        for verb in _VERBS if self._dispatcher else ():
            # Only MQTT 5 can show a subscriber that a fresh command was sent as retained.
            options = SubscribeOptions(qos=1, retainAsPublished=True) if version_5 else None
            await self._client.subscribe(f"{self._base}/+/+/{verb}", qos=0 if options else 1, options=options)
        await self._publish("meta", self._live.describe_rig(), qos=1, retain=True)
        await self._publish_values(self._live.rig.signals)
        await self._publish_alarms()
        if self._live.rig.settings.mqtt.home_assistant and self._dispatcher:
            for topic, payload in discovery_messages(self._live.rig, self._base):
                await self._client.publish(topic, json.dumps(payload), retain=True)
        await self._publish("status", "online", qos=1, retain=True)

    async def _publish_changes(self, feed: Feed) -> None:
        while True:
            await self._publish_round(feed, await feed.wait())
            await asyncio.sleep(_SHORTEST_ROUND_S)

    async def _publish_round(self, feed: Feed, changed: Iterable[str]) -> None:
        await self._publish_values(list(changed))
        if feed.events:
            await self._publish_alarms()
        # An event leaves the feed only once the broker has it, so that it outlasts a lost connection.
        for event in list(feed.events):
            await self._publish("event", self._live.describe_event(event), qos=1)
            if feed.events and feed.events[0] is event:
                feed.events.popleft()

    async def _publish_values(self, names: Iterable[str]) -> None:
        now_s, due = time.monotonic(), []
        for name in names:
            reading = self._live.scan.io.reading(name)
            last, last_s = self._published.get(name, (None, 0.0))
            if reading != last or now_s - last_s >= _REPEAT_S:
                self._published[name] = reading, now_s
                due.append(
                    self._publish(name.replace(".", "/"), self._live.describe_signal(name), retain=True)
                )
        # Together, so that they share one turn of the event loop and one wait for the socket.
        await asyncio.gather(*due)

    async def _publish_alarms(self) -> None:
        if (alarms := self._live.scan.alarms.standing()) != self._alarms:
            self._alarms = alarms
            await self._publish("alarms", alarms, qos=1, retain=True)

    async def _answer(self, message: aiomqtt.Message) -> None:
        apparatus, name, verb = ("", "", "", *message.topic.value.split("/"))[-3:]
        if not (self._dispatcher and message.topic.matches(f"{self._base}/+/+/+") and verb in _VERBS):
            return
        request = parse_request("set" if verb == "set" else "do", f"{apparatus}.{name}", message.payload)
        if message.retain:
            # With no id, so that it neither gets an earlier command's answer nor spoils a later one's.
            error = "a retained command is never run: send it without the retain flag"
            answer = await self._dispatcher.submit(dataclasses.replace(request, id=None, error=error), "mqtt")
            answer = answer | {"id": request.id}
        else:
            answer = await self._dispatcher.submit(request, "mqtt")
        await self._publish("ack", answer, qos=1)

    async def _publish(self, topic: str, payload: object, qos: int = 0, *, retain: bool = False) -> None:
        text = payload if isinstance(payload, str) else json.dumps(payload, ensure_ascii=False)
        await self._client.publish(f"{self._base}/{topic}", text, qos, retain)
