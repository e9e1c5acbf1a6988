"""The `dose` step of a recipe: a dose by hand or by pump, at the end of an aeration stretch."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from labctl.base.errors import InputError, RefusedError
from labctl.base.settings import in_unit
from labctl.control.outputs import pulse_volume_signal, total_signal
from labctl.control.program import RECORDING_OK
from labctl.control.recipes.context import RecipeContext
from labctl.control.recipes.state import Prompt
from labctl.control.recipes.steps import Step, StepScope, StockPump, Text

Substance = Literal[
    "acetate", "wastewater", "ammonium", "atu", "inhibitor", "sulphite", "nutrients", "dilution"
]
_WORDING: Mapping[Substance, str] = {
    "acetate": "acetate, {:g} mg COD/L",
    "wastewater": "wastewater, {:g} mg COD/L",
    "ammonium": "ammonium, {:g} mg N/L",
    "atu": "ATU, {:g} mg/L",
    "inhibitor": "inhibitor, {:g} mg/L",
    "sulphite": "sodium sulphite, {:g} mg/L",
    "nutrients": "nutrients, {:g} mg N/L",
    "dilution": "water, to solids of {:g} mg/L",
}
_UNTIMED = {"dilution", "sulphite"}  # no OUR is wanted of these
_LONGEST_AERATION_S = 600.0


class DoseStep(Step):
    """Stages by hand: ready, aerate, aerating, add, added. By pump: aerate, aerating, pumped, pumping."""

    dose: Annotated[
        dict[Substance, Annotated[float, in_unit("mg/L"), Field(ge=0, le=1e6)]], Field(min_length=1)
    ]
    role: Literal["acclimatise", "test", "control", "blank"] | None = None
    dilution: Annotated[float, in_unit(""), Field(ge=1)] | None = None
    text: Text | None = None
    _pumps: dict[Substance, StockPump] = PrivateAttr(default_factory=dict)
    """Empty for a dose by hand."""

    @model_validator(mode="after")
    def _fits_the_apparatus(self, info: ValidationInfo) -> Self:
        scope = info.context
        assert isinstance(scope, StepScope)
        if not self._amounts:
            raise InputError("every amount of this dose is 0. Give one, or leave the step out.")
        if ("wastewater" in self.dose) != (self.dilution is not None):
            raise InputError("wastewater, and nothing else, needs dilution: total volume over sample volume")
        if self._is_timed:
            scope.output("aeration", "switch")
            scope.signal("do", "number", "mg/L")
            scope.signal("do_high", "number", "mg/L")
        # What goes in together goes in one way, so that it has one moment.
        if all(_can_pump(scope.pumps.get(substance), mg_l) for substance, mg_l in self._amounts.items()):
            self._pumps = {substance: scope.pumps[substance] for substance in self._amounts}
        return self

    @property
    def _amounts(self) -> dict[Substance, float]:
        return {substance: mg_l for substance, mg_l in self.dose.items() if mg_l}

    @property
    def _is_timed(self) -> bool:
        return not self._amounts.keys() <= _UNTIMED

    @property
    def _contents(self) -> str:
        return "; ".join(_WORDING[substance].format(mg_l) for substance, mg_l in self._amounts.items())

    def describe(self) -> str:
        return f"{self.name or 'dose'}: {self._contents}"

    def begin(self, context: RecipeContext) -> None:
        if not self._is_timed:
            self._give(context)
        elif self._pumps:
            context.progress.enter("aerate", context.io.now)
        else:
            context.progress.enter("ready", context.io.now)
            text = f"Get this ready, but do not add it yet: {self._contents} (in the vessel)."
            context.ask(Prompt(self._with_text(text) + " Confirm when you stand at the vessel."))

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        progress = context.progress
        if progress.stage == "aerate":
            if self._would_go_unrecorded(context):
                return False
            # A natural stretch may be 20 min away, and nobody should stand waiting for that long.
            context.override(f"{context.apparatus}.aeration", True, _LONGEST_AERATION_S + 60)
            progress.enter("aerating", context.io.now)
        elif progress.stage == "aerating":
            if self._has_aerated(context):
                context.release(f"{context.apparatus}.aeration")
                self._give(context)
        elif progress.stage == "pumped" and progress.stage_began_s < context.io.now:
            if missed := self._record_pumped(context):
                raise RefusedError(f"an interlock kept {missed} from dosing")
        elif progress.stage == "pumping":
            if not self._is_pumping(context):
                self.finish(context, progress.stage_began_s)
            elif held := [p.output.name for p in self._pumps.values() if p.output.name in context.io.held]:
                raise RefusedError(f"{held[0]} is held by {context.io.held[held[0]]}")
        return False

    def confirmed(self, context: RecipeContext, moment_s: float, *, late: bool) -> None:
        if context.progress.stage == "ready" and not late:
            context.progress.enter("aerate", moment_s)
            return
        # Left to the next scan: the moment is then in the saved state, and a crash cannot shift it.
        context.progress.enter("added", moment_s)

    def catch_up(self, context: RecipeContext) -> None:
        if context.progress.stage == "added":
            moment_s = context.progress.stage_began_s
            for substance in self._amounts:
                self._record(context, substance, "hand", moment_s)
            self.finish(context, moment_s)

    def restarted(self, context: RecipeContext) -> None:
        stage = context.progress.stage
        if stage == "aerating":
            context.progress.enter("aerate", context.io.now)
        elif stage == "add":
            advice = "If it is in already, do not add it again, but confirm and say how long ago."
            text = f"labctl was restarted at this dose: {self._contents}. {advice}"
            context.ask(Prompt(f"{text} If not, add it now and confirm."))
        elif stage in ("pumped", "pumping"):
            context.warn(
                f"labctl stopped during a dose, which may have been cut short "
                f"and is not repeated: {self._contents}"
            )
        else:
            super().restarted(context)

    def check_skip(self, context: RecipeContext) -> None:
        if context.progress.stage in ("pumped", "pumping"):
            raise RefusedError("the dose is being pumped: let it end, or abort")
        if context.progress.stage == "added":
            raise RefusedError("the dose is in already")

    def cut_short(self, context: RecipeContext) -> None:
        self.catch_up(context)
        if context.progress.stage == "aerating":
            context.release(f"{context.apparatus}.aeration")
        if context.progress.stage == "pumped":
            self._record_pumped(context)
        if context.progress.stage == "pumping" and self._is_pumping(context):
            for pump in self._pumps.values():
                context.send(pump.output.name, "auto")
            context.warn(f"this dose may have been cut short: {self._contents}")

    def _with_text(self, sentence: str) -> str:
        return f"{sentence} {self.text}" if self.text else sentence

    def _has_aerated(self, context: RecipeContext) -> bool:
        do, high = (context.io.values[f"{context.apparatus}.{name}"] for name in ("do", "do_high"))
        is_late = context.io.now - context.progress.stage_began_s >= _LONGEST_AERATION_S
        if do is None or high is None:
            if is_late:
                raise RefusedError("there is no good DO reading, so the dose would be lost")
            return False
        if is_late and do < high:
            context.warn(f"DO has only risen to {do:g} mg/L before this dose: {self._contents}")
        return is_late or do >= high

    def _would_go_unrecorded(self, context: RecipeContext) -> bool:
        return bool(self._pumps) and context.io.values[RECORDING_OK] is False

    def _give(self, context: RecipeContext) -> None:
        progress = context.progress
        if not self._pumps:
            progress.enter("add", context.io.now)
            text = f"Add now, all at once: {self._contents}."
            context.ask(
                Prompt((text if self._is_timed else self._with_text(text)) + " Confirm as it goes in.")
            )
            return
        if self._would_go_unrecorded(context):
            raise RefusedError("the recording cannot be written, so a restart would repeat this dose")
        try:
            for substance, pump in self._pumps.items():
                context.send(pump.output.name, self.dose[substance] * pump.ml_per_mg_l)
        except RefusedError:
            for pump in self._pumps.values():
                context.io.doses_ml.pop(pump.output.name, None)
            raise
        progress.totals_ml = {
            s: context.io.values[total_signal(p.output.name)] for s, p in self._pumps.items()
        }
        progress.enter("pumped", context.io.now)

    def _record_pumped(self, context: RecipeContext) -> str:
        """Record the doses given, and name the pumps that an interlock held. Call it a scan after asking."""
        progress, missed = context.progress, []
        for substance, pump in self._pumps.items():
            if context.io.values[total_signal(pump.output.name)] > progress.totals_ml.get(substance, 0.0):
                self._record(context, substance, "pump", progress.stage_began_s)
            else:
                missed.append(pump.output.name)
        progress.stage = "pumping" if len(missed) < len(self._pumps) else "refused"
        return ", ".join(missed)

    def _is_pumping(self, context: RecipeContext) -> bool:
        values = context.io.values
        longest_s = max(
            self.dose[substance]
            * pump.ml_per_mg_l
            * pump.pulse_s
            / values[pulse_volume_signal(pump.output.name)]
            for substance, pump in self._pumps.items()
        )
        return bool(context.io.now < context.progress.stage_began_s + longest_s)

    def _record(self, context: RecipeContext, substance: Substance, by: str, moment_s: float) -> None:
        data = {"substance": substance, "amount": self.dose[substance], "by": by, "role": self.role}
        if substance == "wastewater":
            data["dilution"] = self.dilution
        context.event(
            "dose", f"dosed by {by}: {_WORDING[substance].format(self.dose[substance])}", data, moment_s
        )


def _can_pump(pump: StockPump | None, mg_l: float) -> bool:
    """Whether one pulse gives this amount, and gives it to 1 %."""
    return pump is not None and 0.005 <= mg_l * pump.ml_per_mg_l <= (pump.output.maximum or 0)
