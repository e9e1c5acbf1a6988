"""`labctl analyze our`: the oxygen uptake rate of each fall of dissolved oxygen."""

import json
import math
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from labctl.base.errors import InputError
from labctl.cli._table import TableOptions, print_notes, table_options

if TYPE_CHECKING:
    from labctl.results.our import Respirogram
    from labctl.results.source import Source

app = typer.Typer()

_LONGEST_LAG_S = 600


@app.command()
@table_options
def our(
    source: Annotated[Path, typer.Argument(help="A recording, or a table from another logger.")],
    do: Annotated[
        str | None,
        typer.Option("--do", metavar="COLUMN", help="The DO column, or a signal such as resp1.do."),
    ] = None,
    aeration: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The air's switch or flow. 'none' finds the falls by their shape."
        ),
    ] = None,
    method: Annotated[
        Literal["auto", "martina", "bioresp"], typer.Option(help="labctl's own, or a published one.")
    ] = "auto",
    probe_lag: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The probe's time constant, such as 30s: its t90 / 2.3."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="TIME",
            help="Start this long after the first row; in a recording, also at an ISO time.",
        ),
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="End at such a time.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    *,
    table: TableOptions,
) -> None:
    """The oxygen uptake rate of each fall of DO with the air off."""
    from labctl.results.our import UNIT, respirogram
    from labctl.results.source import open_source

    lag_s = None if probe_lag is None else _seconds(probe_lag, "--probe-lag")
    if lag_s is not None and not 0 <= lag_s <= _LONGEST_LAG_S:
        raise InputError(f"--probe-lag must be from 0 to {_LONGEST_LAG_S} s, not {probe_lag}")
    with open_source(source, table) as opened:
        result = respirogram(opened, do, aeration, method, lag_s, *_period_s(opened, start, end))
    print_notes(opened.notes)
    if as_json:
        points, rejected = ([vars(each) for each in part] for part in (result.points, result.rejected))
        print(json.dumps({"unit": UNIT, "points": points, "rejected": rejected}, allow_nan=False))
    else:
        print("\n".join(_lines(result, UNIT)))
    if as_json and not result.points:
        print(f"No OUR: {result.rejected[0].reason}", file=sys.stderr)


def _period_s(source: "Source", start: str | None, end: str | None) -> tuple[float, float]:
    from labctl.exchange.period import parse_period

    if source.recording and (start or end):
        start_ms, end_ms = parse_period(source.recording, start, end)
        return start_ms / 1000, end_ms / 1000
    return _seconds(start, "--from") if start else -math.inf, _seconds(end, "--to") if end else math.inf


def _seconds(text: str, option: str) -> float:
    from labctl.base.units import parse_quantity

    try:
        return parse_quantity(text, "s", bare=True)
    except InputError as error:
        raise InputError(f"{option}: {error}. Give a time such as 30s or 2h.") from error


def _lines(result: "Respirogram", unit: str) -> Iterator[str]:
    if result.points:
        yield f"  time [s]      from        to{f'OUR [{unit}]':>15}   ± s.e.  rms [mg/L]      n"
        for p in result.points:
            times = f"{p.time_s:10.0f}{p.start_s:10.0f}{p.end_s:10.0f}"
            yield f"{times}{p.our:15.2f}{p.stderr:9.2f}{p.rms:12.3f}{p.n:7}"
        rates = [point.our for point in result.points]
        if len(rates) > 1:
            spread = f"from {min(rates):.2f} to {max(rates):.2f}"
            yield f"\n{len(rates)} falls: median {statistics.median(rates):.2f} {unit}, {spread}."
    if result.rejected:
        yield "\nLeft out:" if result.points else "No OUR:"
    for rejection in result.rejected:
        yield f"  {rejection.start_s:.0f} to {rejection.end_s:.0f} s: {rejection.reason}"
