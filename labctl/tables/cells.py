"""Parsing one cell of a table: missing values, numbers with either decimal mark, and switch words."""

import re
from collections.abc import Iterable

from labctl.tables.text import plain

MISSING = frozenset(
    spelling
    for mark in (
        *("", "-", "--", "---", "----", "—", "?", "???", "*", "***", ".", "NA", "N/A", "n.a.", "NaN", "-nan"),
        *("null", "none", "nil", "missing", "bad", "err", "error", "inf", "+inf", "-inf", "infinity"),
        *("-infinity", "#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#WERT!"),
    )
    for spelling in (mark, mark.lower(), mark.upper(), mark.title())
)
SWITCH_WORDS = {
    **dict.fromkeys(("on", "true", "yes", "open", "running", "run", "ein", "an", "wahr", "aan", "vrai"), 1.0),
    **dict.fromkeys(("off", "false", "no", "closed", "stopped", "stop", "aus", "falsch", "uit", "faux"), 0.0),
}

_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_WITH_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"-?[0-9]+[{mark}]?[0-9]*") for mark in ".,"}
_LEADING_NUMBER = re.compile(rf"([-+]?[\d.,]*\d{_EXPONENT}) ?(\D.*)")


def decimal_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number: "." for 1.5, both for 12 or 1,234, none for text."""
    return "".join(mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in only one way."""
    marks = [decimal_marks(cell) for cell in cells]
    return max(".,", key=marks.count) if "." in marks or "," in marks else None


def number(cell: str, mark: str) -> float | None:
    """The number in `cell`. `mark` is the decimal mark where the cell itself leaves that open."""
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    marks = decimal_marks(cell)
    if not marks:
        return None
    mark = mark if mark in marks else marks
    return float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))


def split_suffix(cell: str) -> tuple[str, str]:
    """The number and what follows it, for a cell such as "7.2 mg/L"."""
    match = _LEADING_NUMBER.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def tidy(cell: str) -> str:
    """Strip padding, and the ="..." or apostrophe that keeps a spreadsheet from interpreting a cell."""
    cell = plain(cell)
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and cell[1:2] in tuple("0123456789=+-@") else cell
