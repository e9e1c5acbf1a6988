"""`labctl analyze kla`."""

import typer

from labctl.cli.analyze._respirometry import (
    RespirometryOptions,
    respirometry_options,
)

app = typer.Typer()


@app.command()
@respirometry_options
def kla(*, test: RespirometryOptions) -> None:
    """The oxygen transfer coefficient, from a rise of DO with the air on."""
    from labctl.results.respirometry.vessel import analyze_kla

    test.show(analyze_kla(test.runs("kla")))
