"""Writing exported rows as CSV, xlsx or Parquet."""

import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError
from labctl.base.files import output_file
from labctl.recording.export.rows import RowBatch, Rows
from labctl.recording.reader import is_sqlite

_TIME_HEADINGS = ("time", "elapsed_s")
_FORMULA = re.compile(r"\s*[-=+@]")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_SHEET_ROWS = 1_048_575
_ROW_GROUP_CELLS = 2_000_000


def check_target(path: Path) -> None:
    if path.is_file() and is_sqlite(path):
        raise InputError(f"{path}: is a recording, which an export never replaces. Give -o another name.")
    if path.suffix.lower() not in (".csv", ".xlsx", ".parquet"):
        raise InputError(f"{path}: the name must end in .csv, .xlsx or .parquet")


def write_file(path: Path, rows: Callable[[], Rows], decimal_comma: bool) -> int:
    """Write in the format that the name gives, and return the number of rows."""
    with output_file(path) as draft:
        if path.suffix.lower() == ".parquet":
            return _write_parquet(draft, rows())
        if path.suffix.lower() == ".xlsx":
            _check_fits_sheet(rows())
            return _write_xlsx(draft, rows())
        # Without a byte-order mark, Excel reads °C as Â°C.
        encoding = "utf-8-sig" if decimal_comma else "utf-8"
        with draft.open("w", encoding=encoding, errors="replace", newline="") as file:
            return write_csv(file, rows(), decimal_comma)


def write_csv(file: TextIO, rows: Rows, decimal_comma: bool) -> int:
    separator, mark = (";", ",") if decimal_comma else (",", ".")
    csv.writer(file, delimiter=separator, lineterminator="\n").writerow(map(_escape_formula, _headings(rows)))
    count = 0
    for batch in rows.batches:
        times = np.datetime_as_string(batch.unix_ms.astype("datetime64[ms]"), timezone="UTC").tolist()
        elapsed = [f"{s:.15g}".replace(".", mark) for s in (batch.time_ms / 1000).tolist()]
        cells = (
            _text_cells(column, separator)
            if field.decimals is None
            else _number_cells(column, field.decimals, mark)
            for field, column in zip(rows.fields, batch.columns, strict=True)
        )
        file.write("\n".join(map(separator.join, zip(times, elapsed, *cells, strict=True))) + "\n")
        count += len(times)
    return count


def _headings(rows: Rows) -> list[str]:
    return [*_TIME_HEADINGS, *(field.heading for field in rows.fields)]


def _escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _text_cells(column: NDArray[Any], separator: str) -> list[str]:
    def cell(text: str) -> str:
        quoted = re.search(f'[{separator};\t"\r\n]', text)
        return '"' + _escape_formula(text).replace('"', '""') + '"' if quoted else _escape_formula(text)

    texts = column.tolist()
    cells = {text: cell(text or "") for text in set(texts)}
    return [cells[text] for text in texts]


def _number_cells(column: NDArray[np.float64], decimals: int, mark: str) -> list[str]:
    distinct, index = np.unique(column, return_inverse=True)
    cells = ["" if x != x else f"{x:.{decimals}f}".replace(".", mark) for x in distinct.tolist()]
    return list(np.array(cells, object)[index].tolist())


def _check_fits_sheet(rows: Rows) -> None:
    count = 0
    for batch in rows.batches:
        if (count := count + len(batch.time_ms)) > _MOST_SHEET_ROWS:
            raise InputError(
                f"a sheet holds {_MOST_SHEET_ROWS:,} rows, and there are more: "
                "use --every, --from and --to, or write .csv or .parquet"
            )


def _write_xlsx(path: Path, rows: Rows) -> int:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet("labctl")
    sheet.freeze_panes = "B2"
    sheet.column_dimensions["A"].width = 24

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if value != value else value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value))
        text.data_type = "s"  # or a leading = would make it a formula
        return text

    sheet.append([cell(heading) for heading in _headings(rows)])
    count = 0
    for batch in rows.batches:
        columns = (batch.unix_ms.astype("datetime64[ms]"), batch.time_ms / 1000, *batch.columns)
        for moment, *values in zip(*(column.tolist() for column in columns), strict=True):
            time = WriteOnlyCell(sheet, moment)
            time.number_format = 'yyyy-mm-dd hh:mm:ss" UTC"'
            sheet.append([time, *map(cell, values)])
        count += len(batch.time_ms)
    workbook.save(path)
    return count


def _write_parquet(path: Path, rows: Rows) -> int:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install 'labctl[parquet]'") from None

    types = [pa.timestamp("ms", "UTC"), pa.float64()]
    types += [pa.string() if field.decimals is None else pa.float64() for field in rows.fields]
    schema = pa.schema(zip(_headings(rows), types, strict=True))

    def record_batch(batch: RowBatch) -> Any:
        columns = zip((batch.unix_ms, batch.time_ms / 1000, *batch.columns), types, strict=True)
        return pa.record_batch([pa.array(c, type_, from_pandas=True) for c, type_ in columns], schema=schema)

    count, group = 0, []
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        for batch in rows.batches:
            count += len(batch.time_ms)
            group.append(record_batch(batch))
            if sum(map(len, group)) * len(types) > _ROW_GROUP_CELLS:
                writer.write_table(pa.Table.from_batches(group))
                group = []
        if group:
            writer.write_table(pa.Table.from_batches(group))
    return count
