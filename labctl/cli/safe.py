"""`labctl safe`: writing every output's safe value without the daemon."""

import typer

from labctl.base.errors import RefusedError
from labctl.cli._run import RigArgument

app = typer.Typer()


@app.command()
def safe(rig: RigArgument) -> None:
    """Write every output's safe value, and exit. Stop the daemon first."""
    import asyncio

    from labctl.devices.devices import Devices
    from labctl.rig.load import load_rig

    plans = load_rig(rig).devices

    async def make_safe() -> list[str]:
        return await Devices(plans).stop()

    if problems := asyncio.run(make_safe()):
        raise RefusedError("\n  ".join(["make these devices safe by hand:", *problems]))
    outputs = sum(wire.use != "input" for plan in plans for wire in plan.wires)
    print(f"Every output is at its safe value ({outputs} in all).")
