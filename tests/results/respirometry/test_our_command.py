import json

import pytest

from labctl.base.frames import Frame
from labctl.base.signals import Event, Role, Signal
from labctl.recording.format import ClockMark, Session
from labctl.recording.writer import Writer
from labctl.results.respirometry.respirogram import respirogram
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from support import labctl
from support.teeth import rms_error, saw_tooth

LINES = {"resp1": saw_tooth(80, teeth=6, lag_s=25), "resp2": saw_tooth(30, teeth=6, lag_s=25, seed=1)}


def write_log(folder, air=lambda on: f"{on:.0f}"):
    log = LINES["resp1"]
    rows = (
        f"{t + 500};{do:.2f};{air(on)}" for t, do, on in zip(log.time_s, log.do, log.aerating, strict=True)
    )
    path = folder / "log.csv"
    path.write_text("Bench 2\n\nTime (s);DO (mg/L);Air\n" + "\n".join(rows).replace(".", ","))
    return path


@pytest.fixture
def recording(tmp_path):
    signals, frames = [], [Frame(1000 * t) for t in range(len(LINES["resp1"].do))]
    for name, log in LINES.items():
        signals += [
            Signal(f"{name}.do", Role.INPUT, unit="mg/L"),
            Signal(f"{name}.aeration", Role.OUTPUT, "switch", held=True),
        ]
        for t, frame in enumerate(frames):
            frame.samples[f"{name}.do"] = float(log.do[t])
            if t == 0 or log.aerating[t] != log.aerating[t - 1]:
                frame.samples[f"{name}.aeration"] = bool(log.aerating[t])
    frames[300].events.append(Event(300, "resp1", "our", "OUR", {"probe_lag_s": 25, "method": "auto"}))
    writer = Writer(tmp_path / "run.db")
    writer.write(
        [Session(0, None, "simulated", "0", "rig", {}, tuple(signals)), ClockMark(0, 10**12), *frames]
    )
    writer.close()
    return tmp_path / "run.db"


def analysed(path, **choices):
    with open_source(path, TableOptions()) as source:
        return respirogram(source, **choices), " ".join(source.notes)


def test_json_counts_seconds_from_the_first_row(tmp_path):
    result = json.loads(labctl("analyze", "our", write_log(tmp_path), "--probe-lag", "25s", "--json").stdout)
    assert list(result) == ["analysis", "results", "warnings", "method", "points", "rejected", "unit"]
    assert result["results"]["our_median"]["value"] == pytest.approx(80, rel=0.02)
    assert "probe lag of 30 s" in result["method"]  # the bubbles add 5 s
    assert result["results"]["probe_lag"]["low"] < 30 < result["results"]["probe_lag"]["high"]
    assert (result["unit"], result["rejected"]) == ("mg/L/h", [])
    assert [point["our"] for point in result["points"]] == pytest.approx([80] * 6, rel=0.02)
    first = result["points"][0]
    assert list(first) == [
        "time_s",
        "start_s",
        "end_s",
        "our",
        "stderr",
        "rms",
        "n",
        "do_mg_l",
        "shared_stderr",
        "low",
        "high",
    ]
    assert first["our"] != round(first["our"], 10)
    assert first["end_s"] == pytest.approx(LINES["resp1"].stretches()[0][0][-1], abs=1)


def test_the_table_covers_the_period_asked_for(recording):
    shown = labctl("analyze", "our", recording, "--do", "resp1.do", "--from", "4min", "--to", "12min").stdout
    times = [float(row.split()[0]) for row in shown.split("\n\n")[0].splitlines()[1:]]
    assert len(times) >= 2
    assert all(240 < time_s < 720 for time_s in times)
    assert "OUR [mg/L/h]" in shown and f"Median OUR (n = {len(times)})" in shown
    assert "Warning: This is a simulated run" in shown


def test_no_our_is_an_answer_and_says_why(tmp_path):
    (tmp_path / "rise.csv").write_text("time,DO\n" + "".join(f"{t},{t / 20}\n" for t in range(100)))
    done = labctl("analyze", "our", tmp_path / "rise.csv", "--json")
    result = json.loads(done.stdout)
    assert "\nNo OUR: DO rises" in done.stderr
    assert result["points"] == []
    assert "DO rises" in result["rejected"][0]["reason"]


@pytest.mark.parametrize(
    ("option", "value"), [("--probe-lag", "-3s"), ("--probe-lag", "3 L"), ("--from", "9h")]
)
def test_a_bad_option_is_named(tmp_path, option, value):
    assert option in labctl("analyze", "our", write_log(tmp_path), option, value, expect=2).stderr


@pytest.mark.parametrize(("line", "our", "lag_s"), [("resp1", 80, 25), ("resp2", 30, 0)])
def test_a_recording_gives_the_aeration_and_lag_of_the_chosen_line(recording, line, our, lag_s):
    result, notes = analysed(recording, do=f"{line}.do")
    assert f"{line}.aeration" in notes
    assert ("The probe lag is 25 s, as recorded" in notes) == bool(lag_s)
    assert result.probe_lag_s == pytest.approx(30, abs=2)
    assert rms_error(result.points[:2], our) < 0.02


def test_an_air_flow_serves_as_the_switch(tmp_path):
    by_switch, _ = analysed(write_log(tmp_path))
    by_flow, notes = analysed(write_log(tmp_path, lambda on: 0.3 + 60 * on), aeration="Air")
    assert by_flow.points == by_switch.points
    assert "off while 'Air' is at most 3" in notes


def test_the_aeration_column_can_be_ignored(tmp_path):
    path = write_log(tmp_path, lambda _: 1)
    assert analysed(path)[0].points == []
    assert len(analysed(path, aeration="none")[0].points) == 6


def test_short_falls_with_no_known_lag_come_with_a_warning(tmp_path):
    path = write_log(tmp_path)
    done = labctl("analyze", "our", path, "--aeration", "none", "--to", "5min", "--json")
    assert "read low" in done.stderr
    assert "read low" in json.loads(done.stdout)["warnings"][0]
    (warning,) = analysed(path, aeration="none", probe_lag_s=25, end_s=300)[0].warnings
    assert "If the air was on" in warning


def test_a_recording_is_analysed_by_the_method_that_it_used(recording):
    writer = Writer(recording)
    writer.write([Event(400, "resp2", "our", "OUR", {"probe_lag_s": 25, "method": "bioresp"})])
    writer.close()
    recorded, notes = analysed(recording, do="resp2.do")
    assert "bioresp, as recorded" in notes
    assert recorded.points == analysed(recording, do="resp2.do", method="bioresp")[0].points
    assert recorded.points != analysed(recording, do="resp2.do", method="auto")[0].points
