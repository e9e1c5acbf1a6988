"""Building a self-contained, printable HTML page of text, tables and plots. All text is escaped."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530 }
body { max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #c9d1d9; margin-top: 2rem; break-after: avoid }
p, td { white-space: pre-line; overflow-wrap: break-word }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #dfe4ea; padding: .25rem .7rem; text-align: left; vertical-align: top }
figure { margin: 1rem 0 }
figure, tr { break-inside: avoid }
.wide { overflow-x: auto }
@media print { body { font-size: 10pt; margin: 0 } .wide { overflow: visible } .modebar { display: none } }
"""
_DRAW = """
const figures = [...document.querySelectorAll("figure")];
for (const figure of figures) {
  const {data, layout} = JSON.parse(figure.dataset.plot);
  Plotly.newPlot(figure, data, layout, {responsive: true, displaylogo: false});
}
const fit = width => figures.forEach(figure => Plotly.relayout(figure, {width, autosize: !width}));
addEventListener("beforeprint", () => fit(680));
addEventListener("afterprint", () => fit(null));
"""


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class PageTable:
    header: Sequence[str]
    rows: Iterable[Sequence[str]]


@dataclass(frozen=True)
class Plot:
    """A figure in plotly's JSON form. Pass users' text through `plot_text`."""

    data: Sequence[Mapping[str, Any]]
    layout: Mapping[str, Any]


Part = str | Heading | PageTable | Plot
"""A plain string is a paragraph."""


def plot_text(text: str) -> str:
    """Escape `text` for a title or a legend, where plotly would otherwise follow tags and links."""
    return html.escape(text, quote=False)


def page(title: str, parts: Sequence[Part]) -> str:
    """The HTML of a whole page, to be saved as UTF-8."""
    scripts = ""
    if any(isinstance(part, Plot) for part in parts):
        from plotly.offline import get_plotlyjs

        scripts = f"<script>{get_plotlyjs()}</script>\n<script>{_DRAW}</script>\n"
    body = "\n".join(map(_html, parts))
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n{_tag("title", title)}\n<style>{_STYLE}</style>\n'
        f"{_tag('h1', title)}\n{body}\n{scripts}</html>\n"
    )


def _html(part: Part) -> str:
    match part:
        case Heading(text):
            return _tag("h2", text)
        case PageTable(header, rows):
            lines = "\n".join(_row("td", row) for row in rows)
            return f'<div class="wide"><table><thead>{_row("th", header)}</thead>\n{lines}</table></div>'
        case Plot(data, layout):
            from plotly.io.json import to_json_plotly

            # JSON has no single quotes of its own, so they make the shorter attribute.
            figure = plot_text(to_json_plotly({"data": data, "layout": layout})).replace("'", "&#39;")
            return f"<figure data-plot='{figure}'></figure>"
    return _tag("p", part)


def _row(cell: str, texts: Sequence[str]) -> str:
    return f"<tr>{''.join(_tag(cell, text) for text in texts)}</tr>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"
