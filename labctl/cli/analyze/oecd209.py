"""`labctl analyze oecd209`: the standard test of respiration inhibition."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError, suggest
from labctl.cli._options import option
from labctl.cli._table import TableOptions, pairs, print_notes, table_options
from labctl.cli.analyze._respirometry import RespirometryOptions, SurfaceKla, distinct
from labctl.cli.analyze._shared import Apparatus, From, Json, PlotFile, To, optional, quantity, show

app = typer.Typer()


@app.command()
@table_options
def oecd209(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SOURCE...", help="Recordings of the recipe, or tables with a row for each vessel."
        ),
    ],
    solids: Annotated[
        str | None, option("--solids", "SOLIDS", "Suspended solids in the vessels, such as 1.5g/L.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        option("--limit", "NAME=LOW:HIGH", "Another range for a criterion, or for do. May be repeated."),
    ] = None,
    apparatus: Apparatus = None,
    start: From = None,
    end: To = None,
    surface_kla: SurfaceKla = None,
    as_json: Json = False,
    plot: PlotFile = None,
    *,
    table: TableOptions,
) -> None:
    """OECD 209: inhibition of respiration, EC10, EC20 and EC50, and whether the test is valid."""
    from labctl.recording.reader import is_sqlite
    from labctl.results.oecd209.analysis import analyze_oecd209
    from labctl.results.oecd209.validity import LIMITS
    from labctl.tables.table import read_table

    limits, solids_g_l = _limits(limit, LIMITS), optional(solids, "--solids", "g/L", 0.01, 50)
    recordings = [path for path in distinct(sources) if path.is_file() and is_sqlite(path)]
    if not recordings and (apparatus or start or end or surface_kla):
        raise InputError(
            "--apparatus, --from, --to and --surface-kla are for recordings, and not for a table."
        )
    tables = [read_table(path, table) for path in sources if path not in recordings]
    recorded = RespirometryOptions(recordings, apparatus, start, end, surface_kla=surface_kla, table=table)
    result = analyze_oecd209(recorded.runs("oecd209"), tables, table, solids_g_l, limits)
    print_notes(note for each in tables for note in each.notes)
    show(result, as_json, plot)


def _limits(
    given: list[str] | None, usual: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    limits = dict(usual)
    for name, text in pairs(given, "--limit", "NAME=LOW:HIGH").items():
        if name not in usual:
            raise InputError(f"--limit: there is no '{name}'. {suggest(name, usual)}")
        first, colon, last = text.partition(":")
        low, high = (
            quantity(first or "0", "--limit", "", 0),
            quantity(last, "--limit", "") if last else math.inf,
        )
        if not colon or low >= high:
            raise InputError(f"--limit takes a rising range, such as {name}=5:40, {name}=5: or {name}=:40")
        limits[name] = low, high
    return limits
