"""Parsing and testing a rig file's conditions: "level < 14 L", "aeration and bio_phase is aerobic"."""

import dataclasses
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any

from labctl.base.errors import InputError
from labctl.base.units import parse_quantity
from labctl.control.scope import Scope, resolved

Values = Mapping[str, Any]
Test = Callable[[Values], bool | None]
"""Answers None when a reading that it needs is not good."""

_COMPARISON = re.compile(r"([\w.]+)\s*(<=|>=|==|!=|<|>|\bis not\b|\bis\b)\s*(.+)")
_SWITCH = re.compile(r"(not )?([\w.]+)")
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EQUALITY = {"==": operator.eq, "is": operator.eq, "!=": operator.ne, "is not": operator.ne}


@dataclasses.dataclass(frozen=True)
class Condition:
    text: str
    holds: Test
    reads: frozenset[str] = frozenset()

    def is_ruled_out(self, values: Values, unjudged: Collection[str]) -> bool:
        """Whether it is false whatever the signals in `unjudged` would be."""
        return self.holds({**values, **dict.fromkeys(unjudged)} if unjudged else values) is False


def parse_condition(scope: Scope, text: object, deadband: object = None) -> Condition:
    """Parse a condition. `and` binds tighter than `or`. A `deadband` widens the last comparison."""
    if not isinstance(text, str):
        raise InputError('expected a condition in quotes, such as "level < 14 L"')
    words, known = " ".join(text.split()), len(scope.read)
    groups = [group.split(" and ") for group in words.split(" or ")]
    tests = [[_clause(scope, clause, None) for clause in group] for group in groups]
    if deadband is not None:
        tests[-1][-1] = _clause(scope, groups[-1][-1], deadband)
    test = _combined([_combined(group, decisive=False) for group in tests], decisive=True)
    return Condition(words, test, frozenset(scope.read[known:]))


When = Annotated[Condition, resolved(lambda scope, text, _: parse_condition(scope, text))]


def _clause(scope: Scope, text: str, deadband: object) -> Test:
    if switch := _SWITCH.fullmatch(text):
        scope.signal(switch[2], "switch")
        text = f"{switch[2]} is {'off' if switch[1] else 'on'}"
    if not (match := _COMPARISON.fullmatch(text)):
        raise InputError(f"cannot read '{text}'. Write a signal, one of < <= > >= is, and a value.")
    name, sign, given = match.groups()
    signal = scope.signal(name, "number" if sign in _ORDER else None)
    other = scope.operand(given, signal.unit) if signal.type == "number" else scope.value_for(signal, given)
    slack = 0.0
    if deadband is not None:
        if sign not in _ORDER:
            raise InputError("a deadband needs a condition that ends in a comparison with < or >")
        slack = abs(parse_quantity(deadband, signal.unit, difference=True)) * (1 if "<" in sign else -1)
    return _comparison(signal.name, (_ORDER | _EQUALITY)[sign], other, slack)


def _comparison(name: str, compare: Callable[[Any, Any], bool], other: str, slack: float) -> Test:
    def test(values: Values) -> bool | None:
        left, right = values[name], values[other]
        if left is None or right is None:
            return None
        return compare(left, right + slack if slack else right)

    return test


def _combined(tests: Sequence[Test], *, decisive: bool) -> Test:
    """Three-valued `or` (one true answer decides) or `and` (one false answer does)."""

    def test(values: Values) -> bool | None:
        result: bool | None = not decisive
        for each in tests:
            answer = each(values)
            if answer is decisive:
                return decisive
            if answer is None:
                result = None
        return result

    return tests[0] if len(tests) == 1 else test
