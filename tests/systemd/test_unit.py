"""The unit as systemd reads it, and its commands as systemd would run them."""

import configparser
import contextlib
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from labctl.devices.devices import STOP_LIMIT_S
from support import ROOT, clean_stderr, program, wait_until
from support.devices import EmulatorProcess

UNIT = ROOT / "systemd/labctl@.service"
RIG = """
name = "lab"
scan = "0.2 s"
mqtt.broker = "off"
web.listen = "off"
devices.relays = { driver = "modbus", profile = "waveshare-relay", host = "127.0.0.1" }

[apparatus.tank]
outputs.heater = { device = "relays", channel = "relay1", safe = "off" }
blocks.always = { type = "rules", rules = [{ set = { heater = "on" } }] }
plant.type = "respirometer"
"""


def setting(key):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(UNIT)
    return unit["Service"][key]


def command(key, folder):
    return shlex.split(setting(key).replace("/etc/labctl/%i", shlex.quote(str(folder))).replace("%i", "lab"))


def environment(**more):
    path = setting("Environment").removeprefix("PATH=")
    return os.environ | {"PATH": path.replace("/opt/labctl/bin", str(Path(sys.executable).parent))} | more


def analyze(*args):
    return subprocess.run([program("systemd-analyze"), *args], capture_output=True, text=True)


def test_systemd_finds_no_fault_in_the_unit():
    done = analyze("verify", "--recursive-errors=no", UNIT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_exposure_is_under_4():
    done = analyze("security", "--offline=true", UNIT)
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", done.stdout)[1]) < 4


def test_a_stop_has_time_for_devices_that_hang():
    assert float(setting("TimeoutStopSec")) >= 3 * STOP_LIMIT_S


def test_bad_input_gives_the_status_that_prevents_a_restart(tmp_path):
    (tmp_path / "rig.toml").write_text(RIG.replace('"off" }', '"of" }'))
    done = subprocess.run(
        command("ExecStart", tmp_path), env=environment(), cwd=tmp_path, capture_output=True
    )
    assert str(done.returncode) == setting("RestartPreventExitStatus")


@contextlib.contextmanager
def service(folder, address):
    """The daemon, and what it tells a socket that stands in for systemd's."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address.replace("@", "\0"))
        systemd.settimeout(60)
        env = environment(NOTIFY_SOCKET=address)
        with (
            clean_stderr() as errors,
            subprocess.Popen(command("ExecStart", folder), env=env, cwd=folder, stderr=errors) as daemon,
        ):
            try:
                yield daemon, lambda: systemd.recv(4096).decode().split("\n")
            finally:
                daemon.kill()


@pytest.fixture
def heater_is_on(tmp_path):
    (tmp_path / "real.toml").write_text(RIG)
    with EmulatorProcess(tmp_path / "real.toml", tmp_path / "rig.toml") as emulator:
        yield lambda: emulator.level("tank.heater") == "on"


def test_the_daemon_says_that_it_is_ready_alive_and_stopping(tmp_path, heater_is_on):
    with service(tmp_path, f"@labctl-test-{os.getpid()}") as (daemon, told):
        assert "READY=1" in told()
        assert told() == told() == ["WATCHDOG=1"]
        wait_until(heater_is_on)
        daemon.send_signal(signal.SIGTERM)
        wait_until(lambda: told() == ["STOPPING=1"])
        assert daemon.wait(60) == 0
        wait_until(lambda: not heater_is_on())


def test_after_a_kill_the_last_command_makes_outputs_safe(tmp_path, tmp_path_factory, heater_is_on):
    with service(tmp_path, str(tmp_path_factory.mktemp("run") / "notify")) as (_, told):
        assert "READY=1" in told()
        wait_until(heater_is_on)
    assert heater_is_on()
    subprocess.run(command("ExecStopPost", tmp_path), env=environment(), check=True)
    wait_until(lambda: not heater_is_on())
