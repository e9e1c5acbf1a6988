"""`Link`: a driver's connection to its instrument, one request at a time, on a line that may be shared."""

import asyncio
import contextlib
import math
import queue
import re
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from labctl.devices.options import DeviceOptions, Endpoint, SerialPort
from labctl.devices.ports import POLL_S, Port, open_port

T = TypeVar("T")
_Job = tuple[asyncio.Future[Any], Callable[[], Any], bool]
_MOST_BYTES = 4096


class DeviceError(Exception):
    """The device did not do what was asked. The message is shown to the operator."""


class NoReply(DeviceError):
    """The device gave no usable reply. Readings go stale, where other errors make them bad."""


def whole_lines(received: bytes) -> list[str]:
    """The complete lines in `received`, stripped, and without the empty ones."""
    lines = (line.decode("latin-1").strip(" \t") for line in re.split(rb"[\r\n]", received)[:-1])
    return [line for line in lines if line]


class Link(ABC):
    _unasked = b""

    @abstractmethod
    async def ask(self, request: bytes, parse: Callable[[bytes], T | None]) -> T:
        """Send `request` once. Show `parse` all that has come since, until it gives something but None."""

    async def tell(self, request: bytes) -> None:
        """Send a request that has no reply."""
        await self.ask(request, lambda _: True)

    async def ask_line(self, request: bytes, pattern: str) -> re.Match[str]:
        """The first line of the reply that `pattern` matches from end to end."""
        expected = re.compile(pattern)
        return await self.ask(
            request, lambda received: next(filter(None, map(expected.fullmatch, whole_lines(received))), None)
        )

    def unasked(self) -> bytes:
        """What has arrived between exchanges since the last call."""
        unasked, self._unasked = self._unasked, b""
        return unasked

    @abstractmethod
    async def call(self, blocking: Callable[[], T]) -> T:
        """Run a blocking function, such as a vendor's library, in this device's own thread."""


class _SharedLine:
    """A port, and the only thread that touches it. Its queue gives the devices on the line their turns."""

    def __init__(self) -> None:
        self.port: Port | None = None
        self.users = 0
        self.free_at = 0.0
        self.needed_at: Mapping[PortLink, float] = {}
        """When pulses must be ended. It is replaced and never changed, since the thread reads it."""
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        # Not an executor: Python waits for those at exit, and a call into a device may never return.
        threading.Thread(target=self._work, name="labctl-line", daemon=True).start()

    def submit(self, job: Callable[[], T], *, always: bool = False) -> asyncio.Future[T]:
        """Queue a job for the line's thread. With `always`, it is done even if nobody waits any more."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((future, job, always))
        return future

    def shut(self) -> None:
        port, self.port, self.users = self.port, None, 0
        if port:
            with contextlib.suppress(OSError):
                port.close()

    def end(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        while item := self._jobs.get():
            future, job, always = item
            # A request that was given up must not go out late: it may be a dose.
            if always or not future.cancelled():
                result, error = None, None
                try:
                    result = job()
                except Exception as raised:
                    error = raised
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    future.get_loop().call_soon_threadsafe(_resolve, future, result, error)
        self.shut()


def _resolve(future: asyncio.Future[Any], result: object, error: Exception | None) -> None:
    if future.cancelled():
        return
    if error:
        future.set_exception(error)
    else:
        future.set_result(result)


class PortLink(Link):
    """A link over a real port, which is opened by the first request after each `close`."""

    def __init__(self, line: _SharedLine, endpoint: Endpoint | None, timeout_s: float) -> None:
        self._line = line
        self._endpoint = endpoint
        self._timeout_s = timeout_s
        self._port: Port | None = None
        self._gave_up_at: float | None = None
        self._slowest_s: float | None = None

    def reserve(self, at: float) -> None:
        """Have neighbours on the line begin nothing that is likely to last until `at`. Infinity frees it."""
        others = {link: when for link, when in self._line.needed_at.items() if link is not self}
        self._line.needed_at = others | ({self: at} if at < math.inf else {})

    async def ask(self, request: bytes, parse: Callable[[bytes], T | None]) -> T:
        if self._gave_up_at is not None:
            # Leave room for a late reply, without keeping the line from the other devices.
            await asyncio.sleep(self._gave_up_at + self._timeout_s - time.monotonic())
        while (reply := await self.call(lambda: self._take_turn(request, parse))) is None:  # noqa: ASYNC110
            await asyncio.sleep(POLL_S)
        return reply

    async def call(self, blocking: Callable[[], T]) -> T:
        return await self._line.submit(blocking)

    async def close(self) -> None:
        self.reserve(math.inf)
        await self._line.submit(self._release_port, always=True)

    def _take_turn(self, request: bytes, parse: Callable[[bytes], T | None]) -> T | None:
        """Make the exchange, or give None if it has to wait for the end of a neighbour's pulse."""
        began_at, needed_at = time.monotonic(), self._line.needed_at
        likely_s = self._timeout_s if self._slowest_s is None else self._slowest_s
        # Two devices that both have pulses to end must not wait for each other.
        if self not in needed_at and any(
            at < began_at + 1.5 * likely_s + POLL_S for at in needed_at.values()
        ):
            return None
        try:
            return self._open_and_exchange(request, parse)
        finally:
            self._slowest_s = max(time.monotonic() - began_at, 0.9 * (self._slowest_s or 0))

    def _release_port(self) -> None:
        if self._port and self._port is self._line.port:
            self._line.users -= 1
            if not self._line.users:
                self._line.shut()
        self._port, self._unasked = None, b""

    def _open_and_exchange(self, request: bytes, parse: Callable[[bytes], T | None]) -> T:
        endpoint, line = self._endpoint, self._line
        if endpoint is None:
            raise TypeError("this driver's options name no endpoint, so its link has no port")
        where = endpoint.port if isinstance(endpoint, SerialPort) else f"{endpoint.host}:{endpoint.port}"
        if self._port and self._port is not line.port:
            # A neighbour found the port gone. Whatever is there now must first be identified.
            raise NoReply(f"{where}: the port was lost.")
        try:
            if not self._port:
                self._port = line.port = line.port or open_port(endpoint, self._timeout_s)
                line.users += 1
            return self._exchange(self._port, request, parse)
        except NoReply as error:
            raise NoReply(f"{where}: {error}") from None
        except OSError as error:
            line.shut()
            raise NoReply(f"{where}: {error}") from None

    def _exchange(self, port: Port, request: bytes, parse: Callable[[bytes], T | None]) -> T:
        if (early_s := self._line.free_at - time.monotonic()) > 0:
            time.sleep(early_s)
        stale = port.receive(wait=False)
        if stale and not stale.endswith((b"\r", b"\n")):
            stale += self._until_quiet(port, 2 * POLL_S)  # or its second half might pass for the reply
        self._unasked = (self._unasked + stale)[-_MOST_BYTES:]
        port.send(request)
        sent_at = time.monotonic() + len(request) * port.byte_s
        received = b""
        try:
            while (reply := parse(received)) is None:
                received += self._receive_more(port, received, sent_at + self._timeout_s)
        finally:
            gap_s = self._endpoint.gap_s if isinstance(self._endpoint, SerialPort) else 0.0
            self._line.free_at = (time.monotonic() if received else sent_at) + max(gap_s, 4 * port.byte_s)
        if received and self._gave_up_at is not None:
            # This may be the reply that was given up, with more behind it. It does no harm, since the first
            # request after a failure is `Driver.connect`'s, but the next must meet a silent line.
            if request:
                self._until_quiet(port, self._timeout_s)
            self._gave_up_at = None
        return reply

    def _receive_more(self, port: Port, received: bytes, deadline: float) -> bytes:
        in_time = True
        while in_time and len(received) < _MOST_BYTES:
            # One last look, since it may have been this computer that was slow.
            in_time = time.monotonic() < deadline
            if more := port.receive(wait=in_time):
                return more
        if isinstance(self._endpoint, SerialPort):  # a new TCP connection carries no late replies
            self._gave_up_at = time.monotonic()
        if received:
            raise NoReply(
                f"the reply {received[:40]!r} makes no sense. Check the line settings and the driver."
            )
        raise NoReply(f"no reply in {self._timeout_s:g} s. Check the power, the cable and the address.")

    def _until_quiet(self, port: Port, quiet_s: float) -> bytes:
        received = b""
        start = heard_at = time.monotonic()
        while time.monotonic() < min(heard_at + quiet_s, start + quiet_s + 2 * self._timeout_s):
            if more := port.receive(wait=True):
                received, heard_at = (received + more)[-_MOST_BYTES:], time.monotonic()
        return received


class Links:
    """Hands out links. Devices on one serial port share its line; every other device has its own."""

    def __init__(self) -> None:
        self._lines: dict[object, _SharedLine] = {}

    def to(self, options: DeviceOptions) -> PortLink:
        endpoint = options.endpoint
        key = endpoint.port if isinstance(endpoint, SerialPort) else object()
        if key not in self._lines:
            self._lines[key] = _SharedLine()
        return PortLink(self._lines[key], endpoint, options.timeout)

    def close(self) -> None:
        for line in self._lines.values():
            line.end()
