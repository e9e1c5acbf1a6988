"""`labctl export`: a recording as CSV, xlsx or Parquet."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli._options import option

app = typer.Typer()

_MOMENT = "an ISO time (UTC unless it has an offset), or a duration from the start (-2h: before the end)."


@app.command()
def export(
    path: Annotated[Path, typer.Argument(metavar="RECORDING")],
    signals: Annotated[
        list[str] | None,
        option("--signals", "A,B", "Signals, whole apparatus, or patterns such as '*.do'. Default: all."),
    ] = None,
    start: Annotated[str | None, option("--from", "T", f"Start at {_MOMENT}")] = None,
    end: Annotated[str | None, option("--to", "T", "End at such a time, included.")] = None,
    every: Annotated[
        str | None, option("--every", "DURATION", "One row of means for each interval, such as 1min.")
    ] = None,
    events: Annotated[
        bool,
        typer.Option("--events", help="List the events; with --signals or --every, add them as a column."),
    ] = False,
    decimal_comma: Annotated[
        bool, typer.Option("--decimal-comma", help="CSV with decimal commas and semicolons.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="A .csv, .xlsx or .parquet file.")
    ] = None,
) -> None:
    """Write a recording as CSV, xlsx or Parquet."""
    from labctl.recording.export.formats import check_target, write_csv, write_file
    from labctl.recording.export.period import parse_period
    from labctl.recording.export.rows import Rows, event_rows, parse_interval_ms, sample_rows, select_signals
    from labctl.recording.reader import Recording

    if output:
        check_target(output)
    every_ms = None if every is None else parse_interval_ms(every)
    with Recording(path) as recording:
        chosen = select_signals(recording, ",".join(signals or ()).split(","))
        period_ms = parse_period(recording, start, end)

        def rows() -> Rows:
            if events and not signals and not every_ms:
                return event_rows(recording, period_ms)
            return sample_rows(recording, chosen, period_ms, every_ms, events)

        if output:
            print(f"Wrote {write_file(output, rows, decimal_comma)} rows to {output}", file=sys.stderr)
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", errors="replace")
            write_csv(sys.stdout, rows(), decimal_comma)
        for warning in recording.warnings(*period_ms):
            print(f"Warning: {warning}", file=sys.stderr)
