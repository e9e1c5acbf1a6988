"""The built-in signals and alarms of every rig: disk, recording, offline devices and faulty inputs."""

from collections.abc import Iterable

from labctl.base.errors import InputError
from labctl.base.settings import Place, TomlTable
from labctl.base.signals import Role, Signal
from labctl.control.alarms import Alarm, FaultAlarm, Priority
from labctl.control.conditions import Condition
from labctl.control.program import BLOCK_FAILED, IN_DOUBT, RECORDING_OK, RIG, emergency_signal
from labctl.control.scope import Scope
from labctl.devices.conditioning import Input
from labctl.devices.hardware import follows_signal, online_signal, open_time_signal

DISK_OK = f"{RIG}.disk_ok"
CALIBRATION_OK = f"{RIG}.calibration_ok"
MQTT_OK = f"{RIG}.mqtt_ok"
OLD_WIRING_OK = f"{RIG}.old_wiring_ok"
_GRACE_S = 30.0


def calibration_age_signal(name: str) -> str:
    return f"{name}_calibration_age"


def declare_switch(scope: Scope, name: str, role: Role, description: str) -> None:
    scope.declare(name.partition(".")[2], role, type="switch", held=True, description=description)


def switch_alarm(name: str, message: str, priority: Priority = "high") -> Alarm:
    when = Condition(name, lambda values: values[name], frozenset([name]))
    return Alarm.model_construct(when=when, message=message, priority=priority)


def _alarm(scope: Scope, when: str, message: str, priority: Priority) -> Alarm:
    return TomlTable({"when": when, "message": message, "priority": priority}, Place("")).parse(Alarm, scope)


def watch_daemon(scope: Scope, devices: Iterable[tuple[str, Place]]) -> dict[str, Alarm]:
    declare_switch(scope, RECORDING_OK, Role.INPUT, "The recording can be written")
    declare_switch(scope, BLOCK_FAILED, Role.DERIVED, "A block has stopped because of an error in its code")
    declare_switch(scope, IN_DOUBT, Role.DERIVED, "A restart could not keep everything as it was")
    declare_switch(scope, DISK_OK, Role.INPUT, "The disk has more room than low_disk")
    declare_switch(scope, CALIBRATION_OK, Role.INPUT, "No calibration is abandoned, lost or left unapplied")
    declare_switch(scope, MQTT_OK, Role.INPUT, "MQTT works as it should, or is not used")
    declare_switch(
        scope, OLD_WIRING_OK, Role.INPUT, "Every channel that left the rig file has been made safe"
    )
    alarms = {
        f"{RIG}.mqtt_refused": _alarm(
            scope, "not mqtt_ok", "MQTT does not work as it should: see the events", "medium"
        ),
        f"{RIG}.old_wiring": _alarm(
            scope,
            "not old_wiring_ok",
            "A channel that left the rig file may still be on: see the events",
            "high",
        ),
        f"{RIG}.calibration_trouble": _alarm(
            scope, "not calibration_ok", "A calibration needs attention: see the events", "high"
        ),
        f"{RIG}.recording_failed": _alarm(
            scope, "not recording_ok", "The recording cannot be written", "high"
        ),
        f"{RIG}.low_disk": _alarm(scope, "not disk_ok", "The disk is nearly full", "medium"),
        IN_DOUBT: switch_alarm(
            IN_DOUBT, "A restart left doubts: the holds say which, and what releases them"
        ),
        BLOCK_FAILED: switch_alarm(BLOCK_FAILED, "A block has failed: see the events, then start it again"),
    }
    for device, place in devices:
        online = online_signal(device)
        with place.blamed():
            declare_switch(scope, online, Role.INPUT, f"The device {device} answers")
        alarms[f"{RIG}.{device}_offline"] = _fault_alarm(
            online, (None, False), f"The device {device} does not answer"
        )
    return alarms


def watch_apparatus(scope: Scope, inputs: Iterable[Input]) -> dict[str, Alarm]:
    emergency = emergency_signal(scope.apparatus)
    declare_switch(scope, emergency, Role.DERIVED, "The emergency stop is on")
    alarms = {emergency: switch_alarm(emergency, "Emergency stop")}
    for each in inputs:
        name = each.signal.name
        alarms[f"{name}_fault"] = _fault_alarm(name, (None,), f"{name} is missing, implausible or frozen")
        if each.calibrate_every_d:
            age = calibration_age_signal(each.signal.short_name)
            scope.declare(
                age, Role.INPUT, unit="d", decimals=1, held=True, description="Time since calibration"
            )
            when = f"{age} > {each.calibrate_every_d} d"
            alarms[f"{name}_calibration_due"] = _alarm(scope, when, f"{name} is due for calibration", "low")
    return alarms


def watch_output(scope: Scope, output: Signal) -> dict[str, Alarm]:
    """Declare what the wire tells of an output. These are the rig's, where no user's name can clash."""
    name, follows = output.name, follows_signal(output.name)
    if follows in scope.signals:
        raise InputError(f"another output is spelt like {name} but for its dot. Rename one of the two.")
    description = f"{name} reads back as it was written"
    scope.signals[follows] = Signal(follows, Role.INPUT, "switch", held=True, description=description)
    if name in scope.pulse_times_s:
        open_time, description = open_time_signal(name), f"How long {name} was on for its last dose"
        scope.signals[open_time] = Signal(open_time, Role.INPUT, unit="s", description=description)
    when = Condition(
        f"not {follows}", lambda values: None if values[follows] is None else not values[follows]
    )
    message = f"{name} is stuck: it does not read back as it was written"
    stuck = f"{follows.removesuffix('_follows')}_stuck"
    return {stuck: Alarm.model_construct(when=when, message=message, priority="high")}


def _fault_alarm(name: str, bad: tuple[object, ...], message: str) -> Alarm:
    when = Condition(message, lambda values: values[name] in bad)
    return FaultAlarm.model_construct(when=when, message=message, priority="high", delay=_GRACE_S)
