"""Reading and validating TOML settings files, with errors that name the file, the key and the cure."""

import os
import tomllib
import types
import typing
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
)

from labctl.base import waivers
from labctl.base.errors import InputError, error_prefix, suggest
from labctl.base.text import bom_encoding
from labctl.base.units import parse_quantity

LARGEST_FILE_BYTES = 1_000_000
_OTHER_KINDS = {b"SQLite format 3\0": "a recording", b"PK\3\4": "a workbook or a zip archive"}
_BOUNDS = ("greater_than", "less_than", "multiple_of", "too_long", "too_short", "string_too")


class Settings(BaseModel):
    """One table of a settings file. A key that nobody reads is an error, since it is probably a typo."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="wrap")
    @classmethod
    def _unless_waived(cls, given: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        try:
            return validate(given)
        except ValidationError as error:
            waiving, problems = waivers.in_force.get(), error.errors()
            if not (
                waiving and waiving.bounds and all(each["type"].startswith(_BOUNDS) for each in problems)
            ):
                raise
        field = cls.model_fields[key := str(info.field_name)]
        problem = (
            f"{field.alias or key} is {given!r:.60}, but now {problems[0]['msg'].removeprefix('Input ')}."
        )
        waivers.waive(InputError(f"{waiving.place}: {problem}"), "kept as it was")
        return TypeAdapter(_unbounded(field.rebuild_annotation())).validate_python(
            given, context=info.context
        )


def _unbounded(annotation: Any) -> Any:
    """The same type with its validators, such as that of a unit, and without its bounds."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        validators = AfterValidator | BeforeValidator | PlainValidator | WrapValidator
        return Annotated[
            _unbounded(parts[0]), None, *(each for each in parts if isinstance(each, validators))
        ]
    if origin is None:
        return annotation
    generic: Any = typing.Union if origin is types.UnionType else origin
    return generic[tuple(map(_unbounded, parts))]


_SettingsT = TypeVar("_SettingsT", bound=BaseModel)


def in_unit(unit: str, *, difference: bool = False) -> BeforeValidator:
    """For `Annotated[float, in_unit("kPa")]`: the file gives any pressure, and the field holds kPa."""
    return BeforeValidator(lambda given: parse_quantity(given, unit, difference=difference))


Seconds = Annotated[float, in_unit("s"), Field(ge=0)]
PositiveSeconds = Annotated[float, in_unit("s"), Field(gt=0)]


def _only_a_reference(secret: str) -> str:
    if not secret.startswith(("env:", "file:")):
        raise InputError(
            'a secret must not stand in this file, which is copied into recordings: write "env:VARIABLE" '
            'or "file:PATH"'
        )
    return secret


Secret = Annotated[str, AfterValidator(_only_a_reference)]
"""Where a secret is to be found: `env:VARIABLE` or `file:PATH`."""


def reveal(secret: str, folder: Path) -> str:
    """Read a secret from its environment variable or file. A relative path counts from `folder`."""
    kind, _, where = secret.partition(":")
    revealed = os.environ.get(where, "") if kind == "env" else read_text(folder / where).strip()
    if not revealed:
        raise InputError(f"the secret {secret} is empty or not set. Set it before starting labctl.")
    return revealed


@dataclass(frozen=True)
class Place:
    """The location of a key in a settings file, for error messages."""

    file: str
    keys: tuple[str | int, ...] = ()

    def __truediv__(self, key: str | int) -> "Place":
        return Place(self.file, (*self.keys, key))

    def __str__(self) -> str:
        path = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in self.keys)
        return f"{self.file}: {path.removeprefix('.')}" if path else self.file

    def error(self, problem: object) -> InputError:
        return InputError(f"{self}: {problem}")

    def blamed(self) -> AbstractContextManager[None]:
        """Put this place in front of any `InputError` raised inside."""
        return error_prefix(self)


@dataclass(frozen=True)
class TomlTable:
    """A table of a settings file that has not been validated yet, with its location."""

    data: Mapping[str, Any]
    place: Place

    def parse(self, model: type[_SettingsT], context: object = None) -> _SettingsT:
        if waiving := waivers.in_force.get():
            waiving.place = self.place
        try:
            return model.model_validate(self.data, context=context)
        except ValidationError as error:
            problems = error.errors()
            # A typo also makes the intended key missing, so report only the typo.
            typos = [problem for problem in problems if problem["type"] == "extra_forbidden"]
            lines = [self._explain(model, problem) for problem in typos or problems]
            raise InputError("\n".join(dict.fromkeys(lines))) from None

    def _explain(self, model: type[BaseModel], problem: Mapping[str, Any]) -> str:
        keys = problem["loc"]
        place = Place(self.place.file, self.place.keys + tuple(key for key in keys if key != "[key]"))
        match problem["type"]:
            case "extra_forbidden":
                return f"{place}: unknown key. {suggest(str(keys[-1]), _keys_at(model, keys[:-1]))}"
            case "missing":
                return f"{place}: this key is missing. Add it."
            case "value_error":
                return f"{place}: {problem['ctx']['error']}"
            case "literal_error" | "enum":
                choices = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
                return f"{place}: {problem['input']!r} is unknown. {suggest(str(problem['input']), choices)}"
            case "model_type" | "dict_type":
                return f"{place}: should be a table, such as {{ key = value }}."
            case "tuple_type":
                return f"{place}: should be a list, such as [first, second]."
        return f"{place}: {problem['msg'].removeprefix('Input ')}, but is {problem['input']!r:.60}."


def _keys_at(model: type[BaseModel], path: tuple[str | int, ...]) -> list[str]:
    for key in path:
        for name, field in model.model_fields.items():
            if key == (field.alias or name):
                model = _model_in(field.annotation) or model
                break
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)


def read_text(path: Path) -> str:
    """The text of a small file, however Notepad or another editor saved it."""
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be the name of a file. Check the path.") from None
    for start, kind in _OTHER_KINDS.items():
        if raw.startswith(start):
            raise InputError(f"{path}: is {kind}, but a settings file is needed here. Check the path.")
    if len(raw) > LARGEST_FILE_BYTES:
        raise InputError(f"{path}: larger than 1 MB, the limit for a settings file. Check the path.")
    try:
        text = raw.decode(_encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not readable text. Save the file as UTF-8.") from None
    # No-break spaces come in with text pasted from a web page, and nobody can see them.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _encoding_of(raw: bytes) -> str:
    if encoding := bom_encoding(raw):
        return encoding
    if 0 in raw[:2]:
        return "utf-16-le" if raw[0] else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # Notepad's "ANSI". Another code page can garble a comment, but a garbled unit or name is refused.
        return "cp1252"
    return "utf-8-sig"


def parse_toml(text: str, file: str) -> TomlTable:
    try:
        return TomlTable(tomllib.loads(text), Place(file))
    except (ValueError, RecursionError) as error:  # not only TOMLDecodeError: int() has a limit of its own
        raise InputError(
            f'{file}: not valid TOML: {error}. Text and quantities need straight quotes, as in "450 s"; '
            "a plain number needs a decimal point; and a key may stand only once in its table."
        ) from None


def read_toml(path: Path) -> TomlTable:
    return parse_toml(read_text(path), str(path))
