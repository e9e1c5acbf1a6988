"""Feed mutated input to each of labctl's own parsers: `python benchmarks/fuzz.py SECONDS [PARSER ...]`.

Each parser gets SECONDS. A finding is a hang, or any exception but the three that labctl explains to its
user. It is printed with its case number: the same --seed gives the same cases in the same order.
"""

import argparse
import asyncio
import contextlib
import copy
import functools
import itertools
import json
import logging
import math
import re
import signal
import struct
import sys
import tempfile
import time
import traceback
import zlib
from pathlib import Path
from random import Random

from pymodbus.framer import FramerRTU

from labctl.base import plugins
from labctl.base.errors import InputError, RefusedError
from labctl.base.settings import Place, TomlTable, parse_toml
from labctl.base.signals import Quality, Role
from labctl.base.units import parse_quantity
from labctl.control import saved_state
from labctl.control.commands import list_actions
from labctl.control.conditions import parse_condition
from labctl.control.scan import Scan
from labctl.control.scope import Scope
from labctl.devices.link import DeviceError, Link, NoReply
from labctl.engine.requests import parse_request
from labctl.recording import chunks
from labctl.rig.files import recipe_texts
from labctl.rig.load import load_rig, parse_rig
from labctl.tables.importer import import_log
from labctl.tables.options import TableOptions

HANG_S = 5
"""Of processor time, so that a busy machine does not look like a hang."""
NUMBERS = f"0 -0 1 -1 2.5 2,5 30 1,000 1e308 -1e308 1e-320 1e18 1e-9 1e999 nan inf ² ٣ {'9' * 400}".split()
UNITS = "s min h d mg/L g/L kPa LMH °C K % mL mL/min L/h 1/d m2 pH rpm dB m^0 Ym9/ym9".split()  # noqa: SIM905
WORDS = f"on off auto true and or not is < >= {{dose}} {{}} . .. * mbr.do level  \0 {'a' * 300}".split(" ")
MARKS = [bytes([byte]) for byte in b"\0\xff\r\n\t \"',;:.-+=[]{}()/\\#%eTZ"] + [b"\xef\xbb\xbf"]
ODD = [True, False, 0, -1, 3, 0.5, 10**400, 1e308, 1e-320, math.nan, [], [[]], [1], ["x"], {}, {"x": 1}]

example = functools.cache(load_rig)


def word(rng):
    return rng.choice([rng.choice(NUMBERS), rng.choice(WORDS), f"{rng.choice(NUMBERS)} {rng.choice(UNITS)}"])


def mutated(rng, data):
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 1, 1, 4, 30, len(data)])
        if rng.random() < 0.4 and (numbers := list(re.finditer(rb"\d+", data))):
            (start, end), new = rng.choice(numbers).span(), rng.choice([*NUMBERS, "9" * 4400]).encode()
        else:
            repeated = data[start:end][:60] * rng.choice([2, 50])
            new = rng.choice([b"", rng.randbytes(1), rng.choice(MARKS), word(rng).encode(), repeated])
        data = data[:start] + new + data[end:]
    return data


def mutated_text(rng, text):
    return mutated(rng, text.encode()).decode(errors="replace")


@functools.cache
def _listed_recipes():
    texts = recipe_texts(example("pilot").files)
    return {name: list(parse_toml(text, name).data.get("parameters", {})) for name, text in texts.items()}


def commands(rng):
    program, requests = example("pilot").program, []
    names = [name.partition(".")[2] for name in (*program.blocks, *program.alarms, *program.interlocks)]
    settable = [name for name, each in program.signals.items() if each.role in (Role.SETPOINT, Role.OUTPUT)]
    for _ in range(rng.randint(1, 8)):
        verb = rng.choice(["set", "do"])
        target = rng.choice(settable if verb == "set" else list(list_actions(program)))
        recipe, parameters = rng.choice(list(_listed_recipes().items()))
        fields = {"value": rng.choice([None, word(rng), word(rng), rng.choice(names), rng.choice(ODD)])}
        if rng.random() < 0.2:
            target, fields = f"{rng.choice(program.apparatus)}.recipe", {"value": recipe}
        if rng.random() < 0.5:
            key = rng.choice([*parameters, "for", "id", "by"])
            fields[key] = word(rng) if rng.random() < 0.7 else rng.choice(ODD)
        words = " ".join(f"{key}={field}" for key, field in fields.items() if field is not None)
        payload = rng.choice([json.dumps(fields), words.removeprefix("value=")]).encode()
        requests.append((verb, target, mutated(rng, payload) if rng.random() < 0.2 else payload))
    return functools.partial(_command, program, requests), requests


def _command(program, requests):
    scan = Scan(program)
    inputs = [each for each in program.signals.values() if each.role == Role.INPUT]
    samples = {each.name: {"number": 20.0, "switch": False}.get(each.type, Quality.BAD) for each in inputs}
    scan.step(0, samples)
    applied = 0
    for second, given in enumerate(requests, 1):
        if not (request := parse_request(*given)).error:
            applied += scan.try_to_apply(request.command)
        scan.step(1000 * second, samples)
        assert not (failed := scan.holds.all("failure")), f"a command broke {failed}"
    saved_state.load(Scan(program), saved_state.save(scan))
    if not applied:
        raise RefusedError


def quantities(rng):
    text, unit = f"{rng.choice(NUMBERS)} {rng.choice(UNITS)}", rng.choice(UNITS)
    text = mutated_text(rng, text) if rng.random() < 0.7 else text
    return functools.partial(parse_quantity, text, unit, difference=rng.random() < 0.3), (text, unit)


def conditions(rng):
    scope = Scope("mbr", signals=dict(example("pilot").signals))
    seeds = [
        "level < 14 L",
        "not aeration or tmp >= 0.4 bar",
        "bio_phase is not aerobic and do > do_setpoint",
    ]
    text, deadband = mutated_text(rng, rng.choice(seeds)), rng.choice([None, word(rng)])
    return functools.partial(parse_condition, scope, text, deadband), (text, deadband)


def _slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _slots(node[key])


def _toml(table, between="\n"):
    """Many times faster than tomlkit, which would take most of each case."""

    def inline(value):
        if isinstance(value, dict):
            return "{" + _toml(value, ", ") + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        return repr(value) if isinstance(value, float) else json.dumps(value)

    return between.join(f"{json.dumps(key)} = {inline(value)}" for key, value in table.items())


def _mutated_toml(rng, text):
    """The new text, and what changed."""
    if rng.random() < 0.25:
        lines = text.split("\n")
        at = rng.choice([at for at, line in enumerate(lines) if line and not line.startswith("#")])
        lines[at] = mutated_text(rng, lines[at])
        return "\n".join(lines), lines[at]
    document = parse_toml(text, "example").data
    slots = list(_slots(document))
    (node, key), (other, other_key) = rng.choice(slots), rng.choice(slots)
    old = node[key]
    if rng.random() < 0.1:
        del node[key]
        return _toml(document), (key, old, "removed")
    scaled = re.sub(r"[\d.]+", rng.choice(NUMBERS), old, count=1) if isinstance(old, str) else word(rng)
    node[key] = copy.deepcopy(rng.choice([scaled, scaled, *rng.sample(ODD, 2), other[other_key]]))
    return _toml(document), (key, old, node[key])


def _changed_file(rng, of_recipe):
    rig = example(rng.choice(["respirometer", "mbr-sidestream", "mbr-submerged", "pilot"]))
    name = rng.choice([name for name in rig.files if name.startswith("recipes/") == of_recipe])
    text, change = _mutated_toml(rng, rig.files[name])
    # Checking the other recipes again would take most of the time.
    files = {key: each for key, each in rig.files.items() if not key.startswith("recipes/")} | {name: text}
    return lambda: Scan(parse_rig(files).program).step(0, {}), (rig.name, name, change)


def rigs(rng):
    return _changed_file(rng, of_recipe=False)


def recipes(rng):
    return _changed_file(rng, of_recipe=True)


class _Noisy(Link):
    """Gives the right reply to each request, and spoils one in four."""

    def __init__(self, rng, answer, heard):
        self._rng, self._answer, self._heard = rng, answer, heard

    async def ask(self, request, parse):
        reply = self._answer(request)
        self._heard.append(reply := mutated(self._rng, reply)[:4096] if self._rng.random() < 0.25 else reply)
        for length in (0, self._rng.randrange(len(reply) + 1), len(reply)):
            if (parsed := parse(reply[:length])) is not None:
                return parsed
        raise NoReply

    def unasked(self):
        return b""

    async def call(self, blocking):
        return blocking()


def _text_device(replies):
    """`replies` holds each by the start of its request."""
    return lambda rng: lambda request: next(v for k, v in replies.items() if request.startswith(k))


def _atlas(kind):
    replies = {b"i": b"?i,%s,2.1\r*OK\r" % kind, b"R": b"6.38\r*OK\r", b"S,?": b"?S,f\r*OK\r"}
    return _text_device(replies | {b"D,?": b"?D,*,1\r*OK\r", b"": b"*OK\r"})


def _gilson(rng):
    display = itertools.cycle(b"+12.00\xd2")
    return lambda request: bytes([next(display)]) if request in (b"R", b"\x06") else request


def _modbus(rng, tcp=False):
    """A frame that is sound around any contents, since the checksum would stop plain noise."""

    def answer(request):
        body = request[6:] if tcp else request[:-2]
        function, count = body[1], int.from_bytes(body[4:6])
        size = (count + 7) // 8 if function < 3 else 2 * count
        data = rng.choice([rng.randbytes(size), bytes(size), b"\xff" * size, (b"\x7f\x80" * size)[:size]])
        body = body[:2] + bytes([size]) + data if function < 5 else body[:6]
        body = rng.choice([body] * 6 + [mutated(rng, body)[:250], bytes([1, function | 0x80]) + data[:1]])
        if tcp:
            return request[:4] + struct.pack(">H", len(body)) + body
        return body + FramerRTU.compute_CRC(body).to_bytes(2)

    return answer


_PORT = {"port": "/dev/null"}
_STATUS = b"1,530Du,3.80,520R2,4.80,45.0,CW,1,1200,1,"
_REGISTERS = {
    kind: {"table": "input", "address": 2 * at, "type": kind}
    for at, kind in enumerate(["float32", "int32", "int16"])
}
_PROFILES = ("hamilton-arc-do", "hamilton-arc-ph", "waveshare-relay", "waveshare-analog-out")
_LAUDA = {b"IN_MODE": b"1\r\n", b"STATUS": b"0\r\n", b"IN": b"020.47\r\n", b"": b"OK\r\n"}
_METER = {"channels": {"ph": {"query": "K.7", "pattern": r"pH\s+(\S+)"}}}
_PUMPS = {
    "520Du": b"520Du 3.80 520R 4.8MM 12.0 CW P/N 1 88210 1 !",
    "530Du": b"<%s%02X>" % (_STATUS, -sum(_STATUS) % 256),
}
DEVICES = [
    *((f"atlas-{kind}", _PORT, _atlas(kind.encode())) for kind in ("do", "ph", "rtd")),
    ("atlas-pump", _PORT, _atlas(b"PMP")),
    ("gilson-minipuls", _PORT, _gilson),
    ("ika", _PORT, _text_device({b"IN_NAME": b"RCT\r\n", b"IN_PV_1": b"21.5 1\r\n", b"": b"12.0 4\r\n"})),
    ("lauda", _PORT, _text_device(_LAUDA)),
    ("line", _PORT | _METER, _text_device({b"": b"pH 7.02 21.3 \xb0C\r\n"})),
    *(("watson-marlow", _PORT | {"model": model}, _text_device({b"": _PUMPS[model]})) for model in _PUMPS),
    ("modbus", {"host": "localhost", "channels": _REGISTERS}, functools.partial(_modbus, tcp=True)),
    *(("modbus", _PORT | {"profile": profile}, _modbus) for profile in _PROFILES),
]


@functools.cache
def _driver(index):
    name, keys, _ = DEVICES[index]
    kind = plugins.load("driver", name)
    return kind, TomlTable(keys, Place(name)).parse(kind.Options)


def replies(rng):
    """No port is opened: the driver talks to a `_Noisy` link."""
    index, heard = rng.randrange(len(DEVICES)), []
    kind, options = _driver(index)
    channels = kind.channels(options)
    used = {name: "output" if channel.writable else "input" for name, channel in channels.items()}
    driver = kind(options, used, _Noisy(rng, DEVICES[index][2](rng), heard))

    async def talk():
        with contextlib.suppress(DeviceError):
            await driver.connect()
        await driver.read()
        for name, channel in channels.items():
            if channel.writable:
                await driver.write(name, channel.switch or channel.nearest(12))

    return lambda: asyncio.run(talk()), (DEVICES[index][0], heard)


LOGS = [
    ("time [s],DO [mg/L],aeration,note", "{0},7.{0},on,fed"),
    ("Logger 7\nDatum;Uhrzeit;O2 (mg/l);T (°C)", "13.02.2026;10:00:{0:02};7,{0};20,1"),
    ("timestamp\tDO\tTMP\n\tmg/L\tkPa", "2026-03-29T01:59:{0:02}+01:00\t7.{0}\t12"),
    ('"Date Time","Elapsed (min)","pH"', '"02/13/2026 1:00:{0:02} PM",{0}.5,"7.1"'),
    ("Start: 2026-01-05 08:00\nt O2", "00:00:{0:02}.5 7.{0}"),
    ("time,tag,value,unit", "17700000{0:02},DO,7.{0},mg/L"),
]


def tables(rng):
    heading, row = rng.choice(LOGS)
    text = "\n".join([heading, *map(row.format, range(rng.choice([2, 8]))), ""])
    data = mutated(rng, text.encode(rng.choice(["utf-8"] * 6 + ["cp1252", "utf-16"])))

    def read():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "log.csv").write_bytes(data)
            import_log(Path(folder, "log.csv"), Path(folder, "log.db"), TableOptions(), None, {}, None)

    return read, data


def packed_chunks(rng):
    kind = rng.choice(
        [example("pilot").signals[name] for name in ("mbr.do", "mbr.aeration", "mbr.bio_phase")]
    )
    good = {"number": 4.2, "switch": True}.get(kind.type) or kind.choices[0]
    readings = rng.choices([good, good, Quality.BAD], k=rng.randint(1, 20))
    data = chunks.pack(chunks.to_series(kind, range(len(readings)), readings), kind.decimals)
    raw = bytearray(zlib.decompress(data))
    raw[rng.randrange(len(raw))] = rng.randrange(256)
    data = rng.choice([mutated(rng, data), zlib.compress(raw), zlib.compress(mutated(rng, bytes(raw)))])
    return lambda: chunks.unpack(data, kind).readings(kind), (kind.name, data)


# Each makes one case: a function to call, and the input to show if that fails.
PARSERS = {
    each.__name__: each
    for each in (commands, quantities, conditions, rigs, recipes, replies, tables, packed_chunks)
}


class Hang(BaseException):
    """Not an Exception, so that no handler in the code under test swallows it."""


def _interrupt(*_):
    raise Hang


def fuzz(name, seconds, seed):
    """Print each kind of finding once, and give their number."""
    findings, cases, refused, deadline = set(), 0, 0, time.monotonic() + seconds
    while time.monotonic() < deadline:
        cases += 1
        run, given = PARSERS[name](Random(f"{seed} {cases}"))
        signal.setitimer(signal.ITIMER_PROF, HANG_S)
        try:
            run()
        except (InputError, RefusedError, DeviceError):
            refused += 1
        except (Exception, Hang) as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [each for each in frames if re.search(r"/labctl(_\w+)?/", each.filename)] or frames
            where = f"{type(error).__name__} at {own[-1].filename}:{own[-1].lineno}"
            if where not in findings:
                findings.add(where)
                shown = re.sub(r"(.)\1{30,}", r"\1\1\1...", repr(given))
                print(f"{name}, case {cases}: {where}: {error!s:.100}\n    {shown:.600}", flush=True)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    print(f"{name}: {cases} cases, {refused} refused, {len(findings)} findings", flush=True)
    return len(findings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("parsers", nargs="*", help=", ".join(PARSERS))
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.parsers) - set(PARSERS):
        parser.error(f"no such parser: {', '.join(unknown)}")
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    signal.signal(signal.SIGPROF, _interrupt)
    return int(sum(fuzz(name, given.seconds, given.seed) for name in given.parsers or PARSERS) > 0)


if __name__ == "__main__":
    sys.exit(main())
