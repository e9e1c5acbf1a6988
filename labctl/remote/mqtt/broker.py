"""The embedded broker: amqtt on loopback, in a process of its own that ends when its parent does."""

import asyncio
import logging
import re
import signal
import sys
from typing import Any

from amqtt.broker import Broker

_COMMAND = re.compile(r"labctl/[^/]+/[^/]+/[^/]+/(set|do)")


class _EmbeddedBroker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(self, subscription: Any, session: Any) -> None:
        # amqtt calls this for every client's subscriptions whenever anyone connects.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    async def _handle_message_delivery(self, session: Any, handler: Any, delivery: Any) -> bool:
        message = delivery.result()
        if not (message and message.publish_packet.retain_flag and _COMMAND.fullmatch(message.topic)):
            return bool(await super()._handle_message_delivery(session, handler, delivery))
        # MQTT 3.1.1 would hide the retain flag from the daemon, which must see it to refuse the command.
        for topic_filter, subscribers in list(self._subscriptions.items()):
            for subscriber, _ in list(subscribers) if self._matches(message.topic, topic_filter) else ():
                if subscriber.transitions.state == "connected":
                    await self._get_handler(subscriber).mqtt_publish(
                        message.topic, message.data, 0, retain=True
                    )
        return True


async def _serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}", "max_connections": 100}},
        "session_expiry_interval": 60,
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await _EmbeddedBroker(config).start()
    await asyncio.to_thread(sys.stdin.buffer.read)


if __name__ == "__main__":
    # Ctrl-C reaches the whole process group, and the daemon still has `offline` to say.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable()
    asyncio.run(_serve(int(sys.argv[1])))
