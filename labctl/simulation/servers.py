"""The pseudo-terminals and loopback ports on which emulators listen."""

import asyncio
import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

from labctl.base.errors import InputError

LOOPBACK = "127.0.0.1"
Send = Callable[[bytes], None]
Listener = Callable[[bytes, Send], None]


class PtyServer:
    """A serial line that can be found at `path` while it is plugged in."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.listeners: list[Listener] = []
        self._ends: tuple[int, int] | None = None

    async def start(self) -> None:
        if sys.platform == "win32":
            raise InputError("serial devices cannot be emulated on Windows. Use `labctl run --sim`.")
        import tty

        if self._ends:
            return
        # The far end is held open too, or the line would hang up whenever its user closed it.
        near, far = self._ends = os.openpty()
        tty.setraw(far)
        os.set_blocking(near, False)
        asyncio.get_running_loop().add_reader(near, self._read, near)
        # After a kill, a link to /dev/pts/N would lead to whichever terminal is given that number next.
        target = f"/proc/{os.getpid()}/fd/{far}" if sys.platform == "linux" else os.ttyname(far)
        self.path.unlink(missing_ok=True)
        self.path.symlink_to(target)

    async def stop(self) -> None:
        if ends := self._ends:
            self._ends = None
            self.path.unlink(missing_ok=True)
            asyncio.get_running_loop().remove_reader(ends[0])
            for end in ends:
                os.close(end)

    def send(self, data: bytes) -> None:
        if self._ends:
            with contextlib.suppress(BlockingIOError):  # nobody has listened for long
                os.write(self._ends[0], data)

    def _read(self, near: int) -> None:
        with contextlib.suppress(BlockingIOError):
            data = os.read(near, 4096)
            for listener in self.listeners:
                listener(data, self.send)


class TcpServer:
    def __init__(self, port: int) -> None:
        self.port = port
        self.listeners: list[Listener] = []
        self.clients: set[asyncio.Transport] = set()
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        if not self._server:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _TcpPeer(self), LOOPBACK, self.port
            )
            self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        if server := self._server:
            self._server = None
            server.close()
            for client in list(self.clients):
                client.abort()

    def send(self, data: bytes) -> None:
        for client in self.clients:
            client.write(data)


class _TcpPeer(asyncio.Protocol):
    def __init__(self, tcp: TcpServer) -> None:
        self._tcp = tcp

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport
        self._tcp.clients.add(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._tcp.clients.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        for listener in self._tcp.listeners:
            listener(data, self._send)

    def _send(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)
