"""The `rules` block: the first rule whose condition holds sets the outputs."""

from typing import Annotated, Any

from pydantic import Field

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.control.block import Block, NoState
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import Scope, resolved


def _assignments(scope: Scope, given: object, _: Any) -> dict[str, str]:
    if not isinstance(given, dict):
        raise InputError('expected a table of outputs, such as { mixer = "on" }')
    outputs = ((scope.drive(name), value) for name, value in given.items())
    return {output.name: scope.value_for(output, value) for output, value in outputs}


class Rule(Settings):
    when: When | None = None
    set: Annotated[dict[str, str], resolved(_assignments)]


class Rules(Block[NoState]):
    controls = True

    rules: tuple[Rule, ...] = Field(min_length=1)

    def step(self, state: NoState, io: Io) -> None:
        values = io.values
        for rule in self.rules:
            holds = rule.when is None or rule.when.holds(values)
            if holds:
                for output, key in rule.set.items():
                    io.demands[output] = values[key]
            # A rule that cannot be judged leaves the outputs safe, and does not hand them to the next.
            if holds is None:
                io.blind.update(output for each in self.rules for output in each.set)
            if holds is not False:
                return
