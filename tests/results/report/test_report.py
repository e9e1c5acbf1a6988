import html
import json
import re

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from labctl.base.frames import Command, Frame
from labctl.base.signals import Event, Role, Signal
from labctl.recording.chunks import Series
from labctl.recording.format import SCANS, ClockMark, CommandRecord, Session
from labctl.recording.writer import Writer
from support import labctl, program
from support.membranes import DAY_S

OFFLINE = ("--sim", "--speed", "max", "--broker", "off", "--web", "off")
QUIET_BROWSER = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
MARKUP = """</td></script><b id="mine">Tom's & "Ann's"</b><a href="#x">link</a>"""
SIGNALS = (
    Signal("mbr.do", Role.INPUT, unit="mg/L", description=MARKUP),
    Signal("mbr.hrt", Role.DERIVED, unit="h", decimals=1, description="HRT"),
    Signal("mbr.influent_cod", Role.SETPOINT, unit="mg/L"),
    Signal("mbr.effluent_cod", Role.SETPOINT, unit="g/L"),
    Signal("mbr.do_setpoint", Role.SETPOINT, unit="mg/L", held=True),
)


def recorded(path, days, entries=(), columns=None, mode="live"):
    """A recording with DO each hour, and with `columns` of {day: value}."""
    hours = np.arange(days * 24 + 1)
    columns = {
        SCANS.name: dict.fromkeys(hours / 24, 0),
        "mbr.do": dict(zip(hours / 24, 2 + hours % 2, strict=True)),
    } | (columns or {})
    writer = Writer(path)
    writer.write([Session(0, None, mode, "1.0", "bench", {}, SIGNALS), ClockMark(0, 1_767_225_600_000)])
    for name, samples in columns.items():
        time_ms = np.round(np.array([*samples]) * DAY_S * 1000).astype(np.int64)
        writer.write_series(
            name, Series(time_ms, np.array([*samples.values()], float), np.zeros(len(samples), np.uint8))
        )
    writer.write(entries)
    writer.close()
    return path


def alarm(time_s, name, state):
    return Event(
        time_s, "mbr", "alarm", f"{name} {state}", {"name": name, "state": state, "priority": "high"}
    )


def recipe(time_s, name, state, analysis=None):
    data = {"recipe": name, "state": state, "analysis": analysis, "started_s": time_s - 600}
    return Event(time_s, "mbr", "recipe", f"{name} {state}", data | {"parameters": {}, "units": {}})


def reported(recording, *options):
    """The report without its scripts."""
    output = recording.with_suffix(".html")
    labctl("report", recording, "-o", output, *options)
    return output.read_text(encoding="utf-8").partition("<script>")[0]


def rows(text):
    cells = (re.findall(r"<td>(.*?)</td>", row, re.DOTALL) for row in text.split("<tr>"))
    return [[html.unescape(cell).replace("\N{NO-BREAK SPACE}", " ") for cell in row] for row in cells]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET_BROWSER)


def opened(browser, path):
    """The page, once it has drawn every figure with no error and no request."""
    page, trouble = browser.new_page(), []
    page.on("pageerror", trouble.append)
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url)
    )
    page.goto(path.as_uri())
    page.wait_for_function("[...document.querySelectorAll('figure')].every(f => f.querySelector('.trace'))")
    assert not trouble
    assert page.evaluate("document.body.scrollWidth <= innerWidth")
    return page


@pytest.mark.slow
def test_a_simulated_pilot_with_its_recipes(tmp_path, browser):
    recording = tmp_path / "pilot.db"
    recipes = ("--recipe", "mbr=flux-step first=37LMH last=46LMH", "--recipe", "resp1=kla method=sulphite")
    labctl("run", "pilot", *OFFLINE, *recipes, "--recording", recording)
    table = rows(reported(recording))
    assert ["Critical flux", "43.0", "40.0 to 43.0", "LMH"] in table
    published = re.search(r"kla = ([\d.]+)", str(table))[1]
    assert [float(row[1]) for row in table if row[:1] == ["kLa"]] == [
        pytest.approx(float(published), abs=0.06)
    ]
    assert any("critical_flux = 43 LMH" in row[-1] for row in table if row)
    page = opened(browser, recording.with_suffix(".html"))
    assert page.title().endswith("(SIMULATED)")
    headings = set(page.locator("th").all_text_contents())
    assert {"Rise of TMP [kPa/min]", "kLa at 20 °C [1/h]"} <= headings
    assert not [heading for heading in headings if re.fullmatch("[a-z0-9_]+", heading)]
    wanted = {"mbr: flux-step", "resp1: kla", "mbr: TMP and fouling", "mbr: indicators and removal"}
    assert wanted | {"resp2: respirogram and readings"} <= set(page.locator("h2").all_inner_texts())


def test_users_text_stays_text(tmp_path, browser):
    refused = {"ok": False, "error": MARKUP}
    entries = [
        Event(60, "mbr", "note", MARKUP, {"by": MARKUP}),
        Event(70, "mbr", "calibration", MARKUP),
        recipe(900, MARKUP, "finished"),
        CommandRecord(1, 80_000, "mqtt", Command("set", MARKUP, MARKUP, by=MARKUP), refused),
    ]
    reported(recording := recorded(tmp_path / "a.db", 1, entries))
    page = opened(browser, recording.with_suffix(".html"))
    assert page.locator("#mine, a:text('link')").count() == 0
    assert page.get_by_role("cell", name=MARKUP, exact=True).count() == 4
    assert page.locator(".annotation-text").text_content() == f"{MARKUP} (mbr.do)"


def test_indicators_removal_and_setpoints(tmp_path):
    columns = {
        "mbr.hrt": {0: 6, 1: 7, 2: 11},
        "mbr.influent_cod": {0: 400, 3: 600, 7: 999},
        "mbr.effluent_cod": {0.1: 0.04, 2.5: 0.03, 5: 0.5},  # the last has no influent within a day
        "mbr.do_setpoint": {0: 2, 4: 2.5},
    }
    text = reported(recorded(tmp_path / "a.db", 8, columns=columns))
    assert "<h1>bench, 2026-01-01 to 2026-01-09</h1>" in text
    assert ["COD", "2", "500 mg/L", "35 mg/L", "93.0 %", "90.0 to 95.0 %"] in rows(text)
    assert ["HRT", "7.0", "6.1 to 10.6", "11.0", "h"] in rows(text)
    assert ["do_setpoint", "2 mg/L", "2.5 mg/L", ""] in rows(text)


def test_a_period_keeps_the_calibration_and_the_alarm_that_still_stand(tmp_path):
    entries = [
        Event(100, "mbr", "calibration", "old", {"signal": "mbr.do"}),
        Event(200, "mbr", "calibration", "in force", {"signal": "mbr.do"}),
        alarm(300, "mbr.no_air", "raised"),
        Event(400, "mbr", "note", "too early"),
        Event(90_000, "mbr", "note", "within"),
        recipe(91_000, "own", "finished", "plug-in"),
        recipe(95_000, "yield", "finished", "yield"),
        recipe(99_000, "decay", "aborted", "decay"),
    ]
    text = reported(recorded(tmp_path / "a.db", 2, entries, mode="replay"), "--from", "1d")
    last_cells = [row[-1] for row in rows(text) if row]
    assert {"in force", "within", "decay aborted, after 10 min"} <= set(last_cells)
    assert not {"old", "too early"} & set(last_cells)
    assert ["mbr.no_air", "0", "not cleared"] in rows(text)
    assert "(REPLAYED)</h1>" in text
    assert "cannot show the analysis" in text
    assert "Warning: " in text.partition("<h2>mbr: yield")[2].partition("<h2>")[0]


@pytest.mark.slow
def test_months_stay_small_and_keep_a_lone_peak_and_a_rare_alarm(tmp_path):
    do = dict.fromkeys(np.arange(0, 180, 1 / 48), 2.0) | {100.0: 9.0}
    cycle = {"n": 400, "tmp_start": 5, "tmp_end": 6, "tmp_mean": 5.5, "tmp_slope": 0.1, "recovery": 99}
    cycle |= {"flux": 30, "temperature": 20, "limit": 15}
    entries = [alarm(0, "mbr.rare", "raised"), alarm(1, "mbr.rare", "cleared")]
    for time_s in range(1800, 180 * DAY_S, 1800):
        entries.append(Event(time_s, "mbr", "cycle", "", cycle | {"start_s": time_s - 450, "end_s": time_s}))
        entries.append(alarm(time_s, "mbr.chatter", "raised"))
    text = reported(recorded(tmp_path / "a.db", 180, entries, {"mbr.do": do}))
    assert len(text) < 250_000
    assert ["mbr.rare", "1", "cleared"] in rows(text)
    assert "the latest 200 of 8641" in text
    first = json.loads(html.unescape(re.search(r"data-plot='(.*?)'", text)[1]))
    assert max(first["data"][0]["y"]) == 9


def test_a_recording_of_one_scan(tmp_path):
    writer = Writer(path := tmp_path / "a.db")
    writer.write([Session(0, None, "live", "1.0", "bench", {}, SIGNALS)])
    assert "nothing is recorded" in labctl("report", path, "-o", tmp_path / "a.html", expect=2).stderr
    writer.write([Frame(0, {"mbr.do": 2.0})])
    assert reported(path).count("<figure") == 1
    writer.close()


def test_a_slip_of_the_hand_overwrites_nothing(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,do\n0,1\n")
    (earlier := tmp_path / "a.html").write_text("earlier")
    assert "ends in .html" in labctl("report", earlier, "-o", log, expect=2).stderr
    assert "labctl import" in labctl("report", log, "-o", earlier, expect=2).stderr
    assert (log.read_text(), earlier.read_text()) == ("time,do\n0,1\n", "earlier")
