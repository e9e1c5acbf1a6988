"""`Findings` collects the figures, warnings and plots of a test's replicates, and pools them in a result."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import Any

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import (
    NoFigureError,
    at_least,
    combined,
    mapped,
    pool,
    scaled,
    stderr_of,
    widened,
    with_error,
)
from labctl.analysis.kinetics import at_20
from labctl.base.page import Plot
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.result import Result

LIMITING_DO_MG_L = 2.0
_LIMITED_SHARE = 0.02
_MOST_DRIFT_K = 1.0


@dataclass(frozen=True)
class Figure:
    label: str
    unit: str
    theta: float | None = None
    """For its value at 20 °C, whose key ends in _20."""
    shared: float = 0.0
    """The share of its variance that the doses of one run have in common, by their probe and their model."""


# In the order in which they are shown.
_FIGURES = {
    "y_h": Figure("Y_H", "g COD/g COD", 1.02, shared=0.5),
    "y_sto": Figure("Storage yield", "g COD/g COD", shared=0.5),
    "y_net": Figure("Net yield", "g COD/g COD", shared=0.8),
    "b_h": Figure("b_H", "1/d", 1.08),
    "b_h_asm1": Figure("b_H for ASM1", "1/d", 1.08),
    "x_h": Figure("Active heterotrophs, as COD", "mg/L"),
    "active_share": Figure("Their share of VSS", "%"),
    "mu_max": Figure("μ_max", "1/d", 1.02),
    "net_growth": Figure("Exponent of the growth phase", "1/d"),
    "lag": Figure("Lag phase", "h"),
    "rbcod": Figure("Readily biodegradable COD", "mg/L", shared=0.5),
    "x_s": Figure("Slowly biodegradable COD", "mg/L", shared=0.5),
    "biodegradable_cod": Figure("Readily and slowly biodegradable COD", "mg/L", shared=0.5),
    "nitrification_rate": Figure("Nitrification rate, as N", "mg/L/h", 1.07),
    "specific_nitrification_rate": Figure("Nitrification rate per VSS", "mg/g/h", 1.07),
    "k_s": Figure("K_S", "mg/L", shared=0.5),
    "delta_o2": Figure("ΔO₂", "mg/L", shared=0.5),
    "peak_our_ex": Figure("Peak exogenous OUR", "mg/L/h", 1.02),
    "specific_peak_our_ex": Figure("Peak exogenous OUR per VSS", "mg/g/h", 1.02),
    "endogenous_our": Figure("Endogenous OUR", "mg/L/h", 1.02),
    "specific_endogenous_our": Figure("Endogenous OUR per VSS", "mg/g/h", 1.02),
    "kla": Figure("kLa", "1/h", 1.024),
    "do_level": Figure("Level that DO approaches", "mg/L"),
    "srf": Figure("Specific resistance to filtration", "m/kg"),
    "time_to_filter": Figure("Time to filter", "s"),
}
_HEADINGS = {
    "run": "Run",
    "temperature_c": "Temperature [°C]",
    "dose_s": "Dosed at [s]",
    "from_s": "From [s]",
    "to_s": "To [s]",
    "n": "Points",
    "cod": "COD dosed [mg/L]",
    "dilution": "Dilution",
    "blank_mg_l": "Inhibitor alone [mg/L]",
    "measure": "Measure",
    "concentration": "Inhibitor [mg/L]",
    "control": "Control [mg/L, or mg/L/h for OUR]",
    "test": "Test [the same]",
    "blank": "Chemical blank [the same]",
    "inhibition": "Inhibition [%]",
    "from_ml": "From [mL]",
    "to_ml": "To [mL]",
    "slope_s_ml2": "Slope of t/V [s/mL²]",
}


class Findings:
    def __init__(
        self, analysis: str, runs: Sequence[RespirometerRun] = (), own: Mapping[str, Figure] | None = None
    ) -> None:
        """`own` are the figures that only this analysis gives."""
        self._figures = {**_FIGURES, **(own or {})}
        self._analysis = analysis
        self._warnings: list[str] = []
        self._replicates: list[tuple[str, dict[str, Estimate]]] = []
        self._temperatures: list[float] = []
        self._biases: dict[str, dict[str, tuple[float, float]]] = {}
        self._shared_errors: dict[str, float] = {}
        self._rows: list[dict[str, Any]] = []
        self._plots: list[Callable[[], Sequence[Plot]]] = []
        for run in runs:
            self._warnings += [each for each in run.missing if each not in self._warnings]
            if run.dose_warning:
                self.warn(run.name, run.dose_warning)

    def warn(self, place: str, text: str) -> None:
        warning = f"{place}: {text}." if place else f"{text}."
        if warning not in self._warnings:
            self._warnings.append(warning)

    @contextmanager
    def attempt(self, place: str, what: str) -> Iterator[None]:
        """Turn a `NoFigureError` raised inside into a warning."""
        try:
            yield
        except NoFigureError as reason:
            self.warn(place, f"No {what}, since {reason}")

    def allow(self, key: str, down: float = 0.0, up: float = 0.0, cause: str = "") -> None:
        """Widen a figure's interval by shares of its value, for a bias that pooling does not average out.

        It goes for the figure per VSS and at 20 °C too. An infinite share leaves that bound open. Of
        one cause the largest share counts, and different causes add up.
        """
        known = self._biases.setdefault(key, {}).get(cause, (0.0, 0.0))
        self._biases[key][cause] = max(down, known[0]), max(up, known[1])

    def share_error(self, key: str, relative: float) -> None:
        """Add a standard error that is independent of a figure's own, and that all its replicates share."""
        self._shared_errors[key] = max(relative, self._shared_errors.get(key, 0))

    def label(self, key: str) -> str:
        return self._figures[key].label if key in self._figures else key

    def _with_bias(self, key: str, estimate: Estimate) -> Estimate:
        key = key.removeprefix("specific_")
        if key in self._shared_errors:
            estimate = with_error(estimate, self._shared_errors[key] * estimate.value)
        for down, up in self._biases.get(key, {}).values():
            estimate = widened(estimate, down * abs(estimate.value), up * abs(estimate.value))
        return estimate

    def add_plots(self, plots: Callable[[], Sequence[Plot]]) -> None:
        self._plots.append(plots)

    def check_conditions(
        self, run: RespirometerRun, place: str, start_s: float, end_s: float
    ) -> float | None:
        """Warn if the run is simulated or its temperature drifts, and return the mean temperature."""
        if run.simulated:
            self.warn("", "This is a simulated run: its figures were not measured")
        celsius = run.temperatures(start_s, end_s)
        if not len(celsius):
            return None
        low, high = np.quantile(celsius, (0.01, 0.99))
        if high - low > _MOST_DRIFT_K:
            self.warn(place, f"The temperature drifts between {low:.1f} and {high:.1f} °C")
        return float(celsius.mean())

    def check_oxygen(self, run: RespirometerRun, place: str, start_s: float, end_s: float) -> None:
        do = run.do.values[(run.do.time_s >= start_s) & (run.do.time_s <= end_s)]
        if len(do) and (share := float(np.mean(do < LIMITING_DO_MG_L))) > _LIMITED_SHARE:
            self.warn(
                place, f"DO is under {LIMITING_DO_MG_L:g} mg/L for {share:.0%} of the time, and limits uptake"
            )

    def add(
        self,
        run: str,
        estimates: Mapping[str, Estimate],
        temperature_c: float | None,
        vss_g_l: float | None = None,
        **columns: Any,
    ) -> None:
        """Add one replicate. Its figures per VSS and at 20 °C are worked out here."""
        figures = dict(estimates)
        for key, estimate in estimates.items():
            if vss_g_l and f"specific_{key}" in self._figures:
                figures[f"specific_{key}"] = scaled(estimate, 1 / vss_g_l)
        for key, estimate in list(figures.items()):
            if (theta := self._figures[key].theta) and temperature_c is not None:
                figures[f"{key}_20"] = at_20(estimate, temperature_c, theta)
            elif theta:
                self.warn(
                    "", "The temperature is not known, so there is no figure at 20 °C: give --temperature"
                )
        self._replicates.append((run, figures))
        row = {"run": run or None, **columns, "temperature_c": temperature_c}
        main, *others = (key for key in self._figures if key in estimates)
        row |= {key: figures[key].value for key in (main, f"{main}_20", *others) if key in figures}
        self._rows.append({key: cell for key, cell in row.items() if cell is not None})
        if temperature_c is not None:
            self._temperatures.append(temperature_c)

    def result(
        self, method: str, more: Mapping[str, Estimate] | None = None, **tables: Sequence[Mapping[str, Any]]
    ) -> Result:
        estimates = {key: self._with_bias(key, each) for key, each in (more or {}).items()}
        for key in self._figures:
            estimates |= self._pooled(key, "", with_spread=False)
            estimates |= self._pooled(key, "_20", with_spread=list(estimates) in ([], [key]))
        if self._temperatures:
            estimates["temperature"] = Estimate(fmean(self._temperatures), unit="°C", label="Temperature")
        return Result(
            self._analysis,
            estimates,
            self._warnings,
            method,
            lambda: [plot for plots in self._plots for plot in plots()],
            {"replicates": self._rows, **tables},
            _HEADINGS
            | {key: f"{each.label} [{each.unit}]" for key, each in self._figures.items()}
            | {f"{key}_20": f"{each.label} at 20 °C [{each.unit}]" for key, each in self._figures.items()},
        )

    def _pooled(self, name: str, suffix: str, with_spread: bool) -> dict[str, Estimate]:
        key, figure = name + suffix, self._figures[name]
        by_run: dict[str, list[Estimate]] = {}
        for run, figures in self._replicates:
            if key in figures:
                by_run.setdefault(run, []).append(figures[key])
        if not by_run:
            return {}
        label = f"{figure.label} at 20 °C" if suffix else figure.label
        replicates = [estimate for own in by_run.values() for estimate in own]
        lean = fmean(map(_lean, replicates))
        # Doses to one sludge are alike, so given enough runs it is the runs that count as replicates.
        # Scatter within a run is then left out, since it shows again in the scatter between the runs.
        if len(by_run) >= 3:
            replicates = [combined(lambda *values: fmean(values), *own) for own in by_run.values()]
        estimate = at_least(pool(replicates), _least_error(by_run, figure.shared))
        if lean and estimate.low is not None and estimate.high is not None:
            reach = estimate.value + lean
            estimate = replace(estimate, low=min(estimate.low, reach), high=max(estimate.high, reach))
        estimate = self._with_bias(name, estimate)
        if estimate.value > 0:
            highest = 1.0 if name.startswith("y_") else np.inf
            estimate = mapped(estimate, lambda x: min(max(x, 0.0), highest))
        found = {key: replace(estimate, unit=figure.unit, label=label)}
        if with_spread and len(by_run) >= 3:
            spread = stdev(each.value for each in replicates)
            sd_label = "Its standard deviation between runs"
            found[f"{key}_sd"] = Estimate(spread, unit=figure.unit, label=sd_label)
        return found


def _lean(estimate: Estimate) -> float:
    """How much further an interval reaches up than down, as for a rival model. That does not average out."""
    if estimate.low is None or estimate.high is None:
        return 0.0
    return estimate.high + estimate.low - 2 * estimate.value


def _least_error(by_run: Mapping[str, Sequence[Estimate]], shared: float) -> float:
    """The standard error of the mean, if the errors within each run have that share of variance in common."""
    errors = [np.array([stderr_of(each) for each in own]) for own in by_run.values()]
    count = sum(map(len, errors))
    variance = sum(shared * own.sum() ** 2 + (1 - shared) * own @ own for own in errors)
    return math.sqrt(variance) / count if shared and count > 1 else 0.0
