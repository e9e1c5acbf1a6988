"""What a running daemon serves, as its clients see it."""

import asyncio
import contextlib
import http.server as http_server
import json
import os
import re
import shutil
import threading
from http.client import HTTPConnection
from unittest import mock

import aiohttp

import labctl
from support import labctl as command_line
from support import wait_until
from support.browser import Web
from support.daemons import Daemon, Mosquitto, Operator
from support.surface.commands import json_of, run
from support.surface.shapes import shape

_META = [".apparatus", ".signals", ".actions", ".recipes", ".recipes.*", ".recipes.*.*.parameters"]
_STATE = [".values", ".held", ".manual", ".blocks"]
_EVENT = [".data.parameters", ".data.units", ".data.options", ".data.results"]
_FAULTS = {
    "resp2": "do_frozen do_bad do_silent aeration_failed heater_stuck acid_empty base_empty ph_drift",
    "mbr": "aeration_failed feed_blocked recycle_blocked waste_blocked permeate_blocked leak inflow fouling",
}
_QUERIES = [
    "history?signals=resp1.do&points=10&from=0s&to=1s",
    "events?kinds=note&apparatus=rig&limit=5&from=0s&to=1d",
    "export?signals=resp1.do&every=1s&decimal-comma=1&from=0s&to=1s",
    "export?events=1",
]
_MISTAKES = [("/api/set/resp1.do_low", "99"), ("/api/get/nothing", None), ("/api/history?points=x", None)]
_RECIPES = {
    "ask": '{ prompt = "First" }, { prompt = "Second" }, { wait = "1 d" }',
    "sample": """
        { set = { aeration = "on" } }, { wait = "1 min" }, { set = { aeration = "off" } }, { wait = "20 s" },
        { set = { aeration = "on" } }, { wait = "1 min" }, { set = { aeration = "auto" } },
        { dose = { wastewater = "100 mg/L" }, dilution = 5, role = "test" },
        { until = "do > 99 mg/L", limit = "1 min", otherwise = "go on" }""",
    "soak": """
        { permeability = "before" },
        { chemical = "hcl", concentration = "1 g/L", soak = "1 h", fill = "Fill", drain = "Drain" },
        { permeability = "after" }""",
}


def eventually(condition):
    """Like `wait_until`, but what never comes is left for the comparison to name."""
    with contextlib.suppress(AssertionError):
        return wait_until(condition)


class Api:
    def __init__(self, daemon):
        def address():
            assert daemon.process.poll() is None, daemon.log
            return re.search(r"http://127\.0\.0\.1:(\d+)", daemon.log)

        self.daemon, found = daemon, wait_until(address, 60)
        self.url, self._port = found[0], int(found[1])

    @contextlib.contextmanager
    def open(self, path, body=None):
        with contextlib.closing(HTTPConnection("127.0.0.1", self._port, timeout=60)) as connection:
            connection.request("GET" if body is None else "POST", path, body)
            with connection.getresponse() as response:
                yield response

    def ask(self, path, body=None):
        with self.open(path, body) as response:
            return json.load(response)

    def do(self, line):
        target, _, words = line.partition(" ")
        return self.ask(f"/api/do/{target}", words)

    def block(self, name):
        return self.ask("/api/state").get("blocks", {}).get(name, {})


@contextlib.contextmanager
def simulated(rig, folder, broker="off", **options):
    quiet = ("--broker", broker, "--web", "127.0.0.1:0", "--recording", folder / "run.db")
    with Daemon(rig, "--sim", "--speed", "30", *quiet, **options) as daemon:
        api = Api(daemon)
        eventually(lambda: api.ask("/healthz").get("ok"))
        yield api


def signals(api):
    for name, signal in api.ask("/api/meta")["signals"].items():
        unit = f" in {signal['unit']}" if signal["unit"] else ""
        yield f"{name}: {signal['role']} {signal['type']}{unit}"
        yield from (f"{name}: can be {choice}" for choice in signal["choices"])
    with api.open("/metrics") as response:
        yield from (f"{name}: alarm" for name in re.findall(r'alarm="(.+?)"', response.read().decode()))


def _pilot(config, folder, settings=""):
    """The release's pilot plant, with short recipes and these top-level tables."""
    for name in ("mbr-sidestream.toml", "respirometer.toml"):
        shutil.copy(config / name, folder)
    (folder / "recipes").mkdir()
    for name, steps in _RECIPES.items():
        kind = "side-stream-mbr" if name == "soak" else "respirometer"
        recipe = f'description = "{name}"\nkinds = ["{kind}"]\nsteps = [{steps}]'
        (folder / "recipes" / f"{name}.toml").write_text(recipe)
    rig = folder / "rig.toml"
    rig.write_text(f'name = "pilot"\ninclude = ["mbr-sidestream.toml", "respirometer.toml"]\n{settings}')
    return rig


def _events(events):
    for event in events:
        yield from shape(f"event {event.get('kind')}", {"data": event.get("data") or {}}, _EVENT)


def _recorded(recording, kinds):
    rows = labctl.open_recording(recording).events().fillna({"data": "{}"}).to_dict("records")
    return _events(row | {"data": json.loads(row["data"])} for row in rows if row["kind"] in kinds.split())


def mqtt(config, folder):
    rig = _pilot(config, folder, "mqtt.home_assistant = true")
    with Mosquitto(folder) as broker:
        with Operator(broker.port, "pilot") as live, simulated(rig, folder, broker.url) as api:
            if eventually(lambda: live.latest.get("status") == b"online"):
                yield "status: online"
            live.publish("mbr/estop/do")
            live.publish("resp1/do_low/set", '{"value": 2.5, "id": "set", "by": "AB"}')
            live.publish("resp1/calibrate/do", '{"value": "ph", "step": "start", "id": "do"}')
            eventually(lambda: len(live.acks) == 3 and live.latest.get("alarms"))
            api.daemon.stop()
            if eventually(lambda: live.latest.get("status") == b"offline"):
                yield "status: offline"
            with simulated(rig, folder, broker.url) as api:
                eventually(lambda: live.latest.get("status") == b"online")
                api.daemon.kill()
                if eventually(lambda: live.latest.get("status") == b"offline"):
                    yield "status: offline is the last will"
        with Operator(broker.port, "pilot") as late:
            late.client.subscribe("homeassistant/#")
            late.publish("last")  # it comes after all that the broker has retained
            wait_until(lambda: "last" in late.latest)
    for ack in live.acks:
        if ack.get("ok") and (verb := ack.get("id")):
            yield f"<apparatus>/<name>/{verb}: takes value, id and options"
        yield from shape("ack", dict.fromkeys(ack))
    for event in live.events:
        yield from shape("event", dict.fromkeys(event))
    yield from _events(each for each in live.events if each.get("kind") in ("command", "calibrating"))
    for topic, payload in late.latest.items():
        if topic.startswith("homeassistant/"):
            owner = re.sub(r"/labctl_pilot_\w+/", "/labctl_<rig>_<apparatus>_<name>/", topic)
        else:
            owner = re.sub(r"^(mbr|resp1|resp2|rig)/\w+$", "<apparatus>/<name>", topic)
        if topic != "last":
            yield f"{owner}: is retained"
            yield from shape(owner, payload, _META)


def http(config, folder):
    rig = _pilot(config, folder, 'notify.webhook = "env:HOOK"')
    with _webhook() as (url, posts):
        env = {**os.environ, "HOOK": url, "no_proxy": "127.0.0.1"}
        with simulated(rig, folder, env=env) as api:
            yield from _calibrations(api)
            yield from _recipe(api)
            yield from _routes(api)
            yield from _remote_commands(api)
            yield from _actions(api)
            if eventually(lambda: posts):
                yield from shape("webhook", posts[0])
            api.daemon.stop()
    yield from _recorded(folder / "run.db", "alarm calibration fault manual note")
    yield from json_of("info", "info", folder / "run.db", named=[".events"])


@contextlib.contextmanager
def _webhook():
    posts = []

    class Handler(http_server.BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response_only(204)
            self.end_headers()

    with http_server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.02])
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/", posts
        finally:
            server.shutdown()
            thread.join()


def _taken(api, *lines):
    for line in lines:
        if api.do(line).get("ok"):
            yield f"action: {line}"


def _calibrations(api):
    def offered():
        for dialog in api.ask("/api/calibrate").values():
            for step in dialog.get("next", ()) if isinstance(dialog, dict) else ():
                owner = f"calibrate {dialog.get('kind')} step={step.get('step')}"
                yield from (owner, *(f"{owner}: {field.get('name')}" for field in step.get("fields", ())))

    def reach(stage):
        eventually(lambda: api.ask("/api/calibrate").get("mbr.feed_pump", {}).get("stage") == stage)

    for name in ("resp2.calibrate ph", "resp2.calibrate do", "resp2.calibrate acid", "mbr.calibrate p_in"):
        yield from _taken(api, f"{name} step=start")
    yield from _taken(api, "mbr.calibrate feed_pump step=start")
    yield from offered()
    yield from _taken(api, "mbr.calibrate feed_pump step=run flow=60 time=10")
    reach("weigh")
    yield from offered()
    yield from _taken(api, *(f"mbr.calibrate feed_pump step={step}" for step in ("weigh mass=10", "accept")))
    reach("return")
    yield from offered()
    yield from _taken(api, "mbr.calibrate feed_pump step=back", "resp2.calibrate ph step=cancel")


def _recipe(api):
    """Leaves it at its first prompt."""
    yield from _taken(api, "resp1.recipe ask")
    eventually(lambda: api.block("resp1.recipes").get("prompt"))


def _routes(api):
    api.do("mbr.estop")
    api.do("rig.note Frozen")
    yield from shape("POST /api/set/NAME", api.ask("/api/set/resp1.aeration", "on for=1d"))
    yield from shape("POST /api/do/APPARATUS.ACTION", api.do("resp1.calibrate ph"))
    yield from shape("error", api.ask("/api/get/nothing"))
    eventually(lambda: all(api.ask("/api/state").get(key) for key in ("alarms", "held", "manual")))
    routes = {
        "/api/meta": _META,
        "/api/state": _STATE[:-1],
        "/api/get/resp1.do": (),
        "/api/calibrate": ["."],
        "/api/calibrations": (),
        "/api/history?signals=resp1.do": [".signals"],
        "/api/events": (),
        "/healthz": (),
    }
    for path, named in routes.items():
        with api.open(path) as response:
            if response.status == 200:
                owner = f"GET {path.partition('?')[0].replace('resp1.do', 'NAME')}"
                yield from (owner, *shape(owner, json.load(response), named))
    for path in ("/", *(f"/api/{query}" for query in _QUERIES)):
        with api.open(path) as response:
            if response.status == 200:
                yield f"GET {path}: {response.headers.get_content_type()}"
    for path, body in _MISTAKES:
        with api.open(path, body) as response:
            yield f"{path} {body or ''}: answers {response.status}"
    with api.open("/api/live") as response:
        if response.headers.get_content_type() == "text/event-stream":
            first = json.loads(response.readline().removeprefix(b"data: "))
            yield from shape("GET /api/live", first, _STATE)
    yield from shape("WebSocket /api/live", asyncio.run(_next_with_events(api)), _STATE)
    with api.open("/metrics") as response:
        for name, labels in re.findall(r"(?m)^(\w+)(\{.*\})? \S+$", response.read().decode()):
            yield f"GET /metrics: {name}"
            yield from (f"GET /metrics: {name} by {label}" for label in re.findall(r'(\w+)="', labels))


async def _next_with_events(api):
    with contextlib.suppress(aiohttp.WSServerHandshakeError, TimeoutError):
        async with (
            asyncio.timeout(30),
            aiohttp.ClientSession() as session,
            session.ws_connect(f"{api.url}/api/live", protocols=["labctl"]) as socket,
        ):
            first = await socket.receive_json()
            api.do("rig.note Live")
            while not (events := (await socket.receive_json()).get("events")):
                continue
            return first | {"events": events}


def _remote_commands(api):
    for line in ("status", "get resp1.do", "set resp1.do_low 2.5", "do note Remote"):
        name = line.split()[0]
        yield from json_of(name, *line.split(), "--url", api.url, named=_STATE)
    with mock.patch.dict(os.environ, LABCTL_TOKEN="not a tökén"):
        if run("status", "--url", api.url) is None:
            yield "labctl status: reads $LABCTL_TOKEN"


def _actions(api):
    yield from (f"action offered: {name}" for name in api.ask("/api/meta").get("actions", ()))
    yield from _taken(api, "resp1.confirm ago=0s")
    eventually(lambda: (api.block("resp1.recipes").get("prompt") or {}).get("text") == "Second")
    yield from _taken(
        api,
        *(
            "resp1.pause",
            "resp1.resume",
            "resp1.skip",
            "resp1.abort",
            "resp1.refill acid",
            "resp1.refill base",
        ),
        *("resp1.stop heating", "resp1.start heating", "resp1.reset too_hot", "resp1.acknowledge warm"),
        *("resp1.shelve warm for=1h", "resp1.unshelve warm", "rig.note Text", "mbr.test_our", "mbr.waste"),
        *(f"{name}.fault {fault}" for name, faults in _FAULTS.items() for fault in faults.split()),
        *("mbr.mend leak", "mbr.mend", "rig.stop", "rig.estop", "rig.reset", "rig.start", "rig.acknowledge"),
    )
    if api.ask("/api/set/resp1.aeration", "auto").get("ok"):
        yield "set: auto"


def rehearsal(config, folder):
    """The events and figures that take hours of the rig's time."""
    rig, recording = _pilot(config, folder, 'scan = "5 s"'), folder / "run.db"
    common = (
        "run",
        rig,
        "--sim",
        "--speed",
        "max",
        "--broker",
        "off",
        "--web",
        "off",
        "--recording",
        recording,
    )
    command_line(*common, "--recipe", "mbr=flux-step hold=8min", "--recipe", "resp1=sample")
    rig.write_text(f"{rig.read_text()}\n# changed")
    command_line(*common, "--recipe", "mbr=soak", "--set", "mbr.waste_interval=2h")
    yield from _recorded(recording, "clean cleaned confirmed cycle dose gap our our_rejected phase prompt")
    yield from _recorded(recording, "recipe result rig_changed started wasting warning")
    with Web().viewing(recording) as web:
        fits = web.api("history?signals=resp1.do,resp1.our&from=0s&to=1h")["fits"]
    yield from shape("GET /api/history", {"fits": fits})
    mbr = config / "sizing" / "mbr.toml"
    yield from json_of("size --from", "size", "mbr", mbr, "--from", recording, named=[".steps"])
