import pytest

from labctl.base.errors import InputError
from labctl.remote.web.access import grant_access, parse_address
from labctl.remote.web.layout import check_dashboard, rig_layout
from labctl.rig.load import load_rig, parse_rig
from labctl.rig.schema import WebSettings

LONG = "0123456789abcdef"


@pytest.mark.parametrize(
    ("host", "view", "operate", "words"),
    [
        ("0.0.0.0", None, None, "could move the pumps"),
        ("::", None, LONG, "could move the pumps"),
        ("plant-pc", LONG, None, "could move the pumps"),
        ("0.0.0.0", LONG, LONG, "are the same"),
        ("0.0.0.0", LONG, "short", "16 to 200"),
        ("127.0.0.1", LONG, None, "no operate_token"),
    ],
)
def test_unsafe_settings_are_refused(tmp_path, host, view, operate, words):
    given = {key: token for key, token in (("view_token", view), ("operate_token", operate)) if token}
    for key, token in given.items():
        (tmp_path / key).write_text(token)
    with pytest.raises(InputError, match=words):
        grant_access(host, WebSettings(**{key: f"file:{key}" for key in given}), tmp_path)


def test_on_loopback_one_token_can_guard_operating_alone(tmp_path):
    (tmp_path / "token").write_text(f"{LONG}\r\n", encoding="utf-16")
    access = grant_access("::1", WebSettings(operate_token="file:token", hosts=("Plant.lab",)), tmp_path)
    assert [access.right(token) for token in ("", "é", LONG)] == ["view", "view", "operate"]
    hosts = ("plant.LAB:80", "[::1]:80", "localhost", "localhost.invalid", "")
    assert [access.knows_host(host) for host in hosts] == [True, True, True, False, False]


@pytest.mark.parametrize("address", ["8080", ":8080", "localhost", "localhost:70000", "http://localhost:80"])
def test_a_bad_address_is_explained(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        parse_address(address)


def respirometer_with(table):
    files = dict(load_rig("respirometer").files)
    files[next(iter(files))] += f"\n[apparatus.resp1.dashboard]\n{table}\n"
    return parse_rig(files)


def test_a_rig_needs_no_table():
    line = rig_layout(load_rig("respirometer"))["resp2"]
    assert line["numbers"][0] == {"signal": "resp2.do", "targets": ["resp2.do_low", "resp2.do_high"]}
    assert line["trends"][0]["fits"] == "resp2.our"
    assert ("resp2.acid_volume", "resp2.base_volume") in [trend["signals"] for trend in line["trends"]]
    assert "resp2.heater" in line["tanks"]["vessel"]["outputs"]


@pytest.mark.parametrize("name", ["mbr-sidestream", "mbr-submerged"])
def test_the_diagrams_of_the_examples_show_every_output(name):
    rig = load_rig(name)
    mbr = rig_layout(rig)["mbr"]
    hung = {output for tank in mbr["tanks"].values() for output in tank["outputs"]}
    assert hung | {output for pipe in mbr["pipes"] for output in pipe["through"]} == set(rig.program.outputs)


def test_a_table_chooses_numbers_and_trends_also_for_a_line_that_is_like_it():
    layout = rig_layout(respirometer_with('numbers = ["ph"]\ntrends = ["ph", ["do", "resp1.do_low"]]'))
    assert [number["signal"] for number in layout["resp2"]["numbers"]] == ["resp2.ph"]
    assert layout["resp2"]["trends"][1]["signals"] == ("resp2.do", "resp1.do_low")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('numbers = ["temprature"]', r"numbers\[1\].*Did you mean 'temperature'"),
        ('trends = [["do", "ph"]]', "of one unit"),
        ('tanks.a = { level = "do" }', "go together"),
        ('tanks.a = { level = "do", full = "3 L" }', "cannot be converted"),
        ('tanks.a = { outputs = ["do"] }', "not an output"),
        ('tanks.vessel = {}\npipes = [{ from = "tap", to = "vesel" }]', "Did you mean 'vessel'"),
        ("tank = 1", "Did you mean 'tanks'"),
    ],
)
def test_a_bad_table_is_explained(table, words):
    with pytest.raises(InputError, match=rf"resp1\.dashboard.*{words}"):
        check_dashboard(respirometer_with(table))
