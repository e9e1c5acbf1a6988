"""Parsing the payload of a command from MQTT or HTTP: a bare value, words with options, or JSON."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any

from labctl.base.errors import InputError
from labctl.base.frames import Command, Verb

LARGEST_PAYLOAD_BYTES = 4096
_LONGEST_LABEL = 100
_OPTION = re.compile(r"(?:^|\s)([a-z_][a-z0-9_]*)=")


@dataclass(frozen=True)
class Request:
    command: Command
    id: str | int | None = None
    error: str | None = None
    """Why it must be refused whatever the state of the rig. It is still recorded and answered."""


def parse_request(verb: Verb, target: str, payload: bytes, by: str = "") -> Request:
    target, fields = _printable(target[:_LONGEST_LABEL]), {}
    try:
        fields = _fields(payload, is_note=target.endswith(".note"))
        request_id = fields.get("id")
        if not isinstance(request_id, str | int | None) or len(str(request_id)) > _LONGEST_LABEL:
            del fields["id"]
            raise InputError(
                f"the id must be a text or a whole number of at most {_LONGEST_LABEL} characters"
            )
        for key, field in fields.items():
            _check_plain(key, field)
    except InputError as error:
        request_id = fields.get("id")
        is_usable = isinstance(request_id, int) or (isinstance(request_id, str) and request_id.isprintable())
        return Request(
            Command(verb, target, by=by), request_id if is_usable else None, _printable(str(error))
        )
    request_id, value = fields.pop("id", None), fields.pop("value", None)
    by = _printable(str(fields.pop("by", None) or by)[:_LONGEST_LABEL])
    return Request(Command(verb, target, None if value == "" else value, fields, by), request_id)


def _fields(payload: bytes, *, is_note: bool) -> dict[str, Any]:
    if len(payload) > LARGEST_PAYLOAD_BYTES:
        raise InputError(f"the payload is larger than {LARGEST_PAYLOAD_BYTES} bytes")
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise InputError("the payload is not UTF-8 text") from None
    if text.startswith("{") or (text.startswith('"') and not is_note):
        try:
            parsed = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the payload is not valid JSON: {error}") from None
        return parsed if isinstance(parsed, dict) else {"value": parsed}
    if is_note:
        return {"value": text}
    value, *options = _OPTION.split(text)
    return {"value": value.strip()} | {k: v.strip() for k, v in zip(options[::2], options[1::2], strict=True)}


def _check_plain(key: str, field: object) -> None:
    if isinstance(field, dict | list):
        raise InputError(f"'{key[:40]}' must be a number, a text, true or false")
    if isinstance(field, float) and not math.isfinite(field):
        raise InputError(f"'{key[:40]}' is not a finite number")
    # JSON can spell half a surrogate pair, which no file or socket accepts.
    if re.search("[\ud800-\udfff\0]", key + str(field)):
        raise InputError("the payload is not valid text")


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)
