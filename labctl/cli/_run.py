"""Arguments and options that the commands for a rig share."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli._options import option

if TYPE_CHECKING:
    from labctl.base.frames import Command
    from labctl.rig.load import Rig

RigArgument = Annotated[str, typer.Argument(metavar="RIG", help="A rig file, or the name of an example.")]
SetOption = Annotated[list[str] | None, option("--set", "NAME=VALUE", "Change a setpoint. Can be repeated.")]
BrokerOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="mqtt://HOST:PORT, mqtts://HOST:PORT, embedded[:PORT] or off."),
]
WebOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where the dashboard listens, or off.")
]
NameOption = Annotated[
    str | None, option("--name", "NAME", "Use the topics labctl/NAME/, and not those of the rig's own name.")
]


def checked_name(name: str | None) -> str | None:
    if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,48}", name):
        raise InputError(f"--name {name}: cannot be part of a topic. Use up to 48 letters, digits, - and _")
    return name


def parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = 0
    if not speed >= 0.01:
        raise InputError(f"--speed {text}: give how many times faster than real time, or max")
    return speed


def assignment(option: str, text: str, example: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise InputError(f"{option} {text}: write it as in {option} {example}")
    return name.strip(), value.strip()


def set_commands(settings: list[str] | None) -> list["Command"]:
    from labctl.base.frames import Command

    return [Command("set", *assignment("--set", text, "mbr.flux_setpoint=25")) for text in settings or ()]


def default_recording(rig: "Rig", *, simulated: bool) -> Path:
    """Beside the rig file, so that a start from another folder still continues the same recording."""
    from labctl.base.examples import EXAMPLES

    return (Path() if rig.folder == EXAMPLES else rig.folder) / f"{rig.name}{'-sim' if simulated else ''}.db"
