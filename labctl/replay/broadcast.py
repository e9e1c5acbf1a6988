"""Publishing a replay over MQTT, under topics that no rig can have, and taking no commands."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from labctl.base.errors import InputError
from labctl.base.frames import Frame
from labctl.base.signals import Event
from labctl.control.program import RIG
from labctl.engine.live import MOST_EVENTS_WAITING, Feed, Live
from labctl.recording.format import ClockMark
from labctl.remote.mqtt.connection import BrokerAddress, find_broker, run_embedded
from labctl.remote.mqtt.service import MqttService
from labctl.replay.player import Player
from labctl.rig.load import Rig
from labctl.rig.schema import MqttSettings

_DELIVERY_LIMIT_S = 10.0


class _ReplayLive(Live):
    """Keeps its feed, so that the replay can see how far the broker has followed it."""

    reader: Feed | None = None

    @contextlib.contextmanager
    def feed(self) -> Iterator[Feed]:
        with super().feed() as self.reader:
            yield self.reader


class Broadcast:
    def __init__(self, broker: BrokerAddress, player: Player) -> None:
        self._broker, self._player = broker, player
        self._live: _ReplayLive | None = None
        self._service: asyncio.Task[None] | None = None

    async def begin(self, start_ms: int) -> None:
        """Start publishing, and wait until the broker listens, or a short replay would be over first."""
        player = self._player
        if self._live and self._live.rig is player.rig:
            self._live.scan = player.scan
            return
        await self.close()
        live = self._live = _ReplayLive(player.rig, player.scan, "replay", self._clock(start_ms))
        # The name of a rig cannot hold a dot.
        self._service = asyncio.create_task(
            MqttService(self._broker, f"{player.rig.name}.replay", live).run()
        )
        await asyncio.sleep(0)
        live.announce(Event(start_ms / 1000, RIG, "replay", f"replay of {player.recording.path.name}"))
        await self._deliver()

    def take(self, frame: Frame) -> None:
        assert self._live
        self._live.clock = self._clock(frame.time_ms)
        self._live.publish(frame)

    async def catch_up(self) -> None:
        """Wait for the broker if events pile up: a fast replay may skip values, but no event."""
        if self._live and self._live.reader and len(self._live.reader.events) > MOST_EVENTS_WAITING / 2:
            await self._deliver()

    async def close(self) -> None:
        if service := self._service:
            self._service = None
            service.cancel()
            await asyncio.wait([service], timeout=_DELIVERY_LIMIT_S)

    def _clock(self, time_ms: int) -> ClockMark:
        return ClockMark(time_ms, int(self._player.recording.unix_ms(time_ms)))

    async def _deliver(self) -> None:
        assert self._live and self._live.reader
        try:
            async with asyncio.timeout(_DELIVERY_LIMIT_S):
                while self._live.reader.events:  # noqa: ASYNC110 (a feed does not signal that it is empty)
                    await asyncio.sleep(0.02)
        except TimeoutError:
            raise InputError(
                f"--broker: {self._broker} does not take the replay. Check the "
                "address. A user name and password come from the [mqtt] table of --rig."
            ) from None


@contextlib.asynccontextmanager
async def open_broadcast(address: str, player: Player, rig: Rig | None) -> AsyncIterator[Broadcast]:
    """Connect to a broker. Secrets come only from `rig`: a foreign recording could name any file as one."""
    broker = find_broker(address, rig.settings.mqtt if rig else MqttSettings(), rig.folder if rig else Path())
    embedded = asyncio.create_task(run_embedded(broker)) if broker.embedded else None
    broadcast = Broadcast(broker, player)
    try:
        yield broadcast
    finally:
        await broadcast.close()
        if embedded:
            embedded.cancel()
            await asyncio.gather(embedded, return_exceptions=True)
