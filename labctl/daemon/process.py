"""The daemon's dealings with the operating system: event loop, stop signals, and systemd's watchdog."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from labctl.engine.live import Live

log = logging.getLogger(__name__)

_ResultT = TypeVar("_ResultT")
_RESTART_S = 2.0


def run_loop(main: Coroutine[Any, Any, _ResultT]) -> _ResultT:
    # The MQTT client needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def on_stop_signal(stop: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"):
        if number := getattr(signal, name, None):
            try:
                loop.add_signal_handler(number, stop)
            except NotImplementedError:  # Windows
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))


async def keep_running(name: str, service: Callable[[], Awaitable[None]]) -> None:
    """Run a service, and restart it whenever it fails, so that it takes nothing else with it."""
    while True:
        try:
            await service()
        except Exception:
            log.exception("%s failed, and is started again", name)
        await asyncio.sleep(_RESTART_S)


def tell_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        if address.startswith("@"):  # an abstract socket
            address = "\0" + address[1:]
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
            channel.sendto(state.encode(), socket.MSG_DONTWAIT, address)


async def feed_watchdog(live: Live) -> None:
    """Feed systemd's watchdog only after scans, so that it restarts a daemon whose scan has stopped."""
    await live.next_scan()
    tell_systemd("READY=1\nWATCHDOG=1")
    while True:
        await asyncio.sleep(0.5)
        await live.next_scan()
        tell_systemd("WATCHDOG=1")
