"""`labctl status`, `get`, `set` and `do`: reading and commanding a running rig."""

import json
import re
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from labctl.base.errors import RefusedError
from labctl.cli._client import DEFAULT_URL, Client, TokenFileOption, UrlOption
from labctl.cli._options import option

app = typer.Typer()

JsonOption = Annotated[bool, typer.Option("--json", help="Print the daemon's answer as JSON.")]
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="A signal, such as mbr.flux_setpoint.")]
_NEGATIVE_NUMBERS = {"ignore_unknown_options": True}


@app.command()
def status(
    url: UrlOption = DEFAULT_URL, token_file: TokenFileOption = None, as_json: JsonOption = False
) -> None:
    """Show how a running rig stands: key numbers, phases, overrides and alarms."""
    client = Client(url, token_file)
    state = client.get("state")
    if "values" not in state:
        raise RefusedError(f"what answers at {client.url} is not labctl. Check --url.")
    print(json.dumps(state) if as_json else "\n".join(_status(state, client.get("dashboard")["layout"])))


@app.command()
def get(
    name: NameArgument,
    url: UrlOption = DEFAULT_URL,
    token_file: TokenFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print the value of a signal of a running rig. Exits with 1 if it has no good one."""
    reading = Client(url, token_file).get(f"get/{name}")
    if as_json:
        print(json.dumps(reading))
    if reading.get("quality") != "good":
        raise RefusedError(f"{name} has no good value: it is {reading.get('quality')}")
    if not as_json:
        print(_reading(reading))


@app.command("set", context_settings=_NEGATIVE_NUMBERS)
def set_(
    name: NameArgument,
    value: Annotated[list[str], typer.Argument(metavar="VALUE", help="Such as 25, 7.5 min, on or auto.")],
    duration: Annotated[str | None, option("--for", "DURATION", "How long an override lasts.")] = None,
    url: UrlOption = DEFAULT_URL,
    token_file: TokenFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Change a setpoint, enter a lab result, or override an output of a running rig."""
    client = Client(url, token_file)
    text, options = _split(value)
    unit = client.get(f"get/{name}").get("unit", "")
    answer = client.command("set", name, text, options | ({"for": duration} if duration else {}))
    _print(answer, as_json, f"{name} = {_value(answer['value'], unit)}")


@app.command(context_settings=_NEGATIVE_NUMBERS)
def do(
    action: Annotated[
        str, typer.Argument(metavar="ACTION", help="Such as mbr.stop. With no apparatus, the whole rig.")
    ],
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[ARG] [KEY=VALUE]...", help="Its argument and options.")
    ] = None,
    url: UrlOption = DEFAULT_URL,
    token_file: TokenFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Carry out an action on a running rig: start, stop, estop, acknowledge, note, recipe and more."""
    target = action if "." in action else f"rig.{action}"
    text, options = (" ".join(words or ()), {}) if target.endswith(".note") else _split(words or [])
    answer = Client(url, token_file).command("do", target, text, options)
    told = json.dumps(answer["value"]) if isinstance(answer["value"], dict) else "done"
    _print(answer, as_json, f"{target}: {told}")


def _split(words: list[str]) -> tuple[str, dict[str, str]]:
    """The value and the options. A unit may stand as a word of its own."""
    value: list[str] = []
    options: dict[str, list[str]] = {}
    last = value
    for word in words:
        if word.startswith("--"):
            raise typer.BadParameter(f"there is no option {word}")
        if match := re.fullmatch(r"([a-z_][a-z0-9_]*)=(.*)", word):
            last = options[match[1]] = [match[2]]
        else:
            last.append(word)
    return " ".join(value), {key: " ".join(parts) for key, parts in options.items()}


def _print(answer: dict[str, Any], as_json: bool, sentence: str) -> None:
    print(json.dumps(answer) if as_json else sentence)
    if answer["error"]:
        typer.echo(f"labctl: {answer['error']}", err=True)


def _value(value: object, unit: str) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:.10g} {unit}".rstrip() if isinstance(value, int | float) else str(value)


def _reading(reading: dict[str, Any]) -> str:
    if reading["quality"] != "good":
        return f"no value ({reading['quality']})"
    return _value(reading["value"], reading["unit"])


def _status(state: dict[str, Any], layout: dict[str, Any]) -> Iterator[str]:
    yield f"{state['rig']}, {state['mode']}, at {state['time']}"
    for apparatus, shown in layout.items():
        yield f"\n{shown['title']}"
        yield from (f"  {name:<26} {text}" for name, text in _rows(state, apparatus, shown))
    yield "\nAlarms" if state["alarms"] else "\nNo alarms"
    for alarm in state["alarms"]:
        marks = [alarm["priority"], "active" if alarm["active"] else "cleared"]
        marks += [] if alarm["acknowledged"] else ["not acknowledged"]
        marks += [] if alarm["shelved_until_s"] is None else ["shelved"]
        yield f"  {alarm['name']:<26} {alarm['message']} ({', '.join(marks)})"


def _rows(state: dict[str, Any], apparatus: str, shown: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from labctl.base.units import show_duration

    def own(key: str) -> list[tuple[str, Any]]:
        return [(name, each) for name, each in state[key].items() if name.startswith(f"{apparatus}.")]

    values = state["values"]
    stopped = [name for name, block in shown["blocks"].items() if not values[block["running"]]["value"]]
    yield from ((number["signal"], _reading(values[number["signal"]])) for number in shown["numbers"])
    yield from ((name, "stopped") for name in stopped)
    for name, block in own("blocks"):
        doing = f"{block['recipe']}: {block['step']}" if block.get("recipe") else block.get("phase")
        if doing and name not in stopped:
            yield name, doing + (f", {show_duration(block['left_s'])} left" if block.get("left_s") else "")
        if block.get("prompt"):
            yield name, f"asks: {block['prompt']['text']}"
    for name, manual in own("manual"):
        value = _value(manual["value"], values[name]["unit"])
        yield name, f"{value} in manual, {show_duration(manual['left_s'])} left"
    yield from ((name, f"held by {reason}") for name, reason in own("held"))
    for hold in state.get("holds", ()):
        if hold["owner"] == "restart" and hold["subject"].partition(".")[0] in (apparatus, "rig"):
            yield "in doubt", f"{hold['reason']}; released {hold['release']}"
