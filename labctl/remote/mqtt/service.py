"""Serving a rig under labctl/<name>/, over one connection to the broker after another."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable

import aiomqtt

from labctl.engine.engine import Engine
from labctl.engine.live import Feed, Live
from labctl.remote.mqtt.connection import BrokerAddress, explain, is_bad_login, lacks_version_5
from labctl.remote.mqtt.leftovers import left_by_simulation
from labctl.remote.mqtt.names import Publisher, base_topic, find_rival, survey
from labctl.remote.mqtt.presence import NameTakenError, Presence
from labctl.remote.mqtt.publishing import Outbox
from labctl.remote.mqtt.session import MqttSession

log = logging.getLogger(__name__)

_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 2.0
_EMBEDDED_START_S = 10.0
_NEWCOMER_S = 1.0
_MOST_HANG_UPS = 3


class MqttService:
    def __init__(self, broker: BrokerAddress, name: str, live: Live, engine: Engine | None = None) -> None:
        """With no `engine` it only publishes."""
        self._presence = Presence(broker, name, Publisher(live.mode, secrets.token_hex(8)), live, engine)
        self._version_5 = not broker.embedded
        self._pause_s, self._began_s = _SHORTEST_PAUSE_S, time.monotonic()
        self._hang_ups = 0

    async def run(self) -> None:
        """Serve until cancelled, reconnecting by itself. A simulation whose name is taken leaves."""
        presence = self._presence
        with presence.live.feed() as feed:
            try:
                while not presence.yielded_to:
                    await self._attempt(self._serve(feed))
            except asyncio.CancelledError:
                if count := feed.dropped + len(feed.events):
                    log.warning("MQTT: %d events were not published. The recording has them", count)
                raise
        while presence.retained:
            await self._attempt(self._take_back(presence.yielded_to))
        await asyncio.Event().wait()

    async def _attempt(self, job: Awaitable[None]) -> None:
        try:
            await job
        except* NameTakenError:
            pass
        except* aiomqtt.MqttError as errors:
            self._note_failure(errors)
        await asyncio.sleep(self._pause_s)
        self._pause_s = min(self._pause_s * 1.2, _LONGEST_PAUSE_S)

    async def _serve(self, feed: Feed) -> None:
        presence, broker = self._presence, self._presence.broker
        if presence.me.mode == "simulated":
            # With no will, which could mark a live rig offline.
            async with broker.client(None, version_5=self._version_5) as client:
                if rival := await find_rival(client, presence.name, presence.me.instance):
                    presence.yield_to(rival)
        will = aiomqtt.Will(f"{base_topic(presence.name)}/status", "offline", qos=1, retain=True)
        # The id is this process's own: it ends a lost connection at once, and knocks off no other labctl.
        async with broker.client(will, f"labctl{presence.me.instance}", version_5=self._version_5) as client:
            session = MqttSession(client, presence)
            self._hang_ups += 1
            try:
                await session.run(feed)
            finally:
                if session.is_announced:
                    self._pause_s, self._hang_ups = _SHORTEST_PAUSE_S, 0

    async def _take_back(self, rival: Publisher) -> None:
        """Clear what this simulation has left, once `rival` has had time to publish its own."""
        presence = self._presence
        await asyncio.sleep(_NEWCOMER_S)
        async with presence.broker.client(None, version_5=self._version_5) as client:
            left = left_by_simulation(await survey(client, presence.name), presence.retained, rival)
            await Outbox(client, presence.name, presence.live, {}).clear(left)
        presence.retained.clear()

    def _note_failure(self, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        presence, broker = self._presence, self._presence.broker
        if self._version_5 and lacks_version_5(error):
            self._version_5 = False
            return
        if is_bad_login(error):
            presence.set_problem("the broker refuses the login. Check mqtt.username and mqtt.password")
        elif self._hang_ups >= _MOST_HANG_UPS:
            presence.set_problem("the broker hangs up when labctl publishes. Check the broker's ACL")
        if not broker.embedded or time.monotonic() - self._began_s > _EMBEDDED_START_S:
            log.warning("MQTT: no connection to %s (%s). Control goes on.", broker, explain(error))
