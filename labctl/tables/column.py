"""One column of a table, and its cells as numbers."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from labctl.tables.cells import MISSING, SWITCH_WORDS, evident_mark, number, split_suffix, tidy
from labctl.tables.dates import Floats, is_stamp
from labctl.tables.headings import known_unit

_MISSING_NUMBERS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
_OVERLOAD = 1e30  # instruments write 9.9E+37


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    """Counted from 1."""
    heading: str
    name: str
    unit: str
    group: str
    decimal_mark: str
    cells: NDArray[Any] = field(repr=False)
    """Floats, or strings with NaN for an empty cell."""
    lines: NDArray[np.int64] = field(repr=False)

    @cached_property
    def sample(self) -> list[str]:
        """Some filled cells from all over a column of text."""
        if self.cells.dtype != object:
            return []
        spread = self.cells[:: len(self.cells) // 200 + 1]
        if pd.isna(spread).mean() > 0.9:
            spread = self.cells[~pd.isna(self.cells)][:200]
        return [text for cell in spread if isinstance(cell, str) and (text := tidy(cell)) not in MISSING]

    @cached_property
    def has_stamps(self) -> bool:
        return 2 * sum(map(is_stamp, self.sample)) > len(self.sample)

    @cached_property
    def suffix(self) -> str:
        """The unit that most cells carry after their number, as they spell it."""
        counts = Counter(split_suffix(cell)[1] for cell in self.sample)
        commonest = max(counts, key=counts.__getitem__, default="")
        return commonest if 2 * counts[commonest] > len(self.sample) and known_unit(commonest) else ""

    @cached_property
    def texts(self) -> NDArray[Any]:
        """Each cell as text, empty where missing."""
        codes, distinct = self._distinct
        return np.array([*("" if text in MISSING else text for text in distinct), ""], object)[codes]

    @cached_property
    def values(self) -> Floats:
        """Each cell as a number, NaN where there is none. On and off are 1 and 0."""
        if self.has_stamps:
            return np.full(len(self.cells), np.nan)
        values = self._parsed() if self.cells.dtype == object else self.cells
        return np.where((np.abs(values) < _OVERLOAD) & ~np.isin(values, _MISSING_NUMBERS), values, np.nan)

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.values).all())

    @property
    def flat(self) -> bool:
        return bool(np.fmin.reduce(self.values) == np.fmax.reduce(self.values))

    @cached_property
    def is_text(self) -> bool:
        """Whether most filled cells are something other than numbers."""
        if self.cells.dtype != object:
            return False
        return bool((self.texts != "").sum() > 2 * np.count_nonzero(~np.isnan(self.values)))

    @property
    def has_switch_words(self) -> bool:
        return 2 * sum(cell.lower() in SWITCH_WORDS for cell in self.sample) > len(self.sample)

    def states(self) -> tuple[Floats, tuple[str, ...]]:
        """The index of each cell among the different texts, NaN where missing, and those texts."""
        codes, choices = pd.factorize(np.where(self.texts == "", np.nan, self.texts))
        return np.where(codes < 0, np.nan, codes), tuple(choices)

    def unreadable_note(self) -> str | None:
        """A note on the cells that hold something other than a number or a plain mark for none."""
        rows = np.flatnonzero(np.isnan(self.values) & ~pd.isna(self.cells))
        rows = rows[self.texts[rows] != ""] if len(rows) else rows
        if not len(rows):
            return None
        more = f", and so are {len(rows) - 1} more cells" if len(rows) > 1 else ""
        cell = self.texts[rows[0]][:40]
        return f"Line {self.lines[rows[0]]}: '{cell}' in '{self.heading}' is taken as missing{more}."

    @cached_property
    def _distinct(self) -> tuple[NDArray[np.intp], list[str]]:
        codes, cells = pd.factorize(self.cells)
        # pandas keeps a run of digits as an int, even one too long for any float.
        return codes, [f"{cell:.15g}" if isinstance(cell, float) else tidy(str(cell)) for cell in cells]

    def _parsed(self) -> Floats:
        codes, texts = self._distinct
        texts = [text.removesuffix(self.suffix).rstrip() for text in texts]
        mark = evident_mark(texts[:1000]) or self.decimal_mark
        switch = SWITCH_WORDS if self.has_switch_words else {}
        numbers = [switch.get(text.lower(), number(text, mark)) for text in texts]
        return np.array([*numbers, None], np.float64)[codes]
