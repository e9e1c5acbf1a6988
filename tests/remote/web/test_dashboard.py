"""The pages, in a real Chromium."""

import contextlib
import os
import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from labctl.rig.load import load_rig
from support import labctl, wait_until
from support.browser import PHONE, Web, chromium, traces, visit


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def enter(page, name, text):
    row = page.locator(f"form[data-signal='{name}']")
    row.locator("input").fill(text)
    row.locator("input").press("Enter")
    return row


@pytest.mark.slow
def test_an_operator_at_work_through_a_restart(browser, tmp_path):
    web = Web()
    with contextlib.ExitStack() as daemon:
        daemon.enter_context(web.running("respirometer", tmp_path, speed=4))
        with visit(browser, web, "apparatus/resp1", outage=True) as page:
            expect(page.locator(".mode")).to_contain_text("simulated")
            expect(enter(page, "resp1.do_high", "5,5")).to_contain_text("Set to 5.5 mg/L")
            expect(enter(page, "resp1.do_high", "55")).to_contain_text(
                re.compile("now 5.5.*Refused.*upper limit")
            )
            assert web.value("resp1.do_high") == 5.5
            drawn = len(wait_until(lambda: traces(page, "resp1.do"))["DO"]["x"])
            wait_until(lambda: len(traces(page, "resp1.do")["DO"]["x"]) > drawn)

            daemon.close()
            expect(page.locator(".lost-line")).to_contain_text("NO CONNECTION")
            press(page, "Emergency stop")
            expect(page.locator("#toast")).to_contain_text("No answer")

            daemon.enter_context(web.running("respirometer", tmp_path, speed=4))
            expect(page.locator(".lost-line")).to_be_hidden()
            expect(enter(page, "resp1.do_low", "3.5")).to_contain_text("Set to 3.5")
            wait_until(lambda: None in traces(page, "resp1.do")["DO"]["y"][3:-1])


# In every drawing, since the next one would put such a line right.
NOTE_BACKWARD_LINES = """() => {
  const react = Plotly.react;
  window.backward = [];
  Plotly.react = (area, figure) => {
    const goesBack = ({ x, mode }) => mode === "lines" && x.some((time, i) => time < x[i - 1]);
    backward.push(...figure.data.filter(goesBack).map(({ name }) => name));
    return react(area, figure);
  };
}"""


@pytest.mark.slow
def test_a_trend_shows_an_outage_that_is_not_yet_on_disk(browser, tmp_path):
    def answer_as_before_the_outage(route):
        route.fulfill(response=route.fetch(url=f"{route.request.url}&to={quote(last_time)}"))

    web = Web()
    with contextlib.ExitStack() as daemon:
        daemon.enter_context(web.running("respirometer", tmp_path, speed=4))
        with visit(browser, web, "apparatus/resp1", outage=True) as page:
            wait_until(lambda: len(traces(page, "resp1.do").get("DO", {}).get("x", ())) > 8)
            last_time = web.api("state")["time"]
            daemon.close()
            expect(page.locator(".lost-line")).to_contain_text("NO CONNECTION")
            page.route("**/api/history?*", answer_as_before_the_outage)
            page.evaluate(NOTE_BACKWARD_LINES)
            daemon.enter_context(web.running("respirometer", tmp_path, speed=4))
            wait_until(lambda: None in traces(page, "resp1.do")["DO"]["y"][3:-1])
            lines = traces(page, "resp1.do")
            setpoints = [line["y"] for name, line in lines.items() if name not in ("DO", "fit")]
            assert setpoints and all(None in y and y[-1] == y[0] for y in setpoints), lines
            assert page.evaluate("backward") == []
            page.unroute_all(behavior="wait")


@pytest.fixture(scope="module")
def pilot(tmp_path_factory):
    with Web().running("pilot", tmp_path_factory.mktemp("pages"), speed=100) as web:
        yield web


def test_alarms_overrides_and_the_emergency_stop(browser, pilot):
    with visit(browser, pilot, "apparatus/resp2") as page:
        pilot.api("do/resp2.fault", "do_bad")
        expect(page.locator(".number[data-signal='resp2.do']")).to_contain_text("bad")
        expect(page.locator(".alarm-line")).to_contain_text("resp2.do is missing")
        press(page.locator(".alarm-line"), "Acknowledge")
        wait_until(lambda: all(alarm["acknowledged"] for alarm in pilot.api("state")["alarms"]))

        page.locator("[data-device='resp2.heater']").click()
        page.get_by_label("For").last.fill("20 h")
        press(page, "Override")
        expect(page.locator(".notice.manual")).to_contain_text(re.compile("Heater is .* for another 19 h"))

        page.locator("[data-device='resp2.acid']").click()
        press(page, "Emergency stop")  # also while a dialog is open
        press(page, "Dose")
        expect(page.locator("dialog")).to_contain_text("cannot be dosed: emergency stop")
        press(page, "Cancel")
        press(page, "Outputs")
        expect(page.locator("[data-output='resp2.heater']")).to_contain_text("Held by emergency stop")
        press(page.locator(".notice.stop"), "Reset")
        press(page.locator(".notice.stopped"), "Start")
        wait_until(lambda: pilot.value("resp2.sawtooth_running"))
        for action in ("reset", "start", "acknowledge"):
            pilot.api(f"do/rig.{action}", "")

        page.get_by_role("link", name="Alarms").click()
        press(page.locator("[data-alarm='resp2.do_fault']"), "Shelve…")
        press(page, "Shelve")
        expect(page.locator("[data-alarm='resp2.do_fault']")).to_contain_text("shelved until")

        page.get_by_role("link", name="Respirometer, line 2", exact=True).click()
        pilot.api("do/resp2.fault", "temperature_silent")
        expect(page.locator(".number[data-signal='resp2.temperature']")).to_contain_text("stale")
        expect(page.locator(".notice.stop")).to_contain_text("Too hot holds outputs safe")
        pilot.api("do/resp2.mend", "")


@pytest.mark.slow
def test_a_recipe_and_a_calibration(browser, pilot):
    with visit(browser, pilot, "apparatus/resp2") as page:
        press(page, "Choose…")
        page.locator("dialog select").select_option("kla")
        page.locator("dialog [name=method]").fill("sulphite")
        press(page.locator("dialog"), "Start")
        expect(page.locator(".notice.prompt")).to_contain_text("70 mg/L of sodium sulphite ready")
        press(page, "Done")
        expect(page.locator(".notice.prompt")).not_to_contain_text("ready")
        press(page, "Abort")
        press(page.locator("dialog"), "Abort")
        expect(page.locator("aside")).to_contain_text("None is running")

        press(page, "Calibrate")
        page.locator("[data-calibrate='resp2.ph'] button").click()
        page.locator("[data-step=start] button").click()
        press(page, "Read the first buffer")
        press(page, "Read the second buffer")
        page.locator("[data-step=accept] button").click()
        page.locator("[data-step=back] button").click()
        wait_until(lambda: pilot.api("calibrate")["resp2.ph"]["stage"] == "idle")
        assert [each["signal"] for each in pilot.api("calibrations")["calibrations"]] == ["resp2.ph"]


def test_on_a_phone_nothing_overflows_and_a_note_stays_text(browser, pilot):
    note = "<img src=x onerror=alert(1)> foam & <b>scum</b>"
    with visit(browser, pilot, "logbook", **PHONE) as page:
        page.get_by_label("Note").fill(note)
        press(page, "Save note")
        expect(page.locator("[data-kind=note]")).to_contain_text(note)
        for link in ("Overview", "Side-stream MBR", "Alarms", "History"):
            page.locator("nav").get_by_role("link", name=link).click()
            expect(page.locator("[aria-current]")).to_have_text(link)
            expect(page.locator(".plot:not(.js-plotly-plot)")).to_have_count(0)
            expect(page.get_by_role("button", name="Emergency stop")).to_be_in_viewport(ratio=1)
            assert page.evaluate("() => document.documentElement.scrollWidth") == PHONE["viewport"]["width"]


@pytest.mark.slow
def test_tokens(browser, tmp_path):
    view, operate = "look-" * 4, "work-" * 4
    settings = '[web]\nview_token = "env:VIEW"\noperate_token = "env:OPERATE"\n'
    (rig := tmp_path / "rig.toml").write_text(
        next(iter(load_rig("respirometer").files.values())) + settings, "utf-8"
    )
    with Web().running(rig, tmp_path, env=os.environ | {"VIEW": view, "OPERATE": operate}) as web:
        for path in ("api/state", "api/live", "api/export", "api/calibrate", "metrics"):
            assert web.request(path)[0] == web.request(path, Authorization="Bearer wrong")[0] == 401
        assert web.request("api/do/rig.estop", "", Authorization=f"Bearer {view}")[0] == 403
        assert "LABCTL_TOKEN" in labctl("status", "--url", web.url, expect=1).stderr
        (tmp_path / "token").write_text(f"{operate}\n")
        labctl("set", "resp1.do_high", "6", "--url", web.url, "--token-file", tmp_path / "token")

        with visit(browser, web, "logbook") as page:
            page.get_by_label("Token").fill(view)
            press(page.locator("dialog"), "Sign in")
            expect(page.locator(".events")).to_contain_text("set resp1.do_high 6")
            expect(page.locator(".estop")).to_have_count(0)
            press(page, "Sign in")
            page.get_by_label("Your name").fill("AB")
            page.get_by_label("Token").fill(operate)
            press(page, "Save")
            press(page, "Emergency stop")
            expect(page.locator(".events")).to_contain_text("AB: do rig.estop")


@pytest.mark.slow
def test_a_finished_recording_with_its_fits_shades_zoom_and_download(browser, tmp_path):
    recording = tmp_path / "rig.db"
    off = ("--broker", "off", "--web", "off")
    labctl("run", "pilot", "--sim", "--speed", "max", "--for", "40min", "--recording", recording, *off)
    with Web().viewing(recording) as web, visit(browser, web, timezone_id="Asia/Kolkata") as page:
        assert web.request("api/do/rig.stop", "")[0] == 403
        expect(page.locator(".mode")).to_have_text("recording, simulated")
        our = wait_until(lambda: traces(page, "resp1.our"))["OUR ± standard error"]
        fits = web.api("events?kinds=our&apparatus=resp1")["events"][::-1]
        assert our["error_y"]["array"] == [fit["data"]["stderr"] for fit in fits] != []
        (start, end, *_), (top, bottom, *_) = (traces(page, "resp1.do")["fit"][axis] for axis in "xy")
        assert (top - bottom) / (end - start) * 3.6e6 == pytest.approx(fits[0]["data"]["our"])
        assert {"backwash", "relax"} < traces(page, "mbr.tmp").keys()

        page.locator("[data-trend='mbr.tmp'] a").click()
        expect(page.locator(".history .js-plotly-plot")).to_be_visible()
        whole = traces(page, "mbr.tmp")["TMP"]["x"]
        box = page.locator(".history .nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.75, box["y"] + 50, steps=4)
        page.mouse.up()
        wait_until(lambda: traces(page, "mbr.tmp")["TMP"]["x"][0] > whole[0])
        zoomed = traces(page, "mbr.tmp")["TMP"]["x"]
        assert [(each - whole[0]) / 60_000 for each in (zoomed[0], zoomed[-1])] == pytest.approx(
            [20, 30], abs=0.2
        )

        press(page, "Download…")
        with page.expect_download() as download:
            press(page, "Download")
        lines = download.value.path().read_text().splitlines()
        assert (lines[0], len(lines) - 1) == ("time,elapsed_s,mbr.tmp [kPa]", len(zoomed))


@pytest.mark.slow
def test_an_imported_log_has_pages_too(browser, tmp_path):
    rows = "".join(f"2026-03-01 10:{minute:02}:00,{minute / 10}\n" for minute in range(30))
    (tmp_path / "log.csv").write_text(f"time,DO [mg/L]\n{rows}")
    labctl("import", tmp_path / "log.csv", "-o", tmp_path / "log.db")
    with Web().viewing(tmp_path / "log.db") as web, visit(browser, web) as page:
        expect(page.locator(".number")).to_contain_text("2.9")
        expect(page.locator(".js-plotly-plot")).to_have_count(1)
