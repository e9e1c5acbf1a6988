"""Choosing a column or a signal: by the user's option, or else by its name and unit."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from labctl.base.errors import InputError, suggest
from labctl.tables.headings import AIR_SATURATION, words
from labctl.tables.text import plain


class Candidate(Protocol):
    """A column of a table, or a signal of a recording."""

    @property
    def number(self) -> int: ...
    @property
    def heading(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def unit(self) -> str: ...
    @property
    def group(self) -> str: ...
    @property
    def empty(self) -> bool: ...
    @property
    def flat(self) -> bool: ...


C = TypeVar("C", bound=Candidate)


@dataclass(frozen=True)
class Wanted:
    """A quantity that a command needs, and how to recognise its column."""

    what: str
    """As a message names it."""
    option: str
    """The option by which a user names its column."""
    unit: str
    """The unit in which values are wanted. If empty, they come as they are."""
    names: str = ""
    """A regular expression for a whole word, or several, of a fitting name in lower case."""
    units: tuple[str, ...] = ()
    """Other units that this quantity comes in."""
    unless: str = ""
    """Like `names`, for words that rule a column out."""
    may_be_oxygen: bool = True
    """Whether moles, per cents and pressures are turned into mg/L as those of oxygen."""


_PRESSURES = ("Pa", "hPa", "kPa", "MPa", "mbar", "bar", "psi", "mmHg", "inHg", "torr", "atm")
_FLOWS = ("L/h", "L/min", "L/s", "L/d", "mL/min", "m3/h", "m3/d", "gal/min")

DO = Wanted(
    "DO",
    "--do",
    "mg/L",
    r"[lrho]?do|[dp]?o2|ox|oxy\w*|sauerstoff\w*|zuurstof\w*|oxigen\w*|ossigeno|od(?! \d{3})|doconc\w*",
    ("µg/L", "µmol/L", "mmol/L", AIR_SATURATION, "%"),
    r"our\w*|uptake|rate|demand|temp\w*|phase|flow|valve|c o2|n o2",
)
TEMPERATURE = Wanted(
    "temperature", "--temperature", "°C", r"\w*temp(?!s\b)\w*|^t$", ("°F", "K"), r"air|room|ambient"
)
TMP = Wanted("TMP", "--tmp", "kPa", r"tmp|trans ?membran\w*|ptm", _PRESSURES)
BAROMETER = Wanted(
    "air pressure", "--saturation", "kPa", r"baro\w*|atm\w*|air press\w*|^press\w*", _PRESSURES
)
FLUX = Wanted("flux", "--flux", "LMH", r"flux|^j$", ("gal/ft2/d", "m/d", "m/h", "m/s"), r"net")
FLOW = Wanted("permeate flow", "--flow", "L/h", r"flow\w*|^q$", _FLOWS, r"air|blow\w*|gas")
OUR = Wanted("OUR", "--our", "mg/L/h", r"our\w*|uptake", ("mg/L/min", "mg/L/d"))
AERATION = Wanted("aeration", "--aeration", "", r"aerat\w*|air|blower")

_NOT_MEASURED = r"set ?points?|sp|target|limit|alarm|low|high|status|state|error|stderr|quality|flag|units?"
_PROCESSED = (
    r"filt(?:er(?:ed)?)?|smooth\w*|avg|average|mean|min|max|std|sd|fit\w*|model\w*|int(?:ernal)?|sat\w*"
)


def named(channels: Sequence[C], choice: str, option: str, wanted: Wanted | None = None) -> C:
    """The channel with this heading, name or number."""
    key = plain(choice)
    spellings: tuple[Callable[[C], bool], ...] = (
        lambda c: c.heading == key,
        lambda c: c.heading.casefold() == key.casefold(),
        lambda c: c.name.casefold() == key.casefold(),
        lambda c: str(c.number) == key,
        lambda c: bool(words(key)) and words(key) in (words(c.name), words(f"{c.group} {c.name}")),
        lambda c: bool(words(key)) and words(key) == words(c.name.partition(".")[2]),  # without the apparatus
    )
    for spelling in spellings:
        if found := [channel for channel in channels if spelling(channel)]:
            if len(found) > 1 and wanted:
                found = _best(found, wanted) or found
            if len(found) > 1:
                raise InputError(f"'{choice}' names {_listed(found)}: give {option} the number of one")
            return found[0]
    raise InputError(f"has no '{choice}' ({option}). {suggest(choice, (c.heading for c in channels))}")


def candidates(channels: Sequence[C], wanted: Wanted) -> list[C]:
    """The channels that hold what is `wanted`, and do so equally well."""
    found = _best(
        [channel for channel in channels if _match_score(channel, wanted) and not channel.empty], wanted
    )
    # A channel with no probe on it often reads one number throughout.
    return [channel for channel in found if not channel.flat] or found


def choose(channels: Sequence[C], wanted: Wanted) -> C:
    found = candidates(channels, wanted)
    if len(found) > 1:
        raise InputError(f"the {wanted.what} could be {_listed(found)}: choose one with {wanted.option}")
    if found:
        return found[0]
    if len(channels) == 1 and is_generic_name(channels[0].name):
        return channels[0]
    if empty := _best(channels, wanted):
        raise InputError(
            f"there are no values in {_listed(empty)}: choose another {wanted.what} with {wanted.option}"
        )
    if not channels:
        raise InputError(f"has times, but no {wanted.what} or other readings")
    raise InputError(
        f"nothing is named like {wanted.what}: choose with {wanted.option} among {_listed(channels)}"
    )


def is_generic_name(name: str) -> bool:
    """Whether a name is like "Ch 1" or "Value", so that only its unit or group says what it holds."""
    return all(
        re.fullmatch(r"\d+|\w|ch|chan(nel)?|column|value|probe|sensor|conc\w*", w) for w in words(name)
    )


def _best(channels: Sequence[C], wanted: Wanted) -> list[C]:
    best = max((_match_score(channel, wanted) for channel in channels), default=())
    return [channel for channel in channels if best and _match_score(channel, wanted) == best]


def _match_score(channel: Candidate, wanted: Wanted) -> tuple[bool, ...]:
    """How well a channel fits, as a key to sort by. It is empty for no fit."""

    def mentions(pattern: str, text: str = channel.name) -> bool:
        return bool(pattern and re.search(rf"\b(?:{pattern})\b", " ".join(words(text))))

    if mentions(wanted.unless) or (mentions(_NOT_MEASURED) and not mentions(_NOT_MEASURED, wanted.what)):
        return ()
    right_unit = bool(channel.unit) and channel.unit in (wanted.unit, *wanted.units)
    nameless = is_generic_name(channel.name)
    by_name = mentions(wanted.names) or words(channel.name) == words(wanted.what)
    by_group = nameless and mentions(wanted.names, channel.group)
    if not (by_name or by_group or (nameless and right_unit and channel.unit != "%")):
        return ()
    usable = right_unit or not channel.unit or not wanted.units
    # Of labctl's own signals, mbr.tmp is meant and not mbr.cycle_tmp.
    exact = "." in channel.name and mentions(f"^(?:{wanted.names})$", channel.name.partition(".")[2])
    return usable, by_name, by_group, not mentions(_PROCESSED), channel.unit == wanted.unit, exact, right_unit


def _listed(channels: Sequence[Candidate]) -> str:
    shown = ", ".join(f"'{channel.heading}' ({channel.number})" for channel in channels[:20])
    return shown + (", ..." if len(channels) > 20 else "")
