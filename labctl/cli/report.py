"""`labctl report`: a recording as one HTML file for a lab notebook."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli._options import option

app = typer.Typer()


@app.command()
def report(
    path: Annotated[Path, typer.Argument(metavar="RECORDING")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.html", help="The file to write.")],
    start: Annotated[
        str | None,
        option("--from", "TIME", "An ISO time, or a duration: 2h from the start, -7d from the end."),
    ] = None,
    end: Annotated[str | None, option("--to", "TIME", "End at such a time.")] = None,
) -> None:
    """Write results, plots, indicators, calibrations and events to one self-contained HTML file."""
    from labctl.base.files import output_file
    from labctl.recording.export.period import parse_period
    from labctl.recording.reader import is_sqlite
    from labctl.results.report import document
    from labctl.results.report.period import Period
    from labctl.results.source import open_source
    from labctl.tables.options import TableOptions

    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is a web page: give -o a file name that ends in .html, not {output}")
    if not is_sqlite(path):
        raise InputError(
            f"{path}: is not a recording. `labctl import` makes one from another logger's table."
        )
    if output.exists() and output.samefile(path):
        raise InputError(f"{output}: is the recording itself. Give -o another name.")
    with output_file(output) as draft, open_source(path, TableOptions()) as source:
        recording = source.recording
        if recording is None or recording.end_ms is None:
            raise InputError(f"{path}: nothing is recorded yet.")
        period = Period(recording, *parse_period(recording, start, end))
        draft.write_text(document.report(source, period), encoding="utf-8", errors="replace")
    print(f"The report is in {output}.", file=sys.stderr)
