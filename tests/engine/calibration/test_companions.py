"""Calibrating one sensor takes out only that probe and its own thermometer."""

import pytest

from labctl.engine.calibration.subjects import find_subjects
from labctl.rig.load import parse_rig

UNITS = {"gauge": "kPa", "ph": "pH", "do": "mg/L", "temperature": "°C"}


def taken_out(*inputs, water=()):
    lines = ['name = "lab"', 'devices.plc.driver = "modbus"', 'devices.plc.host = "plc"']
    for address, name in enumerate(inputs):
        unit = "%" if name in water else UNITS[name]
        more = ', water = { temperature = "temperature" }' if name in water else ""
        keys = f'device = "plc", channel = "{name}", unit = "{UNITS[name]}"{more}'
        lines += [
            f'devices.plc.channels.{name} = {{ table = "input", address = {address}, unit = "{unit}" }}',
            f"apparatus.a.inputs.{name} = {{ {keys} }}",
        ]
    subjects = find_subjects(parse_rig({"rig.toml": "\n".join(lines)})).values()
    return {
        each.signal.short_name: [s.short_name for s in each.companions]
        for each in subjects
        if each.companions
    }


@pytest.mark.parametrize(
    ("inputs", "water", "expected"),
    [
        (["gauge", "ph", "temperature"], [], {}),
        (["gauge", "ph"], [], {}),
        (["ph", "temperature"], [], {"ph": ["temperature"], "temperature": ["ph"]}),
        (["gauge", "do", "temperature"], ["do"], {"do": ["temperature"], "temperature": ["do"]}),
        (
            ["ph", "do", "temperature"],
            [],
            {"ph": ["temperature"], "do": ["temperature"], "temperature": ["ph", "do"]},
        ),
    ],
    ids=["a PLC", "no thermometer", "one probe", "a thermometer that is named", "a meter"],
)
def test_a_probe_takes_out_only_its_own_thermometer(inputs, water, expected):
    assert taken_out(*inputs, water=water) == expected
