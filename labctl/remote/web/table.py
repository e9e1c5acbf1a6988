"""Parsing the optional `dashboard` table of an apparatus: its key numbers, trends, tanks and pipes."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from labctl.base.errors import InputError, suggest
from labctl.base.settings import Settings, TomlTable
from labctl.base.signals import Role, Signal
from labctl.base.units import parse_quantity


def _full_name(name: str, info: ValidationInfo) -> str:
    if not info.context:
        return name
    apparatus, signals = info.context
    if (full_name := name if "." in name else f"{apparatus}.{name}") not in signals:
        known = (each.removeprefix(f"{apparatus}.") for each in signals)
        raise InputError(f"there is no signal '{name}'. {suggest(name, known)}")
    return full_name


def _output(name: str, info: ValidationInfo) -> str:
    if info.context and info.context[1][name].role != Role.OUTPUT:
        raise InputError(f"{name} is not an output. Name a pump or a valve.")
    return name


Name = Annotated[str, AfterValidator(_full_name)]
OutputName = Annotated[Name, AfterValidator(_output)]
Trend = Annotated[
    tuple[Name, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


class DiagramTank(Settings):
    level: Name | None = None
    full: Annotated[float, Field(gt=0)] | None = None
    """The level at the brim."""
    shows: Annotated[tuple[Name, ...], Field(max_length=3)] = ()
    outputs: tuple[OutputName, ...] = ()
    membrane: bool = False

    @field_validator("full", mode="before")
    @classmethod
    def _in_unit_of_level(cls, given: object, info: ValidationInfo) -> float | None:
        level = info.data.get("level")
        return parse_quantity(given, info.context[1][level].unit) if level and info.context else None

    @model_validator(mode="after")
    def _has_scale(self) -> Self:
        if bool(self.level) != ("full" in self.model_fields_set):
            raise InputError('level and full go together, as in level = "level", full = "20 L"')
        return self


class DiagramPipe(Settings):
    source: str = Field(alias="from")
    to: str
    through: Annotated[tuple[OutputName, ...], Field(max_length=2)] = ()


class Dashboard(Settings):
    numbers: Annotated[tuple[Name, ...], Field(max_length=12)] = ()
    trends: Annotated[tuple[Trend, ...], Field(max_length=8)] = ()
    tanks: dict[str, DiagramTank] = Field(default_factory=dict)
    pipes: tuple[DiagramPipe, ...] = ()


def read_dashboard(table: TomlTable | None, apparatus: str, signals: Mapping[str, Signal]) -> Dashboard:
    if table is None:
        return Dashboard()
    dashboard = table.parse(Dashboard, (apparatus, signals))
    for index, pipe in enumerate(dashboard.pipes):
        if pipe.source == pipe.to or not dashboard.tanks.keys() & {pipe.source, pipe.to}:
            raise (table.place / "pipes" / index).error(
                f"must lead from a tank to somewhere else, or into one. {suggest(pipe.to, dashboard.tanks)}"
            )
    for index, names in enumerate(dashboard.trends):
        if not 0 < len(names) <= 3 or len({signals[name].unit for name in names}) > 1:
            raise (table.place / "trends" / index).error("a trend takes one to three signals of one unit")
    return dashboard
