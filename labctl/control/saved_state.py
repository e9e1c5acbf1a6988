"""The state of a scan as a versioned JSON record. docs/recording-format.md describes it."""

import dataclasses
import functools
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter, ValidationError

from labctl.base.signals import Quality, Role
from labctl.control import saved_state_1
from labctl.control.alarms import AlarmState
from labctl.control.doses import DosesState
from labctl.control.holds import Hold
from labctl.control.interlocks import InterlockState
from labctl.control.io import Override
from labctl.control.output_stage import OutputsState
from labctl.control.program import Program, WiredBlock
from labctl.control.scan import Scan

VERSION = 2
"""A key that is added with a default needs no new version. Any other change does, with its migration."""

_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


class UnfitError(Exception):
    """A saved state that makes no sense to this release."""


@dataclass
class SavedSetpoint:
    value: bool | float | None
    unit: str
    in_file: bool | float | None
    """What the rig file gave, by which a restart sees that it was edited."""


@dataclass
class Safeguards:
    holds: list[Hold]
    interlocks: dict[str, InterlockState]
    doses: DosesState
    overrides: dict[str, Override]
    setpoints: dict[str, SavedSetpoint]
    wiring: dict[str, str]


@dataclass
class SavedBlock:
    type: str
    state_version: int
    method_version: int
    signals: list[str]
    """Those that it drives and gives, by which a restart knows it under a new name."""
    state: Any


@dataclass
class Saved:
    version: int
    time_ms: int
    has_shut_down: bool
    safeguards: Safeguards
    blocks: dict[str, SavedBlock]
    alarms: dict[str, AlarmState] = field(default_factory=dict)
    outputs: OutputsState = field(default_factory=OutputsState)
    unjudged: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    flaws: dict[str, Quality] = field(default_factory=dict)


def save(scan: Scan) -> str:
    """The state just after a step, with what commands have done to it since."""
    io, program = scan.io, scan.program
    assert scan.time_ms is not None
    setpoints = {
        name: {"value": io.values[name], "unit": program.signals[name].unit, "in_file": in_file}
        for name, in_file in program.setpoints.items()
    }
    safeguards = {
        "holds": scan.holds.all(),
        "interlocks": scan.interlocks.states,
        "doses": scan.doses.state,
        "overrides": io.overrides,
        "setpoints": setpoints,
        "wiring": {**scan.lost_wiring, **program.wiring},
    }
    state = {
        "version": VERSION,
        "time_ms": scan.time_ms,
        "has_shut_down": scan.has_shut_down,
        "safeguards": safeguards,
        "blocks": {name: _saved_block(program.blocks[name], state) for name, state in scan.states.items()},
        "alarms": {name: state for name, state in scan.alarms.states.items() if state != _QUIET},
        "outputs": scan.outputs.state,
        "unjudged": sorted(io.unjudged),
        "values": {name: io.values[name] for name in program.signals if name not in setpoints},
        "flaws": {name: quality.value for name, quality in io.flaws.items()},
    }
    return json.dumps(state, default=vars, separators=(",", ":"))


_QUIET = AlarmState()


def _saved_block(wired: WiredBlock, state: Any) -> SavedBlock:
    versions = wired.block.state_version, wired.block.method_version
    return SavedBlock(wired.type, *versions, [*wired.outputs, *wired.gives], state)


def parse(text: str, program: Program, edit: Callable[[Any], Any] = lambda record: record) -> Saved:
    """Check a record, after `edit` has had it. One of version 1 needs the `program` that wrote it."""
    try:
        record = json.loads(text)
        if "version" not in record:
            record = saved_state_1.migrated(record, program)
        if record["version"] > VERSION:
            raise UnfitError(f"it has version {record['version']}, from a newer labctl")
        saved: Saved = _adapter(Saved).validate_python(edit(record))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise UnfitError("it is damaged") from error
    return saved


def method_versions(text: str) -> dict[str, int]:
    """The version of each block's method, when the record was written."""
    blocks = json.loads(text)["blocks"]
    return {name: each["method_version"] if isinstance(each, dict) else 1 for name, each in blocks.items()}


def block_state(wired: WiredBlock, saved: SavedBlock) -> Any:
    """A block's state as this release has it. Raises `UnfitError` rather than drop a part of it."""
    block, fields = wired.block, saved.state
    try:
        for version in range(saved.state_version, block.state_version):
            fields = block.migrated(version, fields)
        state = _adapter(block.State).validate_python(fields)
    except (ValidationError, LookupError, TypeError) as error:
        raise UnfitError from error
    if saved.type != wired.type or saved.state_version > block.state_version or _drops(fields, state):
        raise UnfitError
    return state


def _drops(fields: Any, state: Any) -> bool:
    if isinstance(fields, list):
        return any(map(_drops, fields, state))
    if not dataclasses.is_dataclass(state):
        return False
    return any(key not in vars(state) or _drops(each, vars(state)[key]) for key, each in fields.items())


def load(scan: Scan, text: str) -> None:
    """Make a new `scan` go on exactly from a saved state, as far as its rig is the same."""
    io, program = scan.io, scan.program
    saved = parse(text, program)
    safeguards = saved.safeguards
    scan.time_ms, io.now, scan.has_shut_down = saved.time_ms, saved.time_ms / 1000, saved.has_shut_down
    scan.holds.load(safeguards.holds)
    scan.lost_wiring = {name: at for name, at in safeguards.wiring.items() if name not in program.wiring}
    scan.interlocks.load(safeguards.interlocks)
    scan.doses.load(safeguards.doses)
    scan.outputs.load(saved.outputs)
    scan.alarms.load(saved.alarms)
    io.overrides = {name: each for name, each in safeguards.overrides.items() if name in scan.outputs.safe}
    io.unjudged = set(saved.unjudged)
    for name, wired in program.blocks.items():
        if name in saved.blocks and saved.blocks[name].type == wired.type:
            scan.states[name] = block_state(wired, saved.blocks[name])
    for name, signal in program.signals.items():
        value = saved.values.get(name)
        fits_type = isinstance(value, str) == (signal.type == "state")
        if signal.role != Role.SETPOINT and fits_type and (not signal.choices or value in signal.choices):
            io.values[name] = value
        elif (kept := safeguards.setpoints.get(name)) and name in program.setpoints:
            is_same = (kept.in_file, kept.unit) == (program.setpoints[name], signal.unit)
            io.values[name] = kept.value if is_same else io.values[name]
    io.flaws = {name: flaw for name, flaw in saved.flaws.items() if io.values.get(name, 0) is None}
