"""Live updates on /api/live: each is serialised once, and a client that cannot keep up is dropped."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import Any

from aiohttp import web

from labctl.engine.live import Live
from labctl.remote.web.guard import DeniedError, to_json
from labctl.remote.web.source import RigView

MOST_CLIENTS = 64
MOST_BEHIND = 40
_SHORTEST_ROUND_S = 0.2  # however fast a simulation runs
_LONGEST_ROUND_S = 2.0  # so that silence means a lost connection


class Stream:
    def __init__(self, source: RigView) -> None:
        self._source = source
        self.clients: dict[asyncio.Queue[str], web.Request] = {}

    async def follow(self, live: Live) -> None:
        with live.feed() as feed:
            while True:
                changed: set[str] = set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LONGEST_ROUND_S):
                        changed = await feed.wait()
                if self.clients:
                    events = [live.describe_event(event) for event in feed.events]
                    self._send(self._source.state(changed) | {"events": events})
                feed.events.clear()
                await asyncio.sleep(_SHORTEST_ROUND_S)

    async def stand_still(self) -> None:
        while True:
            await asyncio.sleep(_LONGEST_ROUND_S)
            self._send(self._source.state(()) | {"events": []})

    def _send(self, update: dict[str, Any]) -> None:
        text = to_json(update)
        for queue, request in self.clients.items():
            if queue.qsize() < MOST_BEHIND:
                queue.put_nowait(text)
            elif request.transport:
                request.transport.abort()

    async def serve(self, request: web.Request) -> web.StreamResponse:
        """Serve the updates as a WebSocket or as server-sent events.

        The dashboard takes the first: a browser opens only six ordinary connections to a host, so six
        windows of events would leave none for a stop.
        """
        socket = web.WebSocketResponse(protocols=["labctl"], compress=False, max_msg_size=1024, timeout=1)
        with self._subscribed(request) as queue:
            if not socket.can_prepare(request):
                response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
                await response.prepare(request)
                with contextlib.suppress(ConnectionError):
                    while True:
                        await response.write(f"data: {await queue.get()}\n\n".encode())
                return response
            await socket.prepare(request)
            sending = asyncio.create_task(_forward(queue, socket))
            try:
                await socket.receive()  # clients have nothing to say but goodbye
            finally:
                sending.cancel()
            return socket

    @contextlib.contextmanager
    def _subscribed(self, request: web.Request) -> Iterator[asyncio.Queue[str]]:
        if len(self.clients) >= MOST_CLIENTS:
            raise DeniedError(503, f"at most {MOST_CLIENTS} clients can follow at once")
        queue: asyncio.Queue[str] = asyncio.Queue()
        queue.put_nowait(to_json(self._source.state() | {"events": []}))
        self.clients[queue] = request
        try:
            yield queue
        finally:
            del self.clients[queue]


async def _forward(queue: asyncio.Queue[str], socket: web.WebSocketResponse) -> None:
    with contextlib.suppress(ConnectionError):
        while True:
            await socket.send_str(await queue.get())
