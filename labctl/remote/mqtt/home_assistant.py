"""Home Assistant's MQTT discovery: a sensor for each signal, and a number or switch for each setpoint."""

from collections.abc import Iterator
from typing import Any

from labctl.base.signals import Role, Signal
from labctl.rig.load import Rig


def discovery_messages(rig: Rig, base: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each signal's topic and payload. Outputs are only sensors: a manual override should be deliberate."""
    for signal in rig.signals.values():
        topic = f"{base}/{signal.apparatus}/{signal.short_name}"
        unique_id = f"labctl_{rig.name}_{signal.apparatus}_{signal.short_name}"
        component, fields = _component(signal, topic)
        device = f"{rig.name} {rig.titles.get(signal.apparatus, signal.apparatus)}"
        yield (
            f"homeassistant/{component}/{unique_id}/config",
            {
                "name": signal.short_name.replace("_", " "),
                "unique_id": unique_id,
                "device": {"identifiers": [f"labctl_{rig.name}_{signal.apparatus}"], "name": device},
                "availability_topic": f"{base}/status",
                "state_topic": topic,
                "value_template": "{{ value_json.value }}",
                **({"unit_of_measurement": signal.unit} if signal.unit else {}),
                **fields,
            },
        )


def _component(signal: Signal, topic: str) -> tuple[str, dict[str, Any]]:
    words = {"payload_on": "True", "payload_off": "False"}
    if signal.role != Role.SETPOINT:
        return ("binary_sensor", words) if signal.type == "switch" else ("sensor", {})
    command = {"command_topic": f"{topic}/set"}
    if signal.type == "switch":
        return "switch", command | words
    return "number", {**command, "min": signal.minimum, "max": signal.maximum, "step": 0.001, "mode": "box"}
