"""`labctl safe`: writing every output's safe value without the daemon."""

import typer

from labctl.base.errors import InputError, RefusedError
from labctl.cli._run import RigArgument

app = typer.Typer()


@app.command()
def safe(rig: RigArgument) -> None:
    """Write every output's safe value, and exit. Stop the daemon first."""
    from labctl.daemon.make_safe import make_safe

    report = make_safe(rig)
    errors = "\n".join(report.file_errors)
    if errors and not report.has_run:
        done = f"No earlier run is on record, so only {report.count} outputs were made safe."
        raise InputError("\n".join([errors, done, *report.problems]))
    if errors:
        print(f"{errors}\nFalling back on the last rig that ran.")
    for level in report.old:
        print(f"As it was wired in an earlier run: {level} was made safe.")
    if report.problems:
        raise RefusedError("\n  ".join(["these outputs were not made safe:", *report.problems]))
    print(f"Every output is at its safe value ({report.count} in all).")
