"""Pivoting long-format logs, with a row for each reading of each tag, as SCADA historians write them."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from labctl.base.errors import InputError
from labctl.tables.cells import decimal_marks
from labctl.tables.clocks import is_time_name
from labctl.tables.column import Column
from labctl.tables.headings import spell_unit, split_heading, words
from labctl.tables.table import Table

_TAG = re.compile(
    r"(tag|channel|kanal|parameter|variable|signal|sensor|chamber|item|topic) ?(name|id|no)?|name"
)
_MOST_CELLS = 50_000_000


def widen(table: Table) -> Table:
    """Pivot `table` to a column for each tag. Otherwise the tags would mix into one curve."""
    times = [column for column in table.columns if column.has_stamps or is_time_name(column, only=True)]
    tag = next((c for c in table.columns if times and c not in times and _holds_tags(c, times)), None)
    if tag is None:
        return replace(table, columns=_with_neighbours_units(list(table.columns)))
    indices, tags = tag.states()
    rest = [column for column in table.columns if column is not tag and column not in times]
    moments = pd.DataFrame({c.number: c.cells for c in times})
    moment = moments.groupby(list(moments), sort=False, dropna=False).ngroup().to_numpy()
    firsts = np.unique(moment, return_index=True)[1]
    if len(firsts) * len(tags) * len(rest) > _MOST_CELLS:
        raise InputError(
            f"has too many rows for the {len(tags)} tags in '{tag.heading}': export fewer of either"
        )
    lines = tag.lines[firsts]
    columns = [replace(column, cells=column.cells[firsts], lines=lines) for column in times]
    for index, label in enumerate(tags):
        rows = indices == index
        own = []
        for column in rest:
            cells = np.full(len(firsts), np.nan, column.cells.dtype)
            cells[moment[rows]] = column.cells[rows]
            is_value = re.fullmatch(r"(var|tag)? ?val(ue)?|(mess)?wert|reading|result", column.name.lower())
            name, unit = split_heading(label) if is_value else (f"{column.name} {label}", "")
            heading = label if is_value else f"{column.heading} {label}"
            unit = column.unit or unit
            own.append(replace(column, heading=heading, name=name, unit=unit, cells=cells, lines=lines))
        columns += _with_neighbours_units(own)
    table.note(f"The rows were sorted into columns by the {len(tags)} names in '{tag.heading}'.")
    return replace(table, columns=[replace(column, number=n) for n, column in enumerate(columns, 1)])


def _holds_tags(column: Column, times: list[Column]) -> bool:
    name = " ".join(words(column.heading))
    # Numbers under "Sensor" or "Signal" are readings, and under "Tag" a German's days.
    is_label = 2 * sum(not decimal_marks(cell) for cell in column.sample) > len(column.sample)
    if not is_label and not (name in ("channel", "chamber", "kanal") and not np.nansum(column.values % 1)):
        return False
    indices, tags = column.states()
    if not 1 < len(tags) <= len(indices) / 2 or np.isnan(indices).mean() > 0.1:
        return False
    same_time = np.all([time.cells[1:] == time.cells[:-1] for time in times], axis=0)
    return bool(_TAG.fullmatch(name) or (same_time & (np.diff(indices) != 0)).mean() > 0.45)


def _with_neighbours_units(columns: list[Column]) -> list[Column]:
    """Take a column's unit from the next column, where some meters write it on every row."""
    for place, (column, following) in enumerate(itertools.pairwise(list(columns))):
        if (
            not column.unit
            and {"unit", "units", "einheit"} & set(words(following.heading))
            and following.is_text
        ):
            units = {spell_unit(text) for text in following.states()[1]}
            columns[place] = replace(column, unit=" or ".join(sorted(units)))
    return columns
