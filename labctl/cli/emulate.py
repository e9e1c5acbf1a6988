"""`labctl emulate`: serving a rig's devices from emulators."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli._options import option
from labctl.cli._run import RigArgument

app = typer.Typer()

_FASTEST = 100


@app.command()
def emulate(
    rig: RigArgument,
    write: Annotated[Path, option("--write", "FILE", "Where to write the rig, pointed at the emulators.")],
    speed: Annotated[
        float, typer.Option(help=f"How much faster than real time the plant runs, up to {_FASTEST}.")
    ] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the plant's noise.")] = 0,
) -> None:
    """Serve the rig's devices over their real protocols, backed by the simulated plant.

    Prints each change of an output. Type `faults` to list the faults, and `NAME FAULT on|off` to inject one.
    """
    import asyncio

    from labctl.cli._emulate import serve
    from labctl.rig.load import load_rig

    if not 0 < speed <= _FASTEST:
        raise InputError(f"--speed must be above 0 and at most {_FASTEST}.")
    asyncio.run(serve(load_rig(rig), write.absolute(), speed, seed))
