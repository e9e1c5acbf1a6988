"""`labctl analyze flux-step`: the critical flux of a membrane."""

from typing import Annotated

import typer

from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._membrane import Area, Filtering, Flow, Flux, SourceFile, Temperature, Tmp, columns
from labctl.cli.analyze._shared import Apparatus, From, Json, PlotFile, To, period_s, quantity, show

app = typer.Typer()


@app.command()
@table_options
def flux_step(
    source: SourceFile,
    apparatus: Apparatus = None,
    start: From = None,
    end: To = None,
    threshold: Annotated[
        str | None,
        typer.Option(metavar="RISE", help="The rise of TMP that is critical. [default: 0.01kPa/min]"),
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
    """The critical flux, from a test in which the flux rises in steps."""
    from labctl.analysis.membrane.steps import THRESHOLD_KPA_MIN
    from labctl.results.membrane import flux_step as membrane_flux_step
    from labctl.results.source import open_source

    rise = (
        THRESHOLD_KPA_MIN if threshold is None else quantity(threshold, "--threshold", "kPa/min", 1e-5, 100)
    )
    chosen = columns(tmp, filtering, flux, flow, area, temperature)
    with open_source(source, table) as opened:
        result = membrane_flux_step.flux_step(opened, apparatus, *period_s(opened, start, end), chosen, rise)
    print_notes(opened.notes)
    show(result, as_json, plot)
