"""`labctl analyze nitrification`."""

from typing import Annotated

import typer

from labctl.base.errors import error_prefix
from labctl.cli._options import option
from labctl.cli.analyze._by_source import by_source
from labctl.cli.analyze._respirometry import (
    Doses,
    RespirometryOptions,
    Times,
    respirometry_options,
)
from labctl.cli.analyze._shared import optional

app = typer.Typer()


@app.command()
@respirometry_options
def nitrification(
    dose: Doses = None,
    atu: Annotated[
        Times, option("--atu", "TIME", "When ATU went in, if the source does not record it.")
    ] = None,
    base: Annotated[str | None, option("--base", "COLUMN", "The running total of base, in mL.")] = None,
    acid: Annotated[str | None, option("--acid", "COLUMN", "The running total of acid.")] = None,
    ph: Annotated[str | None, option("--ph", "COLUMN", "The pH that they held.")] = None,
    normality: Annotated[str | None, option("--normality", "VALUE", "Of the titrants, such as 0.5N.")] = None,
    acid_normality: Annotated[
        str | None, option("--acid-normality", "VALUE", "Of the acid, if it differs.")
    ] = None,
    volume: Annotated[
        str | None, option("--volume", "VOLUME", "Of the liquid in the vessel, such as 2.5L.")
    ] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """Nitrification after a dose of ammonium, from oxygen and from the pH-stat's titrant."""
    from labctl.results.respirometry.nitrification import analyze_nitrification
    from labctl.results.respirometry.titrant import PhStat, read_titrant

    strengths = _normality(normality, "--normality"), _normality(acid_normality, "--acid-normality")
    given = PhStat(base, acid, ph, *strengths, optional(volume, "--volume", "L", 1e-3, 1e6))
    runs, titrants = [], []
    for source, runs_of in by_source(test):
        for run in runs_of("nitrification", ("--dose", "ammonium", dose), ("--atu", "atu", atu)):
            runs.append(run)
            titrants.append(read_titrant(source, run, given))
    test.show(analyze_nitrification(runs, titrants))


def _normality(text: str | None, name: str) -> float | None:
    from labctl.control.blocks.titration import parse_normality

    with error_prefix(name):
        return None if text is None else parse_normality(text)
