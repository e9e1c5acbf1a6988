"""Operator commands (set, start, stop, reset...). `prepare` checks one; only its effect changes anything."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.frames import Command
from labctl.base.signals import Role, Signal
from labctl.base.units import parse_quantity, show_duration
from labctl.control.block import Effect
from labctl.control.program import RIG, Program
from labctl.control.scan_state import ScanState
from labctl.control.scope import parse_value

T = TypeVar("T")
LONGEST_MANUAL_S = 86_400
LONGEST_SHELF_S = 7 * 86_400
_DEFAULT_SHELF_S = 8 * 3600


@dataclass(frozen=True)
class Prepared:
    effect: Effect
    value: Any = None
    """What was accepted, for the acknowledgement."""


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
        return _set(scan, command)
    apparatus, _, action = command.target.partition(".")
    if action in ACTIONS and apparatus in (RIG, *program.apparatus):
        return Prepared(ACTIONS[action](scan, apparatus, command), command.value)
    for name in _of_apparatus(apparatus, program.blocks) if apparatus != RIG else ():
        if action in (block := program.blocks[name].block).actions():
            return Prepared(block.prepare(action, command, scan.states[name], scan.io), command.value)
    raise InputError(
        f"there is no action '{command.target}'. {suggest(command.target, list_actions(program))}"
    )


def check_order(program: Program, values: Mapping[str, Any]) -> None:
    def describe(key: str) -> str:
        if key in program.signals:
            return f"{key} ({program.signals[key].show(values[key])})"
        return f"{values[key]:g}"

    for wired in program.blocks.values():
        for low, high in wired.block.ordered():
            if values.get(low) is not None and values.get(high) is not None and values[low] >= values[high]:
                raise InputError(f"{describe(low)} must stay below {describe(high)}")


def attempt_in_any_order(
    items: Sequence[T], attempt: Callable[[T], object]
) -> list[tuple[T, InputError | RefusedError]]:
    """Retry what is refused while others succeed, so that do_low=6 may stand before do_high=8.

    Returns what was still refused at the end, with the reason.
    """
    refused = []
    for item in items:
        try:
            attempt(item)
        except (InputError, RefusedError) as error:
            refused.append((item, error))
    if 0 < len(refused) < len(items):
        return attempt_in_any_order([item for item, _ in refused], attempt)
    return refused


def only_options(command: Command, *known: str) -> None:
    for option in command.options:
        if option not in known:
            raise InputError(f"{command.target} has no option '{option[:40]}'. {suggest(option, known)}")


def _set(scan: ScanState, command: Command) -> Prepared:
    signals, name = scan.program.signals, command.target
    if name not in signals:
        raise InputError(f"there is no signal '{name}'. {suggest(name, signals)}")
    if command.value is None:
        raise InputError(f"{name} needs a value")
    if signals[name].role == Role.OUTPUT:
        return _override(scan, signals[name], command)
    if signals[name].role != Role.SETPOINT:
        raise InputError(f"{name} is read-only")
    only_options(command)
    value = parse_value(signals[name], command.value, bare=True)
    check_order(scan.program, scan.io.values | {name: value})
    return Prepared(lambda: scan.io.put(name, value), value)


def _override(scan: ScanState, signal: Signal, command: Command) -> Prepared:
    io, outputs, name = scan.io, scan.outputs, signal.name
    if str(command.value).strip().lower() == "auto":
        return Prepared(lambda: outputs.release([name]), "auto")
    value = parse_value(signal, command.value, bare=True)
    assert not isinstance(value, str)
    held = "emergency stop" if signal.apparatus in scan.emergency_stops else io.held.get(name)
    if name not in outputs.safe:
        only_options(command)
        waiting = (other := outputs.waiting_dose(name)) and f"a dose of {other} is about to be given"
        if reason := held or waiting or outputs.why_no_pulse(name, value):
            raise RefusedError(f"{name} cannot be dosed: {reason}")
        return Prepared(lambda: io.doses_ml.update({name: value}), value)
    if held and value != outputs.safe[name]:
        raise RefusedError(f"{name} is held by {held}")
    duration_s = _duration_s(command, scan.program.manual_expiry_s, LONGEST_MANUAL_S)

    def effect() -> None:
        outputs.state.manual[name] = (value, io.now + duration_s)
        message = f"{name} is {signal.show(value)} in manual for {show_duration(duration_s)}"
        io.event(name, "manual", message, signal=name)

    return Prepared(effect, value)


def _duration_s(command: Command, default_s: float, longest_s: float) -> float:
    only_options(command, "for")
    duration_s = parse_quantity(command.options["for"], "s", bare=True) if command.options else default_s
    if not 0 < duration_s <= longest_s:
        raise InputError(f"'for' must be more than 0 s and at most {show_duration(longest_s)}")
    return duration_s


def _of_apparatus(apparatus: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if apparatus == RIG or name.startswith(f"{apparatus}.")]


def _chosen(apparatus: str, command: Command, names: Collection[str], what: str) -> list[str]:
    """The one of `names` that the command picks, or all those of the apparatus."""
    names = _of_apparatus(apparatus, names)
    if command.value is None:
        return names
    word = str(command.value)
    if chosen := [name for name in names if name in (word, f"{apparatus}.{word}")]:
        return chosen
    if any(name.startswith(f"{word}.") for name in names):
        raise InputError(f"{word} is an apparatus: write {word}.{command.target.partition('.')[2]}")
    known = (name.removeprefix(f"{apparatus}.") for name in names)
    raise InputError(f"{apparatus} has no {what} '{word[:60]}'. {suggest(word, known)}")


def _controls(scan: ScanState) -> list[str]:
    return [name for name, wired in scan.program.blocks.items() if wired.block.controls]


def _start(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Start the named block, or all that start with the rig."""
    only_options(command)
    names = _chosen(apparatus, command, dict.fromkeys([*_controls(scan), *sorted(scan.failed)]), "block")
    if command.value is None:
        names = [name for name in names if scan.program.blocks[name].autostart]
    if any(name.partition(".")[0] in scan.emergency_stops for name in names):
        raise RefusedError("the emergency stop is on: reset it first")

    def effect() -> None:
        scan.stopped.difference_update(names)
        scan.failed.difference_update(names)
        scan.show_modes()

    return effect


def _halt(scan: ScanState, blocks: list[str], outputs: Iterable[str]) -> None:
    scan.stopped.update(blocks)
    scan.outputs.release(outputs)
    scan.show_modes()


def _stop(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Stop the named block, or all. Their outputs go to their safe values, and overrides end."""
    names = _chosen(apparatus, command, _controls(scan), "block")
    outputs = _of_apparatus(apparatus, scan.program.outputs)
    if command.value is not None:
        outputs = list(scan.program.blocks[names[0]].outputs)
    return lambda: _halt(scan, names, outputs)


def _estop(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Emergency stop: every output goes to its safe value, and stays there until reset and start."""

    def effect() -> None:
        scan.emergency_stops.update(scan.program.apparatus if apparatus == RIG else [apparatus])
        _halt(scan, _of_apparatus(apparatus, _controls(scan)), _of_apparatus(apparatus, scan.program.outputs))

    return effect


def _reset(scan: ScanState, apparatus: str, command: Command) -> Effect:
    """Reset the named interlock, or the emergency stop and every interlock whose cause has gone."""
    only_options(command)
    interlocks, states = scan.program.interlocks, scan.outputs.state.interlocks
    tripped = [name for name in _chosen(apparatus, command, interlocks, "interlock") if states[name].tripped]
    ready = [name for name in tripped if interlocks[name].can_reset(states[name], scan.io.values)]
    stops = [each for each in scan.emergency_stops if apparatus in (RIG, each) and command.value is None]
    if tripped and not ready and not stops:
        raise RefusedError(f"the cause of {', '.join(tripped)} has not gone")

    def effect() -> None:
        for name in ready:
            states[name].tripped, states[name].pending_s = False, 0.0
        scan.emergency_stops.difference_update(stops)
        scan.show_modes()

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
    duration_s = _duration_s(command, _DEFAULT_SHELF_S, LONGEST_SHELF_S)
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


ACTIONS: Mapping[str, Callable[[ScanState, str, Command], Effect]] = {
    "start": _start,
    "stop": _stop,
    "estop": _estop,
    "reset": _reset,
    "acknowledge": _acknowledge,
    "shelve": _shelve,
    "unshelve": _unshelve,
    "note": _note,
}
