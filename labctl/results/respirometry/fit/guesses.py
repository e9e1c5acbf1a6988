"""Rough values, read off a respirogram, from which a fit starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labctl.analysis.fitting import Floats, median
from labctl.analysis.kinetics import OXYGEN_PER_NITROGEN
from labctl.design.models.batch import organisms
from labctl.design.models.matrix import Model
from labctl.results.respirometry.runs import Dose, Points

_BIOMASS_PER_OUR = 150.0  # mg/L for each mg/L/h of endogenous OUR, at a decay rate of 0.2/d
_K_S_MG_L = 3.0
_TRIALS = ((0.3, 1.0), (0.12, 0.75), (0.65, 1.3))
"""The readily biodegradable share of a wastewater, and a factor on the area of a pulse of acetate."""


@dataclass(frozen=True)
class _Hump:
    """The OUR above the baseline after a dose, and the oxygen that it has taken, at even steps of time."""

    dose: Dose
    our: Floats
    taken_mg_l: Floats


def guesses(
    model: Model, known: Mapping[str, float], points: Points, doses: Sequence[Dose]
) -> list[dict[str, float]]:
    """A few sets of values, the likeliest first. `known` has the model's parameters."""
    fed = [dose for dose in doses if dose.substance != "atu"]
    before = points.our[points.end_s <= fed[0].time_s] if fed else points.our[:3]
    baseline = median(before[-5:]) if len(before) else float(np.quantile(points.our, 0.1))
    ends_s = [*(dose.time_s for dose in fed[1:]), float(points.end_s[-1])]
    humps = [_hump(points, baseline, dose, end_s) for dose, end_s in zip(fed, ends_s, strict=False)]
    highest = {hump.dose.substance: hump for hump in sorted(humps, key=lambda hump: hump.our.max())}
    biomass = known.get(f"{organisms(model)[0]}_0") or _BIOMASS_PER_OUR * baseline
    found = [_guess(model, known, biomass, highest, *trial) for trial in _TRIALS]
    return [each for n, each in enumerate(found) if each not in found[:n]]


def _hump(points: Points, baseline: float, dose: Dose, end_s: float) -> _Hump:
    after = points[(points.time_s > dose.time_s) & (points.time_s <= end_s)]
    time_s = np.linspace(dose.time_s, max(end_s, dose.time_s + 1), 2000)
    our = np.interp(time_s, after.time_s, after.our) if len(after.our) else np.zeros(len(time_s))
    our = np.maximum(our - baseline, 1e-3 * baseline)
    return _Hump(dose, our, np.cumsum(our) * (time_s[1] - time_s[0]) / 3600)


def _guess(
    model: Model,
    known: Mapping[str, float],
    biomass: float,
    humps: Mapping[str, _Hump],
    readily: float,
    area_factor: float,
) -> dict[str, float]:
    heterotrophs, nitrifiers = organisms(model)
    first_yield = "Y_STO" if "Y_STO" in known else "Y_H"
    found, burnt = {f"{heterotrophs}_0": biomass}, 1 - min(known[first_yield], 0.99)
    if hump := humps.get("acetate"):
        last = np.flatnonzero(hump.our >= hump.our.max() / 4)[-1]
        burnt = float(np.clip(area_factor * hump.taken_mg_l[last] / (hump.dose.amount or 1), 0.04, 0.8))
        found[first_yield] = 1 - burnt
    if hump := humps.get("acetate", humps.get("wastewater")):
        removal_per_d = 1.1 * 24 * hump.our.max() / burnt / biomass
        found["K_S"] = _K_S_MG_L
        found |= {"k_STO": removal_per_d} if "k_STO" in known else {"mu_H": removal_per_d * (1 - burnt)}
    if hump := humps.get("wastewater"):
        cod, dilution = hump.taken_mg_l[-1] / max(burnt, 0.25), hump.dose.dilution or 1
        slow = (1 - readily) * cod
        then = np.interp(readily + (1 - readily) / 5, hump.taken_mg_l / hump.taken_mg_l[-1], hump.our)
        found |= {"rbcod": readily * cod * dilution, "x_s": slow * dilution, "K_X": slow / biomass}
        found |= {"k_h": 2.2 * 24 * then / max(burnt, 0.25) / biomass, "ammonium": 3.0 * dilution}
    if hump := humps.get("ammonium"):
        nitrified_per_d = 1.1 * 24 * hump.our.max() / OXYGEN_PER_NITROGEN
        found[f"{nitrifiers}_0"] = nitrified_per_d * known["Y_A"] / max(known["mu_A"], 1e-3)
    return {name: float(value) for name, value in found.items()}
