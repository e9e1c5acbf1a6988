"""The keys and types of a JSON value, and the choices of an annotation."""

import enum
from typing import Literal, get_args, get_origin

OF_TYPE = " is of type "
_TYPES = {str: "text", bool: "boolean"}


def choices(hint):
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    if isinstance(hint, enum.EnumType):
        return [each.value for each in hint]
    return [choice for inner in get_args(hint) for choice in choices(inner)]


def shape(owner, value, named=(), path=""):
    """`named` lists the paths of objects whose keys come from the input, such as signals. Those are `*`."""
    if path.endswith(".events[].data"):
        return  # it depends on the kind, and is listed under that
    if isinstance(value, dict):
        for key, inner in value.items():
            below = f"{path}.{'*' if (path or '.') in named else key}"
            yield f"{owner}: {below}"
            yield from shape(owner, inner, named, below)
    elif isinstance(value, list):
        for inner in value:
            yield from shape(owner, inner, named, f"{path}[]")
    elif value is not None:
        yield f"{owner}: {path}{OF_TYPE}{_TYPES.get(type(value), 'number')}"
