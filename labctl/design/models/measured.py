"""Results of respirometric tests, turned into a model's parameters."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from labctl.analysis.yields import doubt_about
from labctl.base.errors import InputError, error_prefix
from labctl.base.settings import Place, Settings, TomlTable, in_unit, read_text
from labctl.design.models.expressions import evaluate
from labctl.design.models.matrix import Model

_Rate = Annotated[float, in_unit("1/d"), Field(gt=0, le=100)]
_Yield = Annotated[float, Field(gt=0, lt=1, strict=True)]


class Measured(Settings):
    """Measured kinetics, named as `labctl analyze` names them."""

    y_sto: _Yield | None = None
    y_h_20: _Yield | None = None
    b_h_20: _Rate | None = None
    mu_max_20: _Rate | None = None
    k_s: Annotated[float, in_unit("mg/L"), Field(gt=0, le=1e5)] | None = None


def with_measured(model: Model, measured: Measured) -> Model:
    """`model` with the parameters that follow from `measured` by its own conventions."""
    above_20 = model.matrix.reference_temperature - 20
    # The yields come first, since the later conversions depend on them.
    for key, value in measured.model_dump(exclude_none=True).items():
        result = key.removesuffix("_20")
        known = {**model.parameters_at(20), result: value}
        converted = {
            name: evaluate(formula, known) * model.matrix.parameters[name].theta ** above_20
            for name, formula in model.matrix.measured.get(result, {}).items()
        }
        with error_prefix(f"the measured {key} = {value:g} does not fit {model.name}"):
            model = model.with_parameters(converted)
    return model


def read_measured(files: Sequence[Path], before: Measured) -> tuple[Measured, list[str]]:
    """`before` updated from the JSON of `labctl analyze`, with its warnings and any doubt of the yield."""
    values: dict[str, float] = {}
    warnings = []
    for file in files:
        results, notes = _read_analysis(file)
        warnings += [f"{file}: {note}" for note in notes]
        for key, value in _usable(results, file).model_dump(exclude_none=True).items():
            if key in values:
                raise InputError(f"{file}: an earlier file gives {key} too. Pass only the one to use.")
            values[key] = value
    measured = before.model_copy(update=values)
    if measured.y_h_20 and (doubt := doubt_about(measured.y_h_20)):
        warnings.append(
            f"The measured y_h_20 is in doubt. {doubt}. Run `labctl analyze yield` on the test again."
        )
    return measured, warnings


def _read_analysis(file: Path) -> tuple[dict[str, Any], list[Any]]:
    cure = "Save the output of `labctl analyze yield|decay|growth SOURCE --json`."
    try:
        document = json.loads(text := read_text(file))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: {f'not valid JSON: {error}' if text else 'is empty'}. {cure}") from None
    match document:
        case {"results": dict(results), "warnings": list(notes)}:
            return results, notes
        case {"results": dict(results)}:
            return results, []
    raise InputError(f"{file}: holds no results. {cure}")


def _usable(results: dict[str, Any], file: Path) -> Measured:
    given = {}
    for key in Measured.model_fields:
        match results.get(key):
            case None | {"value": None}:
                if key.endswith("_20") and results.get(key.removesuffix("_20")):
                    raise InputError(f"{file}: has no {key}. Run the analysis again with the temperature.")
            case {"value": value} if key.startswith("y_"):
                given[key] = value
            case {"value": value, "unit": unit}:
                given[key] = f"{value} {unit}"
            case _:
                raise InputError(f"{file}: results.{key} needs a value and a unit. Run the analysis again.")
    if not given:
        raise InputError(f"{file}: has none of {', '.join(Measured.model_fields)}. Check the path.")
    return TomlTable(given, Place(str(file), ("results",))).parse(Measured)
