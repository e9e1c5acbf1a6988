"""`labctl analyze yield`, `decay`, `growth` and `rbcod`: the tests of the heterotrophs."""

from typing import Annotated

import typer

from labctl.cli._options import option
from labctl.cli.analyze._respirometry import (
    Doses,
    Kla,
    RespirometryOptions,
    kla_per_h,
    respirometry_options,
)
from labctl.cli.analyze._shared import optional

app = typer.Typer()


def _yield(text: str | None) -> float | None:
    return optional(text, "--yield", "", 0.01, 0.99)


@app.command("yield")
@respirometry_options
def yield_(
    dose: Doses = None,
    cod: Annotated[
        str | None, option("--cod", "AMOUNT", "The COD in the vessel of each dose that has no amount.")
    ] = None,
    kla: Kla = None,
    *,
    test: RespirometryOptions,
) -> None:
    """Y_H, any storage yield, K_S and ΔO₂, from doses of acetate."""
    from labctl.results.respirometry.pulses import analyze_yield
    from labctl.results.respirometry.reduced import reduced_yield

    known = optional(cod, "--cod", "mg/L", 0.01, 1e5), kla_per_h(kla)
    if tables := test.reduced("yield"):
        test.show(reduced_yield(tables, test.temperature_c))
    else:
        test.show(analyze_yield(test.runs("yield", ("--dose", "acetate", dose)), *known))


@app.command()
@respirometry_options
def decay(
    dose: Doses = None,
    y_h: Annotated[str | None, option("--yield", "Y_H", "Y_H for the ASM1 form.  [default: 0.67]")] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """b_H and the active biomass, from days of endogenous respiration."""
    from labctl.results.respirometry.rates import ASM1_YIELD, analyze_decay
    from labctl.results.respirometry.reduced import reduced_decay

    known = _yield(y_h) or ASM1_YIELD
    if tables := test.reduced("decay"):
        test.show(reduced_decay(tables, test.temperature_c, known))
    else:
        test.show(analyze_decay(test.runs("decay", ("--dose", "acetate", dose)), known))


@app.command()
@respirometry_options
def growth(
    dose: Doses = None,
    b_h: Annotated[
        str | None, option("--decay", "RATE", "b_H at the test's temperature, such as 0.25/d.")
    ] = None,
    *,
    test: RespirometryOptions,
) -> None:
    """μ_max and the lag phase, from a large dose of acetate."""
    from labctl.results.respirometry.rates import analyze_growth

    known = optional(b_h, "--decay", "1/d", 0, 10)
    test.show(analyze_growth(test.runs("growth", ("--dose", "acetate", dose)), known))


@app.command()
@respirometry_options
def rbcod(
    dose: Doses = None,
    y_h: Annotated[
        str | None, option("--yield", "Y_H", "Y_H of the sludge at the test's temperature.")
    ] = None,
    dilution: Annotated[
        str | None, option("--dilution", "FACTOR", "The total volume over the sample's.")
    ] = None,
    kla: Kla = None,
    *,
    test: RespirometryOptions,
) -> None:
    """The readily and the slowly biodegradable COD of a wastewater."""
    from labctl.results.respirometry.pulses import analyze_rbcod

    known = _yield(y_h), optional(dilution, "--dilution", "", 1, 1e6), kla_per_h(kla)
    test.show(analyze_rbcod(test.runs("rbcod", ("--dose", "wastewater", dose)), *known))
