"""A rig's name on a broker: its topics, who publishes under it, and who must yield it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import aiomqtt

from labctl.base.errors import RefusedError
from labctl.remote.mqtt.connection import BrokerAddress, Client, lacks_version_5

_LISTEN_S = 0.2  # for a broker that sends its retained messages in its own time
_LISTEN_FOR_OLD_RIG_S = 2.5


def base_topic(name: str) -> str:
    return f"labctl/{name}"


def signal_topic(name: str, signal: str) -> str:
    return f"{base_topic(name)}/{signal.replace('.', '/')}"


def json_object(payload: bytes) -> dict[str, Any]:
    """The object in a payload that anyone may have sent. Empty if it holds none."""
    try:
        found = json.loads(payload)
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


@dataclass(frozen=True)
class Publisher:
    """One process of labctl, as its `meta` describes it."""

    mode: str
    instance: str
    """Empty for release 0.1.0, which knows nothing of others under its name."""
    signals: frozenset[str] = frozenset()

    @classmethod
    def of(cls, payload: bytes) -> "Publisher":
        meta = json_object(payload)
        signals = meta["signals"] if isinstance(meta.get("signals"), dict) else {}
        names = frozenset(name for name in signals if name.replace(".", "_").isidentifier())
        return cls(str(meta.get("mode", "")), str(meta.get("instance", "")), names)

    def __str__(self) -> str:
        return {"live": "a live rig", "simulated": "a simulation"}.get(self.mode, "another labctl")

    def yields_to(self, other: "Publisher") -> bool:
        """Only simulations yield. Of two that come at the same moment, their instances decide."""
        if self.mode != "simulated" or not self.instance:
            return False
        return other.mode == "live" or (other.mode == "simulated" and other.instance < self.instance)


@dataclass(frozen=True)
class Survey:
    """What a broker holds under one name."""

    name: str
    messages: Sequence[aiomqtt.Message]

    @property
    def payloads(self) -> dict[str, bytes]:
        return {message.topic.value: message.payload for message in self.messages}

    @property
    def last_publisher(self) -> Publisher:
        return Publisher.of(self.payloads.get(f"{base_topic(self.name)}/meta", b""))

    def rival(self, own_instance: str | None) -> Publisher | None:
        """Whoever else is online, or was heard to publish as labctl does."""
        is_online = self.payloads.get(f"{base_topic(self.name)}/status") == b"online"
        is_heard = any(
            not each.retain and (each.topic.value.endswith("/meta") or is_reading(each.payload))
            for each in self.messages
        )
        publisher = self.last_publisher
        return publisher if (is_online or is_heard) and publisher.instance != own_instance else None


def is_reading(payload: bytes) -> bool:
    return json_object(payload).keys() >= {"value", "unit", "quality", "time"}


async def survey(client: Client, name: str, listen_s: float = 0) -> Survey:
    topics = [f"{base_topic(name)}/{topic}" for topic in ("status", "meta", "alarms", "+/+")]
    return Survey(name, await client.look(topics, listen_s))


async def find_rival(client: Client, name: str, own_instance: str | None = None) -> Publisher | None:
    found = await survey(client, name, _LISTEN_S)
    last = found.last_publisher
    if last.mode == "live" and not last.instance and not found.rival(own_instance):
        # A late will leaves a rig of release 0.1.0 `offline` while it runs.
        found = await survey(client, name, _LISTEN_FOR_OLD_RIG_S)
    return found.rival(own_instance)


async def refuse_if_taken(broker: BrokerAddress, name: str, *, version_5: bool = True) -> None:
    """Look without a will, and publish nothing. A broker that is away is asked when it returns."""
    try:
        async with broker.client(None, version_5=version_5) as client:
            rival = await find_rival(client, name)
    except aiomqtt.MqttError as error:
        if version_5 and lacks_version_5(error):
            await refuse_if_taken(broker, name, version_5=False)
        return
    if rival:
        raise RefusedError(
            f"{rival} is online as '{name}' on the broker {broker}, and would get the commands that are "
            f"meant for this simulation. Give this one other topics with --name {name[:44]}-sim, or use "
            "--broker off."
        )
