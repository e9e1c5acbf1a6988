"""`Effects` gathers dose-response series: the inhibition at each concentration, and EC10, EC20 and EC50."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

from labctl.analysis.dose_response import (
    DoseResponse,
    LogLogistic,
    OutOfRangeError,
    bracketed,
    ec_by_interpolation,
    ec_on_curve,
    fit_response,
)
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.plots import inhibition_plots

EFFECTS_METHOD = (
    "ECx is from a log-logistic curve, or else from the straight line between the two neighbouring "
    "concentrations, and is never extrapolated."
)
EFFECTS_HEADINGS = {
    "effect": "Effect",
    "relation": "Is",
    "mg_l": "Concentration [mg/L]",
    "read_from": "Read from",
}
_WIDEST_GAP = 5.5


def warn_of_gap(ec: Estimate, tested: Sequence[float], findings: Findings) -> None:
    for below, above in pairwise(tested):
        if below < ec.value < above and above > _WIDEST_GAP * below:
            findings.warn(
                "",
                f"Nothing was tested between {below:g} and {above:g} mg/L, so an EC there rests on the shape "
                "assumed, and may lie anywhere between them",
            )


@dataclass
class Effects:
    findings: Findings
    estimates: dict[str, Estimate] = field(default_factory=dict)
    rows: list[dict[str, Any]] = field(default_factory=list)
    """Each ECx, also where it is known only to be above or below the concentrations tested."""
    beyond: dict[str, OutOfRangeError] = field(default_factory=dict)

    def add(
        self,
        response: DoseResponse,
        measure: str,
        name: str,
        prefix: str = "",
        levels: tuple[int, ...] = (10, 20, 50),
    ) -> None:
        """Keys are like `prefix` + ec50_ + `measure`. `name` is what a reader calls the measure."""
        tested = response.concentration.tolist()
        for concentration, percent in zip(tested, response.estimates(), strict=True):
            label = f"Inhibition on {name} at {concentration:g} mg/L"
            key = f"{prefix}inhibition_{measure}_at_{concentration:g}"
            self.estimates[key] = replace(percent, unit="%", label=label)
        curve = None
        if len(tested) > 2:
            with self.findings.attempt("", f"log-logistic curve on {name}"):
                curve = fit_response(response)
        for level in levels:
            key, label = f"{prefix}ec{level}_{measure}", f"EC{level} on {name}"
            with self.findings.attempt("", label):
                self._add_level(response, curve, level, key, label)
        pairs = list(zip(tested, response.percent.tolist(), strict=True))
        # The plot names the curve's EC50, which must not be an extrapolation.
        drawn = curve if curve and tested[0] <= curve.ec50.value <= tested[-1] else None
        self.findings.add_plots(partial(inhibition_plots, name, pairs, drawn))

    def _add_level(
        self, response: DoseResponse, curve: LogLogistic | None, level: int, key: str, label: str
    ) -> None:
        tested, percents = response.concentration.tolist(), response.estimates()
        ec, origin = None, "curve"
        with contextlib.suppress(NoFigureError):
            ec = ec_on_curve(curve, response.concentration, level) if curve else None
        try:
            if ec is None:
                ec, origin = bracketed(ec_by_interpolation(tested, percents, level), tested), "neighbours"
        except OutOfRangeError as beyond:
            self.beyond[key] = beyond
            self.rows.append({"effect": key, "relation": beyond.side, "mg_l": beyond.edge})
            edge = percents[tested.index(beyond.edge)]
            if edge.low is not None and edge.high is not None and edge.low <= level <= edge.high:
                raise NoFigureError(f"{beyond}, though not surely") from None
            raise
        warn_of_gap(ec, tested, self.findings)
        low = ec.low if ec.low is not None and ec.low >= tested[0] else None
        high = ec.high if ec.high is not None and ec.high <= tested[-1] else None
        self.estimates[key] = Estimate(
            ec.value, low, high, "mg/L", label if origin == "curve" else f"{label}, interpolated"
        )
        self.rows.append({"effect": key, "relation": "about", "mg_l": ec.value, "read_from": origin})
