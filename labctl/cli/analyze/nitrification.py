"""`labctl analyze nitrification`."""

from typing import Annotated

import typer

from labctl.cli._options import option
from labctl.cli.analyze._respirometry import (
    Doses,
    RespirometryOptions,
    Times,
    respirometry_options,
)

app = typer.Typer()


@app.command()
@respirometry_options
def nitrification(
    dose: Doses = None,
    atu: Annotated[
        Times, option("--atu", "TIME", "When ATU went in, if the source does not record it.")
    ] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """The nitrification rate, from a dose of ammonium and then ATU."""
    from labctl.results.respirometry.nitrification import analyze_nitrification

    timed = ("--dose", "ammonium", dose), ("--atu", "atu", atu)
    test.show(analyze_nitrification(test.runs("nitrification", *timed)))
