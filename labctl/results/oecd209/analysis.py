"""The result of an OECD 209 test: inhibition of total, heterotrophic and nitrification respiration."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.analysis.dose_response import ASSUMED_SCATTER_PERCENT, DoseResponse, group_means
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, around, stderr_of
from labctl.results.oecd209.table import table_vessels
from labctl.results.oecd209.validity import LIMITS, Criterion, Limits, blank_figures, judge
from labctl.results.oecd209.vessels import Kind, Vessel, recorded_vessels
from labctl.results.respirometry.effects import EFFECTS_HEADINGS, EFFECTS_METHOD, Effects
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.result import Result
from labctl.tables.options import TableOptions
from labctl.tables.table import Table

_METHOD = (
    "After OECD 209. Inhibition is 100 (1 - (rate - abiotic rate) / mean of the blanks): without ATU for "
    "total and with it for heterotrophic respiration. Nitrification is the difference of the two. The "
    f"intervals hold the scatter of the vessels and the error of the blanks. {EFFECTS_METHOD}"
)
# Each measure is a sum of rates: the factor for the vessels without ATU, and for those with it.
_MEASURES: Mapping[str, Mapping[bool, int]] = {
    "total": {False: 1},
    "heterotrophic": {True: 1},
    "nitrification": {False: 1, True: -1},
}
_HEADINGS = EFFECTS_HEADINGS | {
    "vessel": "Vessel",
    "kind": "Kind",
    "concentration": "Concentration [mg/L]",
    "atu": "ATU",
    "rate": "Respiration rate [mg/L/h]",
    "criterion": "Criterion",
    "required": "Required",
    "found": "Found",
    "verdict": "Verdict",
}
_NOTABLE_PERCENT = 2.0
_SAME_SOLIDS = 1.1
_ABIOTIC_SD_MG_L_H = 0.5  # a probe that drifts by 0.08 mg/L in 10 min


def analyze_oecd209(
    runs: Sequence[RespirometerRun],
    tables: Sequence[Table] = (),
    options: TableOptions | None = None,
    solids_g_l: float | None = None,
    limits: Limits = LIMITS,
) -> Result:
    """One test, whose vessels are the runs of the recipe and the rows of the tables."""
    findings = Findings("oecd209", runs)
    vessels = recorded_vessels(runs, limits["do"], findings)
    for table in tables:
        prefix = f"{table.path} " if len(tables) > 1 else ""
        vessels += table_vessels(table, options or TableOptions(), limits["do"], findings, prefix)
    vessels = [replace(vessel, solids_g_l=solids_g_l or vessel.solids_g_l) for vessel in vessels]
    effects, estimates = Effects(findings), {}
    if len(vessels) > 1:
        estimates = _compare(vessels, effects)
    elif vessels:
        estimates["rate"] = replace(vessels[0].rate, unit="mg/L/h", label="Respiration rate")
        findings.warn("", "No inhibition from one vessel: analyse the blanks and the tests together")
    blanks = [vessel for vessel in vessels if vessel.kind == "blank" and not vessel.has_atu]
    estimates |= blank_figures(blanks, estimates.get("blank_total", estimates.get("rate")))
    criteria = judge(estimates, effects, limits)
    _warn_of(criteria, findings)
    result = findings.result(
        _METHOD,
        estimates | effects.estimates,
        replicates=[_row(vessel) for vessel in vessels],
        effects=effects.rows,
        validity=[criterion.row() for criterion in criteria],
    )
    return replace(result, headings=_HEADINGS)


class _Groups:
    """The vessels, grouped by kind, concentration and ATU. A sum of their rates is a row of weights."""

    def __init__(self, vessels: Sequence[Vessel]) -> None:
        self.rates: dict[tuple[Kind, float, bool], list[Estimate]] = {}
        for vessel in vessels:
            has_atu = vessel.has_atu and vessel.kind != "abiotic"
            self.rates.setdefault((vessel.kind, vessel.concentration_mg_l, has_atu), []).append(vessel.rate)
        means = group_means(list(self.rates.values()))
        variances = [
            _abiotic_variance(rates) if kind == "abiotic" else variance
            for ((kind, *_), rates), variance in zip(self.rates.items(), means.variances, strict=True)
        ]
        self.means = replace(means, variances=np.array(variances))

    def tested(self, kind: Kind, factors: Mapping[bool, int]) -> list[float]:
        """The concentrations that have all the vessels which a measure needs."""
        own = {concentration for each, concentration, _ in self.rates if each == kind}
        return sorted(c for c in own if all((kind, c, has_atu) in self.rates for has_atu in factors))

    def weights(self, kind: Kind, concentration: float, factors: Mapping[bool, int]) -> Floats:
        return np.array(
            [factors.get(key[2], 0) if key[:2] == (kind, concentration) else 0.0 for key in self.rates]
        )

    def estimate(self, weights: Floats) -> Estimate:
        means = self.means
        return around(float(weights @ means.rates), math.sqrt(weights**2 @ means.variances), means.dof)

    def abiotic(self, concentrations: Sequence[float]) -> Floats:
        """The weights of the abiotic rate at each concentration: between two vessels, or the nearest."""
        if not (tested := self.tested("abiotic", {False: 1})):
            return np.zeros((len(concentrations), len(self.rates)))
        columns = np.array([self.weights("abiotic", each, {False: 1}) for each in tested]).T
        return np.array([np.interp(concentrations, tested, column) for column in columns]).T


def _abiotic_variance(rates: Sequence[Estimate]) -> float:
    """Of their mean. A vessel without sludge does not scatter as the others do."""
    values = np.array([rate.value for rate in rates])
    assumed = math.hypot(_ABIOTIC_SD_MG_L_H, values.mean() * ASSUMED_SCATTER_PERCENT / 100)
    scatter = float(values.std(ddof=1)) if len(rates) > 1 else 0.0
    return max(assumed, scatter, *map(stderr_of, rates)) ** 2 / len(rates)


def _compare(vessels: Sequence[Vessel], effects: Effects) -> dict[str, Estimate]:
    """Add each series to `effects`, and return the rates of the controls."""
    groups, findings, estimates = _Groups(vessels), effects.findings, {}
    if groups.means.scatter_assumed:
        findings.warn(
            "",
            f"There are too few replicates, so vessels are taken to differ by {ASSUMED_SCATTER_PERCENT:g} %",
        )
    solids = [vessel.solids_g_l for vessel in vessels if vessel.solids_g_l]
    if solids and max(solids) > _SAME_SOLIDS * min(solids):
        span = f"{min(solids):.3g} to {max(solids):.3g} g/L"
        findings.warn("", f"The vessels' solids differ, from {span}, and that passes for inhibition")
    for measure, factors in _MEASURES.items():
        name = measure if measure == "nitrification" else f"{measure} respiration"
        with findings.attempt("", f"inhibition on {name}"):
            if not groups.tested("blank", factors):
                if groups.tested("test", factors) or groups.tested("reference", factors):
                    raise NoFigureError(f"it needs blanks {' and '.join(_atu(each) for each in factors)} ATU")
                continue
            blank = groups.estimate(groups.weights("blank", 0, factors))
            estimates[f"blank_{measure}"] = replace(blank, unit="mg/L/h", label=f"Blanks' {name}")
            if blank.low is None or blank.low <= 0:
                raise NoFigureError("the blanks show none that stands out from their scatter")
            if groups.tested("test", factors):
                effects.add(_response(groups, "test", factors, findings), measure, name)
            if groups.tested("reference", factors):
                response = _response(groups, "reference", factors, findings)
                effects.add(response, measure, f"{name} by the reference", "reference_", (50,))
    if tested := groups.tested("abiotic", {False: 1}):
        abiotic = groups.estimate(groups.abiotic(tested[-1:])[0])
        estimates["abiotic"] = replace(abiotic, unit="mg/L/h", label="Abiotic uptake")
    elif any(vessel.kind == "test" for vessel in vessels):
        findings.warn("", "There is no abiotic vessel, so the substance is taken to use no oxygen by itself")
    return estimates


def _response(groups: _Groups, kind: Kind, factors: Mapping[bool, int], findings: Findings) -> DoseResponse:
    tested = groups.tested(kind, factors)
    blank = groups.weights("blank", 0, factors)
    # The abiotic uptake is in both sets of vessels, and so drops out of their difference.
    abiotic = groups.abiotic(tested) * (sum(factors.values()) if kind == "test" else 0)
    net = np.array([groups.weights(kind, each, factors) for each in tested]) - abiotic
    counts = [min(len(groups.rates[kind, each, has_atu]) for has_atu in factors) for each in tested]
    response = groups.means.response(tested, counts, lambda rates: 100 * (1 - net @ rates / (blank @ rates)))
    # Beyond its own vessels, the abiotic uptake may as well go with the concentration as stay the same.
    measured = groups.tested("abiotic", {False: 1})
    if not any(measured):
        return response
    nearest = np.clip(tested, measured[0], measured[-1])
    doubt = 100 * abiotic @ groups.means.rates / (blank @ groups.means.rates) * (1 - tested / nearest)
    if np.abs(doubt).max() > _NOTABLE_PERCENT:
        findings.warn(
            "",
            "The abiotic uptake is subtracted in full at concentrations that have no abiotic vessel, where "
            "it may differ. The intervals allow for that",
        )
    return replace(response, covariance=response.covariance + np.outer(doubt, doubt) / 3)


def _warn_of(criteria: Sequence[Criterion], findings: Findings) -> None:
    for each in criteria:
        if each.verdict == "failed":
            findings.warn(
                "", f"The test is not valid: {each.name} is {each.found}, and must be {each.required}"
            )
    if unjudged := [each.name for each in criteria if each.verdict == "not judged"]:
        findings.warn("", f"These criteria of validity are not judged: {', '.join(unjudged)}")


def _atu(has_atu: bool) -> str:
    return "with" if has_atu else "without"


def _row(vessel: Vessel) -> dict[str, Any]:
    return {
        "vessel": vessel.name,
        "kind": vessel.kind,
        "concentration": vessel.concentration_mg_l,
        "atu": "yes" if vessel.has_atu else "no",
        "rate": vessel.rate.value,
    }
