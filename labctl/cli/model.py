"""`labctl model`: steady states and scenario studies of a rig's biology."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.base.errors import InputError, suggest
from labctl.cli._options import option
from labctl.cli._run import RigArgument

if TYPE_CHECKING:
    from labctl.design.models.process import Process

app = typer.Typer()
_group = typer.Typer(help="Steady states and scenario studies of a rig's biology.", no_args_is_help=True)
app.add_typer(_group, name="model")

_Apparatus = Annotated[str | None, typer.Option(metavar="NAME", help="Which plant, if the rig has several.")]
_Model = Annotated[
    str | None, typer.Option(metavar="NAME", help="asm1, asm3 or asm3-smp, in place of the rig's model.")
]
_Measured = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="The JSON of `labctl analyze yield`, `decay` or `growth`. Repeatable."),
]
_Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@_group.command()
def steady(
    rig: RigArgument,
    apparatus: _Apparatus = None,
    model: _Model = None,
    measured: _Measured = None,
    as_json: _Json = False,
) -> None:
    """The steady state of each tank, or its cycle mean in an alternating plant."""
    from labctl.design.models.show import steady_json, steady_text
    from labctl.design.models.steady import steady_state

    process, doubts = _load(rig, apparatus, model, measured or [])
    state = steady_state(process)
    document = steady_json(process, state) | {"warnings": [*doubts, *state.warnings]}
    print(json.dumps(document, indent=2) if as_json else steady_text(process, state))
    for warning in state.warnings:
        _warn(warning)


@_group.command()
def sweep(
    rig: RigArgument,
    srt: Annotated[
        str | None, option("--srt", "VALUES", 'Sludge ages in d: "10,20,30" or "10 to 60 by 5".')
    ] = None,
    do: Annotated[str | None, option("--do", "VALUES", "DO setpoints in mg/L.")] = None,
    recycle: Annotated[
        str | None, option("--recycle", "VALUES", "Flows of the rig's first recycle, in L/d.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        option(
            "--limit",
            "NAME=VALUE",
            "The most cod, ammonium, nitrate, nitrogen, smp or tss, in mg/L. Repeatable.",
        ),
    ] = None,
    best: Annotated[int, typer.Option(min=1, max=100, help="How many points get a robustness index.")] = 5,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.html", help="Write a page of plots.")
    ] = None,
    apparatus: _Apparatus = None,
    model: _Model = None,
    measured: _Measured = None,
    as_json: _Json = False,
) -> None:
    """Rank a grid of sludge ages, DO setpoints and recycle flows against effluent limits."""
    from labctl.base.files import output_file
    from labctl.design.models.grid import grid, parse_limits
    from labctl.design.models.plots import study_page
    from labctl.design.models.show import study_json, study_text
    from labctl.design.models.sweep import sweep

    if output and output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: the plots are a web page. End the name in .html.")
    if output and not output.parent.is_dir():
        raise InputError(f"{output}: there is no folder {output.parent}. Create it first.")
    process, doubts = _load(rig, apparatus, model, measured or [])
    study = sweep(
        process, grid(process, srt, do, recycle), parse_limits(limit or [], process), best, _progress
    )
    print(json.dumps(study_json(study) | {"warnings": doubts}, indent=2) if as_json else study_text(study))
    if output:
        with output_file(output) as draft:
            draft.write_text(study_page(Path(rig).stem, study), encoding="utf-8")
    print(f"The plots are in {output}." if output else "For plots, add -o FILE.html.", file=sys.stderr)


def _load(
    rig: str, apparatus: str | None, model: str | None, measured: list[Path]
) -> tuple["Process", list[str]]:
    """The plant, and the warnings about its measured parameters, which are also printed."""
    from labctl.design.models.measured import read_measured
    from labctl.design.models.process import Process
    from labctl.rig.load import load_rig

    tables = load_rig(rig).processes
    if not tables:
        raise InputError(f"{rig}: has no [apparatus.NAME.process] table. Copy one from mbr-submerged.")
    if apparatus is None and len(tables) > 1:
        raise InputError(f"{rig}: has several plants. Add --apparatus with one of: {', '.join(tables)}.")
    if apparatus is not None and apparatus not in tables:
        raise InputError(f"--apparatus: '{apparatus}' has no process table. {suggest(apparatus, tables)}")
    process = tables[apparatus or next(iter(tables))].parse(Process)
    if model is not None and model.lower() != process.model:
        if process.parameters:
            _warn(f"The rig's parameters belong to {process.model}, so {model} runs without them.")
        process = process.model_copy(update={"model": model.lower(), "parameters": {}})
    values, warnings = read_measured(measured, process.measured)
    for warning in warnings:
        _warn(warning)
    process = process.model_copy(update={"measured": values})
    process.biology()  # an unknown model, or a result that it cannot take, is refused before any work
    return process, warnings


def _warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr)


def _progress(stage: str, done: int, total: int) -> None:
    """One line that counts up on a terminal; a line for each quarter in a log."""
    if sys.stderr.isatty():
        print(f"\r{stage}: {done} of {total}", end="\n" if done == total else "", file=sys.stderr, flush=True)
    elif done * 4 // total > (done - 1) * 4 // total:
        print(f"{stage}: {done} of {total}", file=sys.stderr)
