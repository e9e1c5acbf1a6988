import math
import subprocess
import sys

import pytest

from labctl.base.errors import InputError
from labctl.devices.driver import Bad, Channel, Water
from support.devices import BOARD, METER, plan, wire

LOOP = {"4 mA": 0, "20 mA": 100}
FLOW = {"0 rpm": 0, "100 rpm": 220}
DEVICES = {
    "io": {"driver": "modbus", "host": "plc", "profile": "waveshare-relay"},
    "ai": {"driver": "modbus", "port": "/dev/bus", "unit": 1, "profile": "waveshare-analog-in"},
    "arc": {"driver": "modbus", "port": "/dev/arc", "profile": "hamilton-arc-do"},
    "pump": {"driver": "watson-marlow", "port": "/dev/pump", "model": "323Du"},
    "daq": {"driver": "ni-daqmx", **BOARD},
    "ezo": {"driver": "atlas-pump", "port": "/dev/ezo"},
}
COIL = {"table": "coil", "address": 0}


def binding(one, *others):
    (found,) = (
        t for p in plan(DEVICES, one, *others) for t in p.bindings.values() if t.signal == one.signal.name
    )
    return found


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"driver": "modbsu"}, r"devices\.x\.driver: there is no driver 'modbsu'\. Did you mean 'modbus'"),
        ({"port": "p"}, r"devices\.x\.driver: name the driver"),
        ({"driver": "lauda", "prot": "p"}, r"devices\.x\.prot: unknown key\. Did you mean 'port'"),
        ({"driver": "lauda", "port": "p", "framing": "9X1"}, r'x\.framing: .* like "8N1"'),
        ({"driver": "lauda", "port": "p", "stale_after": "1 s"}, "longer than period"),
        ({"driver": "ika", "port": "p", "watchdog": "5 s"}, r"x\.watchdog: must be from 20 s"),
        (
            {"driver": "modbus", "host": "h", "profile": "waveshare-relais"},
            r"x\.profile: .*'waveshare-relay'",
        ),
        ({"driver": "modbus", "host": "h"}, "give a table of channels, or a profile"),
        ({"driver": "modbus", "host": "h", "port": "p", "channels": {"a": COIL}}, "either host"),
        ({"driver": "modbus", "port": "p", "unit": 0, "channels": {"a": COIL}}, "reach every device"),
        ({"driver": "modbus", "host": "h", "channels": {"a": COIL, "b": COIL}}, "'a' and 'b' overlap"),
        ({"driver": "modbus", "host": "h", "channels": {"a": {**COIL, "unit": "V"}}}, "a coil is one bit"),
        (DEVICES["ai"], "unit 1 on /dev/bus is already the device 'ai'"),
        (
            {**DEVICES["arc"], "port": "/dev/bus", "unit": 2},
            "needs 19200 8N2 on /dev/bus, but 'ai' needs 9600 8N1",
        ),
        ({"driver": "lauda", "port": "/dev/bus"}, "'ai' speaks another protocol"),
        (DEVICES["daq"], "Dev1 is already the device 'daq'"),
        (
            {"driver": "ni-daqmx", "device": "D", "channels": {"a": {"type": "voltage-out", "line": "ai0"}}},
            'needs one line, such as "ao0"',
        ),
        ({"driver": "line", "port": "p", "channels": {"a": {"pattern": "("}}}, "not a regular expression"),
        (
            {"driver": "line", "port": "p", "channels": {"a": {"pattern": "pH (.*)", "example": "DO 1"}}},
            "no number",
        ),
    ],
)
def test_a_wrong_device_is_refused_with_its_place_and_cure(keys, message):
    with pytest.raises(InputError, match=message) as refusal:
        plan({**DEVICES, "x": keys})
    assert str(refusal.value).startswith("rig.toml: devices.x")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (wire("s", "pumpp.speed"), r"s\.device: .*Did you mean 'pump'"),
        (wire("s", "io.relais1"), r"s\.channel: .*Did you mean 'relay1'"),
        (wire("s", "io.relay8", "output"), "already carries a.taken"),
        (wire("s", "ai.in1"), "is analog, but a.s is a switch"),
        (wire("s", "io.relay1", "output", "V"), "is a switch, but a.s is not"),
        (wire("s", "ai.in1", "output", "mA"), "cannot be written"),
        (wire("s", "daq.pump", "input", "V"), "cannot be read"),
        (wire("s", "daq.acid", "output"), "gives only pulses"),
        (wire("s", "ai.in1", unit="kPa"), r"s\.unit: 'in1' is in mA: .* add two points"),
        (wire("s", "arc.saturation", unit="mg/L"), "add water"),
        (wire("s", "ai.in1", unit="kPa", scale={"4 mA": 0}), r"s\.scale: needs two different points"),
        (
            wire("s", "ai.in1", unit="kPa", scale={"0 V": 0, "5 V": 1}),
            r"s\.scale: V cannot be converted to mA",
        ),
        (wire("s", "ai.in1", unit="mA", invert=True), r"s\.invert"),
        (wire("s", "io.relay1", scale=LOOP), r"s\.scale"),
        (
            wire("s", "daq.pump", "output", "V", safe=11),
            r"s\.safe: 11 V needs 11 V, but 'pump' gives -10 to 10 V",
        ),
        (wire("s", "pump.speed", "output", "mL/min", limits=(0, 900), scale=FLOW), r"s\.max: .* -880 to 880"),
        (wire("s", "pump.speed", "output", "rpm", safe=1), "nothing between 0 and 3 rpm"),
        (wire("s", "arc.saturation", unit="mg/L", water={"temperature": "t"}), "there is no input 'a.t'"),
        (wire("s", "arc.saturation", unit="mg/L", water={"temperature": "293 °C"}), "from 0 to 50"),
        (wire("s", "ezo.flow", unit="mL/min"), "takes one output"),
    ],
)
def test_a_wrong_wire_is_refused_with_its_place_and_cure(wrong, message):
    with pytest.raises(InputError, match=message):
        plan(DEVICES, wire("taken", "io.relay8", "output"), wrong)


@pytest.mark.parametrize(("ma", "kpa"), [(4, 0), (12, 50), (3.8, -1.25), (20.5, 103.125)])
def test_a_current_loop_is_scaled(ma, kpa):
    assert binding(wire("p", "ai.in1", unit="kPa", scale=LOOP)).to_signal(ma) == pytest.approx(kpa)


@pytest.mark.parametrize("ma", [0, 2.4, 3.6, 3.7, 20.7, 21, 22, math.nan, math.inf])
def test_a_fault_current_is_bad(ma):
    assert isinstance(binding(wire("p", "ai.in1", unit="kPa", scale=LOOP)).to_signal(ma), Bad)


def test_a_loop_from_zero_has_no_low_fault_current():
    assert binding(wire("p", "ai.in1", unit="kPa", scale={"0 mA": 0, "20 mA": 100})).to_signal(1.0) == 5


def test_saturation_becomes_a_concentration():
    # Benson and Krause's table: 9.09 mg/L in fresh water at 20 °C and 1 atm, and 7.40 at a salinity of 35.
    direct = binding(wire("do", "arc.saturation", unit="mg/L", water={"temperature": "20 °C"}))
    assert direct.to_signal(50.0, direct.water.now({})) == pytest.approx(9.09 / 2, abs=0.005)
    water = {"temperature": "t", "salinity": "35 g/kg"}
    loop = binding(
        wire("do", "ai.in1", unit="µg/L", scale=LOOP, water=water), wire("t", "arc.temperature", unit="K")
    )
    assert loop.water.now({"a.t": 293.15}) == Water(pytest.approx(20), 101.325, 35)
    assert loop.to_signal(20.0, loop.water.now({"a.t": 293.15})) == pytest.approx(7400, abs=10)


@pytest.mark.parametrize(
    ("flow", "rpm"), [(99, 45), (-99.5, -45), (2, 0), (5, 3), (5000, 400), (math.nan, 0)]
)
def test_a_pump_is_commanded_in_flow_and_gets_a_speed_that_it_has(flow, rpm):
    assert binding(wire("q", "pump.speed", "output", "mL/min", scale=FLOW)).to_write(flow) == rpm


def test_a_read_back_may_differ_by_half_a_step():
    channel = Channel(writable=True, step=0.1)
    assert channel.agrees(20.5, 20.54)
    assert not channel.agrees(20.5, 20.6)
    assert not channel.agrees(20.5, Bad("no"))


def test_planning_needs_no_extra():
    devices = {**DEVICES, "meter": {"driver": "line", "port": "m", **METER}}
    script = f"""
import sys
from labctl.base.settings import Place, TomlTable
from labctl.devices.wiring import plan_devices
plan_devices({{name: TomlTable(keys, Place("")) for name, keys in {devices!r}.items()}}, ())
print(sorted({{"nidaqmx", "grpc"}} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
