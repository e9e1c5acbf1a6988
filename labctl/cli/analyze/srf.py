"""`labctl analyze srf`: how well sludge filters on the bench."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli._options import option
from labctl.cli._table import TableOptions, print_notes, untimed_table_options
from labctl.cli.analyze._respirometry import distinct
from labctl.cli.analyze._shared import Json, PlotFile, optional, quantity, show

app = typer.Typer()


@app.command()
@untimed_table_options
def srf(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="TABLE...", help="Time and filtrate, in one table for each replicate."),
    ],
    solids: Annotated[
        str | None, option("--solids", "SOLIDS", "Suspended solids of the sample, such as 9.8g/L.")
    ] = None,
    sample: Annotated[str, option("--sample", "VOLUME", "The volume of the sample.")] = "100mL",
    diameter: Annotated[str, option("--diameter", "LENGTH", "The diameter of the filter.")] = "90mm",
    vacuum: Annotated[str, option("--vacuum", "PRESSURE", "The pressure across the filter.")] = "49kPa",
    temperature: Annotated[str, option("--temperature", "VALUE", "In °C, for the viscosity.")] = "20",
    time: Annotated[str | None, option("--time", "COLUMN", "The stopwatch's column.")] = None,
    volume: Annotated[str | None, option("--volume", "COLUMN", "The filtrate's column.")] = None,
    as_json: Json = False,
    plot: PlotFile = None,
    *,
    table: TableOptions,
) -> None:
    """Specific resistance to filtration, and time to filter."""
    from labctl.analysis.dewatering import Funnel
    from labctl.results.bench.srf import analyze_filtration, read_filtration
    from labctl.tables.table import read_table

    funnel = Funnel(
        quantity(sample, "--sample", "mL", 1, 1e5),
        quantity(diameter, "--diameter", "mm", 1, 1000),
        quantity(vacuum, "--vacuum", "kPa", 0.1, 2000),
        quantity(temperature, "--temperature", "°C", 0, 100),
    )
    solids_g_l = optional(solids, "--solids", "g/L", 0.01, 500)
    tests = {}
    for path in distinct(sources):
        read = read_table(path, table)
        tests[str(path)] = read_filtration(read, table, time, volume)
        print_notes(read.notes)
    show(analyze_filtration(tests, solids_g_l, funnel), as_json, plot)
