"""`labctl calibrate`: the terminal dialog that calibrates a probe, pump or valve of a running rig."""

import sys
import time
from typing import Annotated, Any

import typer

from labctl.base.errors import InputError, RefusedError, suggest
from labctl.cli._client import DEFAULT_URL, Client, TokenFileOption, UrlOption

app = typer.Typer()

Dialog = dict[str, Any]
_POLL_S = 0.25


@app.command()
def calibrate(
    signal: Annotated[
        str | None,
        typer.Argument(metavar="SIGNAL", help="A probe, pump or dosing valve. With none, they are listed."),
    ] = None,
    kept: Annotated[bool, typer.Option("--list", help="List the calibrations that are kept.")] = False,
    url: UrlOption = DEFAULT_URL,
    token_file: TokenFileOption = None,
) -> None:
    """Calibrate a probe, a pump or a dosing valve of a running rig, step by step."""
    client = Client(url, token_file)
    try:
        dialogs = client.get("calibrate")
    except RefusedError as error:
        if not str(error).startswith("no labctl answers"):
            raise
        raise RefusedError(
            f"{error}\nA calibration needs the daemon, which reads the probe and holds its loops: "
            "run `labctl run RIG` in another terminal, or start the service."
        ) from None
    name = signal and _full_name(signal, dialogs)
    if kept:
        _list_saved(
            [each for each in client.get("calibrations")["calibrations"] if name in (None, each["signal"])]
        )
    elif name:
        _run_dialog(client, dialogs[name])
    else:
        width = max(map(len, dialogs), default=0)
        for each, dialog in dialogs.items():
            state = "" if dialog["stage"] == "idle" else "OUT OF CONTROL until its calibration is finished. "
            in_force = (dialog["in_force"] or "never calibrated").removeprefix(f"{each} was ")
            print(f"{each:<{width}}  {dialog['kind']:<6}  {state}{in_force}")


def _full_name(signal: str, dialogs: Dialog) -> str:
    found = [name for name in dialogs if signal in (name, name.partition(".")[2])]
    if len(found) > 1:
        raise InputError(f"say which: {', '.join(found)}")
    if not found:
        raise InputError(f"'{signal[:60]}' cannot be calibrated. {suggest(signal, dialogs)}")
    return found[0]


def _list_saved(calibrations: list[Dialog]) -> None:
    if not calibrations:
        _say("No calibration is kept yet.")
    width = max((len(each["signal"]) for each in calibrations), default=0)
    for each in calibrations:
        notes = ", ".join(filter(None, [each["by"] and f"by {each['by']}", each["in_force"] and "in force"]))
        print(f"{each['time']}  {each['signal']:<{width}}  {each['summary']}{notes and f' ({notes})'}")


def _run_dialog(client: Client, dialog: Dialog) -> None:
    name, before = dialog["signal"], dialog["in_force"]
    _say(before or f"{name} was never calibrated.")
    if dialog["stage"] == "idle":
        dialog = _send(client, dialog, "start", {})
    try:
        while dialog["stage"] != "idle":
            _say("\n" + "\n".join(filter(None, [dialog["result"], dialog["instruction"]])))
            is_waiting = dialog["wait_s"] is not None or not dialog["next"]
            dialog = _wait(client, dialog) if is_waiting else _step(client, dialog)
    except (KeyboardInterrupt, EOFError):
        dialog = _refresh(client, dialog)
        if dialog["stage"] == "running":
            _send(client, dialog, "cancel", {})
        if dialog["stage"] not in ("idle", "settling"):
            _say("")
            raise RefusedError(
                f"{name} stays out of control until you finish or cancel: labctl calibrate {name}"
            ) from None
    _say(f"\n{dialog['instruction']}")
    if dialog["in_force"] != before:
        print(dialog["in_force"])


def _step(client: Client, dialog: Dialog) -> Dialog:
    choice = _choose(dialog["next"])
    shown, dialog = dialog, _refresh(client, dialog)
    if choice["needs_stable"]:
        _say("Waiting for a stable reading. Ctrl-C goes back.")
        try:
            while _is_same(dialog, shown) and not dialog["reading"]["stable"]:
                dialog = _poll(client, dialog)
        except KeyboardInterrupt:
            return dialog
        finally:
            _show_progress("")
    if not _is_same(dialog, shown):
        return dialog
    if choice["needs_stable"]:
        _say(f"Stable at {_reading(dialog)}.")
    # Taken afresh, since a default may follow a reading, such as the temperature.
    fields = next(each["fields"] for each in dialog["next"] if each["step"] == choice["step"])
    numbers = {field["name"]: _ask_field(field) for field in fields}
    if not _is_same(dialog := _refresh(client, dialog), shown):
        return dialog
    try:
        return _send(client, dialog, choice["step"], numbers)
    except RefusedError as error:
        _say(f"\n{error}")
        return _refresh(client, dialog)


def _choose(choices: list[Dialog]) -> Dialog:
    keys = ["Enter", *(choice["step"] for choice in choices[1:])]
    for key, choice in zip(keys, choices, strict=True):
        _say(f"  {key:<7} {choice['label']}")
    _drop_typed_ahead()
    while True:
        word = _ask("> ").lower()
        if fitting := [choice for choice in choices if choice["step"].startswith(word)]:
            return fitting[0]
        _say(f"Press Enter{''.join(f', or type {key}' for key in keys[1:])}.")


def _drop_typed_ahead() -> None:
    """Discard pending input: an Enter during a wait must not confirm that a probe is back in its vessel."""
    if sys.platform != "win32" and sys.stdin.isatty():
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)


def _ask_field(field: Dialog) -> object:
    unit = f", in {field['unit']}" if field["unit"] not in ("", "pH") else ""
    default = "" if field["default"] is None else f" [{field['default']:g}]"
    while not (given := _ask(f"{field['label']}{unit}{default}: ")) and not default:
        pass
    return given or field["default"]


def _wait(client: Client, dialog: Dialog) -> Dialog:
    stage = dialog["stage"]
    while dialog["stage"] == stage:
        dialog = _poll(client, dialog)
    _show_progress("")
    return dialog


def _poll(client: Client, dialog: Dialog) -> Dialog:
    left = "" if dialog["wait_s"] is None else f"{dialog['wait_s']} s left"
    _show_progress(f"  {_reading(dialog) if dialog['reading'] else ''}  {left}")
    time.sleep(_POLL_S)
    return _refresh(client, dialog)


def _is_same(dialog: Dialog, other: Dialog) -> bool:
    """Whether the dialog is unchanged. It may have timed out, or somebody else may have taken a step."""
    return all(dialog[key] == other[key] for key in ("stage", "instruction", "result"))


def _refresh(client: Client, dialog: Dialog) -> Dialog:
    present: Dialog = client.get("calibrate")[dialog["signal"]]
    return present


def _send(client: Client, dialog: Dialog, step: str, numbers: Dialog) -> Dialog:
    apparatus, _, name = dialog["signal"].partition(".")
    answer = client.command("do", f"{apparatus}.calibrate", name, {"step": step, **numbers})
    following: Dialog = answer["value"]
    return following


def _reading(dialog: Dialog) -> str:
    reading = dialog["reading"]
    return "no reading" if reading["value"] is None else f"{reading['value']:g} {reading['unit']}".rstrip()


def _ask(prompt: str) -> str:
    print(prompt, end="", file=sys.stderr, flush=True)
    return input().strip()


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _show_progress(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r{text:<40}\r", end="", file=sys.stderr, flush=True)
