"""`labctl replay`: running a recording through the control code again."""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError, RefusedError
from labctl.cli._options import option
from labctl.cli._run import parse_speed, set_commands
from labctl.cli._table import print_notes

app = typer.Typer()

_MOMENT = "An ISO time, a duration from the start (90min), or one before the end (-2h)."


class _ProgressLine:
    """One line that is rewritten on a terminal, and a line now and then anywhere else."""

    def __init__(self) -> None:
        self._is_terminal, self._shown_s = sys.stderr.isatty(), time.monotonic()

    def show(self, share: float, moment: str) -> None:
        if time.monotonic() - self._shown_s >= (0.2 if self._is_terminal else 5):
            self._shown_s, end = time.monotonic(), "\r" if self._is_terminal else "\n"
            print(f"{100 * share:3.0f} %  {moment}", end=end, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._is_terminal:
            print(" " * 30, end="\r", file=sys.stderr, flush=True)


@app.command()
def replay(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING")],
    sim: Annotated[
        bool, typer.Option("--sim", help="Close the loop: take the readings from the simulated plant.")
    ] = False,
    rig: Annotated[str | None, option("--rig", "RIG", "Use this rig in place of the recorded one.")] = None,
    settings: Annotated[
        list[str] | None,
        option("--set", "NAME=VALUE", "Fix a setpoint, whatever operators set. Can be repeated."),
    ] = None,
    start: Annotated[str | None, option("--from", "T", _MOMENT)] = None,
    end: Annotated[str | None, option("--to", "T", _MOMENT)] = None,
    speed: Annotated[
        str | None, option("--speed", "N|max", "Times real time. By default max, or 1 with --broker.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="RECORDING", help="Record the replay in a new file."),
    ] = None,
    broker: Annotated[
        str,
        option(
            "--broker",
            "ADDRESS",
            "Publish under labctl/<rig>.replay/ at mqtt[s]://HOST:PORT or embedded[:PORT].",
        ),
    ] = "off",
    seed: Annotated[int, typer.Option(min=0, help="With --sim: the seed of the plant's noise.")] = 0,
    tolerance: Annotated[
        float, option("--tolerance", "PERCENT", "With --sim: how far a mean may be from the record's.")
    ] = 5,
) -> None:
    """Run a recording through the control code again. Exits 1 if anything comes out differently."""
    from labctl.daemon.logs import start_logging
    from labctl.daemon.process import on_stop_signal, run_loop
    from labctl.replay.run import Replay, run_replay
    from labctl.replay.summary import Summary
    from labctl.rig.load import load_rig

    if not sim and (seed, tolerance) != (0, 5):
        raise InputError("--seed and --tolerance need --sim: any other replay is exact")
    if not 0 <= tolerance <= 100:
        raise InputError(f"--tolerance {tolerance:g}: give a percentage from 0 to 100")
    progress = _ProgressLine()
    plan = Replay(
        recording,
        rig=load_rig(rig) if rig else None,
        settings=set_commands(settings),
        start=start,
        end=end,
        simulated=sim,
        seed=seed,
        tolerance=tolerance / 100,
        speed=parse_speed(speed or ("max" if broker == "off" else "1")),
        output=output,
        broker=broker,
        progress=progress.show,
    )

    async def until_stopped() -> Summary:
        on_stop_signal(plan.stop.set)
        return await run_replay(plan)

    start_logging()
    try:
        summary = run_loop(until_stopped())
    finally:
        progress.clear()
    print_notes(summary.notes)
    print(summary.text)
    if plan.stop.is_set():
        raise RefusedError("the replay was stopped before its end")
    raise typer.Exit(0 if summary.agrees else 1)
