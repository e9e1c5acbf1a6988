"""Helpers for plain text: tables with aligned columns, and byte-order marks."""

import codecs
from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]], *, left: int) -> str:
    """A table as text, with its first `left` columns flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if n < left else str.rjust for n in range(len(widths))]
    padded = ([pads[n](cell, widths[n]) for n, cell in enumerate(row)] for row in rows)
    return "\n".join("  ".join(cells).rstrip() for cells in padded)


def bom_encoding(data: bytes) -> str | None:
    """UTF-32 or UTF-16, if `data` starts with the byte-order mark of one."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None
