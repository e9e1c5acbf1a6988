"""Results of respirometric tests, turned into a model's parameters."""

from typing import Annotated

from pydantic import Field

from labctl.base.settings import Settings, in_unit
from labctl.models.engine import Model
from labctl.models.expressions import evaluate

_Rate = Annotated[float, in_unit("1/d"), Field(gt=0, le=100)]


class Measured(Settings):
    """Named as `labctl analyze` names them."""

    y_h_20: Annotated[float, Field(gt=0, lt=1)] | None = None
    b_h_20: _Rate | None = None
    mu_max_20: _Rate | None = None
    k_s: Annotated[float, in_unit("mg/L"), Field(gt=0, le=1e5)] | None = None


def with_measured(model: Model, measured: Measured) -> Model:
    """`model` with the parameters that follow from `measured` by its own conventions."""
    above_20 = model.matrix.reference_temperature - 20
    # The yield comes first, since the conversion of the decay rate depends on it.
    for key, value in measured.model_dump(exclude_none=True).items():
        result = key.removesuffix("_20")
        known = {**model.parameters_at(20), result: value}
        model = model.with_parameters(
            {
                name: evaluate(formula, known) * model.matrix.parameters[name].theta ** above_20
                for name, formula in model.matrix.measured[result].items()
            }
        )
    return model
