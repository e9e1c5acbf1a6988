"""Finding the MQTT broker and connecting to it, and running the embedded one."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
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
_UNSUPPORTED_VERSION = (1, 132)
_BAD_LOGIN = (134, 135)


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho leaves it open
            raise


class Client(aiomqtt.Client):
    def __init__(self, *args: Any, version_5: bool, **options: Any) -> None:
        protocol = aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311
        super().__init__(*args, protocol=protocol, **options)
        self.version_5 = version_5
        self.pending_calls_threshold = 10_000
        # Else a connection that is lost while nothing reads messages is logged as an unseen error.
        self._disconnected.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
        self.refused: set[str] = set()
        """The topics whose last message of QoS 1 the broker refused. Only MQTT 5 tells."""

    async def look(self, topics: Sequence[str], listen_s: float = 0) -> list[aiomqtt.Message]:
        """What the broker has retained for `topics`, and all else that arrives meanwhile."""
        await self.subscribe([(topic, 0) for topic in topics])
        await asyncio.sleep(listen_s)
        await self.unsubscribe(list(topics))  # answered after the last retained message
        return [self._queue.get_nowait() for _ in range(self._queue.qsize())]

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        """aiomqtt takes every acknowledgement for a yes."""
        if message := client._out_messages.get(mid):
            (self.refused.add if reason_code.is_failure else self.refused.discard)(message.topic)
        super()._on_publish(client, userdata, mid, reason_code, properties)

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

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def client(self, will: aiomqtt.Will | None, identifier: str | None = None, *, version_5: bool) -> Client:
        return Client(
            self.host,
            self.port,
            identifier=identifier,
            username=self.username,
            password=self.password,
            tls_context=self.tls,
            will=will,
            keepalive=15,
            timeout=5,
            version_5=version_5,
            max_queued_incoming_messages=_MOST_UNREAD,
            # Without this, each acknowledgement waits some 40 ms for the one before.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


def lacks_version_5(error: BaseException) -> bool:
    return isinstance(error, aiomqtt.exceptions.MqttConnectError) and error.rc in _UNSUPPORTED_VERSION


def is_bad_login(error: BaseException) -> bool:
    return isinstance(error, aiomqtt.exceptions.MqttConnectError) and error.rc in _BAD_LOGIN


def explain(error: BaseException) -> str:
    """Why a connection failed, with the cure where there is one."""
    if not isinstance(error.__context__, ssl.SSLCertVerificationError):
        return str(error)
    return (
        f"{error}. Call the broker by the name in its certificate, give the certificate of the CA that "
        "signed it as mqtt.ca_file, and check that neither has expired"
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
        # Strict from Python 3.13 on, which refuses certificates made as `man mosquitto-tls` says.
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        tls.sslsocket_class = _TlsSocket
    password = settings.password and reveal(settings.password, folder)
    return BrokerAddress(
        url.hostname or "", url.port or (8883 if tls else 1883), False, settings.username, password, tls
    )


async def run_embedded(broker: BrokerAddress) -> None:
    with child("labctl.remote.mqtt.broker", str(broker.port), gentle=False) as process:
        assert process.stderr
        last_words = await asyncio.to_thread(process.stderr.read)
    raise ConnectionError(f"the embedded broker ended: {last_words.decode(errors='replace')[-300:]}")
