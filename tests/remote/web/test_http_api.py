import asyncio
import csv
import json
import socket

import aiohttp
import pytest

from labctl.remote.web.server import MOST_CONNECTIONS
from labctl.remote.web.stream import MOST_CLIENTS
from support import labctl, reserved_port, wait_until
from support.browser import Web


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    with Web().running("pilot", tmp_path_factory.mktemp("api"), speed=20) as web:
        wait_until(lambda: web.api("state")["elapsed_s"] > 20)
        web.api("do/rig.note", "The recording has caught up once this is answered")
        yield web


@pytest.mark.parametrize(("body", "value"), [("25", 25), ("26,5 LMH", 26.5), ('{"value": 27}', 27)])
def test_a_setpoint_is_set_and_answered(web, body, value):
    answer = web.api("set/mbr.flux_setpoint", body)
    assert answer == {"id": None, "target": "mbr.flux_setpoint", "ok": True, "value": value, "error": None}
    assert web.value("mbr.flux_setpoint") == value


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("set/mbr.flux_setpoint", "400", 422, "upper limit"),
        ("set/mbr.tmp", "4", 422, "read-only"),
        ("set/mbr.flux_setpoint", "{", 422, "not valid JSON"),
        ("set/mbr.flux_setpoint", "1" * 20_000, 413, "too large"),
        ("do/mbr.stop", None, 405, "POST"),
        ("get/mbr.tpm", None, 404, "mbr.tmp"),
        ("nothing", None, 404, "no such address"),
        ("history", None, 400, "name 1 to 40 signals"),
        ("history?signals=mbr.tpm", None, 400, "mbr.tmp"),
        ("history?signals=mbr.tmp&from=yesterday", None, 400, "neither a time"),
        ("history?signals=mbr.tmp&points=99999", None, 400, "1 to 2000"),
        ("events?kind=note", None, 400, "kinds"),
        ("export?output=x.csv", None, 400, "no parameter"),
        ("export?signals=--help", None, 400, "no signal"),
        ("export?signals=%00", None, 400, "plain text"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_bad_request_is_told_why(web, path, body, status, words):
    given, answer = web.request(f"api/{path}", body)
    assert (given, answer["ok"]) == (status, False)
    assert words in answer["error"]


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site"},
        {"Host": "other.invalid", "Origin": "http://other.invalid"},
    ],
)
def test_another_site_can_neither_command_nor_read(web, headers):
    assert web.request("api/set/mbr.relax_time", "99", **headers)[0] == 403
    assert web.request("api/live", **headers)[0] == 403
    assert web.value("mbr.relax_time") == 7


def test_the_logbook_says_who_changed_what(web):
    web.api("set/resp2.do_high", '{"value": 6, "by": "AB"}')
    newest = web.api("events?kinds=command&apparatus=resp2&limit=1")["events"]
    assert [event["message"] for event in newest] == ["AB: set resp2.do_high 6"]


def test_a_download_is_the_history(web):
    period = "signals=mbr.tmp&from=5&to=15"
    rows = list(csv.DictReader(web.api(f"export?{period}").splitlines()))
    history = web.api(f"history?{period}")["signals"]["mbr.tmp"]
    assert len(rows) >= 11
    assert [float(row["mbr.tmp [kPa]"]) for row in rows] == history["value"]


def test_metrics(web):
    lines = web.request("metrics")[1].splitlines()
    samples = {name: float(x) for name, x in (line.rsplit(" ", 1) for line in lines if line[0] != "#")}
    assert samples['labctl_value{signal="mbr.relax_time",unit="s"}'] == 7
    assert samples['labctl_state{signal="mbr.recipe_state",state="idle"}'] == 1
    assert samples["labctl_healthy"] == 1
    count = samples["labctl_scan_lateness_seconds_count"]
    assert samples['labctl_scan_lateness_seconds_bucket{le="+Inf"}'] == count > 0


def in_a_loop(coroutine):
    with asyncio.Runner() as runner:
        return runner.run(asyncio.wait_for(coroutine, 60))


def test_both_kinds_of_live_client_get_everything_and_then_the_changes(web):
    async def note_arrives(updates, text):
        assert "mbr.backwash_time" in (await anext(updates))["values"]
        web.api("do/rig.note", text)
        async for update in updates:
            assert "mbr.backwash_time" not in update["values"]
            if any(event["message"] == text for event in update["events"]):
                return

    async def follow():
        async with aiohttp.ClientSession(web.url) as session:
            async with session.ws_connect("/api/live") as link:
                await note_arrives((message.json() async for message in link), "first")
            async with session.get("/api/live") as response:
                lines = (json.loads(line[5:]) async for line in response.content if line.strip())
                await note_arrives(lines, "second")

    in_a_loop(follow())


def test_live_clients_are_limited_and_their_places_come_free(web):
    async def fill():
        async with aiohttp.ClientSession(web.url) as session:
            links = [await session.ws_connect("/api/live") for _ in range(MOST_CLIENTS)]
            assert web.request("api/live")[0] == 503
            assert web.api("do/rig.note", "still heard")["ok"]
            await asyncio.gather(*(link.close() for link in links))

    wait_until(lambda: "labctl_live_clients 0" in web.request("metrics")[1])
    in_a_loop(fill())
    wait_until(lambda: "labctl_live_clients 0" in web.request("metrics")[1])


def test_forgotten_connections_make_room_for_a_command(web):
    idle = [socket.create_connection(("127.0.0.1", web.port), 30) for _ in range(MOST_CONNECTIONS + 5)]
    try:
        assert web.api("do/rig.note", "still heard")["ok"]
        assert idle[0].recv(1) == b""
    finally:
        for each in idle:
            each.close()


def test_remote_commands(web):
    def run(*words, expect=0):
        return labctl(*words, "--url", web.url, expect=expect)

    assert run("set", "mbr.filter_time", "7.5", "min").stdout == "mbr.filter_time = 450 s\n"
    assert run("get", "mbr.filter_time").stdout == "450 s\n"
    assert "upper limit" in run("set", "mbr.filter_time", "2 d", expect=1).stderr
    assert "lower limit" in run("set", "mbr.permeate_pump", "-999", expect=1).stderr
    assert "mbr.tmp" in run("get", "mbr.tpm", expect=2).stderr
    assert "no good value" in run("get", "mbr.mlss", expect=1).stderr
    run("set", "mbr.chiller", "on", "--for", "20h")
    run("do", "resp2.estop")
    run("do", "note", "added", "x=5")
    wait_until(lambda: web.api("state")["alarms"])
    status = run("status").stdout
    for words in (
        "pilot, simulated",
        "on in manual, 20 h left",
        "held by emergency stop",
        "not acknowledged",
    ):
        assert words in status
    wait_until(lambda: web.api("events?kinds=note&limit=1")["events"][0]["message"] == "added x=5")


def test_remote_commands_with_no_daemon():
    assert "no labctl answers" in labctl("status", "--url", f"127.0.0.1:{reserved_port()}", expect=1).stderr
    assert "--url" in labctl("status", "--url", "http://127.0.0.1:port", expect=2).stderr
