"""Loading a rig file: `load_rig` and `parse_rig` check it whole, and give a `Rig`."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labctl.base import plugins
from labctl.base.errors import suggest
from labctl.base.settings import TomlTable
from labctl.base.signals import Role, Signal, Value
from labctl.control.alarms import Alarm
from labctl.control.commands import ACTIONS
from labctl.control.interlocks import INTERLOCK_TYPES, Exclusive, Interlock
from labctl.control.output import Output
from labctl.control.program import RIG, Program, WiredBlock, running_signal
from labctl.control.scope import Scope, checked_name
from labctl.control.setting import check_order
from labctl.devices.conditioning import Input
from labctl.devices.wiring import DevicePlan, Wire, plan_devices
from labctl.rig import signals, watch
from labctl.rig.files import find_rig, merge, read_files, recipe_texts
from labctl.rig.schema import ApparatusTable, RigFile
from labctl.simulation.hardware import PlantPlan
from labctl.simulation.plant import PlantSetup


@dataclass(frozen=True)
class Rig:
    settings: RigFile
    folder: Path
    """Relative paths in the rig file count from here."""
    files: Mapping[str, str]
    document: Mapping[str, Any]
    program: Program
    inputs: tuple[Input, ...]
    devices: tuple[DevicePlan, ...]
    titles: Mapping[str, str]
    plants: tuple[PlantPlan, ...]
    processes: Mapping[str, TomlTable]
    dashboards: Mapping[str, TomlTable]

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def signals(self) -> Mapping[str, Signal]:
        return self.program.signals


def load_rig(name_or_path: str | Path) -> Rig:
    path = find_rig(name_or_path)
    return parse_rig(read_files(path), path.parent)


def parse_rig(files: Mapping[str, str], folder: Path = Path()) -> Rig:
    """Build a rig from `files`, as `Rig.files` and a recording hold them. Nothing is read from disk."""
    merged = merge(files, folder)
    settings, rig_scope = merged.settings, Scope(RIG, recipes=recipe_texts(files))
    parts = _Parts()
    devices = ((name, table.place) for name, table in merged.devices.items())
    parts.alarms |= watch.watch_daemon(rig_scope, devices)
    apparatus = [_Apparatus(name, table, rig_scope) for name, table in merged.apparatus.items()]
    # Signals first and safeguards last, so that each step can refer to the earlier ones of any apparatus.
    for each in apparatus:
        each.declare_signals(parts)
    plans = plan_devices(merged.devices, parts.wires)
    for device in plans:
        if 0 < device.options.watchdog_s < 2 * settings.scan:
            place = merged.devices[device.name].place / "watchdog"
            raise place.error(f'would expire between scans. Write "{2 * settings.scan:g} s" or more.')
    for each in apparatus:
        each.wire_blocks(parts)
    for each in apparatus:
        each.add_safeguards(parts)
    program = Program(
        round(settings.scan * 1000),
        settings.resume,
        settings.manual_expiry,
        tuple(merged.apparatus),
        rig_scope.signals,
        rig_scope.constants,
        parts.setpoints,
        parts.blocks,
        parts.outputs,
        parts.interlocks,
        parts.alarms,
        {
            binding.signal: f"{plan.driver_name} {plan.options.instrument or plan.name}, channel {channel}"
            for plan in plans
            for channel, binding in plan.bindings.items()
        },
    )
    for each in apparatus:
        with (each.place / "setpoints").blamed():
            own = {name: wired for name, wired in parts.blocks.items() if name.startswith(f"{each.name}.")}
            check_order(dataclasses.replace(program, blocks=own), {**rig_scope.constants, **parts.setpoints})
    return Rig(
        settings,
        folder,
        files,
        merged.document,
        program,
        tuple(parts.inputs),
        plans,
        titles={each.name: each.spec.title or each.name for each in apparatus},
        plants=tuple(plan for each in apparatus if (plan := each.plant(parts))),
        processes={each.name: table for each in apparatus if (table := each.section("process"))},
        dashboards={each.name: table for each in apparatus if (table := each.section("dashboard"))},
    )


@dataclass
class _Parts:
    inputs: list[Input] = field(default_factory=list)
    wires: list[Wire] = field(default_factory=list)
    outputs: dict[str, Output] = field(default_factory=dict)
    setpoints: dict[str, Value | None] = field(default_factory=dict)
    blocks: dict[str, WiredBlock] = field(default_factory=dict)
    interlocks: dict[str, Interlock] = field(default_factory=dict)
    alarms: dict[str, Alarm] = field(default_factory=dict)


def _without(table: TomlTable, *keys: str) -> TomlTable:
    return TomlTable({key: value for key, value in table.data.items() if key not in keys}, table.place)


class _Apparatus:
    def __init__(self, name: str, table: TomlTable, rig_scope: Scope) -> None:
        with table.place.blamed():
            self.name = checked_name(name)
        if name == RIG:
            raise table.place.error("this name stands for the whole rig. Choose another.")
        self.spec, self.place = table.parse(ApparatusTable), table.place
        self.scope = dataclasses.replace(rig_scope, apparatus=name, named_constants=self.spec.constants)

    def section(self, key: str) -> TomlTable | None:
        data = getattr(self.spec, key)
        return None if data is None else TomlTable(data, self.place / key)

    def tables(self, key: str) -> Iterator[tuple[str, TomlTable]]:
        for name, data in getattr(self.spec, key).items():
            with (self.place / key / name).blamed():
                checked_name(name)
            yield name, TomlTable(data, self.place / key / name)

    def declare_signals(self, parts: _Parts) -> None:
        inputs = [signals.declare_input(self.scope, name, table) for name, table in self.tables("inputs")]
        parts.inputs += [each for each, _ in inputs]
        parts.wires += [wire for _, wire in inputs]
        for name, table in self.tables("outputs"):
            output, wire, setpoints = signals.declare_output(self.scope, name, table)
            parts.outputs[output.signal.name] = output
            parts.wires.append(wire)
            parts.setpoints |= setpoints
            with table.place.blamed():
                parts.alarms |= watch.watch_output(self.scope, output.signal)
        for name, table in self.tables("setpoints"):
            signal, value = signals.declare_setpoint(self.scope, name, table)
            parts.setpoints[signal.name] = value
        for name, table in self.tables("lab_results"):
            parts.setpoints[signals.declare_lab_result(self.scope, name, table).name] = None
        with self.place.blamed():
            parts.alarms |= watch.watch_apparatus(self.scope, (each for each, _ in inputs))

    def wire_blocks(self, parts: _Parts) -> None:
        driven_by: dict[str, str] = {}
        actions = set(ACTIONS)
        for name, table in self.tables("blocks"):
            wired = parts.blocks[self.scope.full_name(name)] = self._wire_block(name, table)
            for output in wired.outputs:
                if (other := driven_by.setdefault(output, name)) != name:
                    raise table.place.error(
                        f"drives {output}, which the block '{other}' drives too. Leave it to one of them."
                    )
            if twice := actions & wired.block.actions().keys():
                raise table.place.error(
                    f"adds the action '{min(twice)}' again. Move it to another apparatus."
                )
            actions |= wired.block.actions().keys()

    def _wire_block(self, name: str, table: TomlTable) -> WiredBlock:
        scope, known = self.scope, len(self.scope.signals)
        with (table.place / "type").blamed():
            kind = plugins.load("block", table.data.get("type"))
        autostart = table.data.get("autostart", True)
        if not isinstance(autostart, bool) or not (autostart or kind.controls):
            raise (table.place / "autostart").error("write true or false, and only on a block that controls")
        scope.driven, scope.read, scope.block = [], [], name
        block = _without(table, "type", "autostart").parse(kind, scope)
        gives = tuple(scope.signals)[known:]
        if kind.controls:
            with table.place.blamed():
                running = running_signal(scope.full_name(name))
                watch.declare_switch(scope, running, Role.DERIVED, f"The block {name} runs")
        outputs, reads = tuple(dict.fromkeys(scope.driven)), frozenset(scope.read) - set(scope.driven)
        return WiredBlock(table.data["type"], block, outputs, gives, reads, autostart)

    def add_safeguards(self, parts: _Parts) -> None:
        for name, table in self.tables("interlocks"):
            full_name, kind = self.scope.full_name(name), str(table.data.get("type", "limit"))
            if kind not in INTERLOCK_TYPES:
                raise (table.place / "type").error(f"'{kind}' is unknown. {suggest(kind, INTERLOCK_TYPES)}")
            interlock = parts.interlocks[full_name] = _without(table, "type").parse(
                INTERLOCK_TYPES[kind], self.scope
            )
            with table.place.blamed():
                watch.declare_switch(self.scope, full_name, Role.DERIVED, f"The interlock {name} has tripped")
            if not isinstance(interlock, Exclusive):
                parts.alarms[full_name] = watch.switch_alarm(
                    full_name, interlock.message or "Interlock tripped"
                )
        for name, table in self.tables("alarms"):
            if self.scope.full_name(name) in parts.alarms:
                raise table.place.error("labctl has an alarm of this name already. Choose another.")
            parts.alarms[self.scope.full_name(name)] = table.parse(Alarm, self.scope)

    def plant(self, parts: _Parts) -> PlantPlan | None:
        if (table := self.section("plant")) is None:
            return None
        wired = {wire.signal.name: wire.signal for wire in parts.wires if wire.signal.apparatus == self.name}
        setup = PlantSetup(self.name, _without(table, "type"), self.section("process"), wired)
        return PlantPlan(table.data.get("type"), setup)
