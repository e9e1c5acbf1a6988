"""The shipped sizing inputs, with changes."""

from labctl.base.examples import EXAMPLES
from labctl.base.settings import Place, TomlTable, read_toml
from labctl.design.sizing.methods import design


def example(method):
    return EXAMPLES / "sizing" / f"{method}.toml"


def sized(method, changes=None, measurements=()):
    """`changes` maps "table.key" to its new value, or to None to remove it."""
    data = read_toml(example(method)).data
    for path, value in (changes or {}).items():
        table, key = path.split(".")
        data.setdefault(table, {})[key] = value
        if value is None:
            del data[table][key]
    return design(method, TomlTable(data, Place("plant.toml")), measurements)


def values(method, changes=None, measurements=()):
    return {key: step.value for key, step in sized(method, changes, measurements).steps.items()}
