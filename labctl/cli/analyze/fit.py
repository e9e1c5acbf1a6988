"""`labctl analyze fit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli._options import option
from labctl.cli.analyze._by_source import by_source
from labctl.cli.analyze._respirometry import RespirometryOptions, Times, respirometry_options
from labctl.cli.analyze._shared import optional, period_s

if TYPE_CHECKING:
    from labctl.results.respirometry.runs import RespirometerRun

app = typer.Typer()

Names = list[str] | None
_TESTS = ("yield", "rbcod", "nitrification", "growth", "decay", "inhibition")


@app.command()
@respirometry_options
def fit(
    model: Annotated[str, option("--model", "NAME", "asm1, or asm3 for a sludge that stores.")] = "asm1",
    acetate: Annotated[
        Times,
        typer.Option(
            "--acetate", "--dose", metavar="TIME=AMOUNT", help="A dose of acetate as COD, such as 3h=40mg/L."
        ),
    ] = None,
    wastewater: Annotated[Times, option("--wastewater", "TIME", "When wastewater went in.")] = None,
    dilution: Annotated[
        str | None, option("--dilution", "FACTOR", "The total volume over the wastewater's.")
    ] = None,
    ammonium: Annotated[
        Times, option("--ammonium", "TIME=AMOUNT", "A dose of ammonium as N, such as 2h=10mg/L.")
    ] = None,
    atu: Annotated[Times, option("--atu", "TIME", "When ATU went in.")] = None,
    free: Annotated[Names, option("--free", "NAME", "Fit this too, such as K_OH or X_S_0.")] = None,
    hold: Annotated[Names, option("--hold", "NAME", "Keep this at the matrix's value.")] = None,
    settings: Annotated[
        Names, option("--set", "NAME=VALUE", "A value known at the test's temperature, such as Y_H=0.67.")
    ] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """ASM1 or ASM3, fitted to a whole test. Doses, --free, --hold and --set may be repeated."""
    from labctl.results.respirometry.fit.result import analyze_fit
    from labctl.results.respirometry.fit.unknowns import read_choices

    factor = optional(dilution, "--dilution", "", 1, 1e6)
    choices = read_choices(model, free or (), hold or (), settings or (), factor)
    doses = {"acetate": acetate, "wastewater": wastewater, "ammonium": ammonium, "atu": atu}
    timed = [(f"--{substance}", substance, texts) for substance, texts in doses.items() if texts]
    test.show(analyze_fit(test.runs("fit", *timed) if timed else _recorded_runs(test), choices))


def _recorded_runs(test: RespirometryOptions) -> list["RespirometerRun"]:
    """Each run of a recipe by itself, since the next may be of another sludge. Without any, the whole."""
    runs = []
    for source, runs_of in by_source(test):
        start_s, end_s = period_s(source, test.start, test.end)
        named = {
            event.data.get("analysis")
            for event in source.events("recipe")
            if event.data.get("state") == "started"
            and start_s <= event.time_s < end_s
            and test.apparatus in (None, event.apparatus)
        }
        for analysis in [name for name in _TESTS if name in named] or ["fit"]:
            runs += runs_of(analysis)
    return runs
