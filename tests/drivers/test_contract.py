"""Every shipped driver keeps the contract, against its emulator, over a real pty or socket."""

import asyncio
import importlib

import pytest

from labctl.base import plugins
from labctl.testing import check_contract
from labctl_drivers.lauda import Lauda
from labctl_drivers.modbus import Modbus
from support.devices import BOARD, METER, plan

REGISTERS = {
    "do": {"table": "input", "address": 0, "type": "float32"},
    "count": {"table": "input", "address": 2, "type": "int32", "word_order": "little"},
    "float": {"table": "discrete", "address": 3},
    "air": {"table": "coil", "address": 0},
    "speed": {"table": "holding", "address": 0, "type": "int16", "factor": 0.1},
    "flow": {"table": "holding", "address": 1, "type": "float32", "word_order": "little"},
}
LEVELS = {"do": 4.25, "count": -70000, "float": True, "air": True, "speed": -12.3, "flow": 0.1}
CASES = {
    "tcp": ("modbus", {"host": "plc", "channels": REGISTERS}, LEVELS),
    "rtu": ("modbus", {"channels": REGISTERS}, LEVELS),
    "arc-do": ("modbus", {"profile": "hamilton-arc-do"}, {"oxygen": 4.2, "temperature": 21.3}),
    "arc-ph": ("modbus", {"profile": "hamilton-arc-ph"}, {"ph": 7.2}),
    "relay": ("modbus", {"profile": "waveshare-relay"}, {"relay8": True}),
    "analog-in": ("modbus", {"profile": "waveshare-analog-in"}, {"in2": 12.0, "in5": 4.321}),
    "analog-out": ("modbus", {"profile": "waveshare-analog-out"}, {"out3": 12.5}),
    "ni": ("ni-daqmx", BOARD, {"do": 12.0, "p": -2.5, "full": True, "pump": 2.5, "air": True, "acid": True}),
    "323": ("watson-marlow", {"model": "323Du"}, {"speed": 45}),
    "520": ("watson-marlow", {"model": "520Du", "number": 2}, {"speed": -45.5}),
    "530": ("watson-marlow", {"model": "530Du"}, {"speed": -0.1}),
    "gilson": ("gilson-minipuls", {}, {"speed": -12.34}),
    "lauda": ("lauda", {}, {"temperature": 20.47, "setpoint": 20.5, "running": True}),
    "ika": ("ika", {}, {"speed": 300, "temperature": 21.5}),
    "ezo-do": ("atlas-do", {}, {"oxygen": 6.38}),
    "ezo-ph": ("atlas-ph", {}, {"ph": 7.501}),
    "ezo-rtd": ("atlas-rtd", {}, {"temperature": 18.5}),
    "ezo-flow": ("atlas-pump", {}, {"flow": -20.0}),
    "ezo-dose": ("atlas-pump", {}, {"dose": True}),
    "line": ("line", METER, {"ph": 7.52, "temperature": 18.4, "oxygen": 3.07}),
}


def options(case):
    driver, keys, _ = CASES[case]
    port = {} if {"host", "device"} & keys.keys() else {"port": "/dev/ttyUSB0"}
    return {"driver": driver, "timeout": "0.5 s", **port, **keys}


def contract(case):
    return check_contract(options(case), CASES[case][2])


@pytest.mark.slow
async def test_every_driver_keeps_the_contract():
    shipped = {name for name, point in plugins.installed("driver").items() if "labctl_drivers" in point.value}
    assert {driver for driver, _, _ in CASES.values()} == shipped
    # The cases share one event loop, where one's first imports would use up the others' timeouts.
    importlib.import_module("labctl_drivers.ni_board")
    for case, (driver, _, _) in CASES.items():
        plugins.load("emulator", driver)
        plan({"device": options(case)})

    outcomes = await asyncio.gather(*map(contract, CASES), return_exceptions=True)
    assert {case: outcome for case, outcome in zip(CASES, outcomes, strict=True) if outcome} == {}


async def test_the_contract_catches_a_driver_that_writes_on_connecting(monkeypatch):
    monkeypatch.setattr(Lauda, "connect", lambda self: self.write("running", True))
    with pytest.raises(AssertionError, match="must change no output"):
        await contract("lauda")


async def test_the_contract_catches_a_driver_that_repeats_a_pulse(monkeypatch):
    once = Modbus.pulse

    async def twice(self, channel, seconds):
        try:
            await once(self, channel, seconds)
        except Exception:
            await once(self, channel, seconds)

    monkeypatch.setattr(Modbus, "pulse", twice)
    with pytest.raises(AssertionError, match="only once"):
        await check_contract(
            {"driver": "modbus", "host": "plc", "profile": "waveshare-relay", "timeout": "0.3 s"},
            {"relay1": True},
        )
