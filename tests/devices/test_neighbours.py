"""A second labctl on this PC never writes to a device that the first has."""

import os
import subprocess
import sys

import pytest

from labctl.base.errors import RefusedError
from labctl.devices.claims import Claims, claim_names
from support import labctl, reserved_port
from support.daemons import Daemon
from support.devices import BOARD, plan, wire
from support.wired import WiredRig


@pytest.fixture
def lab(tmp_path):
    with WiredRig(tmp_path) as lab:
        yield lab


@pytest.mark.slow
@pytest.mark.parametrize("pump", ["relays.relay1", "left.relay1"])
def test_a_second_daemon_exits_before_any_write_and_so_does_its_safe(lab, tmp_path, pump):
    (alias := tmp_path / "alias").symlink_to(lab.document("left.relay1")["devices"]["left"]["port"])
    spelling = {"host": "localhost"} if pump.startswith("relays") else {"port": str(alias)}
    second = lab.write(lab.document(pump, **spelling), tmp_path / "second.toml")
    with lab.running(pump) as first:
        who = (
            f"{pump.partition('.')[0]} is in use by another labctl (the rig lab, process {first.process.pid})"
        )
        assert who in labctl("run", second, "--for", "2s", expect=1).stderr
        assert who in labctl("safe", second, expect=1).stderr
        assert who in labctl("safe", lab.file, expect=1).stderr
        checked = labctl("check", second, "--devices", expect=int("port" in spelling)).stdout
        assert ("not read, since it is in use" if "port" in spelling else "relays: answers") in checked
        assert lab.edges(pump) == ["on"]
    with Daemon(second):  # the kill has ended the claim
        lab.becomes(pump, "on", "off", "on")


def names(keys, use="output", channel="relay1"):
    return claim_names(plan({"io": keys}, wire("x", f"io.{channel}", use))[0])


def test_only_the_same_instrument_is_refused_and_only_to_a_writer():
    relays = {
        "driver": "modbus",
        "profile": "waveshare-relay",
        "host": "127.0.0.1",
        "tcp_port": reserved_port(),
    }
    with Claims("first").take("io", names(relays)):
        with pytest.raises(RefusedError, match="io is in use"):
            Claims("second").take("io", names(relays | {"host": "LOCALHOST"}))
        for other in names(relays | {"unit": 2}), names(relays | {"tcp_port": 1}), names(relays, "input"):
            Claims("second").take("io", other).close()
    Claims("second").take("io", names(relays)).close()


def test_a_board_on_a_server_is_known_under_either_spelling():
    one, other, second_board = (
        names({"driver": "ni-daqmx", **BOARD, "device": device, "server": f"{host}:1"}, channel="air")
        for device, host in [("Dev1", "localhost"), ("dev1", "127.0.0.1"), ("Dev2", "localhost")]
    )
    assert one & other
    assert not one & second_board


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_a_child_process_does_not_keep_a_claim(monkeypatch, tmp_path, platform):
    monkeypatch.setattr("labctl.devices.claims._LOCK_FOLDER", tmp_path)
    monkeypatch.setattr("labctl.devices.claims.sys", type("sys", (), {"platform": platform}))
    name = [f"test {os.getpid()}"]
    command, pipe = [sys.executable, "-c", "print(input('runs\\n'))"], subprocess.PIPE
    with (
        Claims("first").take("io", name) as claim,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, close_fds=False) as child,
    ):
        assert child.stdout.readline() == b"runs\n"
        with pytest.raises(RefusedError):
            Claims("second").take("io", name)
        claim.close()
        Claims("second").take("io", name).close()
        child.communicate(b"\n")
