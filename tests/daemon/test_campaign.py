import os
import re
import signal

import pytest

from support import labctl, reserved_port, wait_until
from support.campaign import FAULTS, kill_at_random, rehearse
from support.daemons import Daemon, Operator, is_listening
from support.devices import EmulatorProcess

OFF = ("--broker", "off", "--web", "off")


@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault.within_s <= 3 * 3600], ids=str)
def test_a_fault_gets_its_alarm_and_its_safe_response(fault):
    assert rehearse(fault) > 0


@pytest.mark.slow
def test_kills_lose_nothing_that_was_acknowledged(tmp_path):
    assert kill_at_random(tmp_path, rounds=5).acknowledged > 10


@pytest.mark.slow
def test_every_signal_leaves_the_outputs_safe_on_the_wire(tmp_path):
    with EmulatorProcess("respirometer", rig := tmp_path / "rig.toml") as emulator:
        unsafe = ("--set", "resp1.heater=on", "--set", "resp1.aeration=off")
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL):
            with Daemon(rig, *OFF, *unsafe, "--recording", tmp_path / f"{number}.db") as daemon:
                wait_until(
                    lambda: (
                        (emulator.level("resp1.heater"), emulator.level("resp1.aeration")) == ("on", "off")
                    )
                )
                daemon.process.send_signal(number)
                assert daemon.process.wait(60) == (-number if number == signal.SIGKILL else 0)
            if number == signal.SIGKILL:
                labctl("safe", rig)  # as systemd does after a kill
            wait_until(
                lambda: (emulator.level("resp1.heater"), emulator.level("resp1.aeration")) == ("off", "on")
            )


def test_the_daemon_imports_no_heavy_library(tmp_path):
    edges = ("--web", "127.0.0.1:0", "--broker", f"embedded:{(port := reserved_port())}")
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    with Daemon(
        "pilot", "--sim", "--speed", 500, "--recording", tmp_path / "run.db", *edges, env=env
    ) as daemon:
        wait_until(lambda: is_listening(port))
        with Operator(port, "pilot") as operator:
            wait_until(lambda: "our" in [event["kind"] for event in operator.events])
        daemon.stop()
        imports = daemon.log
    # By their submodules, since pint's attempt at scipy is listed although labctl refuses it.
    packages = set(re.findall(r"(?m)^import time:.*\| +(\w+)\.", imports))
    assert {"numpy", "aiohttp", "aiomqtt"} <= packages and not {"pandas", "scipy"} & packages


def test_a_second_daemon_touches_nothing(tmp_path):
    web, broker = f"127.0.0.1:{reserved_port()}", f"embedded:{reserved_port()}"
    with Daemon(
        "respirometer", "--sim", "--web", web, "--broker", broker, "--recording", tmp_path / "a.db"
    ) as first:
        wait_until(lambda: "MQTT: connected" in first.log)
        for options, words in (
            ((*OFF, "--recording", "a.db"), "another labctl is writing it"),
            (("--broker", "off", "--web", web, "--recording", "b.db"), "in use"),
            (("--web", "off", "--broker", broker, "--recording", "b.db"), "in use"),
        ):
            assert words in labctl("run", "respirometer", "--sim", *options, expect=1, cwd=tmp_path).stderr
        first.stop()
    assert [file.name for file in tmp_path.iterdir()] == ["a.db"]


@pytest.mark.slow
def test_the_same_seed_gives_the_same_values(tmp_path):
    def values(name, seed):
        labctl(
            "run",
            "pilot",
            "--sim",
            "--speed",
            "max",
            "--for",
            "20min",
            "--seed",
            seed,
            *OFF,
            "--recording",
            tmp_path / name,
            fresh=True,
        )
        return [line.partition(",")[2] for line in labctl("export", tmp_path / name).stdout.splitlines()]

    assert values("a.db", 1) == values("b.db", 1) != values("c.db", 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--speed", "10"], "needs --sim"),
        (["--sim", "--for", "6"], 'write "6 s"'),
        (["--sim", "--set", "resp1.do_low=9"], "above the upper limit"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_written(tmp_path, options, words):
    assert words in labctl("run", "respirometer", *OFF, *options, expect=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
