"""The real daemon, a real Mosquitto, and a real MQTT client, each on loopback."""

import contextlib
import json
import socket
import subprocess
import tempfile
from pathlib import Path

import paho.mqtt.client as paho

from support import LABCTL, assert_clean, program, reserved_port, wait_until


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = reserved_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._file = Path(folder, "mosquitto.conf")
        # Started as root it would change to a user who cannot read the test's files.
        self._file.write_text(
            f"user root\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self._file], stderr=subprocess.DEVNULL)
        wait_until(lambda: is_listening(self.port))

    def stop(self):
        self.process.kill()
        self.process.wait()


class Daemon:
    def __init__(self, *args, **options):
        self._log = tempfile.NamedTemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen([*LABCTL, "run", *map(str, args)], stderr=self._log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        log = self.log
        self._log.close()
        assert_clean(log)

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log


class Operator:
    """Watches all of one rig's topics, and sends it commands."""

    def __init__(self, port, rig, topics="#", prepare=lambda client: None):
        self.base, self.latest, self.acks, self.events = f"labctl/{rig}", {}, [], []
        self._subscribed = False
        client = self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(f"{self.base}/{topics}", qos=1)
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        client.on_message = self._take
        client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.reconnect_delay_set(0.1, 0.5)
        prepare(client)
        wait_until(lambda: is_listening(port))
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_until(lambda: self._subscribed)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def _take(self, _, __, message):
        topic, payload = message.topic.removeprefix(f"{self.base}/"), message.payload
        with contextlib.suppress(ValueError):
            payload = json.loads(payload)
        self.latest[topic] = payload
        {"ack": self.acks, "event": self.events}.get(topic, []).append(payload)

    def wait_online(self):
        wait_until(lambda: self.latest.get("status") == b"online", 60)

    def value(self, topic):
        return self.latest.get(topic, {}).get("value")

    def publish(self, topic, payload="", **options):
        self.client.publish(f"{self.base}/{topic}", payload, qos=1, **options)

    def send(self, topic, payload="", **options):
        """Publish, and wait for the next acknowledgement."""
        before = len(self.acks)
        self.publish(topic, payload, **options)
        return wait_until(lambda: self.acks[before:])[0]
