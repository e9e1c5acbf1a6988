"""The real daemon, a real Mosquitto, and a real MQTT client, each on loopback."""

import contextlib
import json
import select
import socket
import subprocess
import tempfile
import threading
import time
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


def retained(port, topics="#"):
    """What the broker hands to a late subscriber, by topic."""
    found = {}
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(topics)
    client.on_subscribe = lambda *_: client.unsubscribe(topics)  # answered after all that is retained
    client.on_unsubscribe = lambda *_: client.disconnect()
    client.on_message = lambda _, __, each: each.retain and found.update({each.topic: each.payload})
    client.connect("127.0.0.1", port)
    client.loop_forever()
    return found


class Cable:
    """The network between one daemon and a broker. It can be cut, and can make the broker an older one."""

    def __init__(self, broker, *, is_plugged=True, speaks_5=True, hangs_up_on_publish=False):
        self.is_plugged, self.hangs_up_on_publish = is_plugged, hangs_up_on_publish
        self.sent = []
        """For each connection, the bytes that the client sent."""
        self._broker_port, self._speaks_5 = broker.port, speaks_5
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self._peers, self._clients, self._dangling = {}, {}, []
        self._lock, self._is_over = threading.Lock(), False
        self._thread = threading.Thread(target=self._carry)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_over = True
        self._thread.join()
        for each in (self._listener, *self._peers, *self._dangling):
            each.close()

    def cut_client_side(self):
        """The client loses its connection, and the broker does not know."""
        with self._lock:
            for client in self._clients:
                self._dangling.append(self._peers[client])
                client.close()
            self._peers, self._clients = {}, {}

    def cut_broker_side(self):
        """The broker finds out, as it does when the keep-alive runs out."""
        for each in self._dangling:
            each.close()

    def _carry(self):
        while not self._is_over:
            with self._lock:
                for ready in select.select([self._listener, *self._peers], [], [], 0)[0]:
                    if ready is self._listener:
                        self._accept()
                    elif ready in self._peers:
                        self._forward(ready)
            time.sleep(0.001)

    def _accept(self):
        client = self._listener.accept()[0]
        if not self.is_plugged:
            client.close()
            return
        broker = socket.create_connection(("127.0.0.1", self._broker_port))
        for each in (client, broker):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers |= {client: broker, broker: client}
        self.sent.append(self._clients.setdefault(client, bytearray()))

    def _forward(self, source):
        with contextlib.suppress(OSError):
            data = source.recv(1 << 16)
            if source in self._clients:
                self._clients[source] += data
                if b"\0\4MQTT\5" in data and not self._speaks_5:
                    data = source.sendall(b"\x20\2\0\1")  # CONNACK: unacceptable protocol version
                elif data and data[0] >> 4 == 3 and self.hangs_up_on_publish:
                    data = None
            if data:
                self._peers[source].sendall(data)
                return
        for each in (self._peers[source], source):
            del self._peers[each]
            self._clients.pop(each, None)
            each.close()
