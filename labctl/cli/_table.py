"""The options of every command that reads a table.

@app.command()
@table_options
def our(source: Path, *, table: TableOptions) -> None: ...
"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Literal

from labctl.base.errors import InputError
from labctl.cli._options import option, option_group
from labctl.tables.options import TableOptions

__all__ = ["TableOptions", "pairs", "print_notes", "table_options", "untimed_table_options"]


def _file_options(
    unit: Annotated[
        list[str] | None, option("--unit", "COLUMN=UNIT", "The unit of a column. May be repeated.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        option("--decimal", None, "The decimal mark, where 1,234 could be either."),
    ] = None,
    encoding: Annotated[
        str | None, option("--encoding", "NAME", "The text encoding, such as cp1250.")
    ] = None,
    sheet: Annotated[
        str | None, option("--sheet", "NAME", "The sheet of a workbook, by name or number.")
    ] = None,
) -> TableOptions:
    units = pairs(unit, "--unit", "COLUMN=UNIT")
    return TableOptions(decimal=decimal, encoding=encoding, sheet=sheet, units=units)


untimed_table_options = option_group("table", _file_options)


@untimed_table_options
def _log_options(
    time: Annotated[str | None, option("--time", "COLUMN", "The time column, by name or number.")] = None,
    time_unit: Annotated[
        str | None,
        option("--time-unit", "UNIT", "What its numbers count: ms, s, min, h, d, unix, labview or excel."),
    ] = None,
    dates: Annotated[
        Literal["day-first", "month-first"] | None,
        option("--dates", None, "How to read a date such as 01/02/2024."),
    ] = None,
    timezone: Annotated[
        str | None,
        option("--timezone", "ZONE", "The zone of the log's clock, such as Europe/Rome or +01:00."),
    ] = None,
    saturation: Annotated[
        str | None, option("--saturation", "DO", "The DO at 100 % air saturation, such as '8.4 mg/L'.")
    ] = None,
    *,
    table: TableOptions,
) -> TableOptions:
    return replace(
        table, time=time, time_unit=time_unit, dates=dates, timezone=timezone, saturation=saturation
    )


table_options = option_group("table", _log_options)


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
