"""What a fit has to know, which of it is free, and how far each may lie from its typical value."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from scipy.special import expit, logit

from labctl.analysis.our.surface import MOST_SURFACE_KLA_PER_H
from labctl.base.errors import InputError, error_prefix, suggest
from labctl.base.units import parse_quantity
from labctl.design.models.batch import organisms
from labctl.design.models.matrix import Model, load_model

MODELS = ("asm1", "asm3")
SCALE, DRIFT, DELAY, SURFACE = OF_APPARATUS = "scale", "drift", "delay", "surface_kla"
OF_WASTEWATER = {"rbcod": "S_S", "x_s": "X_S", "ammonium": "S_NH"}
YIELD_UNIT = "g COD/g COD"

Scale = Literal["log", "logit", "linear"]

# Standard deviations on an unknown's own scale. On that of logarithms, 0.35 is a factor of 2 at 95 %.
_HELD = {"log": 0.5, "logit": 0.3}
_HELD_SPREADS = {"Y_STO": 0.6}
_FREE = {"log": 1.2, "logit": 1.0}
_FREE_SPREADS = {"b_H": 0.7, "b_A": 0.7, "K_X": 1.5, "K_S": 1.5}
_LEAST_SCALE_ERROR = 0.01
_DRIFT = 0.02  # of OUR over a whole test, as from a third of a kelvin
_DELAY_S = 15.0
_MOST = 1e6

_ON_SUBSTRATE = {"asm1": ("mu_H", "K_S"), "asm3": ("k_STO", "K_S", "mu_H", "K_STO")}
# In ASM1 the biomass shows in the rise of the baseline, which waits on the hydrolysis of what has died.
_ON_ACETATE = {"asm1": ("Y_H", "K_X"), "asm3": ("Y_STO", "Y_H")}
_NITROGEN_IN_CELLS = {"asm1": "i_XB", "asm3": "i_NBM"}
_RATIOS = ("K_X", "K_STO")


def onto(scale: Scale, value: float) -> float:
    if scale == "linear":
        return value
    return math.log(max(value, 1e-300)) if scale == "log" else float(logit(value))


def back_from(scale: Scale, place: float) -> float:
    if scale == "linear":
        return place
    return math.exp(min(place, 700)) if scale == "log" else float(expit(place))


@dataclass(frozen=True)
class Unknown:
    typical: float
    spread: float
    """One standard deviation, on its scale. 0 for a value that is taken to be exact."""
    scale: Scale = "log"
    free: bool = False
    may_go: bool = False
    """Whether it is held only until the data contradict it."""

    def value(self, deviations: float) -> float:
        if not deviations:
            return self.typical
        return back_from(self.scale, onto(self.scale, self.typical) + deviations * self.spread)

    def deviations(self, value: float) -> float:
        return (onto(self.scale, value) - onto(self.scale, self.typical)) / self.spread


@dataclass(frozen=True)
class Choices:
    """What the user asks of a fit. Values are at the temperature of the test."""

    model: Model
    freed: Sequence[str] = ()
    held: Sequence[str] = ()
    values: Mapping[str, float] = field(default_factory=dict)
    dilution: float | None = None


def at_start(model: Model) -> dict[str, str]:
    """The components whose amount at the start can be fitted or set, by the name of that amount."""
    names = (*organisms(model), "S_S", "X_S", "X_STO", "S_NH")
    return {f"{name}_0": name for name in names if name in model.components}


def unit_of(model: Model, name: str) -> str:
    if name not in model.parameters:
        return "mg/L"
    if model.matrix.parameters[name].share or name in _RATIOS:
        return "g/g" if name.startswith(("i_", "eta", "Y_A")) else YIELD_UNIT
    if name.startswith("K_"):
        return "mmol/L" if "ALK" in name else "mg/L"
    return "L/mg/d" if name == "k_a" else "1/d"


def read_choices(
    name: str, free: Sequence[str], hold: Sequence[str], settings: Sequence[str], dilution: float | None
) -> Choices:
    """From the options --model, --free, --hold and --set."""
    if name.lower() not in MODELS:
        raise InputError(f"--model must be {' or '.join(MODELS)}, not '{name}'")
    model = load_model(name.lower())
    known, seen = [*model.parameters, *at_start(model), *OF_WASTEWATER], set()

    def checked(symbol: str, option: str) -> str:
        if symbol not in known:
            raise InputError(f"{option}: {model.name} has no '{symbol}'. {suggest(symbol, known)}")
        if symbol in seen:
            raise InputError(f"{symbol} is named twice among --free, --hold and --set. Name it once.")
        seen.add(symbol)
        return symbol

    freed, held = (
        [checked(symbol.strip(), option) for text in texts for symbol in text.split(",")]
        for option, texts in (("--free", free), ("--hold", hold))
    )
    for symbol in held:
        if symbol not in model.parameters:
            raise InputError(f"--hold: the matrix has no value for {symbol}. Give one with --set.")
    values = {}
    for text in settings:
        symbol, _, value = (part.strip() for part in text.partition("="))
        if not value:
            raise InputError(f"--set takes a name and a value, such as Y_H=0.67, not '{text}'")
        with error_prefix(f"--set {checked(symbol, '--set')}"):
            values[symbol] = _value(model, symbol, value)
    return Choices(model, freed, held, values, dilution)


def _value(model: Model, symbol: str, text: str) -> float:
    unit = unit_of(model, symbol)
    value = parse_quantity(text, "" if unit.startswith("g") else unit, bare=True)
    if not 0 <= value <= _MOST:
        raise InputError(f"must be from 0 to {_MOST:g}, not {text}")
    if symbol in model.parameters:
        model.with_parameters({symbol: value})
    if symbol == f"{organisms(model)[0]}_0" and not value:
        raise InputError("must be above 0")
    return value


def choose_unknowns(
    choices: Choices,
    substances: Collection[str],
    typical: Mapping[str, float],
    scale_error: float,
    surface_is_known: bool,
) -> dict[str, Unknown]:
    """Everything that the model's OUR depends on. What the dosed `substances` can show is free."""
    model = choices.model
    freed = {*_free_for(model, substances), *choices.freed} - {*choices.held}
    unknowns = {}
    for name, value in typical.items():
        is_parameter = name in model.parameters
        scale: Scale = "logit" if is_parameter and model.matrix.parameters[name].share else "log"
        if name in choices.values:
            unknowns[name] = Unknown(choices.values[name], 0, scale)
        elif name in freed:
            unknowns[name] = Unknown(value or 0.01, _FREE_SPREADS.get(name, _FREE[scale]), scale, free=True)
        elif is_parameter and value:
            spread = _HELD_SPREADS.get(name, _HELD[scale])
            # At one DO, a constant for oxygen could only stand in for a rate.
            may_go = name not in choices.held and not name.startswith("K_O")
            unknowns[name] = Unknown(value, spread, scale, may_go=may_go)
        else:
            unknowns[name] = Unknown(0, 0)
    surface = Unknown(MOST_SURFACE_KLA_PER_H / 3, MOST_SURFACE_KLA_PER_H / 3, "linear", free=True)
    return unknowns | {
        SURFACE: Unknown(0, 0) if surface_is_known else surface,
        SCALE: Unknown(1, math.hypot(scale_error, _LEAST_SCALE_ERROR)),
        DRIFT: Unknown(1, _DRIFT, free=True),
        DELAY: Unknown(0, _DELAY_S, "linear", may_go=True),
    }


def _free_for(model: Model, substances: Collection[str]) -> list[str]:
    heterotrophs, nitrifiers = organisms(model)
    free = [f"{heterotrophs}_0", "b_H"]
    if "acetate" in substances:
        free += [*_ON_ACETATE[model.name], *_ON_SUBSTRATE[model.name]]
    if "wastewater" in substances:
        free += ["rbcod", "x_s", "k_h", "K_X", *_ON_SUBSTRATE[model.name]]
    if "ammonium" in substances:
        # The nitrogen that decay sets free is nitrified too, and shows as a step of the baseline at the ATU.
        free += [f"{nitrifiers}_0", "mu_A", "K_NH", _NITROGEN_IN_CELLS[model.name]]
        free += ["ammonium"] if "wastewater" in substances else []
    return free
