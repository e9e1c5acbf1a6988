import asyncio
import contextlib
import json
import os
import subprocess

import aiomqtt
import paho.mqtt.client as paho
import pytest

from labctl.recording.reader import Recording
from labctl.remote.mqtt.connection import BrokerAddress
from support import labctl, program, reserved_port, wait_until
from support.daemons import Daemon, Mosquitto, Operator
from support.rigs import edited


def simulate(rig, broker, recording, **options):
    return Daemon(
        rig, "--sim", "--speed", 20, "--broker", broker, "--web", "off", "--recording", recording, **options
    )


@pytest.fixture(scope="module", params=["mosquitto", "embedded"])
def operator(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mqtt")
    with contextlib.ExitStack() as stack:
        embedded = request.param == "embedded"
        port = reserved_port() if embedded else stack.enter_context(Mosquitto(folder)).port
        broker = f"embedded:{port}" if embedded else f"mqtt://127.0.0.1:{port}"
        daemon = stack.enter_context(simulate("pilot", broker, folder / "a.db"))
        operator = stack.enter_context(Operator(port, "pilot"))
        operator.port, operator.recording = port, folder / "a.db"
        operator.wait_online()
        yield operator
        daemon.stop()


def test_meta_and_values_describe_the_rig(operator):
    meta = wait_until(lambda: operator.latest.get("meta"))
    assert meta["mode"] == "simulated" and "mbr.estop" in meta["actions"]
    assert {"unit": "LMH", "minimum": 5, "maximum": 70}.items() <= meta["signals"][
        "mbr.flux_setpoint"
    ].items()
    wait_until(lambda: operator.value("resp1/do"))
    assert operator.latest["resp1/do"].keys() == {"value", "unit", "quality", "time"}
    assert wait_until(lambda: operator.latest.get("mbr/mlss"))["value"] is None


def test_mosquitto_pub_changes_the_flux(operator):
    before = len(operator.acks)
    topic = "labctl/pilot/mbr/flux_setpoint/set"
    subprocess.run(
        [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(operator.port), "-t", topic, "-m", "25"],
        check=True,
    )
    ack = wait_until(lambda: operator.acks[before:])[0]
    assert ack == {"id": None, "target": "mbr.flux_setpoint", "ok": True, "value": 25, "error": None}
    wait_until(lambda: operator.value("mbr/flux") == pytest.approx(25, abs=0.05))


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("resp1/do_low/set", "nan", "not a number"),
        ("resp1/do_low/set", "9" * 100_000, "larger than"),
        ("resp1/do/set", "3", "read-only"),
        ("nowhere/x/do", "", "no action"),
    ],
    ids=["nan", "oversized", "read-only", "unknown"],
)
def test_every_command_is_answered(operator, topic, payload, reason):
    ack = operator.send(topic, payload)
    assert not ack["ok"] and reason in ack["error"]


def test_a_retained_command_is_never_run(operator):
    assert "retained" in operator.send("resp2/do_low/set", "2.2", retain=True)["error"]
    assert "retained" in operator.send("resp2/do_low/set", "", retain=True)["error"]
    assert wait_until(lambda: operator.value("resp2/do_low")) == 3


def test_a_repeated_id_runs_once_and_is_on_disk_when_answered(operator):
    note = json.dumps({"value": "=1+1 <b>", "id": "n1", "by": "night shift"})
    assert operator.send("mbr/note/do", note) == operator.send("mbr/note/do", note)
    with Recording(operator.recording) as recording:
        (record,) = (each for each in recording.commands() if each.answer["id"] == "n1")
    assert (record.command.value, record.command.by, record.source) == ("=1+1 <b>", "night shift", "mqtt")


def test_an_injected_fault_raises_an_alarm(operator):
    assert operator.send("resp2/fault/do", "ph_bad")["ok"]
    wait_until(lambda: "resp2.ph_fault" in [alarm["name"] for alarm in operator.latest.get("alarms", ())])
    assert operator.latest["resp2/ph"]["quality"] == "bad"
    wait_until(lambda: any(event["kind"] == "alarm" for event in operator.events))


def test_a_new_client_gets_only_what_it_subscribed_to(operator):
    with Operator(operator.port, "pilot", topics="status") as newcomer:
        newcomer.wait_online()
        assert list(newcomer.latest) == ["status"]


def test_control_outlasts_the_broker_and_a_kill_leaves_the_will(tmp_path):
    def scanned_ms():
        with Recording(tmp_path / "a.db") as recording:
            return recording.end_ms or 0

    with Mosquitto(tmp_path) as broker, simulate("respirometer", broker.url, tmp_path / "a.db") as daemon:
        with Operator(broker.port, "respirometer") as operator:
            operator.wait_online()
            assert operator.send("resp1/do_low/set", "2.5")["ok"]
        broker.stop()
        stopped_ms = scanned_ms()
        wait_until(lambda: scanned_ms() > stopped_ms + 20_000)
        broker.start()
        with Operator(broker.port, "respirometer") as operator:
            operator.wait_online()
            assert wait_until(lambda: operator.value("resp1/do_low")) == 2.5
            assert operator.send("resp1/do_low/set", "2.6")["ok"]
            daemon.kill()
            wait_until(lambda: operator.latest["status"] == b"offline")
        assert daemon.log.count("no connection") <= 3


def test_credentials_and_tls_stay_out_of_the_recording(tmp_path):
    certificate = [
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-keyout",
        "key.pem",
        "-out",
        "ca.pem",
        "-subj",
        "/CN=test",
    ]
    subprocess.run(
        [program("openssl"), "req", *certificate, "-addext", "subjectAltName=IP:127.0.0.1"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    subprocess.run(
        [program("mosquitto_passwd"), "-b", "-c", tmp_path / "passwords", "labctl", "s3cret-word"], check=True
    )
    settings = f"password_file {tmp_path}/passwords\ncertfile {tmp_path}/ca.pem\nkeyfile {tmp_path}/key.pem"
    mqtt = '\n[mqtt]\nusername = "labctl"\npassword = "env:TEST_PASSWORD"\n'
    mqtt += 'ca_file = "ca.pem"\nhome_assistant = true\n'
    (rig := tmp_path / "rig.toml").write_text(edited("respirometer")["respirometer.toml"] + mqtt)

    def log_in(client: paho.Client):
        client.username_pw_set("labctl", "s3cret-word")
        client.tls_set(tmp_path / "ca.pem")

    with Mosquitto(tmp_path, settings) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        refusal = labctl("run", rig, "--sim", "--broker", url, "--web", "off", expect=2, cwd=tmp_path)
        assert "env:TEST_PASSWORD is empty or not set" in refusal.stderr
        with (
            simulate(
                rig, url, tmp_path / "a.db", env=os.environ | {"TEST_PASSWORD": "s3cret-word"}
            ) as daemon,
            Operator(broker.port, "respirometer", prepare=log_in) as operator,
        ):
            operator.wait_online()
            operator.client.subscribe(
                discovery := "homeassistant/number/labctl_respirometer_resp1_do_low/config"
            )
            entity = wait_until(lambda: operator.latest.get(discovery))
            assert operator.send(entity["command_topic"].removeprefix(f"{operator.base}/"), "2.5")["ok"]
            daemon.stop()
            wait_until(lambda: operator.latest["status"] == b"offline")
            assert "s3cret" not in daemon.log
    assert b"s3cret" not in (tmp_path / "a.db").read_bytes()


async def test_a_cancellation_is_not_lost_when_it_meets_an_acknowledgement(tmp_path):
    async def publish(client, most=200):
        for _ in range(most):
            await client.publish("test", qos=1)

    with Mosquitto(tmp_path) as broker:
        address = BrokerAddress("127.0.0.1", broker.port)
        async with address.client(aiomqtt.Will("will"), version_5=True) as client:
            for turns in range(1, 100):
                task = asyncio.create_task(publish(client))
                for _ in range(turns):
                    await asyncio.sleep(0)
                task.cancel()
                await asyncio.wait([task])
                assert task.cancelled()
