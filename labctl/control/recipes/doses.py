"""A dose, by hand or by pump, at the end of an aeration stretch."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from labctl.base.errors import InputError, RefusedError
from labctl.base.settings import in_unit
from labctl.control.program import RECORDING_OK
from labctl.control.recipes.context import Desk
from labctl.control.recipes.state import Prompt
from labctl.control.recipes.steps import Pump, Step, StepScope, Text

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


class Dose(Step):
    """By hand: ready, aerate, aerating, add, added. By pump: aerate, aerating, pumped, pumping."""

    dose: Annotated[
        dict[Substance, Annotated[float, in_unit("mg/L"), Field(ge=0, le=1e6)]], Field(min_length=1)
    ]
    role: Literal["acclimatise", "test", "control", "blank"] | None = None
    dilution: Annotated[float, in_unit(""), Field(ge=1)] | None = None
    text: Text | None = None
    _pumps: dict[Substance, Pump] = PrivateAttr(default_factory=dict)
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

    def begin(self, desk: Desk) -> None:
        if not self._is_timed:
            self._give(desk)
        elif self._pumps:
            desk.progress.enter("aerate", desk.io.now)
        else:
            desk.progress.enter("ready", desk.io.now)
            text = f"Get this ready, but do not add it yet: {self._contents} (in the vessel)."
            desk.ask(Prompt(self._with_text(text) + " Confirm when you stand at the vessel."))

    def advance(self, desk: Desk, values: Mapping[str, Any]) -> bool:
        progress = desk.progress
        if progress.stage == "aerate":
            if self._would_go_unrecorded(desk):
                return False
            # A natural stretch may be 20 min away, and nobody should stand waiting for that long.
            desk.override(f"{desk.apparatus}.aeration", True, _LONGEST_AERATION_S + 60)
            progress.enter("aerating", desk.io.now)
        elif progress.stage == "aerating":
            if self._has_aerated(desk):
                desk.release(f"{desk.apparatus}.aeration")
                self._give(desk)
        elif progress.stage == "pumped" and progress.stage_began_s < desk.io.now:
            if missed := self._record_pumped(desk):
                raise RefusedError(f"an interlock kept {missed} from dosing")
        elif progress.stage == "pumping":
            if not self._is_pumping(desk):
                self.finish(desk, progress.stage_began_s)
            elif held := [p.output.name for p in self._pumps.values() if p.output.name in desk.io.held]:
                raise RefusedError(f"{held[0]} is held by {desk.io.held[held[0]]}")
        return False

    def confirmed(self, desk: Desk, moment_s: float, *, late: bool) -> None:
        if desk.progress.stage == "ready" and not late:
            desk.progress.enter("aerate", moment_s)
            return
        # Left to the next scan: the moment is then in the saved state, and a crash cannot shift it.
        desk.progress.enter("added", moment_s)

    def catch_up(self, desk: Desk) -> None:
        if desk.progress.stage == "added":
            moment_s = desk.progress.stage_began_s
            for substance in self._amounts:
                self._record(desk, substance, "hand", moment_s)
            self.finish(desk, moment_s)

    def restarted(self, desk: Desk) -> None:
        stage = desk.progress.stage
        if stage == "aerating":
            desk.progress.enter("aerate", desk.io.now)
        elif stage == "add":
            advice = "If it is in already, do not add it again, but confirm and say how long ago."
            text = f"labctl was restarted at this dose: {self._contents}. {advice}"
            desk.ask(Prompt(f"{text} If not, add it now and confirm."))
        elif stage in ("pumped", "pumping"):
            desk.warn(
                f"labctl stopped during a dose, which may have been cut short "
                f"and is not repeated: {self._contents}"
            )
        else:
            super().restarted(desk)

    def check_skip(self, desk: Desk) -> None:
        if desk.progress.stage in ("pumped", "pumping"):
            raise RefusedError("the dose is being pumped: let it end, or abort")
        if desk.progress.stage == "added":
            raise RefusedError("the dose is in already")

    def cut_short(self, desk: Desk) -> None:
        self.catch_up(desk)
        if desk.progress.stage == "aerating":
            desk.release(f"{desk.apparatus}.aeration")
        if desk.progress.stage == "pumped":
            self._record_pumped(desk)
        if desk.progress.stage == "pumping" and self._is_pumping(desk):
            for pump in self._pumps.values():
                desk.send(pump.output.name, "auto")
            desk.warn(f"this dose may have been cut short: {self._contents}")

    def _with_text(self, sentence: str) -> str:
        return f"{sentence} {self.text}" if self.text else sentence

    def _has_aerated(self, desk: Desk) -> bool:
        do, high = (desk.io.values[f"{desk.apparatus}.{name}"] for name in ("do", "do_high"))
        is_late = desk.io.now - desk.progress.stage_began_s >= _LONGEST_AERATION_S
        if do is None or high is None:
            if is_late:
                raise RefusedError("there is no good DO reading, so the dose would be lost")
            return False
        if is_late and do < high:
            desk.warn(f"DO has only risen to {do:g} mg/L before this dose: {self._contents}")
        return is_late or do >= high

    def _would_go_unrecorded(self, desk: Desk) -> bool:
        return bool(self._pumps) and desk.io.values[RECORDING_OK] is False

    def _give(self, desk: Desk) -> None:
        progress = desk.progress
        if not self._pumps:
            progress.enter("add", desk.io.now)
            text = f"Add now, all at once: {self._contents}."
            desk.ask(Prompt((text if self._is_timed else self._with_text(text)) + " Confirm as it goes in."))
            return
        if self._would_go_unrecorded(desk):
            raise RefusedError("the recording cannot be written, so a restart would repeat this dose")
        try:
            for substance, pump in self._pumps.items():
                desk.send(pump.output.name, self.dose[substance] * pump.ml_per_mg_l)
        except RefusedError:
            for pump in self._pumps.values():
                desk.io.doses_ml.pop(pump.output.name, None)
            raise
        progress.totals_ml = {s: desk.io.values[f"{p.output.name}_volume"] for s, p in self._pumps.items()}
        progress.enter("pumped", desk.io.now)

    def _record_pumped(self, desk: Desk) -> str:
        """Returns what missed. Interlocks act after blocks, so only the next scan's totals can tell."""
        progress, missed = desk.progress, []
        for substance, pump in self._pumps.items():
            if desk.io.values[f"{pump.output.name}_volume"] > progress.totals_ml.get(substance, 0.0):
                self._record(desk, substance, "pump", progress.stage_began_s)
            else:
                missed.append(pump.output.name)
        progress.stage = "pumping" if len(missed) < len(self._pumps) else "refused"
        return ", ".join(missed)

    def _is_pumping(self, desk: Desk) -> bool:
        values = desk.io.values
        longest_s = max(
            self.dose[substance]
            * pump.ml_per_mg_l
            * pump.pulse_s
            / values[f"{pump.output.name}_pulse_volume"]
            for substance, pump in self._pumps.items()
        )
        return bool(desk.io.now < desk.progress.stage_began_s + longest_s)

    def _record(self, desk: Desk, substance: Substance, by: str, moment_s: float) -> None:
        data = {"substance": substance, "amount": self.dose[substance], "by": by, "role": self.role}
        if substance == "wastewater":
            data["dilution"] = self.dilution
        desk.event(
            "dose", f"dosed by {by}: {_WORDING[substance].format(self.dose[substance])}", data, moment_s
        )


def _can_pump(pump: Pump | None, mg_l: float) -> bool:
    """Whether one pulse gives this amount, and gives it to 1 %."""
    return pump is not None and 0.005 <= mg_l * pump.ml_per_mg_l <= (pump.output.maximum or 0)
