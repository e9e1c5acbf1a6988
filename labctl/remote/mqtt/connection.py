"""Finding the MQTT broker and connecting to it, and running the embedded one."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

import aiomqtt

from labctl.base.child import child
from labctl.base.errors import InputError
from labctl.base.listening import listen
from labctl.base.settings import reveal
from labctl.rig.schema import MqttSettings, checked_broker

_T = TypeVar("_T")
_LOOPBACK = "127.0.0.1"
_MOST_UNREAD = 2000


class _Client(aiomqtt.Client):
    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        """Not by Python 3.11's `wait_for`, which drops a cancellation that comes together with the answer."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    embedded: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def client(self, will: aiomqtt.Will, *, version_5: bool) -> aiomqtt.Client:
        return _Client(
            self.host,
            self.port,
            username=self.username,
            password=self.password,
            tls_context=self.tls,
            will=will,
            keepalive=15,
            timeout=5,
            protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
            max_queued_incoming_messages=_MOST_UNREAD,
            # Without this, each acknowledgement waits some 40 ms for the one before.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


def find_broker(address: str | None, settings: MqttSettings, folder: Path) -> BrokerAddress:
    """The broker to use. `address`, from --broker, overrides the rig file's. MQTT must not be off."""
    address = checked_broker(address or settings.broker)
    url = urlsplit(address)
    if address.startswith("embedded"):
        port = int(address.partition(":")[2] or 1883)
        cure = "--broker embedded:PORT, or use the broker that is there: --broker mqtt://127.0.0.1"
        with listen(_LOOPBACK, port, "the embedded broker", cure) as probe:
            return BrokerAddress(_LOOPBACK, probe.getsockname()[1], embedded=True)
    tls = None
    if url.scheme == "mqtts":
        try:
            tls = ssl.create_default_context(cafile=settings.ca_file and folder / settings.ca_file)
        except OSError as error:
            raise InputError(
                f"mqtt.ca_file: cannot use {settings.ca_file}: {error}. Give a PEM file."
            ) from None
    password = settings.password and reveal(settings.password, folder)
    return BrokerAddress(
        url.hostname or "", url.port or (8883 if tls else 1883), False, settings.username, password, tls
    )


async def run_embedded(broker: BrokerAddress) -> None:
    with child("labctl.remote.mqtt.broker", str(broker.port), gentle=False) as process:
        assert process.stderr
        last_words = await asyncio.to_thread(process.stderr.read)
    raise ConnectionError(f"the embedded broker ended: {last_words.decode(errors='replace')[-300:]}")
