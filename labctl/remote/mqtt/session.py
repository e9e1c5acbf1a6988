"""One connection to the broker: keeping the rig's topics true, and answering its commands."""

import asyncio
import contextlib
import dataclasses
import logging
import math
import time

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from labctl.base.frames import Verb
from labctl.control.commands import is_stop
from labctl.engine.live import Feed
from labctl.engine.requests import parse_request
from labctl.remote.mqtt.connection import Client
from labctl.remote.mqtt.leftovers import find_leftovers
from labctl.remote.mqtt.names import Publisher, base_topic, survey
from labctl.remote.mqtt.presence import Presence
from labctl.remote.mqtt.publishing import Outbox

log = logging.getLogger(__name__)

_SHORTEST_ROUND_S = 0.1  # however fast a simulation runs
_RESTATE_S, _LONGEST_RETRY_S = 2.0, 60.0
_ECHO_LIMIT_S = 5.0
_TWIN_GONE_S = 10.0
_VERBS: tuple[Verb, ...] = ("set", "do")


class MqttSession:
    def __init__(self, client: Client, presence: Presence) -> None:
        self.is_announced = False
        self._client, self._presence, self._base = client, presence, base_topic(presence.name)
        self._outbox = Outbox(client, presence.name, presence.live, presence.retained)
        self._has_entities = bool(presence.engine and presence.live.rig.settings.mqtt.home_assistant)
        self._leftovers: list[str] = []
        self._old_meta: bytes | None = None
        self._must_restate = asyncio.Event()
        self._is_seen_online = False
        self._unechoed_since_s: float | None = None
        self._twin_heard_s = -math.inf

    async def run(self, feed: Feed) -> None:
        was_taken = await self._look_around()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._publish(feed, was_taken=was_taken))
                async for message in self._client.messages:
                    if message.topic.value == f"{self._base}/meta":
                        self._hear_meta(message)
                    elif message.topic.value == f"{self._base}/status":
                        tasks.create_task(self._hear_status(message))
                    else:
                        # A task each, so that a stop need not queue behind commands that wait for the disk.
                        tasks.create_task(self._answer(message))
        except asyncio.CancelledError:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(1):
                    await self._outbox.publish_changes(feed, list(feed.changed))
                    await self._outbox.publish("status", "offline", retain=True)
            raise

    async def _look_around(self) -> bool:
        """Find the leftovers, and whether the name seems to be another's. From here on, hear any newcomer."""
        presence, client = self._presence, self._client
        found = await survey(client, presence.name)
        rival = found.rival(presence.me.instance)
        if rival and presence.me.mode == "simulated":
            presence.yield_to(rival)
        self._leftovers = await find_leftovers(
            client, found, presence.live.rig, has_entities=self._has_entities
        )
        await client.subscribe([(f"{self._base}/meta", 0), (f"{self._base}/status", 0)])
        self._old_meta = found.payloads.get(f"{self._base}/meta")
        return rival is not None

    async def _publish(self, feed: Feed, *, was_taken: bool) -> None:
        await self._announce(was_taken=was_taken)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._restate_when_needed())
            await self._publish_changes(feed)

    async def _announce(self, *, was_taken: bool) -> None:
        # `meta` first, so that a simulation has left before this rig takes a command.
        await self._publish_meta()
        for verb in _VERBS if self._presence.engine else ():
            # Only MQTT 5 can show a subscriber that a fresh command was sent as retained.
            options = SubscribeOptions(qos=1, retainAsPublished=True) if self._client.version_5 else None
            await self._client.subscribe(f"{self._base}/+/+/{verb}", qos=0 if options else 1, options=options)
        if was_taken:
            # The other may yet overwrite a value, or answer and so show that the leftovers are its own.
            self._must_restate.set()
        else:
            await self._clear_leftovers()
        await self._publish_state()
        self.is_announced = True
        log.info("MQTT: connected to %s, topics under %s/", self._presence.broker, self._base)

    async def _publish_meta(self) -> None:
        if not self._client.version_5 and self._unechoed_since_s is None:
            self._unechoed_since_s = time.monotonic()
        meta = self._presence.live.describe_rig() | {"instance": self._presence.me.instance}
        await self._outbox.publish("meta", meta, retain=True)

    async def _publish_state(self) -> None:
        await self._outbox.publish_state(with_entities=self._has_entities)
        if not self._is_seen_online:
            await self._outbox.publish("status", "online", retain=True)

    async def _clear_leftovers(self) -> None:
        await self._outbox.clear(self._leftovers)
        self._leftovers = [topic for topic in self._leftovers if topic in self._client.refused]

    async def _publish_changes(self, feed: Feed) -> None:
        while True:
            await self._outbox.publish_changes(feed, await feed.wait())
            self._judge()
            if feed.dropped and f"{self._base}/event" not in self._client.refused:
                count, feed.dropped = feed.dropped, 0
                self._presence.tell(
                    f"{count} events were not published. The recording has them", events=count
                )
            await asyncio.sleep(_SHORTEST_ROUND_S)

    async def _restate_when_needed(self) -> None:
        """Publish everything again after another has, and now and then while there is a problem."""
        retry_s = _RESTATE_S
        while True:
            await asyncio.sleep(_RESTATE_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(retry_s if self._presence.problem else None):
                    await self._must_restate.wait()
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S) if self._presence.problem else _RESTATE_S
            self._must_restate.clear()
            self._client.refused.discard(f"{self._base}/ack")  # only the next command can show it again
            await self._publish_meta()
            if not self._has_twin():
                await self._clear_leftovers()
            await self._publish_state()

    def _judge(self) -> None:
        """Say whether the broker takes what is published. MQTT 3.1.1 shows that only by an echo."""
        if self._has_twin():
            problem = self._twin_problem()
        elif refused := self._client.refused:
            problem = f"the broker refuses {max(refused)}. Let labctl write there, in the broker's ACL"
        elif self._unechoed_since_s is None:
            problem = None
        elif time.monotonic() - self._unechoed_since_s > _ECHO_LIMIT_S:
            problem = (
                f"the broker does not pass on {self._base}/meta. "
                f"Let labctl write and read {self._base}/#, in the broker's ACL"
            )
        else:
            return
        if problem and not self._presence.problem:
            self._must_restate.set()
        self._presence.set_problem(problem)

    def _hear_meta(self, message: aiomqtt.Message) -> None:
        if message.retain and message.payload == self._old_meta:
            return
        me, other = self._presence.me, Publisher.of(message.payload)
        if other.instance == me.instance:
            self._unechoed_since_s = None
        elif me.yields_to(other):
            self._presence.yield_to(other)
        elif me.mode != "replay":
            # Two live rigs answer each other so for as long as both run.
            self._must_restate.set()
            if me.mode == "live" and other.mode and not other.yields_to(me):
                self._twin_heard_s = time.monotonic()

    async def _hear_status(self, message: aiomqtt.Message) -> None:
        """Put right a late will, of this rig's own lost connection or of another process."""
        if not message.retain:
            self._is_seen_online = message.payload == b"online"
            if not self._is_seen_online:
                await self._outbox.publish("status", "online", retain=True)

    def _has_twin(self) -> bool:
        return time.monotonic() - self._twin_heard_s < _TWIN_GONE_S

    def _twin_problem(self) -> str:
        return (
            f"another labctl publishes under {self._base}/ too, so only stops are taken from there. "
            "Start one of the two with --name"
        )

    async def _answer(self, message: aiomqtt.Message) -> None:
        engine = self._presence.engine
        apparatus, name, verb = ("", "", "", *message.topic.value.split("/"))[-3:]
        if not (engine and message.topic.matches(f"{self._base}/+/+/+") and verb in _VERBS):
            return
        request = parse_request("set" if verb == "set" else "do", f"{apparatus}.{name}", message.payload)
        command_id = request.id
        # Refused with no id, so that it neither gets an earlier command's answer nor spoils a later one's.
        if message.retain:
            error = "a retained command is never run: send it without the retain flag"
            request = dataclasses.replace(request, id=None, error=error)
        elif self._has_twin() and not is_stop(request.command):
            request = dataclasses.replace(request, id=None, error=self._twin_problem())
        answer = await engine.dispatcher.submit(request, "mqtt")
        await self._outbox.publish("ack", answer | {"id": command_id})
