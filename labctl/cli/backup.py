"""`labctl backup`: a consistent copy of a recording."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def backup(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A file or a folder. By default a dated name beside it."
        ),
    ] = None,
) -> None:
    """Copy a recording, with its closed parts, into one file, also while it is written."""
    from labctl.recording.files import back_up

    dated = f"{recording.stem}.backup-{datetime.now(UTC):%Y%m%dT%H%M%S}{recording.suffix}"
    output = output or recording.parent
    copy = output / dated if output.is_dir() else output
    for warning in back_up(recording, copy):
        typer.echo(f"Warning: {warning}", err=True)
    print(copy)
