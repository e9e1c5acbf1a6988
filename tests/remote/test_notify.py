import asyncio
import contextlib
import json
import logging
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from labctl.base.signals import Event
from labctl.control.scan import Scan
from labctl.daemon.logs import Console, Throttle
from labctl.engine.live import Live
from labctl.recording.format import ClockMark
from labctl.remote.notify import Notifier, heartbeat, senders
from labctl.rig.schema import NotifySettings
from support import wait_until
from support.daemons import Daemon
from support.devices import EmulatorProcess
from support.rigs import edited, rig


@contextlib.contextmanager
def receiver(failures):
    """Yields its address and what it has accepted. Each path first fails a few times."""
    calls, tries = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            tries.append(self.path)
            if self.path.startswith("/moved/"):  # /moved/STATUS/HOST/PATH
                status, host, path = self.path.split("/", 4)[2:]
                self.send_response(int(status))
                self.send_header("Location", f"http://{host}:{self.server.server_port}/{path}")
                self.end_headers()
                return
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
    (file := tmp_path / "rig.toml").write_text(text + notify)
    options = ("--sim", "--broker", "off", "--web", "off", "--recording", tmp_path / "a.db")
    with receiver(failures=1) as (address, calls), Daemon(file, *options, env=environment(address)) as daemon:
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
        EmulatorProcess("respirometer", file := tmp_path / "rig.toml"),
    ):
        (mine := tmp_path / "mine.toml").write_text(file.read_text() + notify)
        options = ("--broker", "off", "--web", "off", "--recording", tmp_path / "a.db")
        with Daemon(mine, *options, env=environment(address)):
            wait_until(lambda: len(calls) >= 2)
    assert {path for path, _ in calls} == {"/beat"}


def test_a_repeated_error_is_logged_once():
    throttle = Throttle()
    records = [logging.makeLogRecord({"msg": text, "levelno": logging.ERROR}) for text in "aabab"]
    assert [record.msg for record in records if throttle.filter(record)] == ["a", "b"]


def test_log_lines_that_nobody_reads_are_counted():
    reading, writing = os.pipe()
    console, count = Console(writing), 3000
    for _ in range(count):
        console.print("x" * 1000)
    with open(reading) as pipe:  # noqa: PTH123
        lines = [pipe.readline() for _ in range(1000)]
        console.print("the last")
        lines += iter(pipe.readline, "the last\n")
    os.close(writing)
    notes = [line for line in lines if "lines of the log were dropped" in line]
    assert sum(int(note.split()[0]) for note in notes) + len(lines) - len(notes) == count


@pytest.fixture
def live():
    loaded = rig("respirometer")
    return Live(loaded, Scan(loaded.program), "live", ClockMark(0, 0))


@contextlib.asynccontextmanager
async def running(job):
    task = asyncio.create_task(job)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def until(condition):
    async with asyncio.timeout(5):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def notifier(live, tmp_path, monkeypatch, key, url):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("URL", url)
    settings = NotifySettings(**{key: "env:URL"})
    ((name, send),) = senders(settings, tmp_path).items()
    live_notifier = Notifier(name, send, live, settings)
    live.announce(Event(0, "rig", "gap", "it was down"))
    return live_notifier


@pytest.mark.parametrize("status", [301, 302, 307, 308])
async def test_a_webhook_that_has_moved_gets_the_message(live, tmp_path, monkeypatch, status):
    with receiver(failures=0) as (address, calls):
        url = f"http://{address}/moved/{status}/127.0.0.1/hook"
        async with running(notifier(live, tmp_path, monkeypatch, "webhook", url).run()):
            await until(lambda: calls)
    assert [(path, body and body["text"]) for path, body in calls] == [("/hook", "respirometer: it was down")]


@pytest.mark.parametrize(
    ("key", "url", "words"),
    [
        ("webhook", "http://{}/moved/303/127.0.0.1/login", "303, a redirect"),
        ("webhook", "http://{}/moved/302/localhost/login", "302, a redirect"),
        ("apprise", "json://{}/moved/301/127.0.0.1/chat", "ConnectionError"),
    ],
)
async def test_any_other_redirect_is_a_failure(live, tmp_path, monkeypatch, caplog, key, url, words):
    with receiver(failures=0) as (address, calls):
        async with running(notifier(live, tmp_path, monkeypatch, key, url.format(address)).run()):
            await until(lambda: calls or "cannot notify" in caplog.text)
    told = "\n".join(each.getMessage() for each in caplog.records if each.name.startswith("labctl"))
    assert not calls and words in told and address not in told
    assert f"1 notifications were not sent by {key}" in told


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
@pytest.mark.parametrize("failures", [0, 1])
async def test_a_heartbeat_that_is_redirected_arrives_or_fails(live, monkeypatch, caplog, status, failures):
    monkeypatch.setenv("no_proxy", "*")
    with receiver(failures) as (address, calls):
        async with running(heartbeat(f"http://{address}/moved/{status}/localhost/beat", 60, live)):
            await asyncio.sleep(0)
            live.publish(live.scan.step(1000, {}))
            await until(lambda: calls or caplog.text)
    assert (calls, "answers 503" in caplog.text) == (([], True) if failures else ([("/beat", None)], False))


async def told(live, *events):
    """The first message that these events give."""
    sent = []
    async with running(Notifier("test", sent.append, live, NotifySettings()).run()):
        for event in events:
            live.announce(event)
        await until(lambda: sent)
    return sent[0]["text"].replace("respirometer: ", "").splitlines()


async def test_doubts_doses_and_wiring_are_told_each_by_itself(live):
    events = [
        Event(0, "rig", "doubt", "a setpoint was not kept"),
        Event(0, "rig", "doubt", "an override was not kept"),
        Event(0, "rig", "wiring", "relay1 may be on"),
        Event(0, "rig", "wiring", "relay2 may be on"),
        Event(0, "resp1", "dose_outcome", "acid was cut", {"signal": "resp1.acid", "outcome": "cut"}),
        Event(0, "resp1", "dose_outcome", "base was cut", {"signal": "resp1.base", "outcome": "cut"}),
        Event(0, "resp1", "dose_outcome", "base is unknown", {"signal": "resp1.base", "outcome": "unknown"}),
    ]
    assert await told(live, *events) == [event.message for event in events]


async def test_a_message_counts_what_it_leaves_out(live):
    cut = {"signal": "resp1.acid", "outcome": "cut"}
    cuts = [Event(0, "resp1", "dose_outcome", f"cut after {n} s", cut) for n in range(4)]
    doubts = [Event(0, "rig", "doubt", f"doubt {n}") for n in range(1100)]
    lines = await told(live, *cuts, *doubts)
    assert lines[0] == "cut after 3 s (and 3 more like it)"
    assert (len(lines), lines[-1]) == (51, f"and {1100 - 49} more: see the events")


def test_a_listener_that_fails_is_logged_once_and_harms_no_other(live, caplog):
    heard = []
    live.listeners += [lambda event: 1 / 0, heard.append]
    for message in "ab":
        live.announce(Event(0, "rig", "note", message))
    assert [event.message for event in heard] == ["a", "b"]
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]
