"""`labctl analyze our`: the oxygen uptake rate of each fall of dissolved oxygen."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from labctl.base.errors import InputError
from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._respirometry import Aeration, Do, Kla, ProbeLag, Vss, kla_per_h, probe_lag_s, vss_g_l
from labctl.cli.analyze._shared import From, Json, PlotFile, To, optional, period_s, show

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
    from labctl.results.respirometry.our import our_result
    from labctl.results.respirometry.respirogram import aerated_respirogram, respirogram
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
            found = aerated_respirogram(opened, transfer, saturation, do, *period)
        else:
            found = respirogram(opened, do, aeration, method, lag_s, *period)
        result = our_result(found, opened, solids)
    print_notes(opened.notes)
    show(result, as_json, plot)
    if as_json:  # whoever pipes the points elsewhere should still see these
        print_notes([*found.warnings, *opened.provenance()])
        if not found.points:
            print(result.warnings[0], file=sys.stderr)
