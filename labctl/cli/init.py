"""`labctl init`: copying an example rig into a folder."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError, suggest
from labctl.cli._options import option

app = typer.Typer()


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Created if it is not there.")],
    example: Annotated[
        str, option("--example", "NAME", "pilot, mbr-sidestream, mbr-submerged or respirometer.")
    ] = "pilot",
) -> None:
    """Copy an example rig into a folder, to make it your own."""
    from labctl.base.examples import EXAMPLES
    from labctl.rig.files import example_names
    from labctl.rig.load import load_rig

    if example not in example_names():
        raise InputError(
            f"--example {example}: there is no such example. {suggest(example, example_names())}"
        )
    names = {"rig.toml": f"{example}.toml"} | {
        name: name for name in load_rig(EXAMPLES / f"{example}.toml").settings.include
    }
    for name in names:
        if (folder / name).exists():
            raise InputError(
                f"{folder / name}: exists already, and init overwrites nothing. Choose another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in names.items():
        (folder / name).write_bytes((EXAMPLES / source).read_bytes())
        print(f"Wrote {folder / name}")
    print(f"Try it:  labctl run {folder / 'rig.toml'} --sim --speed 60")
