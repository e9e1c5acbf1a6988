"""The arguments and options that the respirometric analyses have in common."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli._options import option, option_group
from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._shared import Apparatus, From, Json, PlotFile, To, optional, period_s, quantity, show

if TYPE_CHECKING:
    from labctl.results.respirometry.reduced import Reduced
    from labctl.results.respirometry.runs import Dose, RespirometerRun
    from labctl.results.result import Result
    from labctl.results.source import Source

_LONGEST_LAG_S = 600
_MOST_MG_L = 1e6


Do = Annotated[str | None, option("--do", "COLUMN", "The DO column, or a signal such as resp1.do.")]
Aeration = Annotated[
    str | None,
    option("--aeration", "COLUMN", "The air's switch or flow. 'none' finds the falls by their shape."),
]
ProbeLag = Annotated[
    str | None, option("--probe-lag", "TIME", "The probe's time constant, such as 30s: its t90 / 2.3.")
]
Kla = Annotated[str | None, option("--kla", "RATE", "kLa, such as 15/h, if the air was on throughout.")]
SurfaceKla = Annotated[
    str | None,
    option("--surface-kla", "RATE", "kLa with the air off, such as 0.5/h. For a sealed vessel, 0."),
]
Vss = Annotated[str | None, option("--vss", "SOLIDS", "VSS, such as 2.1g/L, for the specific figures.")]

Times = list[str] | None
Doses = Annotated[
    Times,
    option(
        "--dose",
        "TIME[=AMOUNT]",
        "A dose that the source does not record, such as 24h=40mg/L. May be repeated.",
    ),
]

Timed = tuple[str, str, Sequence[str] | None]
"""An option that gives doses, their substance, and its values, each TIME or TIME=AMOUNT."""


def probe_lag_s(text: str | None) -> float | None:
    return optional(text, "--probe-lag", "s", 0, _LONGEST_LAG_S)


def kla_per_h(text: str | None) -> float | None:
    return optional(text, "--kla", "1/h", 0.01, 1000)


def surface_kla_per_h(text: str | None) -> float | None:
    return optional(text, "--surface-kla", "1/h", 0, 20)


def saturation_mg_l(table: TableOptions) -> float | None:
    return optional(table.saturation, "--saturation", "mg/L", 1, 60)


def for_source(path: Path, table: TableOptions) -> TableOptions:
    """--saturation is of use for a recording too, so no note may say that only a table takes it."""
    from labctl.recording.reader import is_sqlite

    return replace(table, saturation=None) if path.is_file() and is_sqlite(path) else table


def vss_g_l(text: str | None) -> float | None:
    return optional(text, "--vss", "g/L", 0.001, 100)


def distinct(paths: Sequence[Path]) -> Sequence[Path]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is given twice, and would count as its own replicate")
    return paths


@dataclass(frozen=True)
class RespirometryOptions:
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SOURCE...", help="Recordings, or tables from another logger. They are pooled."
        ),
    ]
    apparatus: Apparatus = None
    start: From = None
    end: To = None
    do: Do = None
    aeration: Aeration = None
    probe_lag: ProbeLag = None
    surface_kla: SurfaceKla = None
    temperature: Annotated[
        str | None, option("--temperature", "VALUE", "The temperature in °C, or the name of its column.")
    ] = None
    vss: Vss = None
    as_json: Json = False
    plot: PlotFile = None
    table: TableOptions = field(kw_only=True)

    @property
    def temperature_c(self) -> float | None:
        """--temperature as a number. None if it is absent, or names a column."""
        if self.temperature is None or not re.match(r"\s*[-+.\d]", self.temperature):
            return None
        return quantity(self.temperature, "--temperature", "°C", 0, 60)

    def reduced(self, analysis: str) -> list["Reduced"]:
        """Read the sources as tables of worked-out results. Empty if they hold raw readings."""
        from labctl.results.respirometry.reduced import read_reduced

        read = [
            read_reduced(path, analysis, self.table, self._prefix(path)) for path in distinct(self.sources)
        ]
        tables = [each for each in read if each]
        if tables and len(tables) < len(read):
            raise InputError(
                f"{tables[0].table.path}: holds results, which cannot be pooled with raw readings."
            )
        for each in tables:
            print_notes(each.table.notes)
        return tables

    def runs(self, analysis: str, *timed: Timed) -> list["RespirometerRun"]:
        from labctl.results.respirometry.runs import Given, find_runs
        from labctl.results.source import open_source

        temperature = self.temperature if self.temperature_c is None else self.temperature_c
        lag_s, solids_g_l = probe_lag_s(self.probe_lag), vss_g_l(self.vss)
        surface = surface_kla_per_h(self.surface_kla), saturation_mg_l(self.table)
        given = Given(self.apparatus, self.do, self.aeration, lag_s, temperature, solids_g_l, (), *surface)
        runs = []
        for path in distinct(self.sources):
            with open_source(path, for_source(path, self.table)) as source:
                doses = [dose for each in timed for dose in _doses(source, *each)]
                period = period_s(source, self.start, self.end)
                own = find_runs(source, analysis, replace(given, doses=doses), *period)
            print_notes(dict.fromkeys(source.notes))
            runs += [replace(run, name=f"{self._prefix(path)}{run.name}".strip()) for run in own]
        return runs

    def show(self, result: "Result") -> None:
        show(result, self.as_json, self.plot)

    def _prefix(self, path: Path) -> str:
        return f"{path} " if len(self.sources) > 1 else ""


def _doses(source: "Source", name: str, substance: str, texts: Sequence[str] | None) -> list["Dose"]:
    from labctl.recording.export.period import parse_moment
    from labctl.results.respirometry.runs import Dose

    doses = []
    for text in texts or ():
        time, _, amount = text.partition("=")
        if source.recording:
            time_s = parse_moment(source.recording, time, name) / 1000
        else:
            time_s = quantity(time, name, "s")
        if substance == "inhibitor" and not amount:
            raise InputError(f"{name} takes a time and the inhibitor's concentration, such as 5h=200mg/L")
        doses.append(Dose(time_s, substance, optional(amount or None, name, "mg/L", 1e-6, _MOST_MG_L)))
    if len({dose.time_s for dose in doses}) < len(doses):
        raise InputError(f"{name} is given twice for one time")
    return doses


respirometry_options = option_group("test", table_options(RespirometryOptions))
