"""A daemon beside a broker that loses it, refuses it, or remembers too much."""

import contextlib
import json
import signal
import subprocess

import pytest

from labctl.base.errors import RefusedError
from labctl.cli._client import Client
from labctl.recording.reader import Recording
from support import ROOT, labctl, program, reserved_port, wait_until
from support.daemons import Cable, Daemon, Mosquitto, Operator, retained
from support.replays import SMALL

STATUS = "labctl/small/status"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def small(folder, *edits, mqtt=""):
    text = SMALL.read_text().replace('mqtt.broker = "off"', mqtt)
    for old, new in edits:
        text = text.replace(old, new)
    (rig := folder / "rig.toml").write_text(text)
    return rig


def simulate(rig, url, *options):
    return Daemon(rig, "--sim", "--speed", 10, "--broker", url, *options)


def test_the_will_of_a_lost_connection_does_not_stand(tmp_path, broker):
    with (
        Cable(broker) as cable,
        simulate(small(tmp_path), cable.url) as daemon,
        Operator(broker.port, "small") as operator,
    ):
        # Not `wait_online`: an operator hears it before the daemon has the broker's answer, and logs this.
        wait_until(lambda: "MQTT: connected" in daemon.log, 60)
        cable.cut_client_side()
        wait_until(lambda: daemon.log.count("MQTT: connected") == 2)
        wait_until(lambda: cable.sent[-1].count(b"status") > 1 and b"online" in cable.sent[-1])
        cable.cut_broker_side()
        assert operator.send("line/note/do", "after the will")["ok"]
        wait_until(lambda: retained(broker.port)[STATUS] == b"online", 10)
        # As the will of a process that is long gone does, after a power cut.
        operator.client.publish(STATUS, "offline", qos=1, retain=True).wait_for_publish(30)
        wait_until(lambda: retained(broker.port)[STATUS] == b"online", 10)


def test_the_embedded_broker_retains_a_signal_named_like_a_verb(tmp_path):
    port = reserved_port()
    with simulate(small(tmp_path), f"embedded:{port}"), Operator(port, "small") as operator:
        operator.wait_online()
        wait_until(lambda: operator.value("line/do"))
        assert json.loads(retained(port)["labctl/small/line/do"])["unit"] == "mg/L"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("allowed", "speaks_5", "words"),
    [
        ("", True, "refuses labctl/small/"),
        ("topic write labctl/small/+", True, "refuses labctl/small/rig/"),
        ("", False, "does not pass on labctl/small/meta"),
    ],
    ids=["all", "only values", "MQTT 3.1.1"],
)
def test_a_denied_publish_is_an_alarm_until_it_is_allowed(tmp_path, allowed, speaks_5, words):
    (acl := tmp_path / "acl").write_text(f"topic read #\n{allowed}\n")
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker,
        Cable(broker, speaks_5=speaks_5) as cable,
        simulate(small(tmp_path), cable.url) as daemon,
    ):
        wait_until(lambda: words in daemon.log and "rig.mqtt_refused raised" in daemon.log, 20)
        acl.write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "rig.mqtt_refused cleared" in daemon.log)
        # With MQTT 3.1.1 the echo of `meta` clears the alarm, and the rest is published after that.
        wait_until(lambda: {STATUS, "labctl/small/line/do_low"} <= retained(broker.port).keys(), 10)
        assert daemon.log.count("rig.mqtt_refused raised") == 1


@pytest.mark.slow
def test_a_denial_that_begins_later_is_an_alarm_and_loses_no_event(tmp_path):
    commands = "topic read #\ntopic write labctl/+/+/+/do\n"
    (acl := tmp_path / "acl").write_text("topic readwrite #\n")
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker,
        simulate(small(tmp_path), broker.url) as daemon,
        Operator(broker.port, "small") as operator,
    ):
        operator.wait_online()
        acl.write_text(commands)
        broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: operator.publish("line/note/do", "hi") or "mqtt_refused raised" in daemon.log, 10)
        acl.write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "rig.mqtt_refused cleared" in daemon.log)
        wait_until(lambda: any("mqtt_refused raised" in event["message"] for event in operator.events))


@pytest.mark.slow
def test_a_broker_that_hangs_up_on_every_publish_is_an_alarm(tmp_path, broker):
    with (
        Cable(broker, speaks_5=False, hangs_up_on_publish=True) as cable,
        simulate(small(tmp_path), cable.url) as daemon,
    ):
        wait_until(lambda: "hangs up" in daemon.log and "rig.mqtt_refused raised" in daemon.log, 20)
        cable.hangs_up_on_publish = False
        wait_until(lambda: "rig.mqtt_refused cleared" in daemon.log)


def test_a_refused_login_is_an_alarm(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous false") as broker, simulate(small(tmp_path), broker.url) as run:
        wait_until(lambda: "mqtt.password" in run.log and "rig.mqtt_refused raised" in run.log, 20)


@pytest.mark.parametrize("has_broker", [True, False])
def test_nothing_is_refused_where_no_broker_answers(tmp_path, has_broker):
    url = f"mqtt://127.0.0.1:{reserved_port()}" if has_broker else "off"
    labctl("run", small(tmp_path), "--sim", "--speed", "max", "--for", "10s", "--broker", url)
    rows = labctl("export", tmp_path / "small-sim.db").stdout.splitlines()
    column = next(i for i, heading in enumerate(rows[0].split(",")) if "rig.mqtt_ok" in heading)
    assert {row.split(",")[column] for row in rows[1:]} == {"1"}


@pytest.mark.slow
def test_what_a_rig_no_longer_has_is_cleared_and_nothing_else(tmp_path, broker):
    def run(*edits):
        with simulate(small(tmp_path, *edits, mqtt="mqtt.home_assistant = true"), broker.url) as daemon:
            wait_until(lambda: retained(broker.port).get(STATUS) == b"online")
            daemon.stop()
        topics = retained(broker.port)
        assert others.items() <= topics.items()
        return sorted(topics.keys() - others.keys())

    reading = b'{"value": 1, "unit": "", "quality": "good", "time": "2026-03-01T14:00:00.000Z"}'
    entity = b'{"availability_topic": "labctl/%s/status"}'
    others = {
        "labctl/small_2/line/do_low": reading,
        "labctl/small/line/a_script_of_ours": b'{"value": 1}',
        "homeassistant/sensor/labctl_small_2_line_do/config": entity % b"small_2",
        # The rig "small_line" has do.low, which Home Assistant is told of much as line.do_low is.
        "homeassistant/sensor/labctl_small_line_do_low/config": entity % b"small_line",
    }
    with Operator(broker.port, "small") as operator:
        for topic, payload in others.items():
            operator.client.publish(topic, payload, qos=1, retain=True).wait_for_publish(30)
    first = run()
    assert "homeassistant/number/labctl_small_line_do_low/config" in first
    assert run(("do_low", "do_min")) == sorted(topic.replace("do_low", "do_min") for topic in first)
    assert run(("apparatus.line", "apparatus.tank")) == sorted(
        topic.replace("/line/", "/tank/").replace("_line_", "_tank_").replace("/line_", "/tank_")
        for topic in first
    )
    setpoint = 'ph_setpoint = { value = "7.5 pH", min = 5, max = 9.5 }'
    run((setpoint, f'{setpoint}\nspare = {{ value = "on" }}'))
    retyped = run((setpoint, f'{setpoint}\nspare = {{ value = "1 mL", min = 0, max = 2 }}'))
    assert [topic.split("/")[1] for topic in retyped if "_spare/" in topic] == ["number"]


@pytest.mark.slow
def test_an_entity_is_cleared_under_the_shipped_acl_which_hides_it(tmp_path):
    shipped = (ROOT / "systemd/mosquitto.acl").read_text().split("user labctl\n")[1].split("\n\n")[0]
    (acl := tmp_path / "acl").write_text(shipped)
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker:
        for name in ("do_low", "do_min"):
            rig = small(tmp_path, ("do_low", name), mqtt="mqtt.home_assistant = true")
            with simulate(rig, broker.url) as daemon:
                wait_until(lambda: retained(broker.port).get(STATUS) == b"online")
                daemon.stop()
                assert "refuse" not in daemon.log
        acl.write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        entities = wait_until(lambda: retained(broker.port, "homeassistant/number/#"))
    assert "do_min" in str(entities) and "do_low" not in str(entities)


def test_what_the_wire_tells_of_outputs_stays_out_of_the_way_in_home_assistant(tmp_path, broker):
    with simulate(small(tmp_path, mqtt="mqtt.home_assistant = true"), broker.url):
        wait_until(lambda: retained(broker.port).get(STATUS) == b"online")
        entities = map(json.loads, retained(broker.port, "homeassistant/#").values())
    hidden = {
        entity["name"]
        for entity in entities
        if (entity.get("entity_category"), entity.get("enabled_by_default")) == ("diagnostic", False)
    }
    assert hidden == {
        *(f"line {output} follows" for output in ("aeration", "acid", "base")),
        *(f"line {output} open time" for output in ("acid", "base")),
    }


@pytest.mark.slow
def test_events_that_the_broker_missed_are_counted(tmp_path, broker):
    web = f"127.0.0.1:{reserved_port()}"
    with (
        Cable(broker, is_plugged=False) as cable,
        Operator(broker.port, "small") as operator,
        simulate(small(tmp_path), cable.url, "--web", web) as daemon,
    ):
        wait_until(lambda: "no connection" in daemon.log)
        notes = send_notes(web, 1100)
        cable.is_plugged = True
        (told,) = wait_until(lambda: [event for event in operator.events if event["kind"] == "mqtt"], 20)
        heard = [event["data"].get("value") for event in operator.events if event["kind"] == "command"]
        daemon.stop()
        assert f"{told['data']['events']} events were not published" in daemon.log
    assert heard == notes[-len(heard) :] and len(heard) <= 1000
    assert told["data"]["events"] >= 1100 - len(heard) >= 100


def send_notes(web, count):
    client, notes = Client(web), [f"note {number}" for number in range(count)]
    for note in notes:
        wait_until(lambda: is_taken(client, note))  # noqa: B023
    return notes


def is_taken(client, note):
    with contextlib.suppress(RefusedError):  # over 500 a second
        return client.command("do", "line.note", note)


def test_events_that_still_wait_at_the_end_are_counted(tmp_path):
    url = f"mqtt://127.0.0.1:{reserved_port()}"
    done = labctl("run", small(tmp_path), "--sim", "--speed", "max", "--for", "20min", "--broker", url)
    with Recording(tmp_path / "small-sim.db") as recording:
        count = sum(event.kind != "started" for event in recording.events())
    assert count and f"{count} events were not published" in done.stderr


@pytest.mark.slow
def test_certificates_made_as_the_manual_of_mosquitto_says_work(tmp_path):
    """Python 3.13 and later refuse them by default."""
    for command in (
        "req -new -x509 -days 2 -extensions v3_ca -nodes -keyout ca.key -out ca.crt -subj /CN=ca",
        "genrsa -out server.key 2048",
        "req -out server.csr -key server.key -new -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        subprocess.run([program("openssl"), *command.split()], cwd=tmp_path, check=True, capture_output=True)
    settings = f"allow_anonymous true\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    rig = small(tmp_path, mqtt='mqtt.ca_file = "ca.crt"')
    with Mosquitto(tmp_path, settings) as broker:
        with simulate(rig, f"mqtts://localhost:{broker.port}") as daemon:
            wait_until(lambda: "MQTT: connected" in daemon.log or "CERTIFICATE" in daemon.log)
            assert "CERTIFICATE" not in daemon.log
        with simulate(rig, f"mqtts://127.0.0.1:{broker.port}") as daemon:
            wait_until(lambda: "no connection" in daemon.log)
            assert "the name in its certificate" in daemon.log and "MQTT: connected" not in daemon.log
