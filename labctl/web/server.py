"""The web server."""

import asyncio
import socket
from dataclasses import dataclass

from aiohttp import web

from labctl.base.listening import listen
from labctl.rig.load import Rig
from labctl.runtime.engine import Engine


@dataclass(frozen=True)
class Site:
    socket: socket.socket
    url: str


def open_site(address: str, rig: Rig) -> Site:
    """Check the settings and take the port, before the daemon has touched anything."""
    host, _, port = address.rpartition(":")
    listener = listen(host, int(port), "the dashboard", "--web HOST:PORT")
    return Site(listener, f"http://{host}:{listener.getsockname()[1]}/")


async def serve_site(site: Site, engine: Engine) -> None:
    """Runs until it is cancelled."""
    runner = web.AppRunner(web.Application())
    await runner.setup()
    try:
        await web.SockSite(runner, site.socket.dup()).start()
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()
