"""Reading a text table or a workbook into named columns."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from labctl.base.errors import InputError
from labctl.tables.cells import MISSING, decimal_marks, evident_mark
from labctl.tables.choose import named
from labctl.tables.column import Column
from labctl.tables.headings import known_unit, spell_unit, split_heading
from labctl.tables.layout import SAMPLE_LINES, Layout, Row, find_layout, split_line
from labctl.tables.options import TableOptions
from labctl.tables.sheets import is_workbook, sheet_text
from labctl.tables.text import decode

_MOST_BYTES = 512 * 2**20
_SUMMARY = re.compile(
    r"(grand )?totals?|sum(me)?|mean|average|avg|median|min(imum)?|max(imum)?|st?d(ev)?", re.I
)


@dataclass(frozen=True)
class Table:
    path: Path
    columns: Sequence[Column]
    preamble: Sequence[Row]
    notes: list[str]
    """What was assumed or left out. It grows as columns are used."""

    def note(self, text: str | None) -> None:
        if text and text not in self.notes:
            self.notes.append(text)


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Start the message of any InputError with the name of the file."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from error


def read_table(path: Path, options: TableOptions) -> Table:
    """The columns of a text table or a workbook. It need not have a time column."""
    notes: list[str] = []
    with about(path):
        data = _read_bytes(path)
        workbook = is_workbook(data)
        text = sheet_text(data, options.sheet, notes) if workbook else decode(data, options.encoding, notes)
        if not text or text.isspace():
            raise InputError("is empty")
        head = text[: 2**23].split("\n", SAMPLE_LINES)[:SAMPLE_LINES]
        layout = find_layout(head, "\t" if workbook else None)
        mark = _decimal_mark(layout, options, notes)
        body = text[sum(len(line) + 1 for line in head[: layout.first_line]) :]
        frame = _read_cells(_without_torn_end(body, layout, notes), layout, mark, notes)
        columns = _columns(_data_rows(frame, layout, notes), layout, mark)
        return with_units(Table(path, columns, layout.preamble, notes), options.units)


def with_units(table: Table, units: Mapping[str, str]) -> Table:
    given = {named(table.columns, choice, "--unit"): spell_unit(unit) for choice, unit in units.items()}
    return replace(table, columns=[replace(c, unit=given[c]) if c in given else c for c in table.columns])


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size <= _MOST_BYTES:
            with path.open("rb") as file:
                if len(data := file.read(_MOST_BYTES + 1)) <= _MOST_BYTES:  # a pipe has no size
                    return data
    except OSError as error:
        raise InputError(error.strerror or "cannot be read") from error
    raise InputError(f"is larger than {_MOST_BYTES >> 20} MiB: split it")


def _decimal_mark(layout: Layout, options: TableOptions, notes: list[str]) -> str:
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    cells = [cell for row in layout.sample for cell in row]
    if mark := evident_mark(cells):
        return mark
    doubtful = next((cell for cell in cells if "," in cell and decimal_marks(cell)), None)
    if doubtful is None:
        return "."
    if layout.separator == "," or any("." in cell and decimal_marks(cell) for cell in cells):
        raise InputError(
            f"the comma in '{doubtful}' may mark decimals or thousands: give --decimal comma or point"
        )
    notes.append(f"The comma in '{doubtful}' is taken to mark decimals (--decimal point changes that).")
    return ","


def _without_torn_end(body: str, layout: Layout, notes: list[str]) -> str:
    """Drop a last line that is cut short: a logger that was stopped in mid-line leaves half a number."""
    whole, _, last = body.rpartition("\n")
    usual = min(map(len, layout.sample[:-1]), default=0)
    if re.match(r'\s*"?[-+]?\d', last) and len(split_line(last[:100_000], layout.separator)) < usual:
        notes.append(f"The last line, '{last[:40]}', is cut short and was left out.")
        return whole
    return body


def _read_cells(body: str, layout: Layout, mark: str, notes: list[str]) -> pd.DataFrame:
    """Every row from the first of data, indexed by its line number, with one spare column."""
    width = max(map(len, [layout.headings, *layout.sample])) + 1
    spaced = layout.separator == " "
    # Left to itself, pandas would turn true and false into booleans and other text into its own string type.
    texts = {c for row in layout.sample[:20] for c, cell in enumerate(row) if _is_text(cell)}
    # The made-up first row fixes the width, whatever the lengths of the others.
    data = (layout.separator.join(["NA"] * width) + "\n" + body).encode(errors="replace")
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if spaced else layout.separator,
                header=None,
                usecols=range(width),
                dtype=dict.fromkeys(texts, object),
                decimal=mark,
                na_values=list(MISSING),
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
            ).iloc[1:]
    except (ValueError, OverflowError) as error:
        problem = "has rows that cannot be split into cells: save it again as CSV"
        if row := re.search(r"inside string starting at row (\d+)", str(error)):
            problem = f"line {layout.first_line + int(row[1])} opens a quote that is never closed"
        raise InputError(problem) from error
    if (joined := body.count("\n") - len(frame)) > 0:
        notes.append(f"{joined} lines lie inside quotes, and were read as part of the cell above them.")
    return frame.set_axis(frame.index + layout.first_line)


def _is_text(cell: str) -> bool:
    return cell not in MISSING and not decimal_marks(cell)


def _data_rows(frame: pd.DataFrame, layout: Layout, notes: list[str]) -> pd.DataFrame:
    filled = frame.notna()
    keep = filled.any(axis=1)
    if layout.separator == "," and layout.headings and not _has_row_names(layout):
        # A decimal comma among separating commas shifts the rest of its row.
        beyond = frame.iloc[:, len(layout.headings)].dropna().astype(str)
        shifted = beyond.index[beyond.str.fullmatch(r"\d+(\.0)?")]
        if 2 * len(shifted) > keep.sum() and not evident_mark(c for row in layout.sample for c in row):
            raise InputError(
                f"line {shifted[0]} has more cells than there are headings, as if commas marked both columns "
                "and decimals: save it with semicolons or tabs between the columns"
            )
        if len(beyond) and 2 * len(beyond) <= keep.sum():
            shifted = beyond.index[[bool(decimal_marks(cell)) for cell in beyond]]
            if len(shifted):
                notes.append(
                    f"Left out {len(shifted)} rows with too many cells, the first on line {shifted[0]}."
                )
                keep[shifted] = False
    for line in reversed(keep.index[keep][1:][-8:]):
        label, *rest = frame.loc[line].dropna()
        if not isinstance(label, str):
            continue
        if _SUMMARY.fullmatch(label.strip(" :")) or (not rest and not re.search(r"\d", label)):
            notes.append(f"Line {line} ('{label[:40]}') is not a row of data, and was left out.")
            keep[line] = False
    if not keep.any():
        raise InputError("has no rows of data")
    return frame if keep.all() else frame[keep]


def _has_row_names(layout: Layout) -> bool:
    """Whether the rows are numbered in a first column without a heading, as R writes them."""
    rows = layout.sample[:20]
    return all(
        len(row) == len(layout.headings) + 1 and row[-1] and row[0] == str(n) for n, row in enumerate(rows, 1)
    )


def _columns(frame: pd.DataFrame, layout: Layout, mark: str) -> list[Column]:
    shift = [""] if layout.headings and _has_row_names(layout) else []
    padding = [""] * frame.shape[1]
    above = zip(
        *(shift + row + padding for row in (layout.headings, layout.units, layout.groups)), strict=False
    )
    lines = frame.index.to_numpy()
    columns = []
    for number, ((_, cells), (heading, unit_cell, group)) in enumerate(
        zip(frame.items(), above, strict=False), 1
    ):
        if not heading and cells.isna().all():
            continue
        name, unit = split_heading(heading)
        fallback = f"column {number}"
        column = Column(
            number,
            heading or fallback,
            name or fallback,
            spell_unit(unit_cell) or unit or known_unit(split_heading(group)[1]) or "",
            group,
            mark,
            cells.to_numpy(np.float64 if cells.dtype.kind in "fiu" else object),
            lines,
        )
        columns.append(replace(column, unit=spell_unit(column.suffix)) if column.suffix else column)
    return columns
