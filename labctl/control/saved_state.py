"""Saving the state of a scan, to go on from it exactly, or to resume after the daemon was down."""

import dataclasses
import functools
import json
from collections.abc import Callable
from typing import Any

from pydantic import TypeAdapter, ValidationError

from labctl.base.errors import InputError
from labctl.base.signals import Quality, Role
from labctl.base.units import show_duration
from labctl.control.alarms import AlarmState
from labctl.control.commands import check_order
from labctl.control.outputs import OutputsState
from labctl.control.program import RIG
from labctl.control.scan import Scan
from labctl.control.scope import parse_value


def save(scan: Scan) -> str:
    """The state just after a step, as JSON."""
    io, program = scan.io, scan.program
    state = {
        "time_ms": scan.time_ms,
        "values": {name: io.values[name] for name in program.signals},
        "flaws": {name: quality.value for name, quality in io.flaws.items()},
        "held": io.held,
        "setpoints": {name: [value, program.signals[name].unit] for name, value in program.setpoints.items()},
        "blocks": {name: [program.blocks[name].type, state] for name, state in scan.states.items()},
        "stopped": sorted(scan.stopped),
        "failed": sorted(scan.failed),
        "emergency_stops": sorted(scan.emergency_stops),
        "outputs": scan.outputs.state,
        "alarms": scan.alarms.states,
    }
    return json.dumps(state, default=vars, separators=(",", ":"))


def load(scan: Scan, text: str) -> None:
    """Make a new `scan` go on exactly from a saved state, as far as its rig is the same."""
    saved, io = json.loads(text), scan.io
    scan.time_ms, io.now = saved["time_ms"], saved["time_ms"] / 1000
    _load_safeguards(scan, saved)
    _load_progress(scan, saved)
    for name, signal in scan.program.signals.items():
        value = saved["values"].get(name)
        fits_type = isinstance(value, str) == (signal.type == "state")
        if signal.role != Role.SETPOINT and fits_type and (not signal.choices or value in signal.choices):
            io.values[name] = value
    io.flaws = {
        name: Quality(flaw) for name, flaw in saved["flaws"].items() if io.values.get(name, 0) is None
    }
    io.held = saved["held"]
    scan.failed = set(saved["failed"]) & scan.states.keys()


def hand_over(before: Scan, scan: Scan, start_ms: int) -> None:
    """Resume from the scan of the last session, with what commands did to it after its last step."""
    pending = before.io.frame
    scan.io.frame.events += [dataclasses.replace(event, time_s=start_ms / 1000) for event in pending.events]
    resume(scan, save(before), start_ms)
    for name in pending.samples.keys() & scan.program.setpoints.keys():
        scan.io.frame.samples[name] = scan.io.reading(name)


def resume(scan: Scan, text: str, start_ms: int) -> None:
    """Prepare a new `scan`, whose first step will be at `start_ms`, as its resume policy allows."""
    saved, io = json.loads(text), scan.io
    io.now = start_ms / 1000
    gap_s = (start_ms - saved["time_ms"]) / 1000
    _load_safeguards(scan, saved)
    resumed = gap_s <= scan.program.resume_within_s
    if resumed:
        _load_progress(scan, saved)
        for name, wired in scan.program.blocks.items():
            wired.block.interrupted(scan.states[name])
    else:
        scan.outputs.load(OutputsState(interlocks=scan.outputs.state.interlocks))
    # Start-up writes every safe value, whatever was written before.
    scan.outputs.state.written, scan.outputs.state.pulse_ends_s = {}, {}
    outcome = "going on from where it was" if resumed else "starting afresh, as the resume policy asks"
    io.event(
        RIG, "gap", f"labctl was down for {show_duration(gap_s)}; {outcome}", gap_s=gap_s, resumed=resumed
    )


_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def _load_safeguards(scan: Scan, saved: dict[str, Any]) -> None:
    """Load what no restart may forget: stops, latches, dose caps, alarms and lab results."""
    program = scan.program
    controls = {name for name, wired in program.blocks.items() if wired.block.controls}
    scan.stopped = controls & (set(saved["stopped"]) | (scan.stopped - saved["blocks"].keys()))
    scan.emergency_stops = set(saved["emergency_stops"]) & set(program.apparatus)
    scan.outputs.load(_adapter(OutputsState).validate_python(saved["outputs"]))
    scan.alarms.load(_adapter(dict[str, AlarmState]).validate_python(saved["alarms"]))
    _load_setpoints(scan, saved, [name for name, value in program.setpoints.items() if value is None])


def _load_progress(scan: Scan, saved: dict[str, Any]) -> None:
    program, manual = scan.program, scan.outputs.state.manual
    _load_setpoints(scan, saved, [name for name, value in program.setpoints.items() if value is not None])
    for name in manual.keys() - scan.outputs.safe.keys():
        del manual[name]
    for name, (block_type, state) in saved["blocks"].items():
        if name in program.blocks and program.blocks[name].type == block_type:
            try:
                scan.states[name] = _adapter(program.blocks[name].block.State).validate_python(state)
            except ValidationError:
                scan.io.event(
                    name, "error", f"the saved state of block {name} does not fit, so it starts afresh"
                )


def _load_setpoints(scan: Scan, saved: dict[str, Any], names: list[str]) -> None:
    """Restore setpoints. One that was edited in the rig file takes the new value, as its editor expects."""
    program, values = scan.program, scan.io.values
    kept = {}
    for name in names:
        signal, value = program.signals[name], saved["values"].get(name)
        if value is not None and saved["setpoints"].get(name) == [program.setpoints[name], signal.unit]:
            try:
                kept[name] = parse_value(signal, value, bare=True)
            except InputError as error:
                scan.io.event(name, "error", f"{name} is back at the value of the rig file: {error}")
    try:
        check_order(program, values | kept)
    except InputError as error:
        scan.io.event(RIG, "error", f"the setpoints are back at the values of the rig file: {error}")
    else:
        values.update(kept)
