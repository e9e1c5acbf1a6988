"""Turning a log's columns into signals: those of a rig, or new ones named after their headings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labctl.base.errors import InputError, suggest
from labctl.base.signals import Role, Signal
from labctl.control.io import LARGEST_NUMBER
from labctl.tables.choose import DO, Wanted, candidates, is_generic_name, named
from labctl.tables.column import Column
from labctl.tables.dates import Floats
from labctl.tables.headings import words
from labctl.tables.options import TableOptions
from labctl.tables.quantities import numbers, stated_unit, switches
from labctl.tables.table import Table

_SIGNAL_NAME = re.compile(r"[a-z][a-z0-9_]*\.[a-z][a-z0-9_]*")
_MOST_CHOICES = 30
_MOST_DECIMALS = 12


@dataclass(frozen=True)
class Imported:
    column: Column
    signal: Signal
    values: Floats
    """One for each row of the table: NaN where missing, and infinite where not to be believed."""


def mapped_columns(
    table: Table, mapping: Mapping[str, str], signals: Mapping[str, Signal], options: TableOptions
) -> list[Imported]:
    """The columns that `mapping` names, and those already named like one of `signals`."""
    columns = {c.name: c for c in table.columns if c.name in signals and not all(c.texts == "")}
    given: set[str] = set()
    for choice, name in mapping.items():
        if name not in signals:
            raise InputError(f"--map: the rig has no signal '{name}'. {suggest(name, signals)}")
        if name in given:
            raise InputError(f"--map gives two columns to {name}")
        given.add(name)
        columns[name] = named(table.columns, choice, "--map", _wanted(signals[name]))
    return [
        Imported(c, signals[name], _as_signal(table, c, signals[name], options))
        for name, c in columns.items()
    ]


def _wanted(signal: Signal) -> Wanted:
    like = DO if signal.unit == DO.unit else Wanted("", "", "")
    return Wanted(signal.short_name, "--map", signal.unit, like.names, like.units)


def _as_signal(table: Table, column: Column, signal: Signal, options: TableOptions) -> Floats:
    if signal.type == "switch":
        return switches(table, column, "--map")
    if signal.type == "state":
        indices, texts = column.states()
        for text in texts:
            if text.lower() not in signal.choices:
                raise InputError(
                    f"'{text[:40]}' in '{column.heading}' is no state of {signal.name}. "
                    + suggest(text, signal.choices)
                )
        places = np.array([*(signal.choices.index(text.lower()) for text in texts), np.nan])
        return np.asarray(places[np.nan_to_num(indices, nan=-1).astype(int)])
    values = numbers(table, column, _wanted(signal), options)
    lowest = -LARGEST_NUMBER if signal.minimum is None else signal.minimum
    highest = LARGEST_NUMBER if signal.maximum is None else signal.maximum
    if (outside := (values < lowest) | (values > highest)).any():
        table.note(
            f"{outside.sum()} values of '{column.heading}' lie outside the range of {signal.name}, "
            f"{lowest:g} to {signal.show(highest)}, and are stored as bad readings."
        )
    return np.where(outside, np.inf, values)


def is_remarks(column: Column) -> bool:
    """Whether a column is free text, as opposed to numbers or a few words that keep coming back."""
    if not column.is_text:
        return False
    indices, choices = column.states()
    return len(choices) > _MOST_CHOICES or np.isnan(indices).mean() > 0.5


def own_columns(
    table: Table, columns: Sequence[Column], taken: set[str], options: TableOptions
) -> Iterator[Imported]:
    """Each of `columns` as a new signal, in the unit that it has."""
    oxygen = candidates(columns, DO)
    # Of "DO (V)" and "DO", the second has the better claim to the plain name.
    names = {c: _new_name(c, taken) for c in sorted(columns, key=lambda c: (c not in oxygen, bool(c.unit)))}
    for column in columns:
        name, heading = names[column], column.heading
        if column.is_text:
            indices, choices = column.states()
            signal = Signal(name, Role.INPUT, "state", choices=choices, description=heading)
            yield Imported(column, signal, indices)
            continue
        table.note(column.unreadable_note())
        if column.has_switch_words and np.isin(column.values[~np.isnan(column.values)], (0, 1)).all():
            yield Imported(column, Signal(name, Role.INPUT, "switch", description=heading), column.values)
            continue
        unit = column.unit or (stated_unit(table, column, DO) if column in oxygen else "")
        values = np.where(np.abs(column.values) >= 2**53, np.inf, column.values)
        signal = Signal(name, Role.INPUT, "number", unit, _decimals(values), description=heading)
        yield Imported(column, signal, values)
        if column in oxygen and unit in DO.units:
            try:
                values = numbers(table, column, DO, options)
            except InputError as error:
                table.note(f"The DO is not stored in mg/L as well, since {error}.")
            else:
                signal = Signal(
                    _unique([f"{name}_mg_l"], taken), Role.INPUT, unit=DO.unit, description=heading
                )
                yield Imported(column, signal, np.where(np.abs(values) > LARGEST_NUMBER, np.inf, values))


def _new_name(column: Column, taken: set[str]) -> str:
    name = column.name
    if not _SIGNAL_NAME.fullmatch(name):
        group = words(column.group) if is_generic_name(name) else []
        own = [] if group and name == f"column {column.number}" else words(name)
        slug = "_".join(word for word in [*group, *own] if word.isascii())[:40]
        name = f"log.{slug if slug[:1].isalpha() else f'column_{slug or column.number}'}"
    unit = "_".join(word for word in words(column.unit) if word.isascii())
    return _unique([name, f"{name}_{unit or column.number}"], taken)


def _unique(names: list[str], taken: set[str]) -> str:
    name = next((name for name in names if name not in taken), None)
    name = name or next(new for n in range(2, len(taken) + 3) if (new := f"{names[-1]}_{n}") not in taken)
    taken.add(name)
    return name


def _decimals(values: Floats) -> int:
    """The fewest decimals that lose nothing, as long as each scaled value is an exact integer in a float."""
    values = np.abs(values[np.isfinite(values)])
    for decimals in range(_MOST_DECIMALS):
        scaled = values * 10**decimals
        if scaled.max(initial=0) > 2**53 / 100 or np.allclose(scaled, np.rint(scaled), rtol=1e-14, atol=0):
            return decimals
    return _MOST_DECIMALS
