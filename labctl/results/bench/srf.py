"""The SRF analysis of a Büchner funnel test, from a table of time and filtrate for each replicate."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from labctl.analysis.dewatering import (
    Filtration,
    Funnel,
    fit_filtration,
    specific_resistance,
    time_to_filter_s,
)
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError
from labctl.base.errors import InputError
from labctl.base.page import Plot
from labctl.results.plots import plotly_figure, series
from labctl.results.respirometry.findings import Findings
from labctl.results.result import Result
from labctl.tables.choose import Wanted, choose, named
from labctl.tables.options import TableOptions
from labctl.tables.quantities import numbers
from labctl.tables.table import Table, about

_TIME = Wanted("time", "--time", "s", r"time|tempo|zeit|elapsed|^t$", ("min", "h"), r"t v")
_VOLUME = Wanted("filtrate", "--volume", "mL", r"filtrat\w*|vol\w*|^v$", ("L", "cm3", "m3"), r"t v|time")
_FEW_POINTS = 6
_LEAST_STRAIGHT = 0.6  # of the filtrate


def read_filtration(
    table: Table, options: TableOptions, time: str | None = None, volume: str | None = None
) -> tuple[Floats, Floats]:
    """Read the stopwatch's seconds, not shifted to start at zero, and the mL of filtrate."""

    def read(wanted: Wanted, choice: str | None) -> Floats:
        columns = table.columns
        column = named(columns, choice, wanted.option, wanted) if choice else choose(columns, wanted)
        return numbers(table, column, wanted, options)

    with about(table.path):
        time_s, volume_ml = read(_TIME, time), read(_VOLUME, volume)
        known = np.flatnonzero(np.isfinite(time_s) & np.isfinite(volume_ml))
        known = known[np.argsort(time_s[known], kind="stable")]
        if len(back := known[1:][np.diff(volume_ml[known]) < -0.02 * volume_ml[known].max(initial=0)]):
            raise InputError(
                f"line {table.columns[0].lines[back[0]]}: the filtrate falls. It must be the total so far, "
                "with one test in each file."
            )
    return time_s[known], volume_ml[known]


def analyze_filtration(
    tests: Mapping[str, tuple[Floats, Floats]], solids_g_l: float | None, funnel: Funnel
) -> Result:
    """SRF and time to filter. `tests` holds the seconds and the mL of each replicate, by name."""
    findings = Findings("srf")
    for name, (time_s, volume_ml) in tests.items():
        if (most := volume_ml.max(initial=0)) > funnel.sample_ml:
            raise InputError(
                f"{name}: {most:g} mL of filtrate cannot come from {funnel.sample_ml:g} mL. Give --sample."
            )
        figures, columns = {}, {}
        with findings.attempt(name, "specific resistance"):
            filtration = fit_filtration(time_s, volume_ml)
            findings.add_plots(partial(_plots, name, filtration))
            line, straight = filtration.line, filtration.volume_ml[filtration.straight]
            columns = {"from_ml": straight[0], "to_ml": straight[-1], "n": line.n, "slope_s_ml2": line.slope}
            if line.n < _FEW_POINTS:
                findings.warn(name, f"The straight part of t/V has only {line.n} points")
            if filtration.is_curved or np.ptp(straight) < _LEAST_STRAIGHT * np.ptp(filtration.volume_ml):
                findings.warn(
                    name,
                    "t/V against V bends, as when the solids settle or blind the filter. The specific "
                    f"resistance holds only from {straight[0]:g} to {straight[-1]:g} mL",
                )
            if solids_g_l is None:
                raise NoFigureError("the solids of the sample are not known: give --solids")
            figures["srf"] = specific_resistance(filtration, solids_g_l, funnel)
        with findings.attempt(name, "time to filter"):
            figures["time_to_filter"] = time_to_filter_s(time_s, volume_ml, funnel.sample_ml)
        if figures:
            findings.add(name, figures, None, None, **columns)
    return findings.result(
        f"{funnel.sample_ml:g} mL on a funnel of {funnel.diameter_mm:g} mm, at {funnel.vacuum_kpa:g} kPa and "
        f"{funnel.temperature_c:g} °C. SRF = 2 m A² Δp / (μ c), where m is the slope of the straight part "
        "of t/V against V, and c the sample's solids over the filtrate at its end. Time to filter is the "
        "time for half the sample."
    )


def _plots(name: str, filtration: Filtration) -> list[Plot]:
    straight = filtration.volume_ml[filtration.straight]
    data = [
        series("Readings", filtration.volume_ml, filtration.s_per_ml, mode="markers"),
        series("Straight part", straight, filtration.line.at(straight)),
    ]
    return [plotly_figure(name, data, "Filtrate V [mL]", "t/V [s/mL]")]
