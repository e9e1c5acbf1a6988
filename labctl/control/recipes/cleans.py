"""The steps of a chemical clean, and the count of the chlorine that a membrane has seen."""

import statistics
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationInfo, model_validator

from labctl.base.errors import InputError, RefusedError
from labctl.base.settings import PositiveSeconds, in_unit
from labctl.base.signals import Role
from labctl.base.units import show_duration
from labctl.control.recipes.context import RecipeContext
from labctl.control.recipes.state import Prompt, Soak
from labctl.control.recipes.steps import Step, Text
from labctl.control.scope import Scope

_Chemical = Literal["hypochlorite", "naoh", "hcl"]
_NAMES = {"hypochlorite": "sodium hypochlorite", "naoh": "NaOH", "hcl": "HCl"}
_EXPOSURE = "chlorine_exposure"
_EXPOSURE_UNIT = "ppm h"
_COUNT_EVERY_S = 60.0


def count_chlorine(context: RecipeContext, soak: Soak, to_s: float) -> None:
    """Add to the chlorine total: a lab result, so any resume policy keeps it and operators can reset it."""
    ppm_h = soak.concentration_mg_l * (to_s - soak.counted_to_s) / 3600
    soak.counted_to_s = to_s
    if soak.chemical != "hypochlorite":
        return
    if context.state.run:
        context.run.chlorine_ppm_h += ppm_h
    total = f"{context.apparatus}.{_EXPOSURE}"
    try:
        context.io.set(total, max((context.io.values.get(total) or 0.0) + ppm_h, 0.0))
    except InputError as error:
        context.warn(f"{ppm_h:.0f} ppm h of chlorine could not be added to {total}: {error}")


def follow_soak(context: RecipeContext, soak: Soak) -> None:
    if context.io.now - soak.counted_to_s >= _COUNT_EVERY_S:
        count_chlorine(context, soak, context.io.now)


def end_soak(context: RecipeContext, moment_s: float) -> None:
    if (soak := context.state.soak) is None:
        return
    count_chlorine(context, soak, moment_s)
    context.state.soak, duration_s = None, round(moment_s - soak.began_s, 3)
    context.event(
        "clean",
        f"{_NAMES[soak.chemical]} at {soak.concentration_mg_l:g} mg/L acted for {show_duration(duration_s)}",
        {"chemical": soak.chemical, "concentration_mg_l": soak.concentration_mg_l, "duration_s": duration_s},
    )


class Chemical(Step):
    """A step that soaks the membrane in a chemical. Its stages are: check, fill, soak and drain."""

    chemical: _Chemical
    concentration: Annotated[float, in_unit("mg/L"), Field(gt=0, le=1e5)]
    soak: PositiveSeconds
    fill: Text
    drain: Text

    @model_validator(mode="after")
    def _has_a_total(self, info: ValidationInfo) -> Self:
        scope = info.context
        assert isinstance(scope, Scope)
        total = scope.signals.get(scope.full_name(_EXPOSURE))
        is_kept = total and total.role == Role.SETPOINT and not total.held and total.unit == _EXPOSURE_UNIT
        if self.chemical == "hypochlorite" and not is_kept:
            raise InputError(
                f"chlorine must be counted. Add to the lab_results of {scope.apparatus}: "
                f'{_EXPOSURE} = {{ unit = "{_EXPOSURE_UNIT}", max = 1e8 }}'
            )
        return self

    def describe(self) -> str:
        return f"clean with {_NAMES[self.chemical]} for {show_duration(self.soak)}"

    def begin(self, context: RecipeContext) -> None:
        context.progress.enter("check", context.io.now)
        text = (
            f"Fetch {_NAMES[self.chemical]} at {self.concentration:g} mg/L. "
            "Read the label of the container in your hand, and confirm with what it says."
        )
        context.ask(Prompt(text, choices=list(get_args(_Chemical)), answer=self.chemical))

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        left_s = self.left_s(context)
        if left_s is not None and left_s <= 0:
            self._ask_to_drain(context)
        return False

    def confirmed(self, context: RecipeContext, moment_s: float, *, late: bool) -> None:
        progress = context.progress
        if progress.stage == "check":
            progress.enter("fill", moment_s)
            context.ask(Prompt(self.fill))
        elif progress.stage == "fill":
            progress.enter("soak", moment_s)
            context.state.soak = Soak(self.chemical, self.concentration, moment_s, moment_s)
        else:
            end_soak(context, moment_s)
            self.finish(context, moment_s)

    def check_skip(self, context: RecipeContext) -> None:
        if context.progress.stage in ("fill", "drain"):
            raise RefusedError("the chemical may be on the membrane: confirm the prompt, or abort")

    def skip(self, context: RecipeContext) -> None:
        """Skip to the draining during a soak, since the chemical must still come out."""
        if context.progress.stage == "soak":
            self._ask_to_drain(context)
        else:
            super().skip(context)

    def left_s(self, context: RecipeContext) -> float | None:
        soak = context.state.soak
        if soak and context.progress.stage == "soak":
            return soak.began_s + self.soak - context.io.now
        return None

    def _ask_to_drain(self, context: RecipeContext) -> None:
        # The stage keeps the time at which the soak began: a late answer may date the draining back to then.
        context.progress.stage = "drain"
        context.ask(Prompt(self.drain))


class Permeability(Step):
    permeability: Literal["before", "after"]
    over: Annotated[PositiveSeconds, Field(le=3600)] = 600.0

    @model_validator(mode="after")
    def _has_its_signal(self, info: ValidationInfo) -> Self:
        assert isinstance(info.context, Scope)
        info.context.signal("permeability", "number")
        return self

    def describe(self) -> str:
        return f"measure the permeability {self.permeability} the clean"

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        signal, points = f"{context.apparatus}.permeability", context.progress.points
        if signal in context.io.frame.samples and values[signal] is not None:
            points.append((context.io.now, values[signal]))
        if self.left_s(context) > 0:
            return False
        self._report(context)
        return True

    def skip(self, context: RecipeContext) -> None:
        self._report(context)
        super().skip(context)

    def left_s(self, context: RecipeContext) -> float:
        return self.over - context.spent_s

    def _report(self, context: RecipeContext) -> None:
        run, points = context.run, context.progress.points
        median = statistics.median(value for _, value in points) if points else None
        if median is None:
            context.warn(
                f"the permeability {self.permeability} the clean is not known, since nothing was filtered"
            )
        if self.permeability == "before":
            run.permeability_before = median
            return
        before, after = (
            "unknown" if k is None else f"{k:.0f} LMH/bar" for k in (run.permeability_before, median)
        )
        context.event(
            "cleaned",
            f"permeability went from {before} to {after}, with {run.chlorine_ppm_h:.0f} ppm h of chlorine",
            {
                "permeability_before": run.permeability_before,
                "permeability_after": median,
                "chlorine_ppm_h": round(run.chlorine_ppm_h, 1),
            },
        )
