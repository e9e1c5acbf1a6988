"""`labctl size`: a full-scale plant by the hand methods."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import InputError, suggest
from labctl.base.examples import EXAMPLES
from labctl.cli._options import option

if TYPE_CHECKING:
    from labctl.base.settings import TomlTable
    from labctl.design.sizing.methods import Design

app = typer.Typer()


@app.command()
def size(
    method: Annotated[str, typer.Argument(help="cas, mbr, mbr-carbon, a131 or load.")],
    file: Annotated[
        Path | None,
        typer.Argument(help="The input, in TOML. The word 'example' takes the shipped one."),
    ] = None,
    recordings: Annotated[
        list[Path] | None,
        option(
            "--from",
            "RECORDING",
            "Take a pilot's flux, permeability and kinetics where FILE gives none. May be repeated.",
        ),
    ] = None,
    beside: Annotated[
        str | None,
        option("--beside", "METHOD[=FILE]", "Set a second design beside it, by default from FILE."),
    ] = None,
    example: Annotated[bool, typer.Option("--example", help="Print an input to start from.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Size a full-scale plant.

    \b
    cas         conventional plant with nitrogen removal (Metcalf & Eddy)
    mbr         MBR with membranes, air and energy (Judd)
    mbr-carbon  MBR that removes carbon only (Wen and others)
    a131        conventional plant and its clarifier (ATV-DVWK-A 131)
    load        by sludge load, with the checks of a clarifier
    """
    from labctl.design.sizing.methods import METHODS, design
    from labctl.design.sizing.text import as_text, warning_lines
    from labctl.results.pilot import read_pilot

    other, _, other_file = (beside or "").partition("=")
    names = [method] if beside is None else [method, other]
    for name in names:
        if name not in METHODS:
            raise InputError(f"'{name}' is not a sizing method. {suggest(name, METHODS)}")
    if example:
        if file or recordings or beside or as_json:
            raise InputError(f"--example stands alone: labctl size {method} --example > plant.toml")
        sys.stdout.buffer.write(_example(method).read_bytes())
        return
    if file is None:
        raise InputError(f"give an input file. To start one: labctl size {method} --example > plant.toml")
    if recordings and not any(METHODS[name].measurable for name in names):
        raise InputError(f"--from: {method} has fixed coefficients, and takes nothing from a pilot.")
    if other and not other_file and METHODS[other].input is not METHODS[method].input:
        raise InputError(f"{other} needs an input file of its own: --beside {other}=FILE")

    tables = [_read(file, method)]
    if beside is not None:
        tables.append(_read(Path(other_file), other) if other_file else tables[0])
    measurements = read_pilot(recordings or [])
    designs = [design(name, table, measurements) for name, table in zip(names, tables, strict=True)]
    try:
        print(_json(designs) if as_json else as_text(designs), flush=True)
    finally:  # also when a reader such as `head` has closed the pipe
        for line in warning_lines(designs):
            print(line, file=sys.stderr)


def _json(designs: "list[Design]") -> str:
    first, *others = map(dataclasses.asdict, designs)
    return json.dumps(first | {"beside": others[0]} if others else first, indent=2)


def _example(method: str) -> Path:
    return EXAMPLES / "sizing" / f"{method}.toml"


def _read(file: Path, method: str) -> "TomlTable":
    from labctl.base.settings import read_toml

    return read_toml(_example(method) if str(file) == "example" and not file.is_file() else file)
