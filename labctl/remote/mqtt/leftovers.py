"""Finding the retained topics that should go: of signals that are gone, or of a simulation that left."""

from collections.abc import Mapping

from labctl.remote.mqtt.connection import Client
from labctl.remote.mqtt.home_assistant import discovery_messages, discovery_topics
from labctl.remote.mqtt.names import Publisher, Survey, base_topic, is_reading, json_object
from labctl.rig.load import Rig


def gone_signals(found: Survey, rig: Rig) -> dict[str, str]:
    """By topic, the signals that have a retained reading and that the rig does not have."""
    prefix = f"{base_topic(found.name)}/"
    retained = {
        topic: topic.removeprefix(prefix).replace("/", ".")
        for topic, payload in found.payloads.items()
        if is_reading(payload)
    }
    return {topic: signal for topic, signal in retained.items() if signal not in rig.signals}


def possible_old_entities(found: Survey, rig: Rig) -> set[str]:
    """The discovery topics of the signals that are gone, or that have another type or role now.

    Worked out and not looked up, since an ACL may let labctl write them but not read them.
    """
    meta = json_object(found.payloads.get(f"{base_topic(found.name)}/meta", b""))
    changed = set(gone_signals(found, rig).values())
    for name in found.last_publisher.signals:
        old, new = meta["signals"][name], rig.signals.get(name)
        if not (new and isinstance(old, dict) and (old.get("role"), old.get("type")) == (new.role, new.type)):
            changed.add(name)
    topics = {topic for signal in changed for topic in discovery_topics(found.name, signal)}
    return topics - dict(discovery_messages(rig, found.name)).keys()


async def find_leftovers(client: Client, found: Survey, rig: Rig, *, has_entities: bool) -> list[str]:
    """Entities first, since the readings are what a later run would find them by."""
    entities = possible_old_entities(found, rig) if has_entities else set()
    # Underscores join the parts of an entity's name, so another rig can have the same one.
    for message in await client.look(sorted(entities)) if entities else ():
        if json_object(message.payload).get("availability_topic") != f"{base_topic(found.name)}/status":
            entities.discard(message.topic.value)
    return [*sorted(entities), *gone_signals(found, rig)]


def left_by_simulation(found: Survey, published: Mapping[str, str], rival: Publisher) -> list[str]:
    """What still stands of all that a simulation `published`, and is not what `rival` would say too."""
    base, payloads = base_topic(found.name), found.payloads
    rivals = {topic for signal in rival.signals for topic in discovery_topics(found.name, signal)}
    return [
        topic
        for topic, text in published.items()
        if (payloads.get(topic) == text.encode() if topic.startswith(base) else topic not in rivals)
        if text not in ("online", "[]", "")
    ]
