"""The `labctl` command.

Each module here holds a Typer `app`. They import the rest of labctl inside their commands, so that
`--help` answers at once and the daemon never loads what only analysis needs.
"""

import gc
import importlib
import io
import os
import pkgutil
import sys
from typing import Annotated

import typer

from labctl.base.errors import InputError, RefusedError
from labctl.base.version import VERSION


def gather(package: str, summary: str, name: str | None = None) -> typer.Typer:
    """One command group out of the `app` of every public module in `package`."""
    group = typer.Typer(
        name=name,
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(sys.modules[package].__path__):
        if not module.name.startswith("_"):
            group.add_typer(importlib.import_module(f"{package}.{module.name}").app)
    return group


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"labctl {VERSION}")
        raise typer.Exit


def _root_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # At Python's default of 700, a fifth of the start-up goes to looking for garbage among imports.
    gc.set_threshold(50_000)
    # The matrices are small, so threads inside numpy only fight over the cores. It reads this as it loads.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console can show °C
    try:
        app = gather(__name__, "Run a pilot membrane bioreactor and a respirometer.")
        app.callback()(_root_options)
        app(prog_name="labctl")
    except (InputError, RefusedError) as error:
        print(f"labctl: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Keep Python from complaining as it closes stdout.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"labctl: {error.filename or 'error'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2)
