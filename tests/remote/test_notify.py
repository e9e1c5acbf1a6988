import contextlib
import json
import logging
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from labctl.daemon.logs import Throttle
from support import wait_until
from support.daemons import Daemon
from support.devices import EmulatorProcess
from support.rigs import edited


@contextlib.contextmanager
def receiver(failures):
    """Yields its address and what it has accepted. Each path first fails a few times."""
    calls, tries = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            tries.append(self.path)
            if ok := tries.count(self.path) > failures:
                calls.append((self.path, json.loads(body or "null")))
            self.send_response(200 if ok else 503)
            self.end_headers()

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", calls
        server.shutdown()


def environment(address):
    urls = {
        "HOOK": f"http://{address}/hook",
        "CHAT": f"json://{address}/chat",
        "BEAT": f"http://{address}/beat",
    }
    return os.environ | urls | {"no_proxy": "127.0.0.1"}


def test_alarms_go_out_together_and_are_retried(tmp_path):
    notify = '\n[notify]\nwebhook = "env:HOOK"\napprise = "env:CHAT"\nheartbeat = "env:BEAT"\n'
    text = edited("respirometer", ('"temperature > 40 °C"', '"temperature > 10 °C"'))["respirometer.toml"]
    (rig := tmp_path / "rig.toml").write_text(text + notify)
    options = ("--sim", "--broker", "off", "--web", "off", "--recording", tmp_path / "a.db")
    with receiver(failures=1) as (address, calls), Daemon(rig, *options, env=environment(address)) as daemon:
        wait_until(lambda: len(calls) == 2)
        daemon.stop()
        assert address not in daemon.log
    hook, chat = dict(calls)["/hook"], dict(calls)["/chat"]
    assert [event["data"]["name"] for event in hook["events"]] == ["resp1.too_hot", "resp2.too_hot"]
    assert "respirometer (simulated): resp2.too_hot raised" in chat["message"]
    assert len(calls) == 2  # and a rehearsal sends no heartbeat


def test_a_live_rig_sends_its_heartbeat(tmp_path):
    notify = '\n[notify]\nheartbeat = "env:BEAT"\nheartbeat_every = "0.1 s"\n'
    with (
        receiver(failures=0) as (address, calls),
        EmulatorProcess("respirometer", rig := tmp_path / "rig.toml"),
    ):
        (mine := tmp_path / "mine.toml").write_text(rig.read_text() + notify)
        options = ("--broker", "off", "--web", "off", "--recording", tmp_path / "a.db")
        with Daemon(mine, *options, env=environment(address)):
            wait_until(lambda: len(calls) >= 2)
    assert {path for path, _ in calls} == {"/beat"}


def test_a_repeated_error_is_logged_once():
    throttle = Throttle()
    records = [logging.makeLogRecord({"msg": text, "levelno": logging.ERROR}) for text in "aabab"]
    assert [record.msg for record in records if throttle.filter(record)] == ["a", "b"]
