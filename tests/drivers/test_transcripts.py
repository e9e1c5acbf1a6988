"""Each driver pinned to the byte exchanges of its maker's protocol, with no emulator involved."""

import contextlib
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.framer import FramerRTU

from labctl.devices.driver import Bad, DeviceError, NoReply, Water
from labctl.testing import transcript
from labctl_drivers.atlas import AtlasDo, AtlasPh, AtlasPump, AtlasRtd
from labctl_drivers.gilson import Minipuls
from labctl_drivers.ika import Ika
from labctl_drivers.lauda import Lauda
from labctl_drivers.line import LineInstrument
from labctl_drivers.modbus import Modbus
from labctl_drivers.watson_marlow import WatsonMarlow
from support.devices import METER

PORT = {"port": "/dev/ttyUSB0"}
hexed = bytes.fromhex
PH_REQUEST = hexed("01 03 08 29 00 0A 16 65")
PH_REPLY = hexed("01 03 14 10 00 00 00 66 66 40 E6 00 00 00 00 00 00 00 00 00 00 41 60 2A 0B")


def rtu(text):
    frame = hexed(text)
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def modbus(profile, used, *exchanges):
    return transcript(Modbus, {**PORT, "profile": profile}, dict.fromkeys(used, "input"), exchanges)


def echoed(text):
    return hexed(text), hexed(text)


def silent(*requests):
    return [(request, b"") for request in requests]


async def test_hamilton_arc():
    temperature = (
        hexed("01 03 09 69 00 0A 16 4D"),
        hexed("01 03 14 00 04 00 00 66 66 41 AA 00 00 00 00 00 00 C1 A0 00 00 43 02 E6 24"),
    )
    with modbus("hamilton-arc-ph", ["ph", "temperature"], (PH_REQUEST, PH_REPLY), temperature) as arc:
        assert await arc.read() == pytest.approx({"ph": 7.2, "temperature": 21.3})


@pytest.mark.parametrize(
    ("mask", "value", "status", "expected"),
    [
        (0x80, 4.5, 0, 4.5),
        (0x40, 4500, 0x08, 4.5),
        (0x20, 45, 0, "reports %-sat"),
        (0x80, 4.5, 0x10, "status 0x10"),
        (0x80, -999, 0, "outside the sensor's range"),
        (0x80, math.nan, 0, "outside the sensor's range"),
    ],
)
async def test_hamilton_arc_honours_unit_status_and_range(mask, value, status, expected):
    high_first = struct.pack(">IfIff", mask, value, status, 0, 25000)
    block = b"".join(high_first[at + 2 : at + 4] + high_first[at : at + 2] for at in range(0, 20, 4))
    with modbus("hamilton-arc-do", ["oxygen"], (PH_REQUEST, rtu("01 03 14" + block.hex()))) as arc:
        oxygen = (await arc.read())["oxygen"]
    assert expected in oxygen.reason if isinstance(expected, str) else oxygen == expected


async def test_waveshare_relay():
    states = hexed("01 01 00 00 00 08 3D CC"), hexed("01 01 01 05 91 8B")
    exchanges = echoed("01 05 00 00 FF 00 8C 3A"), echoed("01 05 02 02 00 19 AC 78"), states
    with modbus("waveshare-relay", ["relay1", "relay2", "relay3"], *exchanges) as relays:
        await relays.write("relay1", True)
        await relays.pulse("relay3", 2.5)
        assert await relays.read() == {"relay1": True, "relay2": False, "relay3": True}


async def test_waveshare_analog_modules():
    reading = hexed("01 04 00 00 00 01 31 CA"), hexed("01 04 02 2E E0 A5 18")
    with modbus("waveshare-analog-in", ["in1"], reading) as inputs:
        assert await inputs.read() == {"in1": 12.0}
    with modbus("waveshare-analog-out", ["out1"], echoed("01 06 00 00 2E E0 95 E2")) as outputs:
        await outputs.write("out1", 12.0)
    firmware = rtu("01 03 8000 0001"), rtu("01 03 02 0064")
    volts = rtu("01 03 1000 0001"), rtu("01 03 02 0000")
    with (
        modbus("waveshare-analog-in", ["in1"], reading, firmware, volts) as inputs,
        pytest.raises(DeviceError, match=r"in1: holding 4096 holds 0\. Set it to 2"),
    ):
        await inputs.connect()


async def test_modbus_reads_neighbours_in_one_request_and_a_refusal_spoils_only_its_own():
    channels = {
        "a": {"table": "input", "address": 0, "type": "float32"},
        "b": {"table": "input", "address": 2, "type": "int32", "word_order": "little"},
        "c": {"table": "input", "address": 4, "type": "int16", "factor": 0.5},
        "far": {"table": "input", "address": 6},
    }
    exchanges = [
        (hexed("0001 0000 0006 01 04 0000 0005"), hexed("0001 0000 000D 01 04 0A 40200000 FFFEFFFF FFFD")),
        (hexed("0002 0000 0006 01 04 0006 0001"), hexed("0002 0000 0003 01 84 02")),
    ]
    with transcript(
        Modbus, {"host": "plc", "channels": channels}, dict.fromkeys(channels, "input"), exchanges
    ) as plc:
        assert await plc.read() == {
            "a": 2.5,
            "b": -2,
            "c": -1.5,
            "far": Bad("unit 1 refuses input 6: illegal address."),
        }


@given(st.binary(max_size=12), st.integers(0, len(PH_REPLY) - 1), st.integers(1, 255))
async def test_modbus_skips_noise_and_neighbours_and_takes_no_damaged_frame(noise, at, flip):
    neighbour = rtu("02 03 14" + "00" * 20)
    with modbus("hamilton-arc-ph", ["ph"], (PH_REQUEST, noise + neighbour + PH_REPLY)) as arc:
        assert await arc.read() == pytest.approx({"ph": 7.2})
    damaged = PH_REPLY[:at] + bytes([PH_REPLY[at] ^ flip]) + PH_REPLY[at + 1 :]
    with modbus("hamilton-arc-ph", ["ph"], (PH_REQUEST, damaged)) as arc, pytest.raises(NoReply):
        await arc.read()


@pytest.mark.parametrize("echo", [b"", b"1RS\r", b"1GO\r1RS"])
async def test_watson_marlow_323(echo):
    exchanges = [
        *silent(hexed("31 53 50 34 35 0D"), b"1RR\r", b"1GO\r"),
        (b"1RS\r", echo + b"323Du 45 CW 1 !"),
    ]
    with transcript(WatsonMarlow, {**PORT, "model": "323Du"}, {"speed": "output"}, exchanges) as pump:
        await pump.write("speed", 45.0)


async def test_watson_marlow_520_stops_before_it_reverses_and_confirms_the_change():
    status = b"1RS\r", b"520Du 3.80 520R 4.8MM 45.0 CW P/N 1 88210 1 !"
    exchanges = [status, *silent(b"1ST\r", b"1SP12.5\r", b"1RL\r", b"1GO\r"), status]
    with transcript(WatsonMarlow, {**PORT, "model": "520Du"}, {"speed": "output"}, exchanges) as pump:
        assert await pump.read() == {"speed": 45.0}
        with pytest.raises(DeviceError, match=r"set to -12\.5 rpm, but reports 45 rpm"):
            await pump.write("speed", -12.5)


@pytest.mark.parametrize(("off_by", "taken"), [(0, True), (1, True), (2, False)])
async def test_watson_marlow_enhanced_frames(off_by, taken):
    body = b"1,530Du,3.80,520R2,4.80,45.0,CW,1,1200,1,"
    status = b"<%s%02X>" % (body, (0xFF - sum(body) + off_by) % 256)
    exchanges = [*silent(b"<1,SP,45.0,??>", b"<1,RR,??>", b"<1,GO,??>"), (b"<1,RS,??>", status)]
    with (
        transcript(WatsonMarlow, {**PORT, "model": "530Du"}, {"speed": "output"}, exchanges) as pump,
        contextlib.nullcontext() if taken else pytest.raises(NoReply),
    ):
        await pump.write("speed", 45.0)


async def test_gilson_minipuls():
    sent = hexed("9E") + b"\nSR\r" + hexed("0A 52 31 32 30 30 0D") + b"\nK>\r"
    display = zip(b"R" + b"\x06" * 6, b"+12.00\xd2", strict=True)
    exchanges = [
        (b"\xff", b""),
        *((bytes([a]), bytes([b])) for a, b in (*zip(sent, sent, strict=True), *display)),
    ]
    with transcript(Minipuls, PORT, {"speed": "output"}, exchanges) as pump:
        await pump.write("speed", 12.0)


async def test_atlas_do():
    exchanges = [
        (b"i\r", b"*ER\r"),
        (b"i\r", b"6.40\r?i,D.O.,1.98\r*OK\r"),
        (b"*OK,1\r", b"*OK\r"),
        (b"C,0\r", b"6.41\r*OK\r"),
        *(
            (command, b"*OK\r")
            for command in (b"O,mg,1\r", b"O,%,0\r", b"T,18.5\r", b"P,98.7\r", b"S,0.0,ppt\r")
        ),
        (b"R\r", b"*WA\r6.38\r*OK\r"),
        (b"T,19.0\r", b"*OK\r"),
        (b"R\r", b"*RS\r*RE\r7.90\r*OK\r"),
    ]
    with transcript(AtlasDo, PORT, {"oxygen": "input"}, exchanges) as probe:
        await probe.connect()
        await probe.compensate(Water(18.5, 98.7, 0))
        assert await probe.read() == {"oxygen": 6.38}
        await probe.compensate(Water(19, 98.7, 0))
        with pytest.raises(DeviceError, match="restarted"):  # and so has forgotten the temperature
            await probe.read()


async def test_atlas_sets_nothing_on_the_wrong_circuit():
    with (
        transcript(AtlasPh, PORT, {}, [(b"i\r", b"?i,RTD,2.01\r*OK\r")]) as probe,
        pytest.raises(DeviceError, match="an EZO RTD circuit, not PH"),
    ):
        await probe.connect()


async def test_atlas_rtd():
    exchanges = [
        (b"i\r", b"?i,RTD,2.01\r*OK\r"),
        (b"*OK,1\r", b"*OK\r"),
        (b"C,0\r", b"*OK\r"),
        (b"S,?\r", b"?S,f\r*OK\r"),
        (b"R\r", b"68.000\r*OK\r"),
        (b"R\r", b"-1023.000\r*OK\r"),
    ]
    with transcript(AtlasRtd, PORT, {"temperature": "input"}, exchanges) as probe:
        await probe.connect()
        assert await probe.read() == {"temperature": 20.0}
        assert isinstance((await probe.read())["temperature"], Bad)


async def test_atlas_pump():
    exchanges = [
        (b"D,3.50\r", b"*OK\r"),
        (b"DC,-20.00,*\r", b"*OK\r"),
        (b"D,?\r", b"?D,*,1\r*OK\r"),
        (b"X\r", b"*DONE,3.10\r"),
        (b"DC,100.00,*\r", b"*TOOFAST\r*ER\r"),
    ]
    with transcript(AtlasPump, PORT, {"flow": "output"}, exchanges) as pump:
        await pump.pulse("dose", 2.0)
        await pump.write("flow", -20.0)
        assert (await pump.read())["flow"] == -20
        await pump.write("flow", 0.0)
        with pytest.raises(DeviceError, match="TOOFAST"):
            await pump.write("flow", 100.0)


async def test_lauda():
    exchanges = [
        (b"OUT_SP_07_15.0\r\n", b"OK\r\n"),
        (b"OUT_SP_08_30\r\n", b"OK\r\n"),
        (b"OUT_SP_00_20.5\r\n", b"OK\r\n"),
        (b"START\r\n", b"OK\r\n"),
        (b"STATUS\r\n", b" 0\r\n"),
        (b"IN_PV_00\r\n", b"020.47\r\n"),
        (b"IN_MODE_02\r\n", b"1\r\n"),
        (b"STATUS\r\n", b"-1\r\n"),
    ]
    used = {"temperature": "input", "running": "output"}
    with transcript(Lauda, {**PORT, "watchdog": "30 s"}, used, exchanges) as bath:
        await bath.arm_watchdog({"setpoint": 15.0})
        await bath.write("setpoint", 20.5)
        await bath.write("running", True)
        assert await bath.read() == {"temperature": 20.47, "running": False}
        with pytest.raises(DeviceError, match="reports a fault"):
            await bath.read()


async def test_ika():
    exchanges = [
        (b"OUT_SP_42@100\r\n", b""),
        (b"OUT_WD2@20\r\n", b"20\r\n"),
        *silent(b"OUT_SP_4 300\r\n", b"START_4\r\n"),
        (b"IN_SP_4\r\n", b"START_4\r\n300.0 4\r\n"),
        (b"IN_PV_4\r\n", b"21.5 1\r\n298.0 4 \r \n"),
    ]
    with transcript(Ika, {**PORT, "watchdog": "20 s"}, {"speed": "output"}, exchanges) as stirrer:
        await stirrer.arm_watchdog({"speed": 100.0})
        await stirrer.write("speed", 300.0)
        assert await stirrer.read() == {"measured_speed": 298.0}


async def test_an_ika_motor_that_stands_reads_back_as_stopped():
    with transcript(Ika, PORT, {"speed": "output"}, [(b"IN_PV_4\r\n", b"0.0 4\r\n")]) as stirrer:
        assert (await stirrer.read())["speed"] == 0


async def test_a_line_instrument():
    exchanges = [
        (b"K.18\r", b"K.18\r\n45\r\n"),
        (b"K.7\r", b"pH 1.\xff2 21.3 \xb0C\r\npH 7.02 21.3 \xb0C\r\n8,11 mg/l\r\n"),
        (b"K.7\r", b"pH OFL 21.3 \xb0C\r\n8,11 mg/l\r\n"),
        (b"K.7\r", b"pH 7.02 21.3 \xb0C\r\n8,11 mg"),
    ]
    with transcript(
        LineInstrument, {**PORT, **METER}, dict.fromkeys(METER["channels"], "input"), exchanges
    ) as meter:
        await meter.connect()
        assert await meter.read() == {"ph": 7.02, "temperature": 21.3, "oxygen": 8.11}
        assert (await meter.read())["ph"] == Bad("the meter shows 'OFL'.")
        with pytest.raises(NoReply):
            await meter.read()


async def test_a_transcript_fails_on_a_wrong_or_missing_request():
    with (
        pytest.raises(AssertionError, match="sent b'STOP"),
        transcript(Lauda, PORT, {}, [(b"START\r\n", b"")]) as bath,
    ):
        await bath.write("running", False)
    with (
        pytest.raises(AssertionError, match="never sent"),
        transcript(Lauda, PORT, {}, [(b"START\r\n", b"")]),
    ):
        pass
