"""The options that every analysis takes, and the printing and plotting of its result."""

import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import InputError
from labctl.base.page import Part, page
from labctl.cli._options import option

if TYPE_CHECKING:
    from labctl.results.result import Result
    from labctl.results.source import Source

Apparatus = Annotated[str | None, option("--apparatus", "NAME", "Only this apparatus of a recording.")]
From = Annotated[
    str | None,
    option("--from", "TIME", "Start this long after the first row; in a recording, also at an ISO time."),
]
To = Annotated[str | None, option("--to", "TIME", "End at such a time.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
PlotFile = Annotated[Path | None, option("--plot", "FILE", "Also write the plots to this HTML file.")]


def show(result: "Result", as_json: bool, plot: Path | None) -> None:
    """Write the plots of `result` if asked to, and print it."""
    if plot:
        _write_plots(plot, result)
    print(json.dumps(result.as_json(), allow_nan=False) if as_json else result.as_text())


def _write_plots(path: Path, result: "Result") -> None:
    from labctl.base.files import output_file

    # The check on the name also keeps a slip of the hand from overwriting the data.
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"--plot writes a web page: give it a file name that ends in .html, not {path}")
    with output_file(path) as draft:
        plots: Sequence[Part] = result.plots() or ["There is nothing to plot."]
        draft.write_text(page(f"labctl analyze {result.analysis}", plots), encoding="utf-8")
    print(f"The plots are in {path}.", file=sys.stderr)


def period_s(source: "Source", start: str | None, end: str | None) -> tuple[float, float]:
    """--from and --to, in seconds since the first row."""
    from labctl.recording.export.period import parse_period

    if source.recording and (start or end):
        start_ms, end_ms = parse_period(source.recording, start, end)
        return start_ms / 1000, end_ms / 1000
    return (
        quantity(start, "--from", "s") if start else -math.inf,
        quantity(end, "--to", "s") if end else math.inf,
    )


def quantity(text: str, option: str, unit: str, least: float = -math.inf, most: float = math.inf) -> float:
    """The value of an option in `unit`, which is also the unit of a bare number."""
    from labctl.base.units import parse_quantity

    try:
        number = parse_quantity(text, unit, bare=True)
    except InputError as error:
        example = " Give a time such as 30s or 2h." if unit == "s" else ""
        raise InputError(f"{option}: {error}.{example}") from error
    if not least <= number <= most:
        raise InputError(f"{option} must be from {least:g} to {f'{most:g} {unit}'.rstrip()}, not {text}")
    return number


def optional(text: str | None, name: str, unit: str, least: float, most: float) -> float | None:
    return None if text is None else quantity(text, name, unit, least, most)
