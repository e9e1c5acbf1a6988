"""The shipped settings and ACL on a real Mosquitto, with the real daemon behind it."""

import json
import os
import subprocess

import pytest

from support import ROOT, program, wait_until
from support.daemons import Daemon, Mosquitto, Operator

RIG = """
name = "lab"
include = ["respirometer.toml"]
[mqtt]
username = "labctl"
password = "env:LABCTL_MQTT_PASSWORD"
home_assistant = true
"""


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mosquitto")
    (passwords := folder / "labctl.passwd").touch()
    for user in ("labctl", "operator", "viewer"):
        subprocess.run([program("mosquitto_passwd"), "-b", passwords, user, f"{user}-secret"], check=True)
    (folder / "labctl.acl").write_text((ROOT / "systemd/mosquitto.acl").read_text())
    settings = (ROOT / "systemd/mosquitto.conf").read_text().replace("/etc/mosquitto", str(folder))
    assert "\nlistener 1883 127.0.0.1\n" in settings
    (folder / "rig.toml").write_text(RIG)
    (folder / "respirometer.toml").write_text((ROOT / "config/respirometer.toml").read_text())
    environment = os.environ | {"LABCTL_MQTT_PASSWORD": "labctl-secret"}
    with (
        Mosquitto(folder, settings.replace("\nlistener 1883 127.0.0.1\n", "\n")) as broker,
        Daemon("rig.toml", "--sim", "--broker", broker.url, "--web", "off", cwd=folder, env=environment),
    ):
        yield broker


def log_in(broker, user):
    client = Operator(broker.port, "lab", prepare=lambda c: c.username_pw_set(user, f"{user}-secret"))
    client.wait_online()
    return client


def run(broker, tool, *args):
    address = ["-h", "127.0.0.1", "-p", str(broker.port)]
    return subprocess.run([program(tool), *address, *args], capture_output=True, text=True, timeout=30)


def test_a_viewer_sees_everything_and_cannot_command(broker):
    with log_in(broker, "viewer") as viewer, log_in(broker, "operator") as operator:
        for topic, payload in (("resp1/do_low/set", "2.5"), ("rig/estop/do", "")):
            viewer.client.publish(f"labctl/lab/{topic}", payload, qos=1).wait_for_publish(30)
        assert operator.send("resp1/do_high/set", "6")["ok"]
        assert operator.send("resp1/note/do", "hello")["ok"]
        wait_until(lambda: viewer.value("resp1/do_high") == 6 and len(viewer.acks) >= 2)
        assert [ack["target"] for ack in viewer.acks] == ["resp1.do_high", "resp1.note"]
        assert (viewer.value("resp1/do_low"), viewer.value("resp1/emergency_stop")) == (3, False)


@pytest.mark.parametrize("user", ["operator", "viewer"])
def test_only_the_daemon_publishes_readings(broker, user):
    topics = ["resp1/do", "resp1/set", "status", "ack", "event", "alarms", "meta"]
    heard = []
    with log_in(broker, user) as forger, log_in(broker, "operator") as operator:
        operator.client.message_callback_add("labctl/lab/#", lambda _, __, m: heard.append(m.payload))
        for topic in topics:
            forger.client.publish(f"labctl/lab/{topic}", "forged", qos=1, retain=True).wait_for_publish(30)
        operator.publish("resp1/note/do", json.dumps({"value": "the end", "id": user}))
        wait_until(lambda: any(b'"ok": true' in payload for payload in heard))
    assert b"forged" not in heard


@pytest.mark.parametrize("login", [(), ("-u", "operator", "-P", "wrong")])
def test_nobody_gets_in_without_a_password(broker, login):
    done = run(broker, "mosquitto_pub", *login, "-t", "labctl/lab/rig/estop/do", "-n")
    assert done.returncode
    assert "not authorised" in done.stderr


def test_home_assistant_finds_the_rig(broker):
    login = ("-u", "viewer", "-P", "viewer-secret")
    assert "state_topic" in run(broker, "mosquitto_sub", *login, "-t", "homeassistant/#", "-C", "1").stdout
