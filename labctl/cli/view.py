"""`labctl view`: a finished recording in the dashboard."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli._options import option

app = typer.Typer()


@app.command()
def view(
    path: Annotated[Path, typer.Argument(metavar="RECORDING")],
    web: Annotated[
        str, option("--web", "HOST:PORT", "A loopback address. Port 0 is any that is free.")
    ] = "127.0.0.1:0",
) -> None:
    """Open a recording in the dashboard's pages."""
    import asyncio
    import contextlib

    from labctl.daemon.process import on_stop_signal, run_loop
    from labctl.remote.web.access import Access, is_loopback, parse_address
    from labctl.remote.web.finished import FinishedRecording
    from labctl.remote.web.server import serve_finished, take_port

    host, port = parse_address(web)
    if not is_loopback(host):
        raise InputError(f"--web {web}: view asks for no token, so it listens only on 127.0.0.1 or [::1]")
    source = FinishedRecording(path)
    site = take_port(host, port, Access(), source.layout)

    async def serve() -> None:
        serving = asyncio.create_task(serve_finished(site, source))

        def stop() -> None:
            serving.cancel()

        on_stop_signal(stop)
        print(site.url, flush=True)
        typer.echo("Open that address in a browser. Ctrl-C ends it.", err=True)
        with contextlib.suppress(asyncio.CancelledError):
            await serving

    with site.socket:
        run_loop(serve())
