"""The command line: its arguments, and the JSON of the commands that need no daemon."""

import contextlib
import gc
import importlib.metadata
import inspect
import io
import json
import os
import sys
from unittest import mock

import typer.main

from support.surface import logs
from support.surface.shapes import choices, shape

_TEST = "--temperature 22 --vss 2g/L"
_ANALYSES = [
    "our teeth.csv --vss 2g/L",
    "kla reaeration.csv --temperature 22",
    f"yield pulses.csv --dose 3h=40 --dose 8h=40 --dose 13h=40 {_TEST}",
    "yield yields.csv",
    f"rbcod pulses.csv --dose 3h=100 --yield 0.6 --dilution 5 {_TEST}",
    f"decay decay.csv {_TEST}",
    f"growth growth.csv --dose 3h=6000 --decay 0.2/d {_TEST}",
    f"nitrification ammonium.csv --dose 3h=20 --atu 4h {_TEST}",
    f"inhibition inhibited.csv --dose 3h=40 --dose 8h=40 --inhibitor 8h=100 {_TEST}",
    "inhibition inhibitions.csv --vss 2g/L",
    "srf funnel.csv --solids 9.8g/L",
    "fouling fouling.csv --limit 15kPa",
    "flux-step steps.csv",
]


def run(*arguments):
    """What the command prints, or None if it fails. In this process, which saves loading pandas each time."""
    (script,) = importlib.metadata.entry_points(group="console_scripts", name="labctl")
    thresholds = gc.get_threshold()
    with (
        mock.patch.object(sys, "argv", ["labctl", *map(str, arguments)]),
        mock.patch.dict(os.environ),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            script.load()()
        except SystemExit as end:
            if end.code:
                return None
        finally:
            gc.set_threshold(*thresholds)
    return printed.getvalue()


def json_of(owner, *arguments, named=()):
    printed = run(*arguments, "--json")
    return shape(f"labctl {owner} --json", json.loads(printed or "null"), named)


def arguments(config, folder):
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        run()
    yield from _command("labctl", typer.main.get_command(call.call_args.args[0]))


def _command(owner, command):
    yield owner
    position = 0
    for each in command.params:
        if each.param_type_name == "argument":
            position += 1
            spellings = [f"argument {position}"]
            yield f"{owner}: argument {position} is {(each.metavar or each.name).upper().rstrip('.')}"
        else:
            spellings = [*each.opts, *each.secondary_opts]
            takes = "is a flag" if each.is_flag else "takes a value"
            yield from (f"{owner}: {spelling} {takes}" for spelling in spellings)
            if isinstance(each.default, str | int | float) and not each.is_flag:
                yield f"{owner}: {max(spellings, key=len)} defaults to {each.default}"
        if each.required:
            yield f"{owner}: {max(spellings, key=len)} is required"
        hint = inspect.signature(command.callback, eval_str=True).parameters[each.name].annotation
        for name in spellings:
            if each.multiple or each.nargs == -1:
                yield f"{owner}: {name} can be repeated"
            yield from (f"{owner}: {name} = {choice}" for choice in choices(hint))
        if each.envvar:
            yield f"{owner}: reads ${each.envvar}"
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{owner} {name}", inner)


def analyses(config, folder):
    logs.write(folder)
    for line in _ANALYSES:
        name, source, *options = line.split()
        yield from json_of(f"analyze {name}", "analyze", name, folder / source, *options)


def designs(config, folder):
    for file in config.glob("sizing/*.toml"):
        for fact in json_of(f"size {file.stem}", "size", file.stem, file):
            # Each step is named, but the keys that all steps share are listed once.
            owner, _, path = fact.partition(": .steps.")
            key = path.partition(".")[2]
            yield f"{owner}: .steps.*.{key}" if key else fact
    mbr, rig = config / "sizing" / "mbr.toml", config / "mbr-submerged.toml"
    yield from json_of(
        "size --beside", "size", "mbr", mbr, "--beside", "cas", named=[".steps", ".beside.steps"]
    )
    for model in ("asm1", "asm3", "asm3-smp"):
        steady = ("model", "steady", rig, "--model", model)
        yield from json_of(f"model steady --model {model}", *steady, named=[".tanks"])
    sweep = ("--srt", "20", "--do", "2", "--recycle", "300", "--best", "1", "--limit", "nitrogen=100")
    yield from json_of("model sweep", "model", "sweep", rig, *sweep, named=[".parameters"])
