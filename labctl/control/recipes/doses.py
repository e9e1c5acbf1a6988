"""The `dose` step of a recipe: a dose by hand or by pump, at the end of an aeration stretch."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from labctl.base.errors import InputError, RefusedError
from labctl.base.settings import in_unit
from labctl.control.doses import NO_RECORDING
from labctl.control.io import Dose
from labctl.control.program import RECORDING_OK
from labctl.control.recipes.context import RecipeContext
from labctl.control.recipes.state import Prompt
from labctl.control.recipes.steps import Step, StepScope, StockPump, Text

Substance = Literal[
    "acetate",
    "wastewater",
    "ammonium",
    "atu",
    "inhibitor",
    "sulphite",
    "nutrients",
    "dilution",
    "feed",
    "sludge",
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
    "feed": "synthetic sewage feed, {:g} mg/L of dry matter",
    "sludge": "washed sludge, to solids of {:g} mg/L",
}
_UNTIMED = {"dilution", "sulphite", "sludge"}  # no OUR is wanted of these
_LONGEST_AERATION_S = 600.0


class DoseStep(Step):
    """Stages by hand: ready, aerate, aerating, add, added. By pump: aerate, aerating, pumping."""

    dose: Annotated[
        dict[Substance, Annotated[float, in_unit("mg/L"), Field(ge=0, le=1e6)]], Field(min_length=1)
    ]
    role: Literal["acclimatise", "test", "control", "blank", "reference", "abiotic"] | None = None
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
        if self._pumps:
            context.progress.enter("aerate", context.io.now)
        elif not self._is_timed:
            self._give(context)
        else:
            context.progress.enter("ready", context.io.now)
            text = f"Get this ready, but do not add it yet: {self._contents} (in the vessel)."
            context.ask(Prompt(self._with_text(text) + " Confirm when you stand at the vessel."))

    def advance(self, context: RecipeContext, values: Mapping[str, Any]) -> bool:
        progress = context.progress
        if progress.stage == "aerate":
            if self._would_go_unrecorded(context):
                return False
            if not self._is_timed:
                self._give(context)
                return False
            # A natural stretch may be 20 min away, and nobody should stand waiting for that long.
            context.override(f"{context.apparatus}.aeration", True, _LONGEST_AERATION_S + 60)
            progress.enter("aerating", context.io.now)
        elif progress.stage == "aerating":
            if self._has_aerated(context):
                context.release(f"{context.apparatus}.aeration")
                self._give(context)
        elif progress.stage == "pumping":
            self._follow_pumps(context)
        return False

    def confirmed(self, context: RecipeContext, moment_s: float, *, late: bool) -> None:
        if context.progress.stage == "ready" and not late:
            context.progress.enter("aerate", moment_s)
            return
        # Left to the next scan: the moment is then in the saved state, and a crash cannot shift it.
        context.progress.enter("added", moment_s)

    def catch_up(self, context: RecipeContext) -> None:
        progress, moment_s = context.progress, context.progress.stage_began_s
        # "pumped" comes only from release 0.1.0, which wrote the event one scan after the dose.
        if by := {"added": "hand", "pumped": "pump"}.get(progress.stage):
            for substance in self._amounts:
                message = f"dosed by {by}: {_WORDING[substance].format(self.dose[substance])}"
                context.event("dose", message, self._data(substance, by), moment_s)
            if by == "hand":
                self.finish(context, moment_s)
            else:
                progress.stage = "pumping"

    def restarted(self, context: RecipeContext) -> None:
        stage = context.progress.stage
        if stage == "aerating":
            context.progress.enter("aerate", context.io.now)
        elif stage == "add":
            advice = "If it is in already, do not add it again, but confirm and say how long ago."
            text = f"labctl was restarted at this dose: {self._contents}. {advice}"
            context.ask(Prompt(f"{text} If not, add it now and confirm."))
        elif stage == "pumping" and self._was_not_sent(context):
            self.begin(context)
        elif stage == "pumping":
            context.warn(
                f"labctl stopped during a dose, which may have been cut short "
                f"and is not repeated: {self._contents}"
            )
            self.finish(context, context.progress.stage_began_s)
        else:
            super().restarted(context)

    def check_skip(self, context: RecipeContext) -> None:
        if context.progress.stage == "pumping":
            raise RefusedError("the dose is being pumped: let it end, or abort")
        if context.progress.stage == "added":
            raise RefusedError("the dose is in already")

    def cut_short(self, context: RecipeContext) -> None:
        self.catch_up(context)
        if context.progress.stage == "aerating":
            context.release(f"{context.apparatus}.aeration")
        if context.progress.stage == "pumping":
            for pump in self._pumps.values():
                context.io.set(pump.output.name, "auto")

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
            progress.enter("aerate", context.io.now)
            return
        progress.enter("pumping", context.io.now)
        for substance, pump in self._pumps.items():
            contents = self._data(substance, "pump") | {"wording": _WORDING[substance]}
            context.io.set(pump.output.name, self.dose[substance] * pump.ml_per_mg_l, None, contents)

    def _doses(self, context: RecipeContext) -> dict[str, Dose]:
        """The doses of this step, by their pumps. There are none in the scan that asks for them."""
        latest = ((pump.output.name, context.io.doses.get(pump.output.name)) for pump in self._pumps.values())
        return {
            name: dose for name, dose in latest if dose and dose.asked_s == context.progress.stage_began_s
        }

    def _was_not_sent(self, context: RecipeContext) -> bool:
        return [dose.outcome for dose in self._doses(context).values()] == ["not sent"] * len(self._pumps)

    def _follow_pumps(self, context: RecipeContext) -> None:
        doses = self._doses(context)
        if context.io.now == context.progress.stage_began_s or any(
            context.io.now < dose.ends_s for dose in doses.values()
        ):
            return
        if self._was_not_sent(context) and all(dose.why == NO_RECORDING for dose in doses.values()):
            context.progress.enter("aerate", context.io.now)
            return
        for name, dose in doses.items():
            if dose.outcome not in ("given", "stretched"):
                raise RefusedError(f"the dose of {name} is {dose.outcome}{dose.why and ': '}{dose.why}")
        self.finish(context, context.progress.stage_began_s)

    def _data(self, substance: Substance, by: str) -> dict[str, Any]:
        data = {"substance": substance, "amount": self.dose[substance], "by": by, "role": self.role}
        return data | {"dilution": self.dilution} if substance == "wastewater" else data


def _can_pump(pump: StockPump | None, mg_l: float) -> bool:
    """Whether one pulse gives this amount, and gives it to 1 %."""
    return pump is not None and 0.005 <= mg_l * pump.ml_per_mg_l <= (pump.output.maximum or 0)
