"""The options by which the two membrane analyses find their columns."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli.analyze._shared import quantity

if TYPE_CHECKING:
    from labctl.results.membrane.log import MembraneColumns

SourceFile = Annotated[Path, typer.Argument(help="A recording, or a table from another logger.")]
Tmp = Annotated[str | None, typer.Option("--tmp", metavar="COLUMN", help="The TMP column, or a signal.")]
Filtering = Annotated[
    str | None,
    typer.Option(
        "--filtering",
        metavar="WHEN",
        help="A column that is on in filtration, or a comparison such as 'mode=2' or 'flow>0.5'.",
    ),
]
Flux = Annotated[str | None, typer.Option("--flux", metavar="COLUMN", help="The flux column, or 'none'.")]
Flow = Annotated[
    str | None, typer.Option("--flow", metavar="COLUMN", help="The permeate flow, in place of the flux.")
]
Area = Annotated[
    str | None, typer.Option("--area", metavar="AREA", help="The membrane's area, to turn flow into flux.")
]
Temperature = Annotated[
    str | None, typer.Option("--temperature", metavar="COLUMN", help="The temperature column, or 'none'.")
]


def columns(
    tmp: str | None,
    filtering: str | None,
    flux: str | None,
    flow: str | None,
    area: str | None,
    temperature: str | None,
) -> "MembraneColumns":
    from labctl.results.membrane.log import MembraneColumns

    area_m2 = None if area is None else quantity(area, "--area", "m2", 1e-5, 1e6)
    return MembraneColumns(tmp, filtering, flux, flow, area_m2, temperature)
