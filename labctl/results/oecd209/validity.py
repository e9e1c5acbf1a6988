"""The validity criteria of OECD 209, each judged as met, failed or not judged."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import Any, Literal

from labctl.analysis.closed_cell import DO_RANGE_MG_L
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import scaled
from labctl.results.oecd209.vessels import Vessel
from labctl.results.respirometry.effects import Effects

Limits = Mapping[str, tuple[float, float]]

LIMITS: Limits = {
    "blank_uptake": (20, math.inf),
    "blank_variation": (0, 30),
    "reference_total": (2, 25),
    "reference_heterotrophic": (5, 40),
    "reference_nitrification": (0.1, 10),
    "do": DO_RANGE_MG_L,
}
"""From the OECD's summary and from study reports, so a user can change each. `do` is no criterion."""

Verdict = Literal["met", "failed", "not judged"]


@dataclass(frozen=True)
class Criterion:
    name: str
    limits: tuple[float, float]
    unit: str
    verdict: Verdict
    found: str
    """The figure, or else what is lacking."""

    @property
    def required(self) -> str:
        low, high = self.limits
        span = (
            f"at least {low:g}"
            if math.isinf(high)
            else f"{low:g} to {high:g}"
            if low
            else f"at most {high:g}"
        )
        return f"{span} {self.unit}"

    def row(self) -> dict[str, Any]:
        return {
            "criterion": self.name,
            "required": self.required,
            "found": self.found,
            "verdict": self.verdict,
        }


def blank_figures(blanks: Sequence[Vessel], total: Estimate | None) -> dict[str, Estimate]:
    """What the criteria ask of the blanks without ATU, whose mean rate is `total`."""
    figures: dict[str, Estimate] = {}
    if total is None or total.value <= 0:
        return figures
    if solids := [vessel.solids_g_l for vessel in blanks if vessel.solids_g_l]:
        specific = scaled(total, 1 / fmean(solids))
        figures["blank_uptake"] = replace(specific, unit="mg/g/h", label="Blanks' rate per solids")
    if len(blanks) > 1:
        percent = 100 * stdev(vessel.rate.value for vessel in blanks) / total.value
        figures["blank_variation"] = Estimate(percent, unit="%", label="Blanks' coefficient of variation")
    return figures


def judge(figures: Mapping[str, Estimate], effects: Effects, limits: Limits) -> list[Criterion]:
    """`figures` are those of the blanks, and `effects` hold the reference substance's."""
    lacking = "no solids: give --solids" if "blank_variation" in figures else "no blanks with known solids"
    criteria = [
        _judged("blank_uptake", limits, "mg/g/h", figures.get("blank_uptake"), lacking),
        _judged("blank_variation", limits, "%", figures.get("blank_variation"), "fewer than two blanks"),
    ]
    for measure in ("total", "heterotrophic", "nitrification"):
        name, key = f"reference_{measure}", f"reference_ec50_{measure}"
        if beyond := effects.beyond.get(key):
            low, high = limits[name]
            is_out = beyond.edge >= high if beyond.side == "above" else beyond.edge <= low
            found = f"{beyond.side} {beyond.edge:g}"
            criteria.append(Criterion(name, (low, high), "mg/L", "failed" if is_out else "not judged", found))
        else:
            criteria.append(
                _judged(name, limits, "mg/L", effects.estimates.get(key), "no EC50 of the reference")
            )
    return criteria


def _judged(name: str, limits: Limits, unit: str, figure: Estimate | None, lacking: str) -> Criterion:
    low, high = limits[name]
    if figure is None:
        return Criterion(name, (low, high), unit, "not judged", lacking)
    is_met = low <= round(figure.value, 9) <= high
    return Criterion(name, (low, high), unit, "met" if is_met else "failed", figure.show_value())
