"""`labctl import`: another logger's table as a recording."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli._options import option
from labctl.cli._table import TableOptions, pairs, print_notes, table_options

app = typer.Typer()


@app.command("import")
@table_options
def import_command(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="RECORDING", help="A new file.")],
    rig: Annotated[
        str | None,
        option("--rig", "RIG", "Store the log as this rig's, ready for replay."),
    ] = None,
    maps: Annotated[
        list[str] | None,
        option("--map", "COLUMN=SIGNAL", "Store a column as a signal of the rig. Repeatable."),
    ] = None,
    start: Annotated[
        str | None, option("--start", "T", "The ISO time of the first row, for a log without dates.")
    ] = None,
    *,
    table: TableOptions,
) -> None:
    """Turn another logger's table into a recording."""
    from labctl.recording.export.summary import show_summary, summarise
    from labctl.recording.reader import Recording
    from labctl.rig.load import load_rig
    from labctl.tables.importer import import_log

    if maps and not rig:
        raise InputError("--map needs --rig, whose signals it names")
    mapping = pairs(maps, "--map", "COLUMN=SIGNAL")
    print_notes(import_log(file, output, table, load_rig(rig) if rig else None, mapping, start))
    with Recording(output) as recording:
        print(show_summary(summarise(recording)))
