"""`labctl analyze our`: the oxygen uptake rate of each fall of dissolved oxygen."""

import json
import statistics
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from labctl.base.errors import InputError
from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._respirometry import (
    Aeration,
    Do,
    Kla,
    ProbeLag,
    Vss,
    kla_per_h,
    probe_lag_s,
    vss_g_l,
)
from labctl.cli.analyze._shared import From, Json, PlotFile, To, optional, period_s, write_plots

if TYPE_CHECKING:
    from labctl.results.respirometry.respirogram import Respirogram

app = typer.Typer()


@app.command()
@table_options
def our(
    source: Annotated[Path, typer.Argument(help="A recording, or a table from another logger.")],
    do: Do = None,
    aeration: Aeration = None,
    method: Annotated[
        Literal["auto", "martina", "bioresp"] | None,
        typer.Option(help="labctl's own, or a published one.  [default: as recorded, or auto]"),
    ] = None,
    probe_lag: ProbeLag = None,
    kla: Kla = None,
    vss: Vss = None,
    start: From = None,
    end: To = None,
    as_json: Json = False,
    plot: PlotFile = None,
    *,
    table: TableOptions,
) -> None:
    """The oxygen uptake rate of each fall of DO with the air off, or from kLa with the air on."""
    from labctl.recording.reader import is_sqlite
    from labctl.results.respirometry.respirogram import UNIT, aerated_respirogram, respirogram
    from labctl.results.source import open_source

    lag_s, transfer, solids = probe_lag_s(probe_lag), kla_per_h(kla), vss_g_l(vss)
    if transfer and (aeration or method or probe_lag):
        raise InputError("--kla is for air that stays on. Leave out --aeration, --method and --probe-lag.")
    saturation = optional(table.saturation, "--saturation", "mg/L", 1, 60) if transfer else None
    if saturation and source.is_file() and is_sqlite(source):
        table = replace(table, saturation=None)  # or a note would say that it is not used
    with open_source(source, table) as opened:
        period = period_s(opened, start, end)
        if transfer:
            result = aerated_respirogram(opened, transfer, saturation, do, *period)
        else:
            result = respirogram(opened, do, aeration, method, lag_s, *period)
    print_notes(opened.notes)
    if as_json:
        points = [vars(p) | ({"specific_our": p.our / solids} if solids else {}) for p in result.points]
        rejected = [vars(rejection) for rejection in result.rejected]
        print(json.dumps({"unit": UNIT, "points": points, "rejected": rejected}, allow_nan=False))
    else:
        print("\n".join(_lines(result, UNIT, solids, "points" if transfer else "falls")))
    if as_json and not result.points:
        print(f"No OUR: {result.rejected[0].reason}", file=sys.stderr)
    if plot:
        from labctl.results.respirometry.plots import respirogram_plots

        write_plots(plot, "labctl analyze our", respirogram_plots(result))


def _lines(result: "Respirogram", unit: str, solids_g_l: float | None, what: str) -> Iterator[str]:
    if result.points:
        specific = "  OUR/VSS [mg/g/h]" if solids_g_l else ""
        yield f"  time [s]      from        to{f'OUR [{unit}]':>15}   ± s.e.  rms [mg/L]      n{specific}"
        for p in result.points:
            times = f"{p.time_s:10.0f}{p.start_s:10.0f}{p.end_s:10.0f}"
            specific = f"{p.our / solids_g_l:18.2f}" if solids_g_l else ""
            yield f"{times}{p.our:15.2f}{p.stderr:9.2f}{p.rms:12.3f}{p.n:7}{specific}"
        rates = [point.our for point in result.points]
        if len(rates) > 1:
            spread = f"from {min(rates):.2f} to {max(rates):.2f}"
            yield f"\n{len(rates)} {what}: median {statistics.median(rates):.2f} {unit}, {spread}."
    if result.rejected:
        yield "\nLeft out:" if result.points else "No OUR:"
    for rejection in result.rejected:
        yield f"  {rejection.start_s:.0f} to {rejection.end_s:.0f} s: {rejection.reason}"
