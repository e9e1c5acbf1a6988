"""A run of the respirometer as the model sees it: from the values of the unknowns to the OUR points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.design.models.batch import Addition, Batch, at_vessel_temperature
from labctl.design.models.matrix import Model
from labctl.results.respirometry.fit.unknowns import (
    DELAY,
    DRIFT,
    OF_WASTEWATER,
    SCALE,
    SURFACE,
    Unknown,
    at_start,
)
from labctl.results.respirometry.runs import Dose, Points

COMPONENT_OF = {"acetate": "S_S", "ammonium": "S_NH"}
_SHORTEST_SPAN_S = 2.0
_UNEVEN_S = 15.0


@dataclass(frozen=True)
class Experiment:
    model: Model
    unknowns: Mapping[str, Unknown]
    start_s: float
    points: Points
    doses: Sequence[Dose]
    """In order of time."""
    do_mg_l: float
    deficit_mg_l: Floats
    """How far DO is under saturation during each point."""
    dilutes: bool = False
    """Whether wastewater dilutes the sludge. Otherwise it takes the place of supernatant."""

    @cached_property
    def names(self) -> list[str]:
        """The unknowns that are in doubt, in the order of an array of their deviations."""
        return [name for name, unknown in self.unknowns.items() if unknown.spread]

    def values(self, deviations: Floats) -> dict[str, float]:
        off = dict(zip(self.names, deviations.tolist(), strict=True))
        return {name: unknown.value(off.get(name, 0)) for name, unknown in self.unknowns.items()}

    def outcome(self, deviations: Floats) -> tuple[Floats, dict[str, float]]:
        """The model's mean over the span of each point, and the unknowns with what follows from them."""
        values = self.values(deviations)
        batch = self._batch(values)
        means, states = self._means(batch, *self._spans)
        after = {dose.substance: state for dose, state in zip(self.doses[::-1], states[::-1], strict=True)}
        if (fed := after.get("acetate", after.get("wastewater"))) is not None:
            values["removal_rate"] = batch.fastest_mg_l_h(fed, "S_S")
        if "ammonium" in after:
            values["nitrification_rate"] = batch.fastest_mg_l_h(after["ammonium"], "S_NH")
        if "Y_STO" in values and "acetate" in after:
            values["y_net"] = values["Y_STO"] * values["Y_H"]
        return self._as_read(values, self.points.time_s, means), values

    def curve(self, deviations: Floats, count: int) -> tuple[Floats, Floats]:
        """Times from the first point to the last, and what a very short point would read at each."""
        values = self.values(deviations)
        edges_s = np.linspace(self._spans[0][0], self._spans[1][-1], count + 1)
        means, _ = self._means(self._batch(values), edges_s[:-1], edges_s[1:])
        time_s = (edges_s[:-1] + edges_s[1:]) / 2
        return time_s, self._as_read(values, time_s, means)

    def unevenness(self, deviations: Floats) -> Floats:
        """The standard error of each point that comes of OUR changing within it.

        The slope of a fall weighs its middle more than its ends, and the probe tells of it late.
        """
        start_s, end_s = self._spans
        trim_s = (end_s - start_s) / 6
        starts_s = np.concatenate((start_s, start_s + trim_s, start_s - _UNEVEN_S))
        ends_s = np.concatenate((end_s, end_s - trim_s, end_s - _UNEVEN_S))
        means, _ = self._means(self._batch(self.values(deviations)), starts_s, ends_s)
        whole, middle, earlier = means.reshape(3, -1)
        return np.asarray(np.hypot(middle - whole, earlier - whole) / 2)

    @cached_property
    def _spans(self) -> tuple[Floats, Floats]:
        half_s = np.maximum(self.points.end_s - self.points.start_s, _SHORTEST_SPAN_S) / 2
        return self.points.time_s - half_s, self.points.time_s + half_s

    def _as_read(self, values: Mapping[str, float], time_s: Floats, our: Floats) -> Floats:
        known_s = self.points.time_s
        gain = values[SCALE] * values[DRIFT] ** np.interp(time_s, known_s[[0, -1]], (-0.5, 0.5))
        return np.asarray(gain * our - values[SURFACE] * np.interp(time_s, known_s, self.deficit_mg_l))

    def _means(self, batch: Batch, start_s: Floats, end_s: Floats) -> tuple[Floats, list[Floats]]:
        first_s = min(self.start_s, float(self._spans[0].min())) - 2 * _UNEVEN_S
        time_s, places = np.unique(np.concatenate(([first_s], start_s, end_s)), return_inverse=True)
        uptake, states = batch.run(time_s)
        before, after = uptake[places[1:]].reshape(2, -1)
        return (after - before) / (end_s - start_s) * 3600, states

    def _batch(self, values: Mapping[str, float]) -> Batch:
        start = {component: values[name] for name, component in at_start(self.model).items()}
        additions = [self._addition(dose, values) for dose in self.doses]
        return Batch(at_vessel_temperature(self.model, values), self.do_mg_l, start, additions)

    def _addition(self, dose: Dose, values: Mapping[str, float]) -> Addition:
        time_s = dose.time_s + values[DELAY]
        if dose.substance == "atu":
            return Addition(time_s, stops_nitrifiers=True)
        if dose.substance == "wastewater":
            share = 1 / (dose.dilution or 1)
            amounts = {component: share * values[name] for name, component in OF_WASTEWATER.items()}
            return Addition(time_s, amounts, 1 - share if self.dilutes else 1)
        return Addition(time_s, {COMPONENT_OF[dose.substance]: dose.amount or 0})
