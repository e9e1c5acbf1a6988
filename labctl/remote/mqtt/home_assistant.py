"""Home Assistant's MQTT discovery: a sensor for each signal, and a number or switch for each setpoint."""

from collections.abc import Iterator
from typing import Any

from labctl.base.signals import Role, Signal
from labctl.devices.hardware import follows_signal, open_time_signal
from labctl.remote.mqtt.names import base_topic, signal_topic
from labctl.rig.load import Rig

_COMPONENTS = ("sensor", "binary_sensor", "switch", "number")
_OUT_OF_THE_WAY = {"entity_category": "diagnostic", "enabled_by_default": False}


def _unique_id(name: str, signal: str) -> str:
    return f"labctl_{name}_{signal.replace('.', '_')}"


def _topic(component: str, unique_id: str) -> str:
    return f"homeassistant/{component}/{unique_id}/config"


def discovery_topics(name: str, signal: str) -> list[str]:
    """Every topic on which a signal may have been announced, whatever its type was."""
    return [_topic(component, _unique_id(name, signal)) for component in _COMPONENTS]


def discovery_messages(rig: Rig, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each signal's topic and payload. Outputs are only sensors: a manual override should be deliberate."""
    of_the_wire = {
        told(output) for output in rig.program.outputs for told in (follows_signal, open_time_signal)
    }
    for signal in rig.signals.values():
        topic, unique_id = signal_topic(name, signal.name), _unique_id(name, signal.name)
        component, fields = _component(signal, topic)
        device = f"{name} {rig.titles.get(signal.apparatus, signal.apparatus)}"
        yield (
            _topic(component, unique_id),
            {
                "name": signal.short_name.replace("_", " "),
                "unique_id": unique_id,
                "device": {"identifiers": [f"labctl_{name}_{signal.apparatus}"], "name": device},
                "availability_topic": f"{base_topic(name)}/status",
                "state_topic": topic,
                "value_template": "{{ value_json.value }}",
                **({"unit_of_measurement": signal.unit} if signal.unit else {}),
                **(_OUT_OF_THE_WAY if signal.name in of_the_wire else {}),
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
