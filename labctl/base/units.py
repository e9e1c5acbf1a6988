"""Parsing and converting quantities with units, such as "450 s", "31,8 LMH" and "20 °C"."""

import functools
import math
import re
import sys
import unicodedata
from typing import TYPE_CHECKING, Any

from labctl.base.errors import InputError

if TYPE_CHECKING:
    import pint

_QUANTITY = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.ASCII | re.DOTALL)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# pint evaluates what it is given, so only names, single-digit powers and plain operators reach it.
_NAME = r"(?:[A-Za-z°μ%][A-Za-z_°%]*(?:\^?-?\d)?)"
_UNIT = re.compile(rf"(?:1/\(?)?{_NAME}(?:(?:\s*[/*]\s*\(?|\s+){_NAME}\)?)*")
_LONGEST_UNIT = 40
_SPELLINGS = {"C": "degC", "F": "degF", "oC": "degC", "sec": "s", "hr": "h", "lmh": "LMH", "ph": "pH"}
_DEFINITIONS = (
    "LMH = liter / meter ** 2 / hour",
    "pH = [acidity]",
    "NL = [normal_volume]",
    "Nm3 = 1000 * NL",
)


@functools.cache
def _registry() -> "pint.UnitRegistry[Any]":
    # pint imports scipy just to see whether it is there. None in its place says that it is not.
    is_hidden = sys.modules.setdefault("scipy", None) is None  # type: ignore[arg-type]
    try:
        import pint
    finally:
        if is_hidden:
            del sys.modules["scipy"]

    registry: pint.UnitRegistry[Any] = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _pint_unit(unit: str) -> "pint.Unit":
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("·", "*").replace("−", "-").strip()
    text = _SPELLINGS.get(text, f"1{text}" if text.startswith("/") else text)
    hint = "" if unit.isascii() else " (if that is not what you wrote, save the file as UTF-8)"
    unknown = InputError(f"'{unit[:_LONGEST_UNIT]}' is not a unit that labctl knows{hint}")
    if text and (len(text) > _LONGEST_UNIT or not _UNIT.fullmatch(text)):
        raise unknown
    powers = re.sub(r"(?<=[A-Za-z])(?<!Nm)\^?(-?\d)", r"**\1", text)
    try:
        return _registry().parse_units(powers)
    except Exception as error:  # pint's parser raises anything from KeyError to TokenError
        raise unknown from error


@functools.lru_cache(maxsize=512)
def conversion(source: str, target: str) -> tuple[float, float]:
    """The gain and offset that take a number from unit `source` to unit `target`."""
    if source == target:
        return 1.0, 0.0
    from_unit, to_unit = _pint_unit(source), _pint_unit(target)
    refusal = InputError(f"{source or 'a plain number'} cannot be converted to {target or 'a number'}")
    try:
        offset, one, two = (float(_registry().convert(x, from_unit, to_unit)) for x in (0.0, 1.0, 2.0))
    except Exception as error:  # mostly a TypeError; but pint asserts on units such as dB/s
        raise refusal from error
    if not math.isclose(two - one, one - offset, rel_tol=1e-6):  # a logarithmic unit
        raise refusal
    return one - offset, offset


def convert(number: float, source: str, target: str) -> float:
    gain, offset = conversion(source, target)
    # Twelve digits shed the noise of the conversion, so that "17 min" is exactly 1020 s.
    return number if source == target else float(f"{number * gain + offset:.12g}")


def split_quantity(text: str) -> tuple[float, str]:
    """The number and the unit of `text`. The unit is empty if there is none."""
    match = _QUANTITY.fullmatch(text.replace("−", "-").replace("\xa0", " ").strip())
    if not match or re.match(r"[.,]", match[2]):
        raise InputError(f"'{text[:40]}' is not a number")
    digits, unit = match.groups()
    if _THOUSANDS.fullmatch(digits):
        raise InputError(
            f"'{digits}' is ambiguous: write {digits.replace(',', '.')} or {digits.replace(',', '')}"
        )
    number = float(digits.replace(",", "."))
    if not math.isfinite(number):
        raise InputError(f"'{text[:40]}' is not a finite number")
    return number, unit


def parse_quantity(given: object, unit: str, *, bare: bool = False, difference: bool = False) -> float:
    """Parse a quantity such as "17 min" into a number in `unit`.

    With `bare`, a number with no unit is taken to be in `unit`. A `difference` ignores the zero of a
    temperature scale, so that "0.5 K" is 0.5 °C.
    """
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f'expected a quantity such as "1 {unit}"' if unit else "expected a number")
    number, given_unit = split_quantity(str(given))
    if not given_unit:
        if bare or unit in ("", "pH"):
            return number
        raise InputError(f'{number:g} needs a unit: write "{number:g} {unit}"')
    result = number * conversion(given_unit, unit)[0] if difference else convert(number, given_unit, unit)
    if not math.isfinite(result):
        raise InputError(f"'{given}' is too large")
    return result


def show_duration(seconds: float) -> str:
    for unit, size_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s or seconds == size_s:
            return f"{seconds / size_s:.3g} {unit}"
    return f"{seconds:.3g} s"
