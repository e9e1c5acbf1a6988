"""`labctl check`: validating a rig file, and reading its devices once."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import InputError, RefusedError
from labctl.cli._options import option
from labctl.cli._run import RigArgument, default_recording

if TYPE_CHECKING:
    from labctl.rig.load import Rig

app = typer.Typer()


@app.command()
def check(
    rig: RigArgument,
    devices: Annotated[
        bool, typer.Option("--devices", help="Also read every input once. Writes nothing.")
    ] = False,
    recording: Annotated[
        Path | None,
        option("--recording", "FILE", "The recording that a restart would continue, if not the usual one."),
    ] = None,
) -> None:
    """Check a rig file, and say what a restart with it would do to the saved state."""
    from labctl.control.loops import self_releasing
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
    for warning in self_releasing(program):
        print(f"Warning: {warning}")
    if recording and not recording.is_file():
        raise InputError(f"{recording}: there is no such recording. Check the path.")
    usual = (default_recording(loaded, simulated=simulated) for simulated in (False, True))
    for path in [recording] if recording else filter(Path.is_file, usual):
        _preview(loaded, path)
    if devices:
        _read_devices(loaded)


def _preview(rig: "Rig", path: Path) -> None:
    from labctl.engine.preview import preview_restart

    try:
        told = preview_restart(path, rig) or ["Its saved state is kept whole."]
    except InputError as error:  # of the recording, which makes the rig file no less sound
        told = [str(error)]
    print(f"At a restart on {path}:", *told, sep="\n  ")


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
