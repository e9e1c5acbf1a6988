"""Operator commands (set, start, stop, reset...). `prepare` checks one; only its effect changes anything."""

import math
from collections.abc import Callable, Collection, Mapping

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.frames import Command
from labctl.base.units import parse_quantity, show_duration
from labctl.control.block import Effect
from labctl.control.holds import Hold
from labctl.control.program import RIG, Program
from labctl.control.scan_state import ScanState
from labctl.control.setting import LONGEST_MANUAL_S, Prepared, prepare_set

LONGEST_SHELF_S = 7 * 86_400
_DEFAULT_SHELF_S = 8 * 3600
_SHORTEST_S = 0.1
_NO_VALUES = ("none", "1", "true", "on", "press")
"""What the buttons of MQTT panels send."""


def is_stop(command: Command) -> bool:
    return command.verb == "do" and command.target.partition(".")[2] in ("stop", "estop")


def list_actions(program: Program) -> dict[str, str]:
    """Every action by its full name, with its description."""
    actions = {
        f"{apparatus}.{name}": action.__doc__ or ""
        for apparatus in (RIG, *program.apparatus)
        for name, action in ACTIONS.items()
    }
    for name, wired in program.blocks.items():
        actions |= {
            f"{name.partition('.')[0]}.{action}": text for action, text in wired.block.actions().items()
        }
    return actions


def prepare(scan: ScanState, command: Command) -> Prepared:
    program = scan.program
    if command.verb == "set":
        for_s = _duration_s(command, LONGEST_MANUAL_S)
        return prepare_set(scan, command.target, command.value, "operator", for_s)
    apparatus, _, action = command.target.partition(".")
    if action in ACTIONS and apparatus in (RIG, *program.apparatus):
        prepared = ACTIONS[action](scan, apparatus, command)
        return prepared if isinstance(prepared, Prepared) else Prepared(prepared, command.value)
    for name in program.within(apparatus, program.blocks) if apparatus != RIG else ():
        if action in (block := program.blocks[name].block).actions():
            return Prepared(block.prepare(action, command, scan.states[name], scan.io), command.value)
    raise InputError(
        f"there is no action '{command.target}'. {suggest(command.target, list_actions(program))}"
    )


def only_options(command: Command, *known: str) -> None:
    for option in command.options:
        if option not in known:
            raise InputError(f"{command.target} has no option '{option[:40]}'. {suggest(option, known)}")


def nothing_more(command: Command) -> None:
    """Refuse a value or an option, for an action that takes none."""
    only_options(command)
    if str(command.value).lower() not in _NO_VALUES:
        raise InputError(f"{command.target} takes no value, and was given {command.value!r:.40}")


def _duration_s(command: Command, longest_s: float) -> float | None:
    only_options(command, "for")
    if not command.options:
        return None
    if not _SHORTEST_S <= (duration_s := parse_quantity(command.options["for"], "s", bare=True)) <= longest_s:
        raise InputError(f"'for' must be at least {_SHORTEST_S:g} s and at most {show_duration(longest_s)}")
    return duration_s


def _chosen(apparatus: str, command: Command, names: Collection[str], what: str) -> list[str]:
    """The one of `names` that the command picks, or all those of the apparatus."""
    names = Program.within(apparatus, names)
    if command.value is None:
        return names
    word = str(command.value)
    if chosen := [name for name in names if name in (word, f"{apparatus}.{word}")]:
        return chosen
    if any(name.startswith(f"{word}.") for name in names):
        raise InputError(f"{word} is an apparatus: write {word}.{command.target.partition('.')[2]}")
    known = (name.removeprefix(f"{apparatus}.") for name in names)
    raise InputError(f"{apparatus} has no {what} '{word[:60]}'. {suggest(word, known)}")


def _doubts(scan: ScanState, apparatus: str, command: Command) -> list[Hold]:
    """The holds of a restart that this command releases."""
    said = command.target.partition(".")[2] + ("" if command.value is None else f" {command.value}")
    holds = scan.holds.all("restart")
    return [hold for hold in holds if said in hold.actions and apparatus in (RIG, hold.apparatus)]


def _start(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Start the named block, or all that start with the rig."""
    only_options(command)
    holds, blocks, is_named = scan.holds, scan.program.blocks, command.value is not None
    failed = [hold.subject for hold in holds.all("failure")]
    names = _chosen(apparatus, command, dict.fromkeys([*scan.controls(RIG), *failed]), "block")
    if any(holds.get("emergency stop", name.partition(".")[0]) for name in names):
        raise RefusedError("the emergency stop is on: reset it first")
    owners = ("operator", "failure", "rig file") if is_named else ("operator", "failure")
    doubts = _doubts(scan, apparatus, command)
    released = [*doubts, *(hold for hold in holds.all() if hold.owner in owners and hold.subject in names)]
    resting = [name for name in names if name in holds.on_block and (is_named or blocks[name].autostart)]
    kept = {name: hold for name in resting for hold in holds.on_block[name][::-1] if hold not in released}
    remarks = [f"{name} is held by {hold.explain()}" for name, hold in kept.items()]
    if kept and len(kept) == len(resting) and not doubts:
        raise RefusedError(remarks[0])

    def effect() -> None:
        for hold in released:
            holds.release(hold.owner, hold.subject)
            if hold.owner == "failure":
                blocks[hold.subject].block.interrupted(scan.states[hold.subject])
                scan.retried.add(hold.subject)
        for name, remark in zip(kept, remarks, strict=True):
            scan.io.event(name, "hold", f"not started: {remark}")

    return effect


def _halt(scan: ScanState, blocks: Collection[str], for_s: float | None = None) -> None:
    holds = scan.holds
    for name in blocks:
        standing = holds.get("operator", name)
        # A stop for a while must not put an end to one that was to last longer.
        if not standing or (standing.left_s(scan.io.now) or math.inf) < (for_s or math.inf):
            holds.place(holds.operator_stop(name, for_s))
        if not (for_s or scan.program.blocks[name].autostart):
            holds.place(holds.not_started(name))


def _stop(scan: ScanState, apparatus: str, command: Command) -> Prepared:
    """Stop the named block, or all, until `start` or for the time `for`. Their outputs go safe."""
    names = _chosen(apparatus, command, scan.controls(RIG), "block")
    outputs = scan.whole(apparatus)["outputs"] if command.value is None else scan.holds.drives[names[0]]
    try:
        for_s, remark = _duration_s(command, LONGEST_MANUAL_S), None
    except InputError as error:  # a slip must not keep a stop from being carried out
        for_s, remark = None, f"stopped until `start`, since {error}"

    def effect() -> None:
        _halt(scan, names, for_s)
        scan.back_to_auto(outputs, "it was stopped")

    return Prepared(effect, command.value, remark)


def _estop(scan: ScanState, apparatus: str, command: Command) -> Prepared:
    """Emergency stop: every output goes to its safe value, and stays there until reset and start."""

    def effect() -> None:
        for each in scan.program.apparatus if apparatus == RIG else [apparatus]:
            scan.holds.place(hold := scan.emergency_stop(each))
            scan.back_to_auto(hold.outputs, hold.reason)

    remark = f"all of {apparatus} is stopped until `reset`: an emergency stop takes no value and no option"
    is_plain = not command.options and str(command.value).lower() in _NO_VALUES
    return Prepared(effect, command.value, None if is_plain else remark)


def _reset(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Reset the named interlock, or the emergency stop and every interlock whose cause has gone."""
    only_options(command)
    interlocks, states = scan.program.interlocks, scan.interlocks.states
    doubts = _doubts(scan, apparatus, command)
    named = [] if doubts and command.value else _chosen(apparatus, command, interlocks, "interlock")
    tripped = [name for name in named if states[name].tripped]
    ready = [name for name in tripped if interlocks[name].can_reset(states[name], scan.io.values)]
    stops = [hold for hold in scan.holds.all("emergency stop") if apparatus in (RIG, hold.subject)]
    released = (stops if command.value is None else []) + doubts
    if tripped and not ready and not released:
        raise RefusedError(f"the cause of {', '.join(tripped)} has not gone")

    def effect() -> None:
        for name in ready:
            scan.interlocks.reset(name)
        for hold in released:
            if hold.owner == "emergency stop":
                _halt(scan, hold.blocks)
            scan.holds.release(hold.owner, hold.subject)

    return effect


def _for_each(names: list[str], do: Callable[[str], None]) -> Effect:
    def effect() -> None:
        for name in names:
            do(name)

    return effect


def _acknowledge(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Acknowledge the named alarm, or all."""
    only_options(command)
    names = _chosen(apparatus, command, scan.program.alarms, "alarm")
    return _for_each(names, lambda name: scan.alarms.acknowledge(name, command.by))


def _shelve(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Silence the named alarm for 8 h, or as long as the option `for` says."""
    if command.value is None:
        raise InputError("name the alarm to shelve")
    names = _chosen(apparatus, command, scan.program.alarms, "alarm")
    duration_s = _duration_s(command, LONGEST_SHELF_S) or _DEFAULT_SHELF_S
    return _for_each(names, lambda name: scan.alarms.shelve(name, duration_s, command.by))


def _unshelve(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Take the named alarm, or all, off the shelf."""
    only_options(command)
    names = _chosen(apparatus, command, scan.program.alarms, "alarm")
    shelved = [name for name in names if scan.alarms.states[name].shelved_until_s is not None]
    return _for_each(shelved, lambda name: scan.alarms.unshelve(name, command.by))


def _note(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Write a note in the logbook."""
    only_options(command)
    if command.value is None:
        raise InputError("a note needs its text")
    return lambda: scan.io.event(apparatus, "note", str(command.value), by=command.by)


ACTIONS: Mapping[str, Callable[[ScanState, str, Command], Effect | Prepared]] = {
    "start": _start,
    "stop": _stop,
    "estop": _estop,
    "reset": _reset,
    "acknowledge": _acknowledge,
    "shelve": _shelve,
    "unshelve": _unshelve,
    "note": _note,
}
