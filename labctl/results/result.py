"""`Result`, which every analysis returns, and its rendering as JSON, text and parts of a page."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from labctl.analysis.estimate import Estimate
from labctl.base.page import PageTable, Part, Plot
from labctl.base.text import aligned

__all__ = ["Estimate", "Result"]

_HEADER = ("Result", "Value", "95 % interval", "Unit")


@dataclass(frozen=True)
class Result:
    analysis: str
    """The name of its command, such as "yield"."""
    estimates: Mapping[str, Estimate]
    """By JSON key. A figure that the data cannot support is absent, and a warning says why."""
    warnings: Sequence[str] = ()
    method: str = ""
    """A sentence or two, fit for a lab notebook."""
    plots: Callable[[], Sequence[Plot]] = tuple
    """Draws the figures, which costs nothing until it is called."""
    tables: Mapping[str, Sequence[Mapping[str, Any]]] = field(default_factory=dict)
    """What lies behind the estimates, such as each dose: rows of plain values under a JSON key."""
    headings: Mapping[str, str] = field(default_factory=dict)
    """What a page calls the keys of those rows, with their units. Text keeps the keys, which are narrower."""
    headings_in_text: bool = False
    """For a table so narrow that text has room for the headings too."""
    extra_json: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of the JSON, written as they are. One with the name of a table takes its place."""

    def as_json(self) -> dict[str, Any]:
        results = {
            key: {"value": _plain(e.value), "low": _plain(e.low), "high": _plain(e.high), "unit": e.unit}
            for key, e in self.estimates.items()
        }
        tables = {
            name: [{key: _plain(cell) for key, cell in row.items()} for row in rows]
            for name, rows in self.tables.items()
        }
        head = {"analysis": self.analysis, "results": results, "warnings": list(self.warnings)}
        return {**head, "method": self.method, **tables, **self.extra_json}

    def as_text(self) -> str:
        """Render as text. The estimates follow the tables, so that they stay on the screen at the end."""
        tables = (*self._details(self.headings if self.headings_in_text else {}), *self._summary())
        blocks = [aligned([table.header, *table.rows], left=len(table.header)) for table in tables]
        if self.warnings:
            blocks.append("\n".join(f"Warning: {warning}" for warning in self.warnings))
        return "\n\n".join(blocks)

    def as_parts(self) -> list[Part]:
        """Render as parts for `labctl.base.page.page`, without a heading."""
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        method = [f"Method: {self.method}"] if self.method else []
        return [*self._summary(), *warnings, *self.plots(), *self._details(self.headings), *method]

    def _summary(self) -> list[PageTable]:
        rows = [
            (e.label or key, e.show_value(), e.show_interval(), e.unit) for key, e in self.estimates.items()
        ]
        return [PageTable(_HEADER, rows)] if rows else []

    def _details(self, headings: Mapping[str, str]) -> list[PageTable]:
        details = []
        for rows in filter(None, self.tables.values()):
            keys = list(dict.fromkeys(key for row in rows for key in row))
            header = [headings.get(key, key) for key in keys]
            details.append(PageTable(header, [[_cell(row.get(key)) for key in keys] for row in rows]))
        return details


def _plain(cell: Any) -> Any:
    if isinstance(cell, float):
        return float(f"{cell:.10g}") if math.isfinite(cell) else None
    return cell


def _cell(cell: Any) -> str:
    if _plain(cell) is None:
        return ""
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e3 <= abs(cell) < 1e9 else f"{cell:.4g}"
    return str(cell)
