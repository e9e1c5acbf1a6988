"""Detecting the layout of a text table: its separator, its headings and its first row of data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from labctl.base.errors import InputError
from labctl.tables.cells import MISSING, decimal_marks, split_suffix, tidy
from labctl.tables.dates import is_stamp
from labctl.tables.headings import known_unit

SAMPLE_LINES = 600
_MOST_COLUMNS = 2000
_LONGEST_LINE = 100_000
_EMPTY, _VALUE, _TEXT = " ", "9", "a"
_NO_DATA = f"has no rows of numbers in its first {SAMPLE_LINES} lines: is the export complete?"

Row = list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    preamble: list[Row]
    groups: Row
    """What stands above the headings, such as "Oxygen" over four channels."""
    headings: Row
    units: Row
    first_line: int
    """Where the data start, counted from 0."""
    sample: list[Row]
    """The first rows of data."""


def find_layout(lines: list[str], separator: str | None) -> Layout:
    """The layout of a file that starts with `lines`."""
    if any(len(line) > _LONGEST_LINE for line in lines):
        raise InputError(f"has a line of more than {_LONGEST_LINE} characters, so it is not a table")
    lines = _join_quoted_lines(lines)
    separator = separator or _find_separator(lines)
    rows = [split_line(line, separator) for line in lines]
    if max(map(len, rows)) > _MOST_COLUMNS:
        raise InputError(f"has more than {_MOST_COLUMNS} columns: keep only those that you need")
    width = max(map(len, rows))
    kinds = {n: "".join(map(_kind, row)).ljust(width) for n, row in enumerate(rows) if any(row)}
    first = _first_data_line(kinds)
    above = [n for n in range(first) if any(rows[n]) and not re.fullmatch(r"[-=_*:`]+", "".join(rows[n]))]
    sample = [row for row in rows[first:] if any(row)]
    if separator == " ":
        rows[:first] = map(_rejoin_headings, rows[:first])
    heading, units = _heading_lines([rows[n] for n in above[-4:]], sample)
    if heading is None:
        return Layout(separator, rows[:first], [], [], [], first, sample)
    line = above[heading]
    names = [rows[line][0].lstrip("#% "), *rows[line][1:]]
    groups = _fill_groups(rows[line - 1], len(names)) if line else []
    return Layout(separator, rows[:line], groups, names, rows[above[units]] if units else [], first, sample)


def split_line(line: str, separator: str) -> Row:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    return [tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _join_quoted_lines(lines: list[str]) -> list[str]:
    """Move a quoted cell that runs over a few lines to the first of them, and leave the others blank."""
    lines = list(lines)
    for n, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(?:^|[\t;,|])"[^"]*$', line.replace('""', "")):
            ends = (m for m in range(n + 1, min(n + 10, len(lines))) if lines[m].count('"') % 2)
            if (end := next(ends, None)) and sum(map(len, lines[n : end + 1])) < _LONGEST_LINE:
                lines[n : end + 1] = [" ".join(lines[n : end + 1]), *[""] * (end - n)]
    return lines


def _rejoin_headings(row: Row) -> Row:
    """Rejoin headings that spaces have split: "# Time (s) DO (mg/L)" has two."""
    line = " ".join(row).lstrip("#% ")
    bracketed = r"\([^()]*\)|\[[^\[\]]*\]"
    if line.startswith(("(", "[")):
        return re.findall(rf"{bracketed}|\S+", line)
    if re.search(r"^[#%]|[(\[]", " ".join(row)):
        return re.findall(rf"[^ (\[]+(?: ?(?:{bracketed}))?", line)
    return row


def _kind(cell: str) -> str:
    if cell in MISSING:
        return _EMPTY
    if len(cell) > 60:
        return _TEXT
    if decimal_marks(cell) or is_stamp(cell):
        return _VALUE
    suffix = split_suffix(cell)[1]
    return _VALUE if suffix and known_unit(suffix) else _TEXT


def _find_separator(lines: list[str]) -> str:
    """The separator that yields most numbers and dates."""
    filled = [line for line in lines if line.strip()][-60:]

    def values(separator: str) -> int:
        rows = [split_line(line, separator) for line in filled]
        return sum(_kind(cell) == _VALUE for row in rows if len(row) > 1 for cell in row[:_MOST_COLUMNS])

    scores = {separator: values(separator) for separator in "\t;|,"}
    # Commas and spaces also stand inside cells, so they must win clearly.
    best = max(scores, key=lambda separator: scores[separator] * (0.6 if separator == "," else 1))
    if (best == "," or not scores[best]) and values(" ") > 1.2 * scores[best]:
        return " "
    return best


def _first_data_line(kinds: dict[int, str]) -> int:
    """Find where the data start. `kinds` has a letter for each cell of each line that is not blank."""
    lines = list(kinds)
    patterns = Counter(kind for kind in reversed(kinds.values()) if _VALUE in kind)
    if not patterns:
        raise InputError(_NO_DATA)
    # Lines of settings start with their name, so they count for less than rows that start with a value.
    usual = max(
        patterns, key=lambda kind: patterns[kind] * kind.count(_VALUE) / (3 if kind[0] == _TEXT else 1)
    )
    typical = next(i for i, line in enumerate(lines) if kinds[line] == usual)
    columns = list(zip(*(kinds[line] for line in lines[typical:]), strict=True))
    numeric = [c for c, cells in enumerate(columns) if cells.count(_VALUE) >= max(1, cells.count(_TEXT))]
    numeric = numeric or [usual.index(_VALUE)]
    # Lines of settings also give themselves away in a first column that the data leave empty.
    numeric = numeric if set(columns[0]) != {_EMPTY} else [0, *numeric]
    filled = sum(columns[c].count(_VALUE) > 0.9 * len(columns[c]) for c in numeric)
    seen = ["".join(kinds[line][c] for c in numeric) for line in lines]

    def is_data(i: int) -> bool:
        return _VALUE in seen[i] and (seen[i].lstrip()[0] == _VALUE or _TEXT not in seen[i])

    def starts_data(i: int) -> bool:
        whole = _TEXT not in seen[i] and 2 * seen[i].count(_VALUE) > filled
        return whole and all(map(is_data, range(i, min(i + 3, len(lines)))))

    first = next((i for i in range(typical) if starts_data(i)), typical)

    # The first rows may have gaps or slips, and a remark or a row of dashes may stand among them.
    def is_heading(i: int) -> bool:
        return _VALUE not in seen[i] and 2 * seen[i].count(_TEXT) > len(numeric)

    for i in reversed(range(first)):
        slip = _VALUE in seen[i] and i > 0 and is_heading(i - 1) and lines[i - 1] == lines[i] - 1
        if is_data(i) or slip:
            first = i
        elif seen[i].count(_TEXT) > 1 or seen[i] == _TEXT or _VALUE in seen[i]:
            break
    return lines[first]


def _heading_lines(rows: list[Row], sample: list[Row]) -> tuple[int | None, int | None]:
    """Which of the `rows` above the data hold the names and the units, counted back from -1."""
    used = {c for row in sample[:50] for c, cell in enumerate(row) if cell}

    def cover(row: Row) -> int:
        return sum(bool(cell) for c, cell in enumerate(row) if c in used)

    for i in range(-1, -len(rows), -1):
        if _is_units(rows[i]) and cover(rows[i - 1]) >= max(cover(rows[i]) - 1, len(used) / 2 + 0.5):
            return i - 1, i
    for i in range(-1, -len(rows) - 1, -1):
        if 2 * cover(rows[i]) > len(used):
            return i, None
    return (-1 if rows and cover(rows[-1]) > 1 else None), None


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell and cell != "-"]
    units = sum(
        bool(
            known_unit(cell)
            or re.fullmatch(r"\[.*\]|\(.*\)|units?|[dmyhs]{2,4}[-/.:][-/.: dmyhs]+", cell, re.I)
        )
        for cell in cells
    )
    return units > 0 and 3 * units >= len(cells) and (units > 1 or len(cells) < 3)


def _fill_groups(row: Row, width: int) -> Row:
    """Repeat each group name over all its columns. What stands in the first column is a title."""
    groups = [""]
    for cell in (row + [""] * width)[1:width]:
        groups.append(cell or groups[-1])
    return groups
