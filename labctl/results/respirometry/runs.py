"""Finding the runs of a respirometric test in a recording or a log: one for each vessel and recipe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.fitting import Floats, median
from labctl.analysis.our.surface import Surface
from labctl.base.errors import InputError, suggest
from labctl.base.signals import Event
from labctl.results.doses import dose_warning
from labctl.results.respirometry.respirogram import companion, respirogram
from labctl.results.source import Source, Trace
from labctl.tables.choose import DO, OUR, TEMPERATURE, Wanted

_VSS = Wanted("VSS", "--vss", "g/L", r"(ml)?vss", ("mg/L",))
_TOGETHER_S = 120.0
_STARTS_AND_ENDS = ("started", "finished", "aborted", "failed")


@dataclass(frozen=True)
class Dose:
    """One addition to a vessel, as in an event of kind "dose". `amount` is in mg/L of the vessel."""

    time_s: float
    substance: str
    amount: float | None = None
    role: str | None = None
    dilution: float | None = None


@dataclass(frozen=True)
class Given:
    """The user's options for a test. Whatever is None or empty is looked for in the source."""

    apparatus: str | None = None
    do: str | None = None
    aeration: str | None = None
    probe_lag_s: float | None = None
    temperature: float | str | None = None
    """In °C, or the name of a column."""
    vss_g_l: float | None = None
    doses: Sequence[Dose] = ()
    surface_kla_per_h: float | None = None
    saturation_mg_l: float | None = None


@dataclass(frozen=True)
class Points:
    """The OUR points of a run, as arrays."""

    start_s: Floats
    end_s: Floats
    our: Floats

    @property
    def time_s(self) -> Floats:
        return (self.start_s + self.end_s) / 2

    def between(self, start_s: float, end_s: float) -> "Points":
        """The points dated after `start_s` whose fit is over by `end_s`."""
        return self[(self.time_s > start_s) & (self.end_s <= end_s)]

    def __getitem__(self, kept: slice | NDArray[np.bool_]) -> "Points":
        return Points(self.start_s[kept], self.end_s[kept], self.our[kept])


@dataclass(frozen=True)
class RespirometerRun:
    """One test in a respirometer: its OURs, DO and doses, from a recipe or from a period of a log."""

    name: str
    start_s: float
    end_s: float
    points: Points
    do: Trace
    """Empty for a log of OUR alone."""
    aerating: Floats | None = None
    probe_lag_s: float = 0.0
    temperature: Trace | float | None = None
    vss_g_l: float | None = None
    doses: Sequence[Dose] = ()
    simulated: bool = False
    dose_warning: str | None = None
    """What every analysis must say if doses were not given as asked."""
    missing: Sequence[str] = ()
    """And of the parts of a series that the period lacks."""
    surface: Surface | None = None
    """`points` are corrected for it if its kLa is known. None for a log of OUR alone."""
    scale_error: float = 0.0
    """The relative standard error that all of `points` share, from doubt about the probe."""
    stated_lag_s: float = 0.0
    """By the user or the rig file, whereas `probe_lag_s` follows the teeth."""

    def additions(self) -> list[list[Dose]]:
        """The doses in order, with those that went in together in one list."""
        groups: list[list[Dose]] = []
        for dose in sorted(self.doses, key=lambda dose: dose.time_s):
            if groups and dose.time_s - groups[-1][0].time_s <= _TOGETHER_S:
                groups[-1].append(dose)
            else:
                groups.append([dose])
        return groups

    def undisturbed_until_s(self, time_s: float) -> float:
        """When the first addition after `time_s` begins, or else the run ends."""
        return next((group[0].time_s for group in self.additions() if group[0].time_s > time_s), self.end_s)

    def inhibitor_mg_l(self, dose: Dose) -> float:
        """The total concentration of inhibitor in the vessel while it responds to `dose`."""
        until_s = self.undisturbed_until_s(dose.time_s)
        return sum(d.amount or 0 for d in self.doses if d.substance == "inhibitor" and d.time_s < until_s)

    def temperatures(self, start_s: float, end_s: float) -> Floats:
        if not isinstance(self.temperature, Trace):
            return np.array([] if self.temperature is None else [self.temperature])
        t, values = self.temperature.time_s, self.temperature.values
        return values[(t >= start_s) & (t <= end_s) & (values > -5) & (values < 70)]


def find_runs(
    source: Source, analysis: str, given: Given, start_s: float, end_s: float
) -> list[RespirometerRun]:
    """Each run of a recipe that names `analysis`. Where there is none, the whole period of each vessel."""
    if source.recording is None and given.apparatus:
        raise InputError(f"{source.path}: is a table, which has no apparatus. Choose its vessel with --do.")
    if given.do is None and not source.candidates(DO) and source.candidates(OUR):
        return [_logged_our(source, given, start_s, end_s)]
    events = [e for e in source.events("recipe", "dose", "dose_outcome") if e.time_s <= end_s]
    do_signals = _do_signals(source.between(start_s, end_s), given)
    spans = [
        (do, max(began_s, start_s), min(ended_s, end_s))
        for do in do_signals
        for began_s, ended_s in _recipe_spans(events, _apparatus(do), analysis)
        if ended_s > start_s and began_s < end_s and not given.doses
    ]
    if not spans:
        dosed = {e.apparatus for e in events if e.kind == "dose" and e.time_s >= start_s}
        do_signals = [do for do in do_signals if _apparatus(do) in dosed and not given.doses] or do_signals
        spans = [(do, start_s, end_s) for do in do_signals]
    runs = [_read_run(source, given, events, *span) for span in spans]
    # Of the whole period, since a run may lie in what is missing.
    return [replace(run, missing=source.missing(start_s, end_s)) for run in runs]


def _apparatus(do: str | None) -> str:
    return (do or "").partition(".")[0]


def _do_signals(source: Source, given: Given) -> list[str | None]:
    """The name of each vessel's DO signal. None leaves the choice to the source."""
    if source.recording is None:
        return [given.do]
    found = source.candidates(DO) if given.do is None else [source.trace(DO, given.do).name]
    if given.apparatus:
        if not (own := [do for do in found if _apparatus(do) == given.apparatus]):
            choices = suggest(given.apparatus, map(_apparatus, found))
            raise InputError(f"{source.path}: has no DO of an apparatus '{given.apparatus}'. {choices}")
        return [*own]
    # The tank of a membrane plant is no replicate of a respirometer.
    vessels = [do for do in found if f"{_apparatus(do)}.tmp" not in source.recording.signals]
    return [*(vessels or found)] or [None]


def _recipe_spans(events: Sequence[Event], apparatus: str, analysis: str) -> list[tuple[float, float]]:
    marks = [
        e
        for e in events
        if (e.kind, e.apparatus) == ("recipe", apparatus) and e.data.get("state") in _STARTS_AND_ENDS
    ]
    return [
        (mark.time_s, following.time_s if following else math.inf)
        for mark, following in zip(marks, [*marks[1:], None], strict=False)
        if mark.data["state"] == "started" and mark.data.get("analysis") == analysis
    ]


def _read_run(
    source: Source,
    given: Given,
    events: Sequence[Event],
    do: str | None,
    start_s: float,
    end_s: float,
) -> RespirometerRun:
    found = respirogram(
        source,
        do,
        given.aeration,
        "auto",
        given.probe_lag_s,
        start_s,
        end_s,
        given.surface_kla_per_h,
        given.saturation_mg_l,
    )
    source.notes += [each for each in found.warnings if each not in source.missing(start_s, end_s)]
    if not len(found.do.time_s):
        raise InputError(f"{source.path}: has no readings of {found.do.name}.")
    start_s, end_s = max(start_s, float(found.do.time_s[0])), min(end_s, float(found.do.time_s[-1]))
    own = [e for e in events if e.apparatus == _apparatus(do) and start_s - _TOGETHER_S <= e.time_s <= end_s]
    recorded = [
        Dose(e.time_s, e.data["substance"], e.data.get("amount"), e.data.get("role"), e.data.get("dilution"))
        for e in own
        if e.kind == "dose"
    ]
    columns = np.array([(p.start_s, p.end_s, p.our) for p in found.points]).reshape(-1, 3).T
    return RespirometerRun(
        _apparatus(do) if source.recording else "",
        start_s,
        end_s,
        Points(*columns),
        found.do,
        found.aerating,
        found.probe_lag_s,
        _temperature(source.between(start_s, end_s), given, found.do.name),
        given.vss_g_l or _vss_g_l(source, found.do.name, end_s),
        _checked_doses(source, given.doses, start_s, end_s) or recorded,
        source.is_simulated,
        dose_warning(own),
        surface=found.surface,
        stated_lag_s=found.stated_lag_s,
        scale_error=median(np.array([p.shared_stderr / p.our for p in found.points] or [0.0])),
    )


def _logged_our(source: Source, given: Given, start_s: float, end_s: float) -> RespirometerRun:
    our = source.trace(OUR)
    kept = (our.time_s >= start_s) & (our.time_s <= end_s) & (our.values > 0)
    # A logger repeats the last OUR in every row until there is a new one.
    time_s, values = our.time_s[kept], our.values[kept]
    new = np.diff(values, prepend=np.nan) != 0
    if not new.any():
        raise InputError(f"{source.path}: '{our.name}' has no OUR above zero in that period.")
    if given.surface_kla_per_h:
        source.notes.append(f"'{our.name}' is not corrected for the surface, since that takes the DO.")
    start_s, end_s = max(start_s, float(our.time_s[0])), float(time_s[-1])
    return RespirometerRun(
        "",
        start_s,
        end_s,
        Points(time_s[new], time_s[new], values[new]),
        Trace("DO", DO.unit, np.empty(0), np.empty(0)),
        temperature=_temperature(source, given, our.name),
        vss_g_l=given.vss_g_l,
        doses=_checked_doses(source, given.doses, start_s, end_s),
    )


def _checked_doses(source: Source, doses: Sequence[Dose], start_s: float, end_s: float) -> Sequence[Dose]:
    for dose in doses:
        # ATU goes on acting, so it may have gone in before the period.
        if dose.time_s >= end_s or (dose.time_s < start_s and dose.substance != "atu"):
            raise InputError(
                f"{source.path}: the dose at {dose.time_s:.0f} s lies outside the readings, which run from "
                f"{start_s:.0f} s to {end_s:.0f} s. Times count from the first row."
            )
    return doses


def _temperature(source: Source, given: Given, beside: str) -> Trace | float | None:
    if given.temperature is None:
        return companion(source, TEMPERATURE, beside)
    if isinstance(given.temperature, str):
        return source.trace(TEMPERATURE, given.temperature)
    return given.temperature


def _vss_g_l(source: Source, beside: str, end_s: float) -> float | None:
    """The last VSS result up to the end of the run, or else the first after it."""
    vss = companion(source, _VSS, beside)
    if vss is None or not (known := vss.values > 0).any():
        return None
    return float(vss.values[known][max(int(np.searchsorted(vss.time_s[known], end_s, side="right")) - 1, 0)])
