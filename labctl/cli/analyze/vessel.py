"""`labctl analyze kla`, `surface` and `probe`."""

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


@app.command()
@respirometry_options
def surface(*, test: RespirometryOptions) -> None:
    """The oxygen that enters with the air off: the surface kLa, and saturation."""
    from labctl.results.respirometry.vessel import analyze_surface

    test.show(analyze_surface(test.runs("surface")))


@app.command()
@respirometry_options
def probe(*, test: RespirometryOptions) -> None:
    """The DO probe's lag and t90, from steps of DO."""
    from labctl.results.respirometry.vessel import analyze_probe

    test.show(analyze_probe(test.runs("probe")))
