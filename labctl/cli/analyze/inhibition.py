"""`labctl analyze inhibition` and `growth-inhibition`: inhibition at low and at high F/M."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli._options import option
from labctl.cli.analyze._respirometry import (
    Doses,
    RespirometryOptions,
    Times,
    distinct,
    respirometry_options,
    vss_g_l,
)
from labctl.cli.analyze._shared import period_s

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


@app.command("growth-inhibition")
@respirometry_options
def growth_inhibition(
    dose: Doses = None,
    inhibitor: Annotated[
        Times,
        option("--inhibitor", "TIME=AMOUNT", "Likewise for the inhibitor, which goes in with the dose."),
    ] = None,
    control: Annotated[
        list[Path] | None,
        option("--control", "SOURCE", "A log that had the --dose, but no --inhibitor. May be repeated."),
    ] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """Inhibition at high F/M, on peak OUR and on the growth rate, and EC10, EC20 and EC50."""
    from labctl.results.respirometry.growth_inhibition import ANALYSIS, analyze_growth_inhibition, recipes_in
    from labctl.results.respirometry.reduced import reduced_inhibition
    from labctl.results.source import open_source

    if tables := test.reduced("inhibition"):
        result = reduced_inhibition(tables, vss_g_l(test.vss))
        test.show(replace(result, analysis=ANALYSIS, method=f"At high F/M. {result.method}"))
        return
    paths, runs = distinct([*test.sources, *(control or ())]), []
    for path in paths:
        timed = (
            ("--dose", "acetate", dose),
            ("--inhibitor", "inhibitor", inhibitor if path in test.sources else ()),
        )
        with open_source(path, test.table) as source:
            period = period_s(source, test.start, test.end)
            recipes = [ANALYSIS] if dose else recipes_in(source, test.apparatus, *period)
        for run in (run for name in recipes for run in replace(test, sources=[path]).runs(name, *timed)):
            runs.append(replace(run, name=f"{path} {run.name}".strip()) if len(paths) > 1 else run)
    test.show(analyze_growth_inhibition(runs))
