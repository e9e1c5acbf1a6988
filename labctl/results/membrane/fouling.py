"""The fouling analysis: TMP of each run, reversible and irreversible rates, recovery and days to a clean."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from labctl.analysis.fitting import Floats, median
from labctl.analysis.membrane.runs import LEAST_FLUX_LMH, FiltrationRun, RunFinder, same_flux
from labctl.analysis.membrane.trend import (
    FEWEST_RISES,
    LATEST_RISES,
    Rate,
    Trend,
    days_left,
    irreversible_rate,
)
from labctl.analysis.membrane.typical import rate_change, recovery, resolution_kpa, reversible_rate, run_bend
from labctl.base.errors import InputError
from labctl.base.signals import Event
from labctl.results.membrane.log import HEADINGS, MembraneColumns, MembraneLog, check_apparatus, read_membrane
from labctl.results.membrane.plots import fouling_plots
from labctl.results.result import Estimate, Result
from labctl.results.source import Source

_METHOD = (
    "Each filtration run gives its TMP at the start and at the end, and a least squares slope, without its "
    "first 10 s. Reversible fouling and recovery are medians over the runs at the last flux, or means "
    "where the gauge is coarse. Irreversible fouling is the mean drift of the starting TMP from hour to "
    "hour, without cleans, stops and changes of flux, and at the last flux and temperature. The days left "
    "extend the drift of the last 3 days, and their interval also allows for a changing drift and for the "
    "scatter of TMP from run to run."
)
_BATCH_ROWS = 100_000
_FEW_READINGS = 10
_MANY_UNSTEADY = 0.2
_COARSE_STEP = 0.25  # of the rise in a run


def fouling(
    source: Source,
    apparatus: str | None = None,
    start_s: float = -math.inf,
    end_s: float = math.inf,
    columns: MembraneColumns | None = None,
    limit_kpa: float | None = None,
) -> Result:
    """Analyse fouling over a period. A recording's own cycles are used, unless `columns` names something."""
    check_apparatus(source, apparatus)
    columns = columns or MembraneColumns()
    events = [e for e in source.between(start_s, end_s).events("cycle") if apparatus in (None, e.apparatus)]
    names = sorted({event.apparatus for event in events})
    if limit_kpa is None and len(names) == 1:
        limit_kpa = events[-1].data["limit"]
    if not events or columns != MembraneColumns():
        cycles = find_cycles(read_membrane(source, columns, apparatus, start_s, end_s))
    elif len(names) > 1:
        raise InputError(f"{source.path}: has membranes in {' and '.join(names)}: choose with --apparatus")
    else:
        cycles = [
            cycle for cycle in map(recorded_cycle, events) if start_s <= cycle.start_s <= cycle.end_s <= end_s
        ]
    result = fouling_of_cycles(cycles, limit_kpa)
    warnings = [*result.warnings, *source.missing(start_s, end_s), *source.provenance()]
    return dataclasses.replace(result, warnings=warnings)


def recorded_cycle(event: Event) -> FiltrationRun:
    names = {field.name for field in dataclasses.fields(FiltrationRun)}
    return FiltrationRun(**{name: value for name, value in event.data.items() if name in names})


def find_cycles(log: MembraneLog) -> list[FiltrationRun]:
    """The runs of a log, cut as the live block cuts them. The end of the log ends the last."""
    paused, usable = log.filtering == 0, (log.filtering == 1) & ~np.isnan(log.tmp_kpa)
    if log.flux_lmh is not None:
        paused |= log.flux_lmh < LEAST_FLUX_LMH
        usable &= log.flux_lmh >= LEAST_FLUX_LMH
    rows = np.flatnonzero(usable | (paused & ~np.roll(paused, 1)))
    runs, cycles = RunFinder(), []
    for first in range(0, len(rows), _BATCH_ROWS):
        batch = rows[first : first + _BATCH_ROWS]
        flux, temperature = _listed(log.flux_lmh, batch), _listed(log.temperature_c, batch)
        readings = zip(
            log.time_s[batch].tolist(), log.tmp_kpa[batch].tolist(), flux, temperature, strict=True
        )
        for pause, reading in zip(paused[batch].tolist(), readings, strict=True):
            if cycle := runs.pause() if pause else runs.add(reading):
                cycles.append(cycle)
    return [*cycles, last] if (last := runs.pause()) else cycles


def fouling_of_cycles(cycles: Sequence[FiltrationRun], limit_kpa: float | None = None) -> Result:
    if not cycles:
        reason = "There is no filtration run of at least 4 readings and 15 s."
        return Result("fouling", {}, [reason], _METHOD, tables={"cycles": []})
    last = next((cycle for cycle in reversed(cycles) if cycle.tmp_slope is not None), cycles[-1])
    alike = [cycle for cycle in cycles if same_flux(cycle.flux, last.flux)]
    at = f", at {last.flux:.3g} LMH" if last.flux else ""
    trend = Trend()
    rises = [rise for cycle in cycles if (rise := trend.add(cycle))]
    rate, latest = irreversible_rate(rises, last), irreversible_rate(rises[-LATEST_RISES:], last)
    days, days_warnings = _days_to_clean(latest, last, limit_kpa, trend.scatter)
    estimates = {
        "tmp_end": Estimate(last.tmp_end, unit="kPa", label="TMP at the end of the last run"),
        "reversible_rate": _named(reversible_rate(alike), "kPa/min", f"Reversible fouling{at}"),
        "recovery": _named(recovery(alike), "%", "Recovery by backwash or relaxation"),
        "irreversible_rate": _rate(rate, f"Irreversible fouling{at}"),
        "latest_irreversible_rate": _rate(latest, "The same, over the last 3 days")
        if len(rises) > LATEST_RISES
        else None,
        "days_to_clean": days,
    }
    warnings = [*_warnings(cycles, rate, estimates["recovery"]), *_misfits(alike, rate), *days_warnings]
    return Result(
        "fouling",
        {key: estimate for key, estimate in estimates.items() if estimate},
        warnings,
        _METHOD,
        lambda: fouling_plots(cycles, limit_kpa),
        {"cycles": [vars(cycle) for cycle in cycles]},
        HEADINGS,
    )


def _listed(values: Floats | None, rows: np.typing.NDArray[np.intp]) -> list[float | None]:
    if values is None:
        return [None] * len(rows)
    return [None if math.isnan(value) else value for value in values[rows].tolist()]


def _named(estimate: Estimate | None, unit: str, label: str) -> Estimate | None:
    return dataclasses.replace(estimate, unit=unit, label=label) if estimate else None


def _rate(rate: Rate | None, label: str) -> Estimate | None:
    return Estimate(rate.value, rate.low, rate.high, "kPa/d", label) if rate else None


def _days_to_clean(
    rate: Rate | None, last: FiltrationRun, limit_kpa: float | None, scatter: float
) -> tuple[Estimate | None, list[str]]:
    if limit_kpa is None:
        return None, ["No days left are given without a cleaning limit, such as --limit 15kPa."]
    days = days_left(rate, last.tmp_end, limit_kpa, scatter)
    if days.value is not None:
        bounds = (days.low, days.high) if days.value else (None, None)
        estimate = Estimate(days.value, *bounds, "d", f"Time left until {limit_kpa:.3g} kPa")
        return estimate, [] if days.value else ["TMP has reached the limit: a chemical clean is due."]
    if rate is None:
        return None, []
    least = "" if days.low is None else f" At the fastest rate that fits, {days.low:.3g} d remain."
    return None, [f"The latest drift of TMP is not clearly upward, so no days left are given.{least}"]


def _warnings(
    cycles: Sequence[FiltrationRun], rate: Rate | None, recovered: Estimate | None
) -> Iterator[str]:
    if rate is None:
        yield f"Irreversible fouling and the days left need about {FEWEST_RISES + 2} h at a steady flux."
    if all(cycle.tmp_start == cycle.tmp_end == cycles[0].tmp_end for cycle in cycles):
        yield "TMP never changes, so the gauge is stuck or too coarse to show fouling."
    if recovered is None:
        yield "No recovery is given: it needs a clear rise of TMP, a pause, and a run at the same flux."
    if cycles[-1].flux is None:
        yield "The flux is unknown, so a change of flux would pass for fouling."
    if cycles[-1].temperature is None:
        yield "The temperature is unknown, so cooling by 1 K would pass for 2.5 % more resistance."
    if (unsteady := sum(cycle.tmp_slope is None for cycle in cycles)) > _MANY_UNSTEADY * len(cycles):
        yield (
            f"In {unsteady} of {len(cycles)} runs the flux changed by over 5 %, and they give no slope. "
            "If that is only a noisy meter, give --flux none and --filtering."
        )
    if (readings := median(np.array([cycle.n for cycle in cycles], float))) < _FEW_READINGS:
        yield f"A typical run has only {readings:g} readings, so its start and end are rough."


def _misfits(alike: Sequence[FiltrationRun], rate: Rate | None) -> Iterator[str]:
    """Where the runs do not follow the straight lines by which they are described."""
    step_kpa = resolution_kpa(alike)
    if step_kpa > _COARSE_STEP * median(np.array([abs(c.tmp_end - c.tmp_start) for c in alike])):
        yield f"TMP comes in steps of {step_kpa:.2g} kPa, so the figures of a single run are rough."
    if bend := run_bend(alike):
        how = "slower" if bend < 0 else "faster"
        yield f"Within a run TMP rises ever {how}, so reversible fouling holds only for runs of this length."
    if thirds := rate_change(alike):
        yield (
            f"Reversible fouling is not steady: {thirds[0]:.3g} kPa/min in the first third of the runs, and "
            f"{thirds[1]:.3g} in the last. Choose a period with --from and --to."
        )
    if rate and not rate.is_steady:
        first, last = rate.value - rate.change / 2, rate.value + rate.change / 2
        yield (
            f"Irreversible fouling is not steady: it goes from about {first:.2g} to {last:.2g} kPa/d, and "
            "its mean is given."
        )
