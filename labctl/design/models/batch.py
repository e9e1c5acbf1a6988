"""A process matrix in a respirometer: one aerated vessel of sludge, to which things are added."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from labctl.analysis.fitting import Floats
from labctl.design.models.matrix import Model, Rates

_S_PER_D = 86400.0
_RUN_IN_D = 2.0
_AMPLE_MG_L = 100.0
_SATURATING_MG_L = 1e9

_Change = Callable[[Floats, float], Sequence[float] | Floats]


@dataclass(frozen=True)
class Addition:
    time_s: float
    amounts: Mapping[str, float] = field(default_factory=dict)
    """In mg/L of the vessel, by component."""
    kept: float = 1.0
    """The share of the mixture that was in the vessel before."""
    stops_nitrifiers: bool = False


def organisms(model: Model) -> tuple[str, str]:
    """The symbols of the heterotrophs and of the nitrifiers."""
    heterotrophs, nitrifiers = (name for name, each in model.matrix.components.items() if each.alive)
    return heterotrophs, nitrifiers


@dataclass(frozen=True)
class Batch:
    """DO is held, and nothing denitrifies. Alkalinity is ample, and so is ammonium if nothing nitrifies."""

    model: Model
    """With its parameters at the temperature of the vessel."""
    do_mg_l: float
    start: Mapping[str, float]
    """The organisms, and whatever else an endogenous sludge would not hold, in mg/L."""
    additions: Sequence[Addition]

    def run(self, time_s: Floats) -> tuple[Floats, list[Floats]]:
        """The oxygen taken up since the first of these rising times, and the state after each addition.

        The uptake is NaN where the equations cannot be solved.
        """
        model, oxygen = self.model, self.model.oxygen
        nitrifying = self.start.get(organisms(model)[1], 0) > 0
        change = self._change(model, nitrifying)
        state, now_s, states = self._endogenous(change), float(time_s[0]), []
        uptake = np.zeros(len(time_s))
        for addition in (*self.additions, Addition(float(time_s[-1]))):
            until_s = max(addition.time_s, now_s)
            within = slice(*np.searchsorted(time_s, (now_s, until_s), side="right"))
            course = self._solved(
                change, state, np.concatenate(([now_s], time_s[within], [until_s])) / _S_PER_D
            )
            uptake[within] = -course[1:-1, oxygen]
            state = np.maximum(course[-1], 0) * addition.kept + self._state(addition.amounts)
            state[oxygen], now_s = course[-1, oxygen], until_s
            states.append(state)
            if addition.stops_nitrifiers:
                change = self._change(model.with_parameters({"mu_A": 0.0}), nitrifying=False)
        return uptake, states[:-1]

    def fastest_mg_l_h(self, state: Floats, component: str) -> float:
        """How fast the sludge in `state` would remove an excess of a component."""
        fed = state + self._state({component: _SATURATING_MG_L})
        rates = self._change(self.model, nitrifying=True)(fed, 0.0)
        if component == "S_NH":  # cells take it up too, so count what becomes nitrate
            return float(rates[self.model.nitrate]) / 24
        return -float(rates[self.model.components.index(component)]) / 24

    def _solved(self, change: _Change, state: Floats, days: Floats) -> Floats:
        # The uptake is a growing sum of which small differences count, so its error must not grow with it.
        relative = 1e-6 * (np.arange(len(state)) != self.model.oxygen)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                return np.asarray(odeint(change, state, days, rtol=relative, atol=1e-5, mxstep=3000))
            except (ODEintWarning, ArithmeticError):
                return np.full((len(days), len(state)), np.nan)

    def _state(self, amounts: Mapping[str, float]) -> Floats:
        return np.array([amounts.get(name, 0.0) for name in self.model.components])

    def _change(self, model: Model, nitrifying: bool) -> _Change:
        """The rates of change. The place of oxygen in the state sums its uptake, as a negative number."""
        rates: Rates = model.rates_at(model.matrix.reference_temperature)
        held = {model.oxygen: self.do_mg_l, model.nitrate: 0.0, model.components.index("S_ALK"): _AMPLE_MG_L}
        if not nitrifying:
            held[model.ammonium] = _AMPLE_MG_L

        def change(state: Floats, _days: float) -> list[float]:
            seen = state.tolist()
            for index, value in held.items():
                seen[index] = value
            return rates(seen)

        return change

    def _endogenous(self, change: _Change) -> Floats:
        """The state at the start. What decay sets free has settled in proportion to the organisms."""
        heterotrophs, nitrifiers = map(self.model.components.index, organisms(self.model))
        start, alive = self._state(self.start), self._state(dict.fromkeys(organisms(self.model), 1.0))
        solids = np.array(self.model.particulate, dtype=float)

        def relative(state: Floats, days: float) -> Floats:
            rates = np.array(change(state, days))
            rates -= rates[heterotrophs] / state[heterotrophs] * solids * state
            rates[[nitrifiers, self.model.oxygen]] = 0
            return rates

        state = self._solved(relative, start * alive, np.array([0, _RUN_IN_D]))[-1]
        return np.asarray(state + start * (1 - alive))


def at_vessel_temperature(model: Model, values: Mapping[str, float]) -> Model:
    """`model` with those of `values` that are its parameters."""
    return replace(model, parameters={name: values[name] for name in model.parameters})
