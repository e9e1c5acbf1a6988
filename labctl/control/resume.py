"""Resuming from a saved state, under a rig file that may have been edited. Each part is kept, or told of."""

import dataclasses
import math
from collections.abc import Collection, Sequence

from labctl.base.errors import InputError
from labctl.base.signals import Event, Signal, Value
from labctl.base.units import conversion
from labctl.control import gaps, renaming, saved_state
from labctl.control.holds import Hold
from labctl.control.interlocks import hold_of
from labctl.control.output_stage import OutputsState
from labctl.control.program import RIG
from labctl.control.saved_state import Saved, SavedSetpoint, UnfitError
from labctl.control.scan import Scan
from labctl.control.scope import parse_value
from labctl.control.setting import clashes


@dataclasses.dataclass(frozen=True)
class Handover:
    """What one session leaves to the next."""

    text: str
    """The saved state, with the effect of the commands that were acknowledged after it."""
    events: Sequence[Event] = ()
    """The events of those commands, which no scan has recorded."""
    entered: Collection[str] = ()
    """The signals that they set."""

    @classmethod
    def of(cls, scan: Scan) -> "Handover":
        return cls(saved_state.save(scan), scan.io.frame.events, scan.io.frame.samples.keys())


def resume(scan: Scan, handover: Handover, end_ms: int, start_ms: int, *, is_known: bool = True) -> None:
    """Prepare a new `scan` for its first step at `start_ms`. The last one before it was at `end_ms`."""
    io, program = scan.io, scan.program
    saved = saved_state.parse(handover.text, program)
    io.now = start_ms / 1000
    io.frame.events += [dataclasses.replace(event, time_s=io.now) for event in handover.events]
    if names := renaming.new_names(saved.safeguards.wiring, program):
        saved = saved_state.parse(handover.text, program, lambda record: renaming.renamed(record, names))
        _tell_renamed(scan, names)
    gap = gaps.Gap("stop" if saved.has_shut_down else "kill", (start_ms - end_ms) / 1000, is_known)
    _keep_holds(scan, saved)
    _keep_interlocks(scan, saved)
    _keep_doses(scan, saved)
    _keep_setpoints(scan, saved, lab_results_only=not gap.keeps_progress(scan))
    _keep_overrides(scan, saved)
    _keep_blocks(scan, saved)
    scan.alarms.load(saved.alarms)
    # Start-up writes every safe value, so what was not safe switches now.
    unsafe = [
        name for name, safe in scan.outputs.safe.items() if saved.outputs.written.get(name, safe) != safe
    ]
    scan.outputs.load(OutputsState(switched_s=saved.outputs.switched_s | dict.fromkeys(unsafe, io.now)))
    gaps.orphan_unclaimed(scan)
    gaps.bridge(scan, gap, state_s=saved.time_ms / 1000)
    for name in program.setpoints.keys() & handover.entered:
        io.frame.samples[name] = io.reading(name)


def _tell(scan: Scan, about: str, message: str) -> None:
    is_here = about.partition(".")[0] in scan.program.apparatus
    scan.io.event(about if is_here else RIG, "resume", message)


def _tell_renamed(scan: Scan, names: dict[str, str]) -> None:
    for old, new in names.items():
        apparatus, dot, short_name = old.partition(".")
        if not dot or new != f"{names.get(apparatus)}.{short_name}":
            _tell(scan, new, f"{old} is now {new}, by its wiring, and keeps its state")


def _keep_holds(scan: Scan, saved: Saved) -> None:
    """Give each hold back to its owner. What that owner no longer covers gets a hold of its own."""
    holds, program, kept = scan.holds, scan.program, saved.safeguards.holds
    known = {name for name in program.blocks if name in saved.blocks}
    holds.load(hold for hold in holds.all() if hold.subject not in known)
    for hold in kept:
        # These are judged anew in the first scan.
        if hold.owner == "failure" or (hold.owner == "interlock" and not hold.actions):
            continue
        outputs, blocks = _outputs_of(hold, scan, saved), _blocks_of(hold, scan, saved)
        if again := _again(hold, scan):
            holds.place(again)
            outputs, blocks = outputs - set(again.outputs), blocks - set(again.blocks)
            outputs &= program.outputs.keys()
        if hold.owner == "rig file" or (again and not (outputs or blocks)):
            continue
        if hold.owner == "restart":
            topic = hold.subject.partition(".")[2] or hold.subject
            holds.place(gaps.doubt(scan, topic, hold.reason, outputs, blocks, hold.actions))
        else:
            gaps.raise_doubt(scan, gaps.orphan(scan, hold, outputs, blocks))
    wiring = saved.safeguards.wiring
    scan.lost_wiring = {
        name: wiring[name] for name in scan.io.held.keys() & wiring.keys() - program.wiring.keys()
    }


def _again(hold: Hold, scan: Scan) -> Hold | None:
    """The hold as its owner would place it in this rig. None if the owner has gone."""
    program, name = scan.program, hold.subject
    if hold.owner == "emergency stop" and name in program.apparatus:
        return scan.emergency_stop(name)
    if hold.owner == "restart" and name in program.apparatus:
        return gaps.whole_doubt(scan, name, hold.reason)
    if hold.owner == "calibration" and name in program.wiring:
        return scan.calibration(name)
    if hold.owner == "interlock" and name in program.interlocks and program.interlocks[name].latch:
        return hold_of(name, program.interlocks[name], hold.reason, is_tripped=True)
    if hold.owner in ("operator", "recipe", "rig file") and name in scan.controls(RIG):
        if hold.owner == "rig file" and program.blocks[name].autostart:
            return scan.holds.operator_stop(name)
        return dataclasses.replace(hold, outputs=program.blocks[name].outputs)
    return None


def _outputs_of(hold: Hold, scan: Scan, saved: Saved) -> set[str]:
    """A hold's outputs by their names and by their wiring. One that is lost may be any new one."""
    program, wiring = scan.program, saved.safeguards.wiring
    wired = {program.wiring[name]: name for name in program.outputs}
    found = {*hold.outputs, *(wired[wiring[name]] for name in hold.outputs if wiring.get(name) in wired)}
    lost = [name for name in hold.outputs if name not in program.outputs and wiring.get(name) not in wired]
    new = (name for at, name in wired.items() if name not in wiring and at not in wiring.values())
    return found | {name for name in new if any(_may_be(old, name, scan) for old in lost)}


def _blocks_of(hold: Hold, scan: Scan, saved: Saved) -> set[str]:
    """A hold's blocks by their names. One that is lost may be any new one of its type."""
    blocks = scan.program.blocks
    heirs = (
        name
        for old in hold.blocks
        if old in saved.blocks and old not in blocks
        for name in blocks.keys() - saved.blocks.keys()
        if blocks[name].type == saved.blocks[old].type and _may_be(old, name, scan)
    )
    return {*hold.blocks, *heirs} & set(scan.controls(RIG))


def _may_be(lost: str, new: str, scan: Scan) -> bool:
    apparatus = lost.partition(".")[0]
    return apparatus not in scan.program.apparatus or new.startswith(f"{apparatus}.")


def _keep_interlocks(scan: Scan, saved: Saved) -> None:
    states = saved.safeguards.interlocks
    scan.interlocks.load(states)
    # A cap under a new name must still count what was given.
    doses = sorted({dose for state in states.values() for dose in state.doses})
    for name, interlock in scan.program.interlocks.items():
        for end_s, output, volume_ml in doses if name not in states else ():
            if output in interlock.holds:
                interlock.note(scan.interlocks.states[name], output, volume_ml, end_s)


def _keep_doses(scan: Scan, saved: Saved) -> None:
    state, outputs = saved.safeguards.doses, scan.program.outputs
    for name in sorted({*state.totals_ml, *state.asked, *state.latest}):
        if name not in outputs or outputs[name].pulse_s is None:
            total_ml, latest = state.totals_ml.pop(name, 0.0), state.latest.pop(name, None)
            _tell(scan, name, f"{name} gives no doses any more, and its total of {total_ml:.4g} mL ends here")
            state.asked.pop(name, None)
            if latest and latest.outcome is None:
                latest.outcome, latest.why = "unknown", "labctl was interrupted"
                scan.doses.tell(name, latest)
    scan.doses.load(state)


def _converted(value: bool | float, unit: str, signal: Signal) -> bool | float:
    if isinstance(value, bool) != (signal.type == "switch"):
        raise InputError("it is another kind of signal now")
    if isinstance(value, bool) or unit == signal.unit:
        return value
    gain, offset = conversion(unit, signal.unit)
    return value * gain + offset


def _is_edited(kept: SavedSetpoint, in_file: Value | None, signal: Signal) -> bool:
    if kept.in_file is None or in_file is None:
        return kept.in_file is not in_file
    before = _converted(kept.in_file, kept.unit, signal)
    return not math.isclose(before, float(in_file), rel_tol=0, abs_tol=0.51 * 10**-signal.decimals)


def _keep_setpoints(scan: Scan, saved: Saved, *, lab_results_only: bool) -> None:
    """One that was edited in the rig file takes the new value, as its editor expects."""
    program, kept = scan.program, {}

    def drop(name: str, why: object) -> None:
        reason = f"{name} is back at {program.signals[name].show(program.setpoints[name])}: {why}"
        gaps.raise_doubt(scan, gaps.doubt(scan, name, reason))

    for name, each in saved.safeguards.setpoints.items():
        if (
            each.value is None
            or each.value == each.in_file
            or (lab_results_only and each.in_file is not None)
        ):
            continue
        was = f"{each.value:g} {each.unit}".rstrip()
        if name not in program.setpoints:
            _tell(scan, name, f"{name} has left the rig file, and its value of {was} with it")
            continue
        signal, in_file = program.signals[name], program.setpoints[name]
        try:
            if _is_edited(each, in_file, signal):
                _tell(scan, name, f"{name} was {was}, and takes the edited value, {signal.show(in_file)}")
            else:
                value = _converted(each.value, each.unit, signal)
                kept[name] = parse_value(signal, value, bare=True)
        except InputError as error:
            drop(name, error)
    while pairs := clashes(program, scan.io.values | kept):
        for name in (name for name in pairs[0] if name in kept):
            was = program.signals[name].show(kept.pop(name))
            drop(name, f"it was {was}, but {pairs[0][0]} must stay below {pairs[0][1]}")
    scan.io.values.update(kept)


def _keep_overrides(scan: Scan, saved: Saved) -> None:
    for name, override in saved.safeguards.overrides.items():
        try:
            if name not in scan.outputs.safe:
                raise InputError("it is no steady output any more")
            signal = scan.program.signals[name]
            value = parse_value(signal, _converted(override.value, override.unit, signal), bare=True)
        except InputError as error:
            _tell(scan, name, f"the manual override of {name} has ended: {error}")
        else:
            assert not isinstance(value, str)
            scan.io.overrides[name] = dataclasses.replace(override, value=value, unit=signal.unit)


def _keep_blocks(scan: Scan, saved: Saved) -> None:
    earlier = {name: renaming.earlier_block(name, saved, scan.program) for name in scan.program.blocks}
    for old in saved.blocks.keys() - earlier.values():
        if saved.blocks[old].state:
            _tell(scan, old, f"the block {old} has left the rig file, and what it had counted with it")
    for name, wired in scan.program.blocks.items():
        if (before := earlier[name]) is None:
            continue
        try:
            scan.states[name] = saved_state.block_state(wired, saved.blocks[before])
        except UnfitError:
            problem = f"the saved state of the block {name} does not fit"
            if wired.block.controls and saved.blocks[before].type == wired.type:
                reason = f"{problem}, so it has lost its totals and its place"
                hold = gaps.doubt(scan, name, reason, wired.outputs, [name], ("start", "reset"))
                gaps.raise_doubt(scan, hold)
            else:
                _tell(scan, name, f"{problem}, so it starts afresh")
