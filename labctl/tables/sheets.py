"""Reading an Excel sheet as tab-separated text, for the rest of the table reader."""

import csv
import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from labctl.base.errors import InputError, suggest

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_UNPACKED_BYTES = 2**30

Sheets = dict[str, Iterable[Sequence[Any]]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_XLSX, _XLS))


def sheet_text(data: bytes, sheet: str | None, notes: list[str]) -> str:
    """The chosen sheet, or else the one with most numbers, as tab-separated text."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter
            sheets = _xlsx(data) if data.startswith(_XLSX) else _xls(data)
            names = list(sheets) if sheet is None else [_named(sheet, list(sheets))]
            read = {name: _as_text(sheets[name]) for name in names}
        name = max(read, key=lambda name: read[name][1])
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises anything from KeyError to zlib.error
        raise InputError(
            "is damaged, locked by a password or not an Excel workbook: save it again as .xlsx or CSV"
        ) from error
    if others := [other for other, (_, numbers) in read.items() if numbers and other != name]:
        notes.append(f"Read sheet '{name}', which has most numbers; --sheet picks {', '.join(others)}.")
    return read[name][0]


def _named(choice: str, names: list[str]) -> str:
    for name in names:
        if name.strip().casefold() == choice.strip().casefold():
            return name
    if choice in (numbers := [str(n + 1) for n in range(len(names))]):
        return names[numbers.index(choice)]
    raise InputError(f"has no sheet '{choice}' (--sheet). {suggest(choice, names)}")


def _xlsx(data: bytes) -> Sheets:
    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MOST_UNPACKED_BYTES:
        raise InputError("unpacks to more than 1 GiB: save the sheet as CSV")
    workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # loggers often declare a wrong size
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in workbook.worksheets}


def _xls(data: bytes) -> Sheets:
    import xlrd

    workbook = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, workbook.datemode)
            return dt.timedelta(days=cell.value) if cell.value < 366 else moment
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[list[object]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: rows(sheet) for sheet in workbook.sheets()}


def _as_text(rows: Iterable[Sequence[Any]]) -> tuple[str, int]:
    """The text of a sheet, and how many numbers it holds."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    numbers = 0
    for row in rows:
        numbers += sum(isinstance(cell, int | float) for cell in row)
        writer.writerow(map(_cell_text, row))
    return text.getvalue(), numbers


def _cell_text(cell: object) -> str:
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, float):
        # The exponent keeps 1.234 from being taken for a thousand and more.
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.16e}"
    return "" if cell is None else " ".join(str(cell).split())
