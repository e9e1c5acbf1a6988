"""Parsing the options of `labctl model sweep` into a grid of operating points, and limits."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from labctl.base.errors import InputError, error_prefix, suggest
from labctl.base.units import parse_quantity, split_quantity
from labctl.design.models.process import Process
from labctl.design.models.steady import QUALITIES

MOST_POINTS = 10_000
_HIGHEST_DO = 20
_LONGEST_AGE_D = 1000
_LARGEST_RECYCLE_RATIO = 1000


@dataclass(frozen=True, order=True)
class Point:
    """One operating point. DO or the recycle is None in a plant that has no such thing to set."""

    sludge_age_d: float
    do_mg_l: float | None
    recycle_l_d: float | None

    def applied_to(self, process: Process) -> Process:
        """Set the sludge age, DO in every tank that holds it above zero, and the rig's first recycle."""
        tanks = {
            name: tank.model_copy(update={"do": self.do_mg_l}) if tank.do else tank
            for name, tank in process.tanks.items()
        }
        recycles = dict(process.recycles)
        if recycles:
            first = next(iter(recycles))
            recycles[first] = recycles[first].model_copy(update={"flow": self.recycle_l_d})
        waste = process.waste.model_copy(update={"flow": process.volume_l() / self.sludge_age_d})
        return process.model_copy(update={"tanks": tanks, "recycles": recycles, "waste": waste})


def grid(process: Process, srt: str | None, do: str | None, recycle: str | None) -> list[Point]:
    """Every combination of sludge age, DO and recycle. An axis that is not given spans the rig's setting."""
    axes = _ages(process, srt), _setpoints(process, do), _recycles(process, recycle)
    if (count := math.prod(map(len, axes))) > MOST_POINTS:
        raise InputError(f"the grid has {count} points, and the limit is {MOST_POINTS}. Take larger steps.")
    return list(itertools.starmap(Point, itertools.product(*axes)))


def _ages(process: Process, text: str | None) -> list[float]:
    # At the hydraulic retention time, all of the influent is already wasted.
    shortest_d = process.volume_l() / process.influent.flow
    if text is not None:
        return _axis("--srt", text, "d", shortest_d, _LONGEST_AGE_D)
    ages = _rounded(process.sludge_age_d() * eighths / 8 for eighths in range(2, 15))
    return [age for age in ages if age >= shortest_d]


def _setpoints(process: Process, text: str | None) -> list[float] | list[None]:
    if any(tank.do for tank in process.tanks.values()):
        return [0.5, 1.0, 1.5, 2.0, 3.0] if text is None else _axis("--do", text, "mg/L", 0.01, _HIGHEST_DO)
    if text is not None:
        raise InputError('--do: no tank has a DO setpoint. Give one, such as do = "2 mg/L", in the rig file.')
    return [None]


def _recycles(process: Process, text: str | None) -> list[float] | list[None]:
    if not process.recycles:
        if text is not None:
            raise InputError("--recycle: the plant has no recycle. Add one to the rig file.")
        return [None]
    if text is not None:
        return _axis("--recycle", text, "L/d", 0, _LARGEST_RECYCLE_RATIO * process.influent.flow)
    return _rounded(next(iter(process.recycles.values())).flow * halves / 2 for halves in range(1, 5))


def _rounded(values: Iterable[float]) -> list[float]:
    return sorted({float(f"{value:.3g}") for value in values})


def _axis(option: str, text: str, unit: str, low: float, high: float) -> list[float]:
    try:
        values = _values(text, unit)
    except InputError as error:
        raise InputError(
            f'{option}: {error}. Write a list, "10,20,30", or a range, "10 to 60 by 5".'
        ) from None
    for value in values:
        if not low <= value <= high:
            raise InputError(
                f"{option}: {value:g} {unit} is out of range. Stay within {low:.3g} to {high:g}."
            )
    return sorted({float(f"{value:.10g}") for value in values})


def _values(text: str, unit: str) -> list[float]:
    """Parse a list or a range. A unit after the last number counts for all that have none."""
    first_text, _, rest = text.partition(" to ")
    last_text, span, step_text = rest.partition(" by ")
    if rest and not span:
        raise InputError("the range has no step")
    items = [first_text, last_text, step_text] if span else text.split(";" if ";" in text else ",")
    quantities = [split_quantity(item) for item in items]
    values = [parse_quantity(f"{x} {given or quantities[-1][1]}", unit, bare=True) for x, given in quantities]
    if not span:
        return values
    first, last, step = values
    if step <= 0 or last < first:
        raise InputError("the range must rise")
    if (last - first) / step >= MOST_POINTS:
        raise InputError(f"more than {MOST_POINTS} values")
    return [first + step * n for n in range(int((last - first) / step + 1e-9) + 1)]


def parse_limits(texts: Iterable[str], process: Process) -> dict[str, float]:
    """`NAME=VALUE` as the highest concentration allowed, in mg/L."""
    limits: dict[str, float] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        name = name.strip().lower()
        with error_prefix(f"--limit {text[:60]}"):
            if not equals:
                raise InputError("write NAME=VALUE, such as ammonium=1")
            if name not in QUALITIES:
                raise InputError(f"'{name}' is unknown. {suggest(name, QUALITIES)}")
            if name == "smp" and process.biology().smp is None:
                raise InputError(f"{process.model} has no SMP. Add --model asm3-smp.")
            if name in limits:
                raise InputError(f"{name} has a limit already. Give it once.")
            limits[name] = parse_quantity(value, "mg/L", bare=True)
            if limits[name] < 1e-6:
                raise InputError("a limit must be above 0")
    return limits
