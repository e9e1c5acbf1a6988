"""The `wasting` block: scheduled sludge wasting, which counts once the level or an operator confirms it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import model_validator

from labctl.analysis.indicators import wasting_flow_l_d
from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command
from labctl.base.settings import PositiveSeconds
from labctl.control.block import Block, Effect
from labctl.control.blocks.totaliser import ML_MIN_S_PER_L
from labctl.control.commands import nothing_more
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.program import RECORDING_OK
from labctl.control.scope import gives, measures, reads

_YOUNGEST_D = 3.0  # so that a slip such as 0.2 for 20 cannot empty the tank
_CONFIRMING_SHARE = 0.5  # of the volume pumped, by which the level must have fallen


@dataclass
class WastingState:
    last_s: float | None = None
    """When the last wasting began, or the first scan ran."""
    asked: bool = False
    wanted_l: float = 0.0
    """More than 0 while wasting."""
    pumped_l: float = 0.0
    level_before_l: float | None = None
    unconfirmed_l: float = 0.0
    missed: bool = False
    total_l: float = 0.0


class Wasting(Block[WastingState]):
    """Gives the switch `wasting`, which a `rules` block turns into pump and valve settings."""

    State = WastingState
    controls = True
    event_kinds = ("wasting",)

    amount: Annotated[str, reads("L/d")]
    sludge_age: Annotated[str, reads("d")] | None = None
    """If it is above 0, the amount is what gives this age to `volume` of mixed liquor."""
    volume: Annotated[str, reads("L")] | None = None
    every: Annotated[str, reads("s", positive=True)]
    flow: Annotated[str, measures("mL/min")]
    flowing: When | None = None
    """Holds while `flow` goes to waste, where the pump has other jobs too."""
    level: Annotated[str, measures("L")] | None = None
    when: When | None = None
    """A wasting that is due waits for this."""
    grace: PositiveSeconds = 3600.0
    wasting: str = gives("wasting", "Sludge is being wasted", type="switch", held=True)
    total: str = gives("waste_volume", "Sludge wasted and confirmed so far", "L", held=True)
    missed: str = gives("wasting_missed", "A wasting is overdue or not confirmed", type="switch", held=True)

    @model_validator(mode="after")
    def _knows_its_volume(self) -> Self:
        if self.sludge_age and not self.volume:
            raise InputError("sludge_age needs the volume of all the tanks. Add volume.")
        return self

    def step(self, state: WastingState, io: Io) -> None:
        values = io.values
        if state.last_s is None:
            state.last_s = io.now
        flow, flowing = values[self.flow], self.flowing is None or self.flowing.holds(values)
        # What is wasted and not recorded would be wasted again after a restart.
        can_meter = flow is not None and flowing is not None and values[RECORDING_OK] is not False
        if state.wanted_l:
            io.frame.must_keep = True
            if flow and flowing:
                state.pumped_l += flow * io.dt / ML_MIN_S_PER_L
            if not can_meter or state.pumped_l >= state.wanted_l or io.now - state.last_s > self.grace:
                self._finish(state, io)
        elif can_meter and self._may_begin(state, io):
            state.wanted_l = self._amount_l_d(io) * values[self.every] / 86400
            state.last_s, state.asked, state.pumped_l = io.now, False, 0.0
            state.level_before_l = values[self.level] if self.level else None
        self._show(state, io)

    def rest(self, state: WastingState, io: Io) -> None:
        if state.wanted_l:
            self._finish(state, io)
        self._show(state, io)

    def interrupted(self, state: WastingState) -> None:
        # What was pumped in the last second before a crash is not known. Better too little than twice.
        if state.wanted_l:
            state.unconfirmed_l += state.pumped_l
            state.wanted_l, state.missed = 0.0, True

    def status(self, state: WastingState, io: Io) -> Mapping[str, Any]:
        if state.wanted_l:
            return {"phase": "wasting"}
        return {"phase": "waiting", "left_s": max(self._due_in_s(state, io), 0)}

    def actions(self) -> Mapping[str, str]:
        return {
            "waste": "Waste the next portion of sludge at the next chance, and count the schedule from then.",
            "confirm_wasting": "Confirm that the sludge of an unconfirmed wasting really left.",
        }

    def prepare(self, action: str, command: Command, state: WastingState, io: Io) -> Effect:
        nothing_more(command)
        if action == "waste":
            if state.wanted_l or state.asked:
                raise RefusedError("a wasting is under way, or about to be")
            return lambda: setattr(state, "asked", True)
        if not (state.missed or state.unconfirmed_l):
            raise RefusedError("no wasting waits to be confirmed")

        def confirm() -> None:
            self._confirm(state, io, state.unconfirmed_l, command.by or "an operator")
            state.unconfirmed_l = 0.0

        return confirm

    def _may_begin(self, state: WastingState, io: Io) -> bool:
        if self._due_in_s(state, io) > 0:
            return False
        return self.when is None or bool(self.when.holds(io.values))

    def _amount_l_d(self, io: Io) -> float:
        if self.sludge_age and self.volume and (age_d := io.values[self.sludge_age]):
            return wasting_flow_l_d(io.values[self.volume], 1.0, max(age_d, _YOUNGEST_D), 1.0) or 0.0
        return io.values[self.amount] or 0.0

    def _due_in_s(self, state: WastingState, io: Io) -> float:
        if state.asked:
            return 0.0
        last_s = io.now if state.last_s is None else state.last_s
        return float(last_s + io.values[self.every] - io.now)

    def _finish(self, state: WastingState, io: Io) -> None:
        level = io.values[self.level] if self.level else None
        fall_l = 0.0 if level is None or state.level_before_l is None else state.level_before_l - level
        if state.pumped_l >= state.wanted_l and fall_l >= _CONFIRMING_SHARE * state.pumped_l:
            self._confirm(state, io, state.pumped_l, "the level")
        else:
            state.unconfirmed_l, state.missed = state.unconfirmed_l + state.pumped_l, True
            message = (
                f"pumped {state.pumped_l:.2f} L of {state.wanted_l:.2f} L to waste, but this is not confirmed"
            )
            io.event(self.total, "wasting", message, volume_l=round(state.pumped_l, 3), confirmed=False)
        state.wanted_l = 0.0

    def _confirm(self, state: WastingState, io: Io, volume_l: float, by: str) -> None:
        state.total_l, state.missed = state.total_l + volume_l, False
        message = f"wasted {volume_l:.2f} L, confirmed by {by}"
        io.event(self.total, "wasting", message, volume_l=round(volume_l, 3), confirmed=True)

    def _show(self, state: WastingState, io: Io) -> None:
        io.put(self.wasting, state.wanted_l > 0)
        io.put(self.total, state.total_l)
        io.put(self.missed, state.missed or self._due_in_s(state, io) < -self.grace)
