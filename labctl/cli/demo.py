"""`labctl demo`: the simulated pilot rig, with a table of live values."""

import socket
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli._options import option
from labctl.cli._run import BrokerOption, NameOption, WebOption, checked_name, parse_speed

if TYPE_CHECKING:
    from labctl.daemon.run import Daemon

app = typer.Typer()

_SHOWN = ("mbr.filtration_phase", "mbr.flux", "mbr.tmp", "mbr.our", "resp1.do", "resp1.our", "resp2.our")
_TO_TRY = "-t labctl/{}/mbr/flux_setpoint/set -m 25"
_ROWS_PER_HEADING = 20


@app.command()
def demo(
    speed: Annotated[str, option("--speed", "N|max", "Times real time.")] = "100",
    broker: BrokerOption = None,
    web: WebOption = None,
    name: NameOption = None,
) -> None:
    """Run the pilot rig, simulated and sped up, with the dashboard and an embedded broker."""
    import tempfile

    from labctl.daemon.logs import start_logging
    from labctl.daemon.process import run_loop
    from labctl.daemon.run import RunOptions, run_daemon
    from labctl.rig.load import load_rig

    rig = load_rig("pilot")
    name = checked_name(name) or rig.name
    broker, web = broker or f"embedded:{_if_free(1883)}", web or f"127.0.0.1:{_if_free(8080)}"
    start_logging()
    with tempfile.TemporaryDirectory(prefix="labctl-demo-") as folder:
        recording = Path(folder, "demo.db")
        run = RunOptions(rig, recording, True, parse_speed(speed), broker=broker, web=web, name=name)
        run_loop(run_daemon(run, partial(_show, _TO_TRY.format(name))))


def _if_free(port: int) -> int:
    """`port`, or else 0, for any that is free."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return 0
    return port


async def _show(to_try: str, daemon: "Daemon") -> None:
    import asyncio
    import itertools

    from labctl.daemon.logs import Console

    say, live = Console(1).print, daemon.engine.live
    signals = [live.rig.signals[name] for name in _SHOWN]
    for row in itertools.count():
        if row % _ROWS_PER_HEADING == 0:
            say("\nThe pilot plant, simulated. Ctrl-C stops it.")
            if daemon.url:
                say(f"Dashboard: {daemon.url}")
            if address := daemon.broker_address:
                say(f"Try:       mosquitto_pub -h {address[0]} -p {address[1]} {to_try}")
            say("\n   time  " + "".join(f"{name.replace('filtration_', ''):>11}" for name in _SHOWN))
            say("    min  " + "".join(f"{signal.unit:>11}" for signal in signals))
        await asyncio.sleep(1)
        values = (live.scan.io.values[name] for name in _SHOWN)
        cells = (f"{value:11.2f}" if isinstance(value, float) else f"{value or '-':>11}" for value in values)
        say(f"{live.time_ms / 60_000:7.1f}  {''.join(cells)}")
