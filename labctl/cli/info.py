"""`labctl info`: the summary of a recording."""

import json
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def info(
    path: Annotated[Path, typer.Argument(metavar="RECORDING")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Summarise a recording: its period, sessions, signals, events and commands."""
    from labctl.recording.export.summary import show_summary, summarise
    from labctl.recording.reader import Recording

    with Recording(path) as recording:
        summary = summarise(recording)
    print(json.dumps(summary, indent=2) if as_json else show_summary(summary))
