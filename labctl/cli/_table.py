"""The options of every command that reads a table.

@app.command()
@table_options
def our(source: Path, *, table: TableOptions) -> None: ...
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Annotated, Any

import typer

from labctl.base.errors import InputError
from labctl.tables.options import TableOptions

__all__ = ["TableOptions", "pairs", "print_notes", "table_options", "untimed_table_options"]

Command = Callable[..., None]


class _Dates(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


class _Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


def _option(name: str, kind: Any, metavar: str | None, help: str) -> inspect.Parameter:
    option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=help)
    annotation: Any = Annotated[kind | None, option]
    return inspect.Parameter(
        f"table_{name}", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


_LOG_OPTIONS = (
    _option("time", str, "COLUMN", "The time column, by name or number."),
    _option("time_unit", str, "UNIT", "What its numbers count: ms, s, min, h, d, unix, labview or excel."),
    _option("dates", _Dates, None, "How to read a date such as 01/02/2024."),
    _option("timezone", str, "ZONE", "The zone of the log's clock, such as Europe/Rome or +01:00."),
    _option("saturation", str, "DO", "The DO at 100 % air saturation, such as '8.4 mg/L'."),
)
_FILE_OPTIONS = (
    _option("unit", list[str], "COLUMN=UNIT", "The unit of a column. May be repeated."),
    _option("decimal", _Decimal, None, "The decimal mark, where 1,234 could be either."),
    _option("encoding", str, "NAME", "The text encoding, such as cp1250."),
    _option("sheet", str, "NAME", "The sheet of a workbook, by name or number."),
)


def table_options(command: Command) -> Command:
    """Give `command` the options for reading a log. It receives them as its parameter `table`."""
    return _with_options(command, _LOG_OPTIONS + _FILE_OPTIONS)


def untimed_table_options(command: Command) -> Command:
    """Like `table_options`, for a table that has no time column."""
    return _with_options(command, _FILE_OPTIONS)


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def pairs(given: Iterable[str] | None, option: str, form: str) -> dict[str, str]:
    """The values of a repeated option of the `form` A=B."""
    found = {}
    for text in given or ():
        key, _, value = (part.strip() for part in text.rpartition("="))
        if not key or not value:
            raise InputError(f"{option} takes {form}, not '{text}'")
        if key in found:
            raise InputError(f"{option} is given twice for '{key}'")
        found[key] = value
    return found


def _with_options(command: Command, options: tuple[inspect.Parameter, ...]) -> Command:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {option.name.removeprefix("table_"): arguments.pop(option.name) for option in options}
        units = pairs(given.pop("unit"), "--unit", "COLUMN=UNIT")
        command(**arguments, table=TableOptions(**given, units=units))

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [*(parameter for name, parameter in own.items() if name != "table"), *options]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
