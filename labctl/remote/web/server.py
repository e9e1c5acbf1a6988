"""The HTTP server: binds its port, and serves the dashboard and the API on it."""

import asyncio
import logging
import socket
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from labctl.base.listening import listen
from labctl.engine.engine import Engine
from labctl.remote.web.access import Access, grant_access, parse_address
from labctl.remote.web.health import Health
from labctl.remote.web.layout import rig_layout
from labctl.remote.web.routes import Routes
from labctl.remote.web.source import Json, RigView, RunningRig
from labctl.rig.load import Rig

MOST_CONNECTIONS = 256
_SHUTDOWN_LIMIT_S = 0.2

# A malformed request is answered with 400. It is no fault of labctl's, and must not fill the log.
_requests_log = logging.getLogger(f"{__name__}.requests")
_requests_log.addFilter(lambda record: not (record.exc_info and hasattr(record.exc_info[1], "code")))


@dataclass(frozen=True)
class Site:
    socket: socket.socket
    url: str
    access: Access
    layout: Json


def open_site(address: str, rig: Rig) -> Site:
    """Check the settings and take the port, before the daemon has touched anything."""
    host, port = parse_address(address)
    return take_port(host, port, grant_access(host, rig.settings.web, rig.folder), rig_layout(rig))


def take_port(host: str, port: int, access: Access, layout: Json) -> Site:
    listener = listen(host, port, "the dashboard", "--web HOST:PORT")
    name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return Site(listener, f"http://{name}:{listener.getsockname()[1]}/", access, layout)


async def serve_site(site: Site, engine: Engine) -> None:
    """Serve a running rig until cancelled."""
    health = Health(engine)
    routes = Routes(RunningRig(engine), site.layout, site.access, engine.dispatcher, health)
    await _serve(site, routes, health.watch(), routes.stream.follow(engine.live))


async def serve_finished(site: Site, source: RigView) -> None:
    """Serve a finished recording until cancelled."""
    routes = Routes(source, site.layout, site.access, None, None)
    await _serve(site, routes, routes.stream.stand_still())


async def _serve(site: Site, routes: Routes, *jobs: Coroutine[Any, Any, None]) -> None:
    runner = web.AppRunner(
        routes.application(),
        access_log=None,
        logger=_requests_log,
        handler_cancellation=True,
        auto_decompress=False,
        keepalive_timeout=75,
        shutdown_timeout=_SHUTDOWN_LIMIT_S,
    )

    loop = asyncio.get_running_loop()

    def accept() -> asyncio.BaseProtocol:
        assert runner.server
        loop.call_soon(drop_oldest, runner.server)  # by then, those that came in the same burst are counted
        return runner.server()

    def drop_oldest(server: web.Server) -> None:
        # The oldest makes room, and not the newest, which may bring a stop. Dashboards reconnect.
        for connection in server.connections[: 1 - MOST_CONNECTIONS]:
            if connection.transport:
                connection.transport.abort()

    async with asyncio.TaskGroup() as tasks:
        for job in (*jobs, routes.archive.answer_queries()):
            tasks.create_task(job)
        await runner.setup()
        server = await loop.create_server(accept, sock=site.socket.dup())
        try:
            await asyncio.Event().wait()
        finally:
            server.close()
            await runner.cleanup()
