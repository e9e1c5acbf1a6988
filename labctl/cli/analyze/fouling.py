"""`labctl analyze fouling`: the figures of each filtration cycle, and the days left until a clean."""

from typing import Annotated

import typer

from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._membrane import Area, Filtering, Flow, Flux, SourceFile, Temperature, Tmp, columns
from labctl.cli.analyze._shared import Apparatus, From, Json, PlotFile, To, period_s, quantity, show

app = typer.Typer()


@app.command()
@table_options
def fouling(
    source: SourceFile,
    apparatus: Apparatus = None,
    start: From = None,
    end: To = None,
    limit: Annotated[
        str | None, typer.Option(metavar="TMP", help="The TMP at which a clean is due, such as 15kPa.")
    ] = None,
    tmp: Tmp = None,
    filtering: Filtering = None,
    flux: Flux = None,
    flow: Flow = None,
    area: Area = None,
    temperature: Temperature = None,
    as_json: Json = False,
    plot: PlotFile = None,
    *,
    table: TableOptions,
) -> None:
    """Reversible and irreversible fouling, recovery, and the days left until a clean."""
    from labctl.results.membrane import fouling as membrane_fouling
    from labctl.results.source import open_source

    limit_kpa = None if limit is None else quantity(limit, "--limit", "kPa", 0.1, 10_000)
    chosen = columns(tmp, filtering, flux, flow, area, temperature)
    with open_source(source, table) as opened:
        result = membrane_fouling.fouling(opened, apparatus, *period_s(opened, start, end), chosen, limit_kpa)
    print_notes(opened.notes)
    show(result, as_json, plot)
