"""Replays beside real parts: emulated instruments, a killed daemon, and a broker."""

import contextlib
import json
import socket
import subprocess
import tomllib

import paho.mqtt.client as mqtt
import pytest
import tomlkit

from labctl.base.errors import InputError
from labctl.recording.reader import Recording
from support import LABCTL, clean_stderr, labctl, wait_until
from support.daemons import Mosquitto
from support.devices import EmulatorProcess
from support.replays import SMALL, assert_identical, do, simulate, small_rig


@contextlib.contextmanager
def running(*command):
    with clean_stderr() as errors, subprocess.Popen(list(map(str, command)), stderr=errors) as process:
        try:
            yield process
        finally:
            process.kill()


def switchings(path):
    """How often the air has changed in the last session."""
    with contextlib.suppress(InputError, IndexError), Recording(path) as recording:
        values = recording.series("line.aeration", recording.sessions[-1].start_ms).values
        return len(recording.sessions), int((values == 0).sum())
    return 0, 0


@pytest.mark.slow
def test_a_real_time_run_with_a_sigkill_and_dead_devices_is_identical(tmp_path):
    file, path, hurried = tmp_path / "emulated.toml", tmp_path / "run.db", tmp_path / "hurried.toml"
    with EmulatorProcess(SMALL, file, "--speed", 100) as emulator:
        rig = tomllib.loads(file.read_text("utf-8")) | {"scan": "0.1 s"}
        for device in rig["devices"].values():
            device |= {"period": "0.1 s", "stale_after": "1 s"}
        hurried.write_text(tomlkit.dumps(rig), "utf-8")
        command = (*LABCTL, "run", hurried, "--recording", path)
        with running(*command, "--set", "line.do_low=4.5"):
            wait_until(lambda: switchings(path) >= (1, 1), 90)
        assert_identical(path)
        with running(*command, "--set", "line.ph_setpoint=7.8") as daemon:
            wait_until(lambda: switchings(path) >= (2, 1), 90)
            assert_identical(path)
            emulator.kill()

            def is_offline():
                with Recording(path) as recording:
                    return not recording.last_sample("rig.relays_online").values[0]

            wait_until(is_offline)
            daemon.terminate()
            daemon.wait(60)
    assert "Identical" in labctl("replay", path).stdout


def test_a_replay_opens_neither_the_devices_nor_the_broker_of_its_rig(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as trap:
        port = trap.getsockname()[1]
        text = SMALL.read_text().replace('broker = "off"', f'broker = "mqtt://127.0.0.1:{port}"')
        (rig := tmp_path / "rig.toml").write_text(
            text.replace('host = "127.0.0.1"', f'host = "127.0.0.1:{port}"')
        )
        path = simulate(tmp_path / "run.db", 60, rig=str(rig))
        labctl("replay", path)
        labctl("replay", path, "--sim", "--rig", rig)
        trap.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            raise AssertionError(trap.accept())


def test_it_publishes_under_its_own_name_only(tmp_path):
    path = simulate(tmp_path / "run.db", 600, [(598, do("line.note", "late"))], small_rig())
    heard, subscribed = [], []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.reconnect_delay_set(0.05, 0.05)
    client.on_connect = lambda *_: client.subscribe("#")
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = lambda _client, _data, message: heard.append((message.topic, message.payload))
    with Mosquitto(tmp_path) as broker:
        client.connect_async("127.0.0.1", broker.port)
        client.loop_start()
        try:
            wait_until(lambda: subscribed)
            labctl("replay", path, "--broker", broker.url, "--speed", "max")
            wait_until(lambda: ("labctl/small.replay/status", b"offline") in heard)
        finally:
            client.disconnect()
            client.loop_stop()
    assert all(topic.startswith("labctl/small.replay/") for topic, _ in heard)
    last = {topic.removeprefix("labctl/small.replay/"): payload for topic, payload in heard}
    assert json.loads(last["meta"])["mode"] == "replay"
    assert json.loads(last["line/do"])["time"].startswith("2026-03-01T14:")
    assert any(
        json.loads(payload)["message"] == "late" for topic, payload in heard if topic.endswith("/event")
    )
