"""Reading the vessels of an OECD 209 test from a laboratory's table, which has a row for each."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import around, last_digit
from labctl.base.errors import InputError
from labctl.results.oecd209.vessels import Kind, Vessel, measured_rate, warn_of_contacts
from labctl.results.respirometry.findings import Findings
from labctl.results.source import Trace, open_source
from labctl.tables.cells import SWITCH_WORDS
from labctl.tables.choose import DO, Wanted
from labctl.tables.column import Column
from labctl.tables.headings import words
from labctl.tables.options import TableOptions
from labctl.tables.quantities import numbers
from labctl.tables.table import Table, about

# Each column is known by the words of its name. The first pattern that fits takes it.
_COLUMNS = {
    "log": r"((do|oxygen) )?(log|file|log file)",
    "channel": r"channel|column|probe",
    "do_start": r"(do|o2|oxygen) (start|initial|1)|(start|initial) (do|o2|oxygen)|q 1",
    "do_end": r"(do|o2|oxygen) (end|final|2)|(end|final) (do|o2|oxygen)|q 2",
    "duration": r"duration|minutes|interval|dt|δ ?t",
    "contact": r"(contact|exposure|incubation|aeration)( time| period)?",
    "rate": r"(?!.*(specific|inhibition|mean))(.* )?(rate|our|respiration|uptake|consumption)( .*)?|r",
    "atu": r"(.* )?(atu|allylthiourea)( .*)?",
    "solids": r"(.* )?(tss|mlss|ss|solids|sludge conc\w*)( .*)?",
    "concentration": r"(.* )?(conc\w*|dose)( .*)?|c",
    "kind": r"(.* )?(kind|type|role|treatment|group)",
    "substance": r"(test )?(substance|item|chemical)",
    "vessel": r"(test )?(vessel|flask|bottle|sample|name|id|label|mixture)( .*)?",
}
# FA, FR, FB and FT are what study reports call the flasks.
_KINDS: dict[Kind, str] = {
    "abiotic": r"abiotic|fa",
    "reference": r"ref|reference|(^|3 5 )(dichlorophenol|dcp)|positive|fr",
    "blank": r"blanks?|controls?|fb",
    "test": r"tests?|substance|item|sample|ft",
}
_LABELS = ("kind", "substance", "vessel")
_MERGED = "Fill in each row, also where cells were merged."
_ATU_WORDS = {**SWITCH_WORDS, "y": 1, "x": 1, "+": 1, "with": 1, "atu": 1, "n": 0, "without": 0, "": 0}
_SPEAKS_OF_ATU = r"\b(atu|allylthiourea|f[btr]n)\b"  # FBN and its like are the flasks with ATU
_SUMMARY = r"\b(mean|average|avg|median|sd|stdev|deviation|cv)\b"
_MOST_MG_L_H = 2000
_DO_SLACK_MG_L = 0.2


def table_vessels(
    table: Table, options: TableOptions, do_range: tuple[float, float], findings: Findings, prefix: str = ""
) -> list[Vessel]:
    """`prefix` tells the names of its vessels from those of other tables."""
    with about(table.path):
        sheet, lowest = _Sheet(table, options), do_range[0] - _DO_SLACK_MG_L
        warn_of_contacts(sheet.contacts_s(), findings)
        vessels, substances, kind = [], set[str](), None
        for row, line in enumerate(sheet.lines):
            if sheet.is_summary(row):
                table.note(f"Line {line} sums up other rows, and was left out.")
                continue
            name = f"{prefix}{sheet.text('vessel', row) or f'line {line}'}"
            kind, concentration = sheet.kind(row, kind)
            if kind == "test":
                substances |= {sheet.text("substance", row).casefold()} - {""}
            if len(substances) > 1:
                raise InputError(
                    f"line {line}: this is a second test substance. Give each a table of its own, and mark "
                    "3,5-dichlorophenol as reference in a column 'kind'."
                )
            has_atu = (kind != "abiotic" or bool(sheet.text("atu", row))) and sheet.has_atu(row)
            solids_g_l = sheet.optional("solids", "g/L", row, 0, 50) or None
            with findings.attempt(name, "rate"):
                if log := sheet.log(row):
                    rate = measured_rate(name, log.time_s, log.values, do_range, findings).rate
                else:
                    rate = sheet.rate(row)
                    if (last := sheet.last_do(row)) < lowest:
                        findings.warn(
                            name, f"DO ends at {last:g} mg/L, under {do_range[0]:g}, so its rate may read low"
                        )
                vessels.append(Vessel(name, kind, concentration, has_atu, rate, solids_g_l))
    return vessels


class _Sheet:
    def __init__(self, table: Table, options: TableOptions) -> None:
        self._table, self._options = table, options
        self._columns = _known_columns(table.columns)
        self.lines: list[int] = table.columns[0].lines.tolist()
        has = self._columns.keys()
        if "concentration" not in has or not (
            {"rate", "log"} & has or {"do_start", "do_end", "duration"} <= has
        ):
            raise InputError(
                "a table of vessels needs a column 'concentration', and 'rate', or 'log' with the file of "
                "each vessel's DO, or 'do_start', 'do_end' and 'duration'. It has "
                + ", ".join(f"'{column.heading}'" for column in table.columns[:12])
            )

    def text(self, key: str, row: int) -> str:
        return str(self._columns[key].texts[row]) if key in self._columns else ""

    def optional(self, key: str, unit: str, row: int, least: float, most: float) -> float | None:
        if not self.text(key, row):
            return None
        return self._number(key, unit, row, least, most)

    def is_summary(self, row: int) -> bool:
        labels = " ".join(self.text(key, row) for key in (*_LABELS, "concentration"))
        return bool(re.search(_SUMMARY, " ".join(words(labels))))

    def last_do(self, row: int) -> float:
        """NaN if it is not given as a number, which a row with its rate need not do."""
        return float(self._values("do_end", "mg/L")[row]) if self._has_numbers("do_end") else math.nan

    def contacts_s(self) -> list[float]:
        if not self._has_numbers("contact"):
            return []
        return [60 * float(each) for each in self._values("contact", "min") if each > 0]

    def kind(self, row: int, above: Kind | None) -> tuple[Kind, float]:
        """What the vessel is, and its concentration. `above` is the kind of the vessel before it."""
        named = _kind_named(self.text("kind", row))
        if self.text("kind", row) and not named:
            raise self._error(row, f"'{self.text('kind', row)}' must be blank, test, reference or abiotic")
        said = {_kind_named(self.text(key, row)) for key in ("substance", "vessel", "concentration")}
        kind = named or next((each for each in _KINDS if each in said), None)
        is_word = bool(_kind_named(self.text("concentration", row)))
        concentration = None if is_word else self.optional("concentration", "mg/L", row, 0, 1e6)
        if not kind and concentration:
            is_unnamed = any(key in self._columns and not self.text(key, row) for key in _LABELS)
            if is_unnamed and above in ("reference", "abiotic"):
                raise self._error(row, f"say whether this vessel is test or {above}. {_MERGED}")
            self._table.note(
                "A vessel with a concentration is taken as a test (a column 'kind' changes that)."
            )
        kind = kind or ("blank" if concentration == 0 else "test")
        if kind == "blank" and concentration:
            raise self._error(row, f"a blank cannot have a concentration of {concentration:g} mg/L")
        if kind in ("test", "reference") and concentration is None:
            raise self._error(row, "give this vessel's concentration, or 0 for a blank")
        return "blank" if concentration == 0 and kind != "abiotic" else kind, concentration or 0.0

    def has_atu(self, row: int) -> bool:
        if "atu" not in self._columns:
            said = (str(c.texts[row]) for c in self._table.columns if c is not self._columns.get("log"))
            if re.search(_SPEAKS_OF_ATU, " ".join(words(" ".join(said)))):
                raise self._error(row, "this speaks of ATU. Add a column 'ATU', with yes or no in each row")
            return False
        text, amount = self.text("atu", row), self._columns["atu"].values[row]
        if text.lower() not in _ATU_WORDS and not amount >= 0:
            raise self._error(row, f"'{text}' under ATU must be yes, no or a concentration")
        # An empty cell means no, unless the column has another way to say so.
        cells = [str(each).lower() for each in self._columns["atu"].texts]
        says_no = any(each and _ATU_WORDS.get(each) == 0 for each in cells)
        if not text and says_no and row and cells[row - 1] and self.has_atu(row - 1):
            raise self._error(row, f"say whether this vessel has ATU. {_MERGED}")
        return bool(_ATU_WORDS.get(text.lower(), amount))

    def log(self, row: int) -> Trace | None:
        if not (name := self.text("log", row)):
            return None
        if not (path := self._table.path.parent / name.replace("\\", "/")).is_file():
            raise self._error(row, f"there is no log {path}. Name it as seen from the table's folder")
        channel = self.text("channel", row) or None
        options = replace(self._options, units={}, sheet=None)
        try:
            with open_source(path, options) as source:
                trace = source.trace(DO, channel)
        except InputError as error:
            advice = str(error).replace(DO.option, "the table's column 'channel'")
            raise self._error(row, advice.replace("--unit", "its heading")) from error
        for note in source.notes:
            if "--do" not in note and "--unit" not in note:
                self._table.note(f"{name}: {note}")
        return trace

    def rate(self, row: int) -> Estimate:
        """The rate as written, or from two readings of DO. Its interval is that of the last digit."""
        if self.text("rate", row) or not {"do_start", "do_end", "duration"} <= self._columns.keys():
            rate = self._number("rate", "mg/L/h", row, -10, _MOST_MG_L_H)
            return around(rate, self._step("rate", "mg/L/h") / math.sqrt(12))
        first, last = (self._number(key, "mg/L", row, 0, 60) for key in ("do_start", "do_end"))
        hours = self._number("duration", "min", row, 0.1, 600) / 60
        if last > first + 0.5:
            raise self._error(row, f"DO rises from {first:g} to {last:g} mg/L. Are the two exchanged?")
        return around((first - last) / hours, self._step("do_end", "mg/L") / math.sqrt(6) / hours)

    def _has_numbers(self, key: str) -> bool:
        return key in self._columns and not self._columns[key].empty

    def _values(self, key: str, unit: str) -> Floats:
        wanted = Wanted(key, "another heading", unit, may_be_oxygen=key != "concentration")
        return numbers(self._table, self._columns[key], wanted, self._options)

    def _number(self, key: str, unit: str, row: int, least: float, most: float) -> float:
        if key not in self._columns:
            raise self._error(row, "name this vessel's log, or delete the row")
        column = self._columns[key]
        if column.empty or not least <= (value := float(self._values(key, unit)[row])) <= most:
            raise self._error(row, f"'{column.heading}' needs a number from {least:g} to {most:g} {unit}")
        return value

    def _step(self, key: str, unit: str) -> float:
        """The last digit of a column, in `unit`."""
        written, converted = self._columns[key].values, self._values(key, unit)
        factor = np.nanmax(np.abs(converted)) / (np.nanmax(np.abs(written)) or 1)
        return last_digit(written) * float(factor)

    def _error(self, row: int, text: str) -> InputError:
        return InputError(f"line {self.lines[row]}: {text}")


def _known_columns(columns: Sequence[Column]) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for column in columns:
        name = " ".join(words(column.name))
        key = next((key for key, pattern in _COLUMNS.items() if re.fullmatch(pattern, name)), None)
        if key == "substance" and column.unit:
            key = "concentration"
        if key == "contact" and column.unit not in ("", "s", "min", "h", "d"):
            continue  # such as the flow of the aeration
        if key and found.setdefault(key, column) is not column and key not in ("vessel", "contact"):
            raise InputError(
                f"both '{found[key].heading}' and '{column.heading}' could be the {key}. Rename one. "
                "A vessel with ATU needs a row of its own, with yes in a column 'ATU'."
            )
    return found


def _kind_named(text: str) -> Kind | None:
    said = " ".join(words(text))
    return next((kind for kind, known in _KINDS.items() if re.search(rf"\b({known})\b", said)), None)
