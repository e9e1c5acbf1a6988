"""`labctl analyze inhibition`."""

from typing import Annotated

import typer

from labctl.cli._options import option
from labctl.cli.analyze._respirometry import (
    Doses,
    RespirometryOptions,
    Times,
    respirometry_options,
    vss_g_l,
)

app = typer.Typer()


@app.command()
@respirometry_options
def inhibition(
    dose: Doses = None,
    inhibitor: Annotated[
        Times,
        option(
            "--inhibitor",
            "TIME=AMOUNT",
            "Likewise for the inhibitor: a test with a --dose, and a blank alone.",
        ),
    ] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """Inhibition on ΔO₂ and on peak OUR, and EC50."""
    from labctl.results.respirometry.inhibition import analyze_inhibition
    from labctl.results.respirometry.reduced import reduced_inhibition

    if tables := test.reduced("inhibition"):
        test.show(reduced_inhibition(tables, vss_g_l(test.vss)))
    else:
        timed = ("--dose", "acetate", dose), ("--inhibitor", "inhibitor", inhibitor)
        test.show(analyze_inhibition(test.runs("inhibition", *timed)))
