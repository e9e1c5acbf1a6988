"""`labctl check`: validating a rig file, and reading its devices once."""

from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import RefusedError
from labctl.cli._run import RigArgument

if TYPE_CHECKING:
    from labctl.rig.load import Rig

app = typer.Typer()


@app.command()
def check(
    rig: RigArgument,
    devices: Annotated[
        bool, typer.Option("--devices", help="Also read every input once. Writes nothing.")
    ] = False,
) -> None:
    """Check a rig file."""
    from labctl.design.models.process import Process
    from labctl.remote.web.layout import check_dashboard
    from labctl.rig.load import load_rig
    from labctl.simulation.hardware import build_plants

    loaded = load_rig(rig)
    for table in loaded.processes.values():
        table.parse(Process)
    check_dashboard(loaded)
    build_plants(loaded.plants, seed=0)
    program = loaded.program
    print(
        f"{loaded.name} is sound: {len(loaded.devices)} devices, {len(loaded.inputs)} inputs, "
        f"{len(program.outputs)} outputs, {len(program.blocks)} blocks, {len(program.interlocks)} interlocks "
        f"and {len(program.alarms)} alarms."
    )
    for apparatus in program.apparatus:
        outputs = (output for output in program.outputs.values() if output.signal.apparatus == apparatus)
        left_on = ", ".join(output.signal.short_name for output in outputs if output.safe)
        print(f"{apparatus}: left on when labctl stops: {left_on or 'nothing'}")
    if devices:
        _read_devices(loaded)


def _read_devices(rig: "Rig") -> None:
    import asyncio
    import logging

    from labctl.devices.check import check_devices

    logging.disable()  # the findings say it better than the libraries do
    findings = asyncio.run(check_devices(rig.devices))
    for finding in findings:
        print(f"{finding.device}: {finding.error or 'answers'}")
        for name, value in finding.values.items():
            signal = rig.signals[name]
            print(f"  {name} = {signal.show(signal.rounded(value) if isinstance(value, float) else value)}")
        for name, reason in finding.bad.items():
            print(f"  {name} is bad: {reason}")
    if failed := [finding.device for finding in findings if not finding.ok]:
        raise RefusedError(f"{len(failed)} of {len(findings)} devices need attention: {', '.join(failed)}")
