"""Recipe steps that wait: for a time, a condition, a steady signal, or endogenous respiration."""

import statistics
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.base.settings import PositiveSeconds, Seconds, in_unit
from labctl.base.units import parse_quantity, show_duration
from labctl.control.conditions import When
from labctl.control.recipes.context import RecipeContext
from labctl.control.recipes.steps import Step, StepScope
from labctl.control.scope import Scope, measures, resolved

_FEWEST_OURS = 4
_MOST_OVER_BASELINE = 1.3  # a dose leaves some more biomass behind, but a plateau on substrate is far higher
_POINTS_IN_WINDOW = 60


def _mark(scope: Scope, name: object, _: object) -> str:
    assert isinstance(scope, StepScope)
    if not isinstance(name, str) or name not in scope.marks:
        raise InputError(f"no step above has the name '{name}'. {suggest(str(name), scope.marks)}")
    return name


class Wait(Step):
    wait: Seconds
    since: Annotated[str, resolved(_mark)] | None = None

    def describe(self) -> str:
        if self.since:
            return f"wait until {show_duration(self.wait)} after {self.since}"
        return f"wait {show_duration(self.wait)}"

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        return self.left_s(context) <= 0

    def left_s(self, context: RecipeContext) -> float:
        run = context.run
        if self.since in run.marks_s:
            return run.marks_s[self.since] + self.wait - context.io.now
        return self.wait - context.spent_s


class _Limited(Step):
    """A wait with a time limit, since what it waits for may never come."""

    limit: PositiveSeconds
    at_least: Seconds = 0.0
    otherwise: Literal["fail", "go on"] = "fail"

    @model_validator(mode="after")
    def _can_end_in_time(self) -> Self:
        if max(self.at_least, self.shortest_s()) >= self.limit:
            raise InputError("this wait cannot end within its limit. Give it a longer limit.")
        return self

    @abstractmethod
    def shortest_s(self) -> float: ...

    @abstractmethod
    def is_met(self, context: RecipeContext, values: Mapping[str, Any]) -> bool: ...

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        spent_s = context.spent_s
        if self.is_met(context, values) and spent_s >= self.at_least:
            return True
        if spent_s < self.limit:
            return False
        problem = f"the limit of {show_duration(self.limit)} has passed"
        if self.otherwise == "fail":
            raise RefusedError(problem)
        context.warn(f"{context.run.name} goes on, but {problem} in its step: {self.describe()}")
        return True

    def restarted(self, context: RecipeContext) -> None:
        context.progress.points = []


class Until(_Limited):
    until: When
    lasts: Seconds = Field(default=0.0, alias="for")

    def describe(self) -> str:
        return f"wait until {self.until.text}" + (f" for {show_duration(self.lasts)}" if self.lasts else "")

    def shortest_s(self) -> float:
        return self.lasts

    def is_met(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        holds, progress = bool(self.until.holds(values)), context.progress
        progress.counted_s = progress.counted_s + context.io.dt if holds else 0.0
        return holds and progress.counted_s >= self.lasts

    def restarted(self, context: RecipeContext) -> None:
        context.progress.counted_s = 0.0

    def left_s(self, context: RecipeContext) -> float | None:
        counted_s = context.progress.counted_s
        return self.lasts - counted_s if counted_s else None


def _difference(scope: Scope, given: object, fields: Mapping[str, Any]) -> float:
    return abs(parse_quantity(given, scope.signals[fields["steady"]].unit, difference=True))


class Steady(_Limited):
    steady: Annotated[str, measures()]
    within: Annotated[float, resolved(_difference)]
    over: PositiveSeconds

    def describe(self) -> str:
        return f"wait until {self.steady.partition('.')[2]} is steady"

    def shortest_s(self) -> float:
        return self.over

    def is_met(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        points, now, value = context.progress.points, context.io.now, values[self.steady]
        if value is None:
            points.clear()
        if value is None or (points and now - points[-1][0] < self.over / _POINTS_IN_WINDOW):
            return False
        points.append((now, value))
        return _fill_window(points, self.over, 2) and abs(_slope_per_s(points)) * self.over <= self.within


class Endogenous(_Limited):
    endogenous: Annotated[str, measures("mg/L/h")]
    drift: Annotated[float, in_unit("%/h"), Field(gt=0)] = 5.0
    over: PositiveSeconds = 5400.0

    def describe(self) -> str:
        return "wait until respiration is endogenous"

    def shortest_s(self) -> float:
        return self.over

    def is_met(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        frame, run = context.io.frame, context.run
        if self.endogenous not in frame.samples or values[self.endogenous] is None:
            return False
        points = run.progress.points
        points.append(
            (frame.dated_ms.get(self.endogenous, context.io.now * 1000) / 1000, values[self.endogenous])
        )
        if not _fill_window(points, self.over, _FEWEST_OURS):
            return False
        mean = statistics.fmean(our for _, our in points)
        is_level = abs(_slope_per_s(points)) * 3600 <= mean * self.drift / 100
        is_low = run.endogenous_our is None or mean <= _MOST_OVER_BASELINE * run.endogenous_our
        if is_level and is_low and context.spent_s >= self.at_least:
            run.endogenous_our = mean
        return is_level and is_low


def _fill_window(points: list[tuple[float, float]], over_s: float, fewest: int) -> bool:
    """Drop the points that are not needed to span `over_s`, and say whether the rest do."""
    while len(points) > fewest and points[-1][0] - points[1][0] >= over_s:
        del points[0]
    return len(points) >= fewest and points[-1][0] - points[0][0] >= over_s


def _slope_per_s(points: list[tuple[float, float]]) -> float:
    return statistics.linear_regression([t for t, _ in points], [y for _, y in points]).slope
