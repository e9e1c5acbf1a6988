"""Reading the safe levels out of a rig's files, whatever is wrong with the rest of them."""

import difflib
from collections.abc import Mapping
from pathlib import Path

from labctl.base.errors import InputError
from labctl.base.settings import Settings, TomlTable
from labctl.control.scope import Scope
from labctl.devices.safe_levels import SafeLevel, safe_levels
from labctl.devices.wiring import plan_devices
from labctl.rig.files import find_rig, merge, read_rig_texts
from labctl.rig.schema import ApparatusTable, RigFile
from labctl.rig.signals import declare_output

_FILE_KEYS = ("include", "devices", "apparatus")


def parse_wiring_keys(table: TomlTable) -> RigFile:
    """A rig file's includes, devices and apparatus, and none of its other settings."""
    _refuse_misspelt(table, RigFile, _FILE_KEYS)
    data = {key: value for key, value in table.data.items() if key in _FILE_KEYS}
    return TomlTable({"name": "any", **data}, table.place).parse(RigFile)


def read_outputs(name_or_path: str, origin: str) -> tuple[list[SafeLevel], list[str]]:
    """The outputs of a rig file that can be read, and the errors that may hide others."""
    try:
        path = find_rig(name_or_path)
        return parse_outputs(read_rig_texts(path, parse_wiring_keys), path.parent, origin)
    except InputError as error:
        return [], [str(error)]


def parse_outputs(files: Mapping[str, str], folder: Path, origin: str) -> tuple[list[SafeLevel], list[str]]:
    """The same from the texts of the files. Raises `InputError` if they cannot even be merged."""
    merged = merge(files, folder, parse_wiring_keys)
    levels: list[SafeLevel] = []
    errors: list[str] = []
    for apparatus, table in merged.apparatus.items():
        try:
            _refuse_misspelt(table, ApparatusTable, ("outputs", "like"))
            outputs = TomlTable({"outputs": table.data.get("outputs", {})}, table.place).parse(ApparatusTable)
        except InputError as error:
            errors.append(str(error))
            continue
        for name, keys in outputs.outputs.items():
            try:
                output = TomlTable(keys, table.place / "outputs" / name)
                levels.append(_level(Scope(apparatus), name, output, merged.devices, origin, levels))
            except InputError as error:
                errors.append(str(error))
    return levels, list(dict.fromkeys(errors))


def _level(
    scope: Scope,
    name: str,
    table: TomlTable,
    devices: Mapping[str, TomlTable],
    origin: str,
    earlier: list[SafeLevel],
) -> SafeLevel:
    wire = declare_output(scope, name, table)[1]
    device, channel = wire.connection.device, wire.connection.channel
    if other := next((each for each in earlier if (each.device, each.channel) == (device, channel)), None):
        raise table.place.error(f"'{channel}' of '{device}' already carries {other.signal}.")
    # By itself, so that an error in another device does not count. With none, the message lists them all.
    (plan,) = plan_devices({device: devices[device]} if device in devices else devices, [wire])
    return safe_levels(plan, devices[device].data, origin)[0]


def _refuse_misspelt(table: TomlTable, model: type[Settings], needed: tuple[str, ...]) -> None:
    """Any other unknown key is harmless here, but one like `ouputs` hides outputs."""
    for key in table.data.keys() - model.model_fields.keys():
        if (near := difflib.get_close_matches(key.lower(), model.model_fields, n=1)) and near[0] in needed:
            raise (table.place / key).error(f"unknown key. Did you mean '{near[0]}'?")
