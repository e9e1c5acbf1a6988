"""The keys of rig files, recipes and sizing inputs. The package's only imports of internals are here."""

import enum
import importlib.metadata
import inspect
import tomllib
from typing import Annotated, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from labctl.base.examples import EXAMPLES
from labctl.control.alarms import Alarm
from labctl.control.interlocks import INTERLOCK_TYPES
from labctl.control.recipes.plan import _STEPS, RecipeFile, _Repeat, _Sweep
from labctl.design.models.process import Process
from labctl.design.sizing.methods import METHODS
from labctl.remote.web.table import Dashboard
from labctl.rig.schema import ApparatusTable, InputTable, LabResultTable, OutputTable, RigFile, SetpointTable
from labctl_simulators.plants.respirometer import RespirometerOptions
from labctl_simulators.plants.side_stream import SideStreamOptions
from labctl_simulators.plants.submerged import SubmergedOptions
from support.surface.commands import run
from support.surface.shapes import choices

# Enough of a table for a driver to tell its channels, where the rig file does not name those itself.
_DEVICES = {
    "modbus": [
        {"profile": "hamilton-arc-do"},
        {"profile": "hamilton-arc-ph"},
        {"profile": "waveshare-relay"},
        {"profile": "waveshare-analog-in"},
        {"profile": "waveshare-analog-out"},
    ],
    "watson-marlow": [{"model": "520Du"}],
    "line": [],
    "ni-daqmx": [],
}


def rig(config, folder):
    drivers = _installed("labctl.drivers")
    within = {
        "inputs.*": InputTable,
        "outputs.*": OutputTable,
        "setpoints.*": SetpointTable,
        "lab_results.*": LabResultTable,
        "alarms.*": Alarm,
        "dashboard": Dashboard,
        "process": Process,
        "plant(respirometer)": RespirometerOptions,
        "plant(side-stream-mbr)": SideStreamOptions,
        "plant(submerged-mbr)": SubmergedOptions,
        **{f"interlocks.*({name})": model for name, model in INTERLOCK_TYPES.items()},
        **{f"blocks.*({name})": model for name, model in _installed("labctl.blocks").items()},
    }
    yield from _table("rig", RigFile)
    yield from _table("apparatus.*", ApparatusTable)
    for name, model in within.items():
        yield from _table(f"apparatus.*.{name}", model)
    # No schema has `type`, `driver`, `if` or `autostart`. The examples use all but the last.
    text = (config / "respirometer.toml").read_text("utf-8")
    (folder / "rig.toml").write_text(
        text.replace('type = "band"', 'type = "band"\nautostart = false'), "utf-8"
    )
    if run("check", folder):
        yield "apparatus.*.blocks.*: autostart"
    for name, driver in drivers.items():
        yield from _table(f"devices.*({name})", driver.Options)
        for keys in _DEVICES.get(name, [{}]):
            try:
                channels = driver.channels(driver.Options.model_validate({"port": "COM3", **keys}))
            except ValidationError:
                continue
            owner = f"devices.*({' '.join([name, *keys.values()])})"
            yield from (f"{owner}: channel {channel}" for channel in channels)


def recipe(config, folder):
    yield from _table("recipe", RecipeFile)
    for name, model in {**_STEPS, "repeat": _Repeat, "sweep": _Sweep}.items():
        yield from _table(f"steps[]({name})", model)


def sizing(config, folder):
    for name, method in METHODS.items():
        yield from _table(name, method.input)


def examples(config, folder):
    """What a program can name without a file of its own."""
    yield from (f"rigs: {path.stem}" for path in EXAMPLES.glob("*.toml"))
    yield from (f"sizing: {path.stem}" for path in EXAMPLES.glob("sizing/*.toml"))
    for path in EXAMPLES.glob("recipes/*.toml"):
        shipped = tomllib.loads(path.read_text("utf-8"))
        yield f"recipes: {path.stem}"
        for name, parameter in shipped.get("parameters", {}).items():
            yield f"recipe {path.stem}: {name}"
            yield from (f"recipe {path.stem}: {name} = {each}" for each in parameter.get("choices", ()))


def _installed(group):
    return {point.name: point.load() for point in importlib.metadata.entry_points(group=group)}


def _table(owner, model):
    model.model_rebuild()
    for name, field in model.model_fields.items():
        alias = field.validation_alias or name
        # A key that is renamed keeps its old spelling as the first of its `AliasChoices`.
        spellings = getattr(alias, "choices", [alias])
        if field.is_required():
            yield f"{owner}: {spellings[0]} is required"
        for key in spellings:
            yield f"{owner}: {key}"
            yield from _value(owner, key, field.annotation)
            # Another choice would change what a file means. A number may be corrected.
            if isinstance(field.default, bool) or field.default in choices(field.annotation):
                yield f"{owner}: {key} defaults to {field.default}"


def _value(owner, key, hint):
    origin, inner = get_origin(hint), get_args(hint)
    if origin is Literal or isinstance(hint, enum.EnumType):
        yield from (f"{owner}: {key} = {choice}" for choice in choices(hint))
    elif origin is Annotated:
        yield from _value(owner, key, inner[0])
    elif origin is dict:
        yield from _value(owner, f"{key} key", inner[0])
        yield from _value(owner, f"{key}.*", inner[1])
    elif origin:
        for each in inner:
            yield from _value(owner, f"{key}[]" if origin in (tuple, list) else key, each)
    elif inspect.isclass(hint) and issubclass(hint, BaseModel):
        yield from _table(f"{owner}.{key}", hint)
