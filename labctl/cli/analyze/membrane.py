"""`labctl analyze flux-step` and `labctl analyze fouling`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli._options import option, option_group
from labctl.cli._table import TableOptions, print_notes, table_options
from labctl.cli.analyze._shared import Apparatus, From, Json, PlotFile, To, optional, period_s, show

if TYPE_CHECKING:
    from labctl.results.result import Result

app = typer.Typer()

_FILTERING = "A column that is on in filtration, or a comparison such as 'mode=2' or 'flow>0.5'."


@dataclass(frozen=True)
class MembraneOptions:
    source: Annotated[Path, typer.Argument(help="A recording, or a table from another logger.")]
    apparatus: Apparatus = None
    start: From = None
    end: To = None
    tmp: Annotated[str | None, option("--tmp", "COLUMN", "The TMP column, or a signal.")] = None
    filtering: Annotated[str | None, option("--filtering", "WHEN", _FILTERING)] = None
    flux: Annotated[str | None, option("--flux", "COLUMN", "The flux column, or 'none'.")] = None
    flow: Annotated[str | None, option("--flow", "COLUMN", "The permeate flow, in place of the flux.")] = None
    area: Annotated[str | None, option("--area", "AREA", "The membrane's area, to turn flow into flux.")] = (
        None
    )
    temperature: Annotated[
        str | None, option("--temperature", "COLUMN", "The temperature column, or 'none'.")
    ] = None
    as_json: Json = False
    plot: PlotFile = None
    table: TableOptions = field(kw_only=True)

    def run(self, analysis: Callable[..., "Result"], **settings: float | None) -> None:
        """Run `analysis` on the source, and show its result."""
        from labctl.results.membrane.log import MembraneColumns
        from labctl.results.source import open_source

        area_m2 = optional(self.area, "--area", "m2", 1e-5, 1e6)
        columns = MembraneColumns(self.tmp, self.filtering, self.flux, self.flow, area_m2, self.temperature)
        with open_source(self.source, self.table) as source:
            period = period_s(source, self.start, self.end)
            result = analysis(source, self.apparatus, *period, columns, **settings)
        print_notes(source.notes)
        show(result, self.as_json, self.plot)


membrane_options = option_group("membrane", table_options(MembraneOptions))


@app.command()
@membrane_options
def flux_step(
    threshold: Annotated[
        str | None, option("--threshold", "RISE", "The rise of TMP that is critical. [default: 0.01kPa/min]")
    ] = None,
    *,
    membrane: MembraneOptions,
) -> None:
    """The critical flux, from a test in which the flux rises in steps."""
    from labctl.analysis.membrane.steps import THRESHOLD_KPA_MIN
    from labctl.results.membrane.flux_step import flux_step

    rise = optional(threshold, "--threshold", "kPa/min", 1e-5, 100) or THRESHOLD_KPA_MIN
    membrane.run(flux_step, threshold_kpa_min=rise)


@app.command()
@membrane_options
def fouling(
    limit: Annotated[
        str | None, option("--limit", "TMP", "The TMP at which a clean is due, such as 15kPa.")
    ] = None,
    *,
    membrane: MembraneOptions,
) -> None:
    """Reversible and irreversible fouling, recovery, and the days left until a clean."""
    from labctl.results.membrane.fouling import fouling

    membrane.run(fouling, limit_kpa=optional(limit, "--limit", "kPa", 0.1, 10_000))
