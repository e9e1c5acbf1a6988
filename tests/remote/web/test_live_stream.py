import asyncio
from types import SimpleNamespace

from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from labctl.remote.web import stream


async def test_a_client_that_stops_reading_is_dropped(monkeypatch):
    monkeypatch.setattr(stream, "_LONGEST_ROUND_S", 0.002)
    updates = stream.Stream(SimpleNamespace(state=lambda names=None: {"filler": "x" * 50_000}))
    app = web.Application()
    app.router.add_get("/", updates.serve)
    async with Server(app, host="127.0.0.1") as server, asyncio.timeout(60):
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b"200" in await reader.readline()
        assert len(updates.clients) == 1
        sending = asyncio.create_task(updates.stand_still())
        while updates.clients:
            assert all(queue.qsize() <= stream.MOST_BEHIND for queue in updates.clients)
            await asyncio.sleep(0.01)
        sending.cancel()
        writer.close()
