"""Several daemons that want one name on one broker."""

import json

import pytest

from support import labctl, wait_until
from support.daemons import Cable, Daemon, Mosquitto, Operator, retained
from support.devices import EmulatorProcess
from support.replays import SMALL

STATUS, META = "labctl/small/status", "labctl/small/meta"
LEFT = "this simulation has left the broker"
OLD_META = {"rig": "small", "mode": "live", "version": "0.1.0", "signals": {"line.do_low": {}}}
READING = {"value": 3.0, "unit": "mg/L", "quality": "good", "time": "2026-03-01T14:00:00.000Z"}


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def operator(broker):
    with Operator(broker.port, "small") as operator:
        yield operator


@pytest.fixture
def draft(tmp_path):
    """The rig with one more setpoint, as someone would try it out."""
    (file := tmp_path / "draft.toml").write_text(
        SMALL.read_text()
        .replace('mqtt.broker = "off"', "mqtt.home_assistant = true")
        .replace("do_high = {", 'spare = { value = "on" }\ndo_high = {')
    )
    return file


@pytest.fixture
def emulated(tmp_path):
    with EmulatorProcess(SMALL, file := tmp_path / "emulated.toml"):
        yield file


def simulate(rig, url, *options):
    return Daemon(rig, "--sim", "--speed", 20, "--broker", url, *options)


def refusal(rig, url):
    return labctl("run", rig, "--sim", "--broker", url, "--for", "1s", expect=1).stderr


def leave(operator, topic, payload):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    operator.client.publish(f"{operator.base}/{topic}", text, qos=1, retain=True).wait_for_publish(30)


def mode(broker):
    return json.loads(retained(broker.port).get(META, "{}")).get("mode")


@pytest.mark.slow
def test_a_simulation_is_refused_the_name_of_a_live_rig_and_can_take_another(
    broker, operator, draft, emulated
):
    with Daemon(emulated, "--broker", broker.url), Cable(broker) as cable:
        operator.wait_online()
        words = refusal(draft, cable.url)
        assert "a live rig" in words and "--name" in words
        (sent,) = cable.sent
        has_will = sent[sent.index(b"MQTT") + 5] & 4
        assert not has_will and b"/set" not in sent and b"simulated" not in sent
        assert not list(draft.parent.glob("small-sim*"))
        with simulate(draft, broker.url, "--name", "trial") as trial, Operator(broker.port, "trial") as other:
            other.wait_online()
            assert other.send("line/do_low/set", "2.5")["ok"]
            trial.stop()
        topics = retained(broker.port)
        assert (topics[STATUS], operator.value("line/do_low"), operator.acks) == (b"online", 3, [])
        assert all("/labctl_trial_" in topic for topic in topics if topic.startswith("homeassistant/"))
        assert (draft.parent / "small-sim.db").exists()


@pytest.mark.slow
def test_a_second_simulation_is_refused_until_the_first_is_killed(broker, operator, draft, tmp_path):
    with simulate(draft, broker.url, "--recording", tmp_path / "first.db"):
        operator.wait_online()
        assert "a simulation" in refusal(draft, broker.url)
    wait_until(lambda: operator.latest["status"] == b"offline")
    with simulate(draft, broker.url):
        operator.wait_online()


@pytest.mark.slow
def test_a_simulation_yields_to_a_live_rig_that_comes_later(broker, operator, draft, emulated):
    with simulate(draft, broker.url) as simulation:
        operator.wait_online()
        assert operator.send("line/do_low/set", "2.5")["ok"]
        statuses = []
        operator.client.message_callback_add(STATUS, lambda _, __, each: statuses.append(each.payload))
        with Daemon(emulated, "--broker", broker.url) as live:
            wait_until(lambda: LEFT in simulation.log and "MQTT: connected" in live.log, 20)
            wait_until(lambda: "spare" not in str(retained(broker.port)))
            assert operator.send("line/do_high/set", "6")["ok"]
            simulation.kill()
            assert operator.send("line/note/do", "the last")["ok"]
            topics = retained(broker.port)
            assert json.loads(topics["labctl/small/line/do_low"])["value"] == 3
            assert (mode(broker), set(statuses)) == ("live", {b"online"})
            assert [ack["value"] for ack in operator.acks[:2]] == [2.5, 6] and len(operator.acks) == 3


@pytest.mark.slow
def test_a_simulation_yields_to_a_rig_of_the_first_release_and_leaves_nothing(broker, operator, draft):
    with simulate(draft, broker.url) as simulation:
        operator.wait_online()
        for topic, payload in (("meta", OLD_META), ("line/do_low", READING), ("status", "online")):
            leave(operator, topic, payload)
        wait_until(lambda: LEFT in simulation.log, 10)
        theirs = {STATUS, META, "labctl/small/line/do_low", "labctl/small/alarms"}
        wait_until(lambda: retained(broker.port, "labctl/#").keys() == theirs)
        wait_until(lambda: "spare" not in str(retained(broker.port)))  # its entities go after its readings
        simulation.stop()
    topics = retained(broker.port)
    assert (topics[STATUS], json.loads(topics["labctl/small/line/do_low"])) == (b"online", READING)
    assert "spare" not in str(topics)


def test_a_rig_of_the_first_release_is_noticed_though_a_late_will_marks_it_offline(broker, operator, draft):
    leave(operator, "meta", OLD_META)
    leave(operator, "status", "offline")
    with simulate(draft, broker.url) as simulation:
        wait_until(lambda: leave(operator, "line/do_low", READING) or simulation.process.poll(), 15)
        assert "a live rig" in simulation.log


@pytest.mark.slow
def test_a_simulation_that_began_without_its_broker_looks_before_it_publishes(broker, operator, draft):
    leave(operator, "meta", OLD_META)
    leave(operator, "status", "online")
    before = retained(broker.port)
    with Cable(broker, is_plugged=False) as cable, simulate(draft, cable.url) as simulation:
        wait_until(lambda: "no connection" in simulation.log)
        cable.is_plugged = True
        wait_until(lambda: LEFT in simulation.log, 10)
        simulation.stop()
    assert retained(broker.port) == before


@pytest.mark.slow
def test_a_live_rig_runs_over_its_own_stale_online_and_a_simulations_late_will(
    broker, operator, draft, emulated
):
    with Cable(broker) as cable, simulate(draft, cable.url) as simulation:
        operator.wait_online()
        cable.is_plugged = False
        cable.cut_client_side()
        simulation.kill()
        leave(operator, "meta", operator.latest["meta"] | {"mode": "live"})
        with Daemon(emulated, "--broker", broker.url) as live:
            wait_until(lambda: "MQTT: connected" in live.log)
            wait_until(lambda: "labctl/small/line/spare" not in retained(broker.port), 10)
            cable.cut_broker_side()
            assert operator.send("line/do_low/set", "2.5")["ok"]
            wait_until(lambda: retained(broker.port)[STATUS] == b"online", 10)
            assert "mqtt_refused" not in live.log


@pytest.mark.slow
def test_two_live_rigs_of_one_name_both_run_and_take_only_stops(broker, operator, draft, emulated, tmp_path):
    def answers(topic, payload):
        before = len(operator.acks)
        operator.publish(topic, payload)
        wait_until(lambda: len(operator.acks) == before + 2)
        return [ack["ok"] for ack in operator.acks[before:]]

    (folder := tmp_path / "other").mkdir()
    with EmulatorProcess(draft, other := folder / "rig.toml"), Daemon(other, "--broker", broker.url) as first:
        operator.wait_online()
        with Daemon(emulated, "--broker", broker.url) as second:
            wait_until(lambda: all("rig.mqtt_refused raised" in each.log for each in (first, second)), 20)
            assert "--name" in first.log and "--name" in second.log
            assert answers("line/acid/set", "on") == [False, False]
            assert answers("line/stop/do", "ph_stat") == [True, True]
            assert "labctl/small/line/spare" in retained(broker.port)
            second.stop()
        wait_until(lambda: "rig.mqtt_refused cleared" in first.log)
        assert retained(broker.port)[STATUS] == b"online"
        assert operator.send("line/do_low/set", "2.5")["ok"]


def test_no_name_can_be_that_of_a_replay(draft):
    assert "--name" in labctl("run", draft, "--sim", "--name", "small.replay", expect=2).stderr
