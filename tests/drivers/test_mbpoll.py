"""The Modbus emulator, as an independent client sees it."""

import asyncio
import re

import pytest

from support import program
from support.devices import emulated


async def mbpoll(station, *arguments, values=()):
    keys = station.keys
    mode = ("-m", "rtu", "-P", "none") if "port" in keys else ("-m", "tcp", "-p", keys["tcp_port"])
    target = keys.get("port") or keys["host"]
    command = map(str, (program("mbpoll"), "-1", "-0", "-o", 5, *mode, *arguments, target, *values))
    client = await asyncio.create_subprocess_exec(*command, stdout=-1, stderr=-2)
    printed = (await client.communicate())[0].decode()
    return (
        [float(value) for value in re.findall(r"(?m)^\[\d+\]:\s+(\S+)", printed)]
        if not client.returncode
        else printed
    )


async def test_over_tcp(tmp_path):
    channels = {
        "do": {"table": "input", "address": 0, "type": "float32"},
        "flow": {"table": "holding", "address": 4, "type": "float32", "word_order": "little"},
        "full": {"table": "discrete", "address": 2},
    }
    device = {"driver": "modbus", "host": "plc", "profile": "waveshare-relay", "channels": channels}
    async with emulated(tmp_path, {"io": device}) as (stations, _):
        io = stations["io"]
        io.terminals.levels |= {"do": 4.25, "full": True}
        assert await mbpoll(io, "-t", "3:float", "-B", "-r", 0) == [4.25]
        assert await mbpoll(io, "-t", 1, "-r", 2) == [1]
        await mbpoll(io, "-t", 0, "-r", 2, values=[1])
        await mbpoll(io, "-t", "4:float", "-r", 4, values=[1.5])
        assert io.changes == [("relay3", True), ("flow", 1.5)]
        assert await mbpoll(io, "-t", 0, "-r", 0, "-c", 8) == [0, 0, 1, 0, 0, 0, 0, 0]
        assert "Illegal data address" in await mbpoll(io, "-t", 3, "-r", 9)


async def test_units_on_one_serial_line(tmp_path):
    bus = {"driver": "modbus", "port": "bus", "baud": 9600, "framing": "8N1"}
    profiles = {"arc": "hamilton-arc-ph", "ai": "waveshare-analog-in", "ao": "waveshare-analog-out"}
    devices = {
        name: {**bus, "unit": unit, "profile": profiles[name]} for unit, name in enumerate(profiles, 1)
    }
    async with emulated(tmp_path, devices) as (stations, _):
        arc, ai, ao = stations.values()
        arc.terminals.levels["ph"], ai.terminals.levels["in2"] = 7.2, 12.0
        assert (await mbpoll(arc, "-a", 1, "-t", "4:int", "-r", 2089, "-c", 5))[0] == 0x1000
        assert (await mbpoll(arc, "-a", 1, "-t", "4:float", "-r", 2089, "-c", 5))[1] == pytest.approx(7.2)
        assert await mbpoll(ai, "-a", 2, "-t", 3, "-r", 0, "-c", 2) == [0, 12000]
        await mbpoll(ao, "-a", 3, "-t", 4, "-r", 7, values=[4000])
        assert ao.changes == [("out8", 4.0)]
