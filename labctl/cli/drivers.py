"""`labctl drivers`: the installed drivers and their options."""

import typer

from labctl.base.errors import InputError

app = typer.Typer()


@app.command()
def drivers() -> None:
    """List the installed drivers, with their options."""
    import inspect

    from labctl.base import plugins
    from labctl.devices.options import DeviceOptions, describe

    print("Every driver takes:", *describe(DeviceOptions), sep="\n  ")
    common = set(describe(DeviceOptions))
    for name in sorted(plugins.installed("driver")):
        try:
            driver = plugins.load("driver", name)
        except InputError as error:
            print(f"\n{name}: {error}")
            continue
        summary = (inspect.getdoc(driver) or "").partition("\n")[0]
        own_options = [line for line in describe(driver.Options) if line not in common]
        print(f"\n{name}: {summary}", *own_options, sep="\n  ")
