"""`labctl run`: starting the daemon."""

import contextlib
import math
from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError, RefusedError, error_prefix
from labctl.cli._options import option
from labctl.cli._retry import refuse_if_unmounted, retry_if_unreachable
from labctl.cli._run import (
    BrokerOption,
    NameOption,
    RigArgument,
    SetOption,
    WebOption,
    assignment,
    checked_name,
    default_recording,
    parse_speed,
    set_commands,
)

app = typer.Typer()


@app.command()
@retry_if_unreachable()
def run(
    rig: RigArgument,
    sim: Annotated[
        bool, typer.Option("--sim", help="Put a simulated plant in place of the devices.")
    ] = False,
    speed: Annotated[str, option("--speed", "N|max", "With --sim: times real time.")] = "1",
    duration: Annotated[str | None, option("--for", "6h", "Stop after this time.")] = None,
    seed: Annotated[int, typer.Option(help="With --sim: the same seed gives the same run.")] = 0,
    recording: Annotated[
        Path | None,
        option("--recording", "FILE", "Created or continued. By default NAME.db or NAME-sim.db, by the rig."),
    ] = None,
    settings: SetOption = None,
    recipe: Annotated[
        list[str] | None, option("--recipe", "APPARATUS=NAME", "Start a recipe. Can be repeated.")
    ] = None,
    broker: BrokerOption = None,
    web: WebOption = None,
    name: NameOption = None,
) -> None:
    """Run a rig until it is stopped."""
    from labctl.base.units import parse_quantity
    from labctl.base.waivers import waiving
    from labctl.daemon.logs import start_logging
    from labctl.daemon.make_safe import safe_if_refused
    from labctl.daemon.process import run_loop
    from labctl.daemon.run import RunOptions, run_daemon
    from labctl.engine.requests import parse_request
    from labctl.rig.load import load_rig

    if parse_speed(speed) != 1 and not sim:
        raise InputError("--speed needs --sim: real hardware runs in real time")
    with error_prefix(f"--for {duration}"):
        duration_s = math.inf if duration is None else parse_quantity(duration, "s")
    if duration_s <= 0:
        raise InputError(f"--for {duration}: give a time above zero, such as 6h")
    commands = set_commands(settings)
    for apparatus, words in (assignment("--recipe", text, "resp1=yield") for text in recipe or ()):
        commands.append(parse_request("do", f"{apparatus}.recipe", words.encode()).command)
    name = checked_name(name)
    refuse_if_unmounted(Path(rig))
    with contextlib.nullcontext() if sim else safe_if_refused(rig):
        with waiving(bounds=False) as broken_recipes:
            loaded = load_rig(rig)
        recording = recording or default_recording(loaded, simulated=sim)
        if not recording.parent.exists():
            raise RefusedError(
                f"{recording}: its folder is not there. Mount it, or give a folder that exists."
            )
        start_logging()
        how = sim, parse_speed(speed), duration_s, seed, commands, broker, web, name, broken_recipes
        run_loop(run_daemon(RunOptions(loaded, recording, *how)))
