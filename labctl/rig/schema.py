"""The tables of a rig file, as far as the core reads them. docs/rig-files.md is their reference."""

import math
import re
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PlainValidator

from labctl.base.errors import InputError
from labctl.base.settings import PositiveSeconds, Seconds, Secret, Settings, in_unit
from labctl.base.units import parse_quantity
from labctl.control.setting import LONGEST_MANUAL_S
from labctl.devices.wiring import Connection

Tables = dict[str, dict[str, Any]]
Decimals = Annotated[int, Field(ge=0, le=6)]


def _resume_within_s(policy: object) -> float:
    if policy in ("always", "never"):
        return math.inf if policy == "always" else -1.0
    try:
        return parse_quantity(policy, "s")
    except InputError:
        raise InputError('write "always", "never" or a time such as "30 min"') from None


def _rig_name(name: str) -> str:
    if not (0 < len(name) <= 48 and name.isascii() and name.replace("-", "").replace("_", "").isalnum()):
        raise InputError(f"'{name}' cannot be part of a topic: use only letters, digits, - and _")
    return name


def checked_broker(broker: str) -> str:
    if re.fullmatch(r"off|embedded(:[0-9]{1,5})?", broker):
        return broker
    try:
        url = urlsplit(broker)
        is_url = url.scheme in ("mqtt", "mqtts") and bool(url.hostname) and url.port != 0
    except ValueError:
        is_url = False
    if "@" in broker:
        raise InputError("keep the user and the password out of the address: give them in the [mqtt] table")
    if not is_url:
        raise InputError(
            f"'{broker}' is not a broker: write mqtt://HOST:PORT, mqtts://HOST:PORT, embedded or off"
        )
    return broker


class MqttSettings(Settings):
    broker: Annotated[str, AfterValidator(checked_broker)] = "embedded"
    username: str | None = None
    password: Secret | None = None
    ca_file: str | None = None
    home_assistant: bool = False


class WebSettings(Settings):
    listen: str = "127.0.0.1:8080"
    view_token: Secret | None = None
    operate_token: Secret | None = None
    hosts: tuple[str, ...] = ()
    """Further names under which browsers may reach the dashboard."""


class NotifySettings(Settings):
    webhook: Secret | None = None
    apprise: Secret | None = None
    heartbeat: Secret | None = None
    heartbeat_every: PositiveSeconds = 300.0
    priority: Literal["low", "medium", "high"] = "medium"
    pause: PositiveSeconds = 30.0
    """The least time between two messages."""
    repeat_after: PositiveSeconds = 1800.0
    """The least time before the same alarm is sent again."""


class RigFile(Settings):
    name: Annotated[str, AfterValidator(_rig_name)]
    include: tuple[str, ...] = ()
    scan: Annotated[float, in_unit("s"), Field(ge=0.05, le=60)] = 1.0
    resume: Annotated[float, PlainValidator(_resume_within_s)] = math.inf
    manual_expiry: Annotated[PositiveSeconds, Field(le=LONGEST_MANUAL_S)] = 900.0
    low_disk: Annotated[float, in_unit("GB"), Field(ge=0)] = 1.0
    new_recording: Literal["never", "monthly"] = "never"
    mqtt: MqttSettings = MqttSettings()
    web: WebSettings = WebSettings()
    notify: NotifySettings = NotifySettings()
    devices: Tables = Field(default_factory=dict)
    apparatus: Tables = Field(default_factory=dict)


class ApparatusTable(Settings):
    title: str = ""
    like: str | None = None
    constants: dict[str, Any] = Field(default_factory=dict)
    inputs: Tables = Field(default_factory=dict)
    outputs: Tables = Field(default_factory=dict)
    setpoints: Tables = Field(default_factory=dict)
    lab_results: Tables = Field(default_factory=dict)
    blocks: Tables = Field(default_factory=dict)
    interlocks: Tables = Field(default_factory=dict)
    alarms: Tables = Field(default_factory=dict)
    dashboard: dict[str, Any] | None = None
    plant: dict[str, Any] | None = None
    process: dict[str, Any] | None = None


class InputTable(Connection):
    unit: str | None = None
    """An input with no unit is a switch."""
    decimals: Decimals = 2
    valid: tuple[Any, Any] | None = None
    frozen_after: PositiveSeconds | None = None
    calibrate_every: Annotated[float, in_unit("d"), Field(gt=0)] | None = None
    description: str = ""


class OutputTable(Connection):
    safe: Any = None
    unit: str | None = None
    decimals: Decimals = 1
    min: Any = None
    max: Any = None
    min_on: Seconds = 0.0
    min_off: Seconds = 0.0
    pulse: PositiveSeconds | None = None
    volume: Annotated[float, in_unit("mL"), Field(ge=0.001)] | None = None
    description: str = ""


class LabResultTable(Settings):
    unit: str
    min: Any = 0
    max: Any
    description: str = ""


class SetpointTable(Settings):
    value: Any
    unit: str | None = None
    """By default that of `value`."""
    min: Any = None
    max: Any = None
    description: str = ""
