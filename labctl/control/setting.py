"""Setting a signal, for an operator or a recipe: a setpoint, a manual override, or a dose."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.signals import Role, Signal
from labctl.base.units import show_duration
from labctl.control.block import Effect
from labctl.control.holds import Driver
from labctl.control.io import Dose, Override
from labctl.control.program import Program
from labctl.control.scan_state import ScanState
from labctl.control.scope import parse_value

T = TypeVar("T")
LONGEST_MANUAL_S = 86_400


@dataclass(frozen=True)
class Prepared:
    effect: Effect
    value: Any = None
    """What was accepted, for the acknowledgement."""
    remark: str | None = None
    """What was not done as it was asked."""


def clashes(program: Program, values: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The pairs of values of which the first must stay below the second, and does not."""
    pairs = (pair for wired in program.blocks.values() for pair in wired.block.ordered())
    known = ((low, high) for low, high in pairs if None not in (values.get(low), values.get(high)))
    return [(low, high) for low, high in known if values[low] >= values[high]]


def check_order(program: Program, values: Mapping[str, Any]) -> None:
    def describe(key: str) -> str:
        if key in program.signals:
            return f"{key} ({program.signals[key].show(values[key])})"
        return f"{values[key]:g}"

    if found := clashes(program, values):
        raise InputError(" must stay below ".join(map(describe, found[0])))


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


def prepare_set(
    scan: ScanState,
    name: str,
    given: object,
    by: Driver,
    for_s: float | None = None,
    contents: Mapping[str, Any] | None = None,
) -> Prepared:
    signals = scan.program.signals
    if name not in signals:
        raise InputError(f"there is no signal '{name}'. {suggest(name, signals)}")
    if given is None:
        raise InputError(f"{name} needs a value")
    signal = signals[name]
    if signal.role not in (Role.SETPOINT, Role.OUTPUT):
        raise InputError(f"{name} is read-only")
    is_auto = signal.role == Role.OUTPUT and str(given).strip().lower() == "auto"
    if name in scan.outputs.safe and not is_auto:
        return _override(scan, signal, given, by, for_s or scan.program.manual_expiry_s)
    if for_s:
        raise InputError(f"{name} has no option 'for' here: only a manual override has a time")
    if is_auto:
        return Prepared(lambda: scan.back_to_auto([name], f"the {by} ended it"), "auto")
    value = parse_value(signal, given, bare=True)
    if signal.role == Role.OUTPUT:
        return _dose(scan, name, Dose(float(value), by, dict(contents or {})))
    check_order(scan.program, scan.io.values | {name: value})
    return Prepared(lambda: scan.io.put(name, value), value)


def _dose(scan: ScanState, name: str, dose: Dose) -> Prepared:
    if reason := scan.doses.why_not_asked(name, dose):
        raise RefusedError(f"{name} cannot be dosed: {reason}")
    return Prepared(lambda: scan.doses.state.asked.update({name: dose}), dose.volume_ml)


def _override(scan: ScanState, signal: Signal, given: object, by: Driver, for_s: float) -> Prepared:
    io, name, value = scan.io, signal.name, parse_value(signal, given, bare=True)
    assert not isinstance(value, str)
    if (hold := scan.holds.against(name, by)) and value != scan.outputs.safe[name]:
        raise RefusedError(f"{name} is held by {hold.explain()}")

    def effect() -> None:
        io.overrides[name] = Override(value, signal.unit, by, for_s)
        io.event(
            name,
            "manual",
            f"{name} is {signal.show(value)} in manual for {show_duration(for_s)}",
            signal=name,
        )

    return Prepared(effect, value)
