"""Parsing names and units out of headings such as "DO (mg/l)", "Oxy/% air sat." and "time_min"."""

import re
import unicodedata

from labctl.tables.text import plain

AIR_SATURATION = "% air saturation"
TIME_UNITS_S = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

# Loggers' spellings, matched without case, spaces or dots. A degree sign often arrives damaged.
_DEGREE = r"(?:â?°|deg(?:rees?)?_?|grad|['o?*\ufffd]|ï¿1⁄2)"
_PER = r"(?:/|_|per|_per_)"
_HOUR = r"(?:h|hr|hour)"
_SATURATION = r"(?:air_?)?sat(?:uration)?"
_SPELLINGS = {
    "ms": r"ms|msecs?|millis(?:econds?)?",
    "s": r"s|secs?|seconds?|sek(?:unden)?",
    "min": r"mins?|minutes?|minuten",
    "h": r"h|hrs?|hours?|std|stunden",
    "d": r"d|days?",
    "°C": rf"{_DEGREE}?c|celsius",
    "°F": rf"{_DEGREE}?f|fahrenheit",
    "K": r"k|kelvin",
    "mg/L": rf"(?:mg(?:o2|do)?(?:{_PER}?l|[*·]?l\^?-1|/dm3)|g(?:o2)?/m\^?3)(?:o2|\(ppm\))?|ppm",
    "µg/L": rf"[uμ]g{_PER}l|ppb",
    "µmol/L": rf"[uμ]mol(?:o2)?(?:{_PER}l|l-1)|[uμ]m",
    "mmol/L": rf"mmol{_PER}l",
    "mg/L/h": rf"mg(?:o2)?{_PER}\(?l[/_*·]?{_HOUR}\)?|mgl-1h-1",
    "mg/L/min": rf"mg(?:o2)?{_PER}\(?l[/_*·]?min\)?",
    AIR_SATURATION: rf"(?:%|pct_?|percent_?)(?:as|air|local|{_SATURATION})|{_SATURATION}%?",
    "%": r"%|pct|percent",
    "%O2": r"%o2",
    "Pa": r"pa",
    "hPa": r"hpa",
    "kPa": r"kpa",
    "MPa": r"mpa",
    "mbar": r"mbars?|mb",
    "bar": r"bar[ga]?",
    "psi": r"psi[gad]?",
    "mmHg": r"mmhg",
    "inHg": r"inhg",
    "torr": r"torr",
    "atm": r"atm",
    "V": r"v|volts?",
    "mV": r"mv",
    "mA": r"ma",
    "LMH": rf"lmh|l{_PER}\(?m\^?2[/_*·]?{_HOUR}\)?|lm-2h-1",
    "L/h": rf"l{_PER}{_HOUR}|lph",
    "L/min": rf"l{_PER}min|lpm",
    "L/s": rf"l{_PER}s",
    "L/d": rf"l{_PER}d(?:ay)?",
    "mL/min": rf"ml{_PER}min",
    "m3/h": rf"m\^?3{_PER}{_HOUR}",
    "m3/d": rf"m\^?3{_PER}d(?:ay)?",
    "gal/min": r"gpm|gal/min",
    "gal/ft2/d": r"gfd",
    "g/L": rf"g{_PER}l",
}
_PATTERNS = {unit: re.compile(pattern) for unit, pattern in _SPELLINGS.items()}
_BRACKETED = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})\s*(.*)")
_BREAK = re.compile(r" in |\s*[/,_ ]\s*|(?=[%°])")
_LONGEST_HEADING = 200


def known_unit(text: str) -> str | None:
    """labctl's spelling of a unit that logs commonly use."""
    key = re.sub(r"[ .]", "", plain(text).lower())
    return next((unit for unit, pattern in _PATTERNS.items() if pattern.fullmatch(key)), None)


def spell_unit(text: str) -> str:
    text = plain(text)
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    return known_unit(text) or ("" if text.lower() in ("-", "none") else text)


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in `heading`. Either may be empty."""
    heading = heading[:_LONGEST_HEADING]
    if match := _BRACKETED.fullmatch(heading):
        before, square, round_, curly, after = match.groups()
        inside = square or round_ or curly or ""
        if after and not known_unit(inside):
            name, unit = split_heading(after)
            return heading.removesuffix(after) + name, unit
        if not known_unit(inside) and (split := split_heading(before))[1]:
            return split
        # Round brackets also hold remarks, as in "DO (tank 2)".
        if known_unit(inside) or round_ is None or not inside or re.fullmatch(r"[^:/]+/[^:]+", inside):
            return f"{before} {after}".strip(), spell_unit(inside)
    for gap in _BREAK.finditer(heading, 1):
        name, rest = heading[: gap.start()], heading[gap.end() :]
        # A lone letter after a name is more often a label: "Reactor C", "Probe D".
        if (found := known_unit(rest)) and (len(rest) > 1 or _letter_is_unit(name, gap[0], found)):
            return name, found
    return heading, ""


def _letter_is_unit(name: str, gap: str, unit: str) -> bool:
    if unit in ("°C", "°F", "K"):
        return bool(re.search(r"temp|^t$", name, re.IGNORECASE))
    return unit != "d" or gap == "/" or bool(re.search(r"time|^t$|age|srt", name, re.IGNORECASE))


def words(name: str) -> list[str]:
    """The words of a name, in lower case and without accents: "CH1O2_Filt" gives ch, 1, o2 and filt."""
    name = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    name = re.sub(r"\b[dD]\.[oO]\b\.?", "DO", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name)
    return re.findall(
        r"(?:\b[dp])?o2(?!\d)|(?:(?!o2(?!\d))[^\W\d_])+|\d+", name.lower().replace("do2", "do 2")
    )
