"""`labctl analyze our`: the oxygen uptake rate of each fall of dissolved oxygen."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from labctl.base.errors import InputError
from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._respirometry import (
    Aeration,
    Do,
    Kla,
    ProbeLag,
    SurfaceKla,
    Vss,
    for_source,
    kla_per_h,
    probe_lag_s,
    saturation_mg_l,
    surface_kla_per_h,
    vss_g_l,
)
from labctl.cli.analyze._shared import From, Json, PlotFile, To, period_s, show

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
    surface_kla: SurfaceKla = None,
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
    from labctl.results.respirometry.our import our_result, surface_warnings
    from labctl.results.respirometry.respirogram import aerated_respirogram, respirogram
    from labctl.results.source import open_source

    lag_s, transfer, solids = probe_lag_s(probe_lag), kla_per_h(kla), vss_g_l(vss)
    if transfer and (aeration or method or probe_lag or surface_kla):
        raise InputError(
            "--kla is for air that stays on. Leave out --aeration, --method, --probe-lag and --surface-kla."
        )
    surface, saturation = surface_kla_per_h(surface_kla), saturation_mg_l(table)
    with open_source(source, for_source(source, table)) as opened:
        period = period_s(opened, start, end)
        if transfer:
            found = aerated_respirogram(opened, transfer, saturation, do, *period)
        else:
            found = respirogram(opened, do, aeration, method, lag_s, *period, surface, saturation)
        result = our_result(found, opened, solids)
    print_notes(opened.notes)
    show(result, as_json, plot)
    if as_json:  # whoever pipes the points elsewhere should still see these
        print_notes([*found.warnings, *surface_warnings(found), *opened.provenance()])
        if not found.points:
            print(result.warnings[0], file=sys.stderr)
