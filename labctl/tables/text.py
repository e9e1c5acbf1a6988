"""Decoding a text file of unknown encoding, and normalising its characters."""

import re
import unicodedata

from labctl.base.errors import InputError
from labctl.base.text import bom_encoding

_CODE_PAGES = ("cp1252", "mac_roman", "cp850")
# What is not ASCII in a log is mostly a unit sign or an accent inside a word.
_UNIT_SIGN = re.compile(r"°[CF)\]]|[µμ](?:g|mol|S|M|s|m|[lL])|[mO][²³]|‰")
_ACCENT = re.compile(r"[a-z][à-öø-ÿß]|[à-öø-ÿ][a-z]")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_SAMPLE = 65536


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of `data`, with every line end as a newline."""
    try:
        text = data.decode(encoding) if encoding else _detect(data, notes)
    except (LookupError, ValueError) as error:
        raise InputError(
            f"cannot be read as {encoding}: give another --encoding, such as utf-8 or cp1252"
        ) from error
    if len(_CONTROL.findall(text, 0, _SAMPLE)) > 2 + min(len(text), _SAMPLE) / 100:
        raise InputError("is not a text table, a spreadsheet or a recording: export it as CSV")
    if "\x1b" in text:  # colours, captured from a serial terminal
        text = re.sub(r"\x1b\[[0-9;]*m", "", text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A power cut leaves NULs, DOS an end mark, and joining two files a byte-order mark in the middle.
    return text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "")


def plain(text: str) -> str:
    """Normalise Unicode variants of a character, and white space."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("º", "°").replace("˚", "°"))
        text = text.replace("−", "-").replace("–", "-").replace("\u200b", "")
    return " ".join(text.split())


def _detect(data: bytes, notes: list[str]) -> str:
    if encoding := bom_encoding(data):
        return data.decode(encoding, "replace")
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        encoding = max(("utf-8", *_CODE_PAGES), key=lambda page: _plausibility(data[:_SAMPLE], page))
        notes.append(f"The file is not clean UTF-8, and was read as {encoding} (--encoding changes that).")
        return data.decode(encoding, "replace")


def _plausibility(data: bytes, encoding: str) -> float:
    text = data.decode(encoding, "replace")
    return 3 * len(_UNIT_SIGN.findall(text)) + len(_ACCENT.findall(text)) - text.count("\ufffd") / 2
