"""A recording that was cut into parts reads as the same run does uncut."""

import asyncio
import contextlib
import json
import shutil
import time
from collections import deque

import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from labctl import open_recording
from labctl.engine.simulated_rig import add_operator
from labctl.recording.cutting import Cut
from labctl.recording.format import ClockMark
from labctl.recording.live_file import LiveFile
from labctl.recording.reader import Recording
from labctl.remote.web import queries
from labctl.remote.web.archive import Archive
from labctl.remote.web.finished import FinishedRecording
from support import labctl
from support.disks import ask, frames, note, session
from support.replays import BEGAN_S, SMALL, assert_identical, do, set_, simulate, small_rig

HOUR, DAY = 3600, 86_400
NEW = do("rig.new_recording")
COMMANDS = [(100, set_("line.do_low", 3.5)), (1500, do("line.note", "foam")), (3000, set_("line.do_high", 6))]
CUTS_S = (1010, 2500)
OFF = ("--broker", "off", "--web", "off")
MONTHLY = ('scan = "2 s"', 'scan = "2 s"\nnew_recording = "monthly"')
APRIL_S = 30 * DAY + 10 * HOUR  # after BEGAN_S


def two_sessions(path, commands):
    simulate(path, HOUR, commands)
    return simulate(path, 600, at_s=2 * HOUR)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return two_sessions(tmp_path_factory.mktemp("whole") / "run.db", COMMANDS)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return two_sessions(tmp_path_factory.mktemp("cut") / "run.db", [*COMMANDS, *((s, NEW) for s in CUTS_S)])


@pytest.fixture
def series(stored, tmp_path):
    return shutil.copytree(stored.parent, tmp_path / "data") / stored.name


def closed(path):
    return sorted(path.parent.glob("run.2*.db"))


def happenings(path):
    with Recording(path) as recording:
        commands = [r for r in recording.commands() if r.command != NEW]
        events = [event for event in recording.events() if event.kind != "recording"]
        assert list(recording.events(newest_first=True)) == list(recording.events())[::-1]
        return events, [(r.command, r.time_ms, r.applied_ms) for r in commands], recording.sessions


def test_the_parts_are_dated_whole_files_that_are_never_written_again(series):
    names = ["run.2026-03-01_2026-03-01.db", "run.2026-03-01_2026-03-01_2.db"]
    assert sorted(file.name for file in series.parent.iterdir()) == [*names, "run.db"]
    before = [part.read_bytes() for part in closed(series)]
    simulate(series, 60, at_s=3 * HOUR)
    done = labctl("run", SMALL, "--sim", *OFF, "--recording", closed(series)[0], expect=2)
    assert "closed part" in done.stderr and [part.read_bytes() for part in closed(series)] == before
    assert {ask(part, "PRAGMA journal_mode") for part in closed(series)} == {"delete"}


def test_it_reads_as_the_uncut_run(series, whole):
    assert labctl("export", series).stdout == labctl("export", whole).stdout
    assert happenings(series) == happenings(whole)
    assert FinishedRecording(series).state() == FinishedRecording(whole).state()
    one, other = (json.loads(labctl("info", path, "--json").stdout) for path in (series, whole))
    assert len(one["parts"]) == 2 and not one["warnings"]
    assert all(one[key] == other[key] for key in ("start", "end", "scans", "sessions"))
    for points in ("3", "1000"):
        with Recording(series) as one, Recording(whole) as other:
            cut, uncut = (queries.history(r, {"signals": "line.do", "points": points}) for r in (one, other))
        assert cut["fits"] == uncut["fits"]
        assert set(cut["signals"]["line.do"]["value"]) >= {
            max(filter(None, uncut["signals"]["line.do"]["value"]))
        }


def test_an_analysis_does_not_notice_the_cuts(series, whole):
    one, other = (json.loads(labctl("analyze", "our", path, "--json").stdout) for path in (series, whole))
    assert one == other and one["points"]


def test_replay_goes_through_the_cuts(series):
    assert not [each for each in assert_identical(series).notes if "Not all" in each]
    assert_identical(series, start="1100s")


def test_a_backup_is_one_file_that_reads_the_same(series, tmp_path):
    labctl("backup", series, "-o", copy := tmp_path / "copy.db")
    assert labctl("export", copy, "--events").stdout == labctl("export", series, "--events").stdout
    assert labctl("export", copy).stdout == labctl("export", series).stdout
    assert_identical(copy)


def test_a_closed_part_reads_as_itself_on_the_same_axis(series, tmp_path):
    part = closed(series)[1].rename(tmp_path / "alone.db")
    frame = open_recording(part).frame(["line.do", "line.do_low"]).dropna(subset="line.do")
    assert frame["elapsed_s"].iloc[[0, -1]].tolist() == [CUTS_S[0] + 2, CUTS_S[1]]
    assert set(frame["line.do_low"]) == {3.5}
    assert "line.do_low" not in labctl("export", part, "--events").stdout
    assert "a closed part" in labctl("info", part).stdout
    assert_identical(part)


def remove(part, _):
    part.unlink()


def exchange(part, whole):
    shutil.copyfile(whole, part)


def mix_up(part, _):
    shutil.copyfile(closed(part)[0], part)


def spoil(part, _):
    part.write_bytes(part.read_bytes()[:5000])


@pytest.mark.parametrize(
    ("mishap", "words"),
    [(remove, "not in the folder"), (exchange, "another recording"), (mix_up, "another"), (spoil, "damaged")],
)
def test_a_part_that_is_not_itself_is_left_out_and_stops_no_restart(series, whole, mishap, words):
    mishap(part := closed(series)[1], whole)
    simulate(series, 60, at_s=3 * HOUR)
    with Recording(series) as recording:
        (warning,) = recording.warnings()
        assert part.name in warning and words in warning and not recording.warnings(2_600_000)
        assert not len(recording.series("line.do", 1_020_000, 2_490_000))
        assert len(recording.sessions) == 3 and recording.last_sample("line.do_low").values == [3.5]


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1])
def test_every_reader_says_that_a_part_is_missing(series, tmp_path, index):
    (part := closed(series)[index]).unlink()
    assert part.name in labctl("info", series).stdout.partition("Warning")[2]
    assert part.name in labctl("export", series).stderr
    assert not labctl("export", series, "--from", "50min").stderr
    assert part.name in labctl("backup", series, "-o", tmp_path / "copy.db").stderr
    assert part.name in labctl("export", tmp_path / "copy.db").stderr
    for analysis in ("our", "decay"):
        assert labctl("analyze", analysis, series).stdout.count(part.name) == 1
    labctl("report", series, "-o", tmp_path / "a.html")
    assert part.name in (tmp_path / "a.html").read_text("utf-8").partition("Warning: Data from")[2][:200]
    with pytest.warns(UserWarning, match=part.name):
        open_recording(series).frame("line.do")
    with Recording(series) as recording:
        assert queries.history(recording, {"signals": "line.do"})["warnings"] == recording.warnings()
        assert queries.events(recording, {})["warnings"] == recording.warnings()
    assert part.name in " ".join(assert_identical(series).notes)


@pytest.mark.slow
def test_a_recipe_that_spans_a_cut_is_analysed_whole(tmp_path):
    def result(name, *cuts):
        commands = [(10, do("resp1.recipe", "yield", acclimatise="6 h")), *cuts]
        path = simulate(tmp_path / name, 14 * HOUR, commands, "respirometer", prepare=add_operator)
        return json.loads(labctl("analyze", "yield", path, "--json").stdout), path

    uncut, path = result("whole.db")
    with Recording(path) as recording:
        dose_s = int(list(recording.events(kinds=["dose"]))[-1].time_s)
    assert result("run.db", (dose_s + 120, NEW))[0] == uncut and uncut["results"]


def test_each_month_has_its_part_also_if_the_rig_was_down_at_midnight(tmp_path):
    path, rig = tmp_path / "run.db", small_rig(*MONTHLY)
    for at_s in (0, APRIL_S - 60, APRIL_S + DAY, APRIL_S + 40 * DAY, APRIL_S + 41 * DAY):
        simulate(path, 120, rig=rig, at_s=at_s)
    assert [part.name for part in closed(path)] == [
        "run.2026-03-01_2026-03-31.db",
        "run.2026-04-01_2026-04-02.db",
    ]
    with Recording(closed(path)[1]) as april:
        assert april.unix_ms(april.series("line.do").time_ms[0]) == (BEGAN_S + APRIL_S) * 1000
    assert_identical(path)


def test_by_default_no_month_begins_a_new_one(tmp_path):
    for at_s in (0, 40 * DAY):
        simulate(path := tmp_path / "run.db", 10, at_s=at_s)
    assert not closed(path)


def test_a_month_is_cut_once_however_the_clock_jumps(tmp_path):
    months, cuts = (
        ["2026-03", "2026-04", "2026-03", "2026-04", "1970-01", "2099-01", "2026-04", "2026-05"],
        [],
    )
    for second, month in enumerate(months):
        with contextlib.closing(LiveFile(tmp_path / "run.db", notices := deque())) as file:
            file.write(
                [
                    session(second * 1000)[0],
                    ClockMark(second * 1000, int(np.datetime64(month, "ms").astype(int))),
                ]
            )
            file.cut(Cut(second * 1000, only_in_new_month=True))
            file.write(frames([second]))
        cuts += [month] * len(notices)
    assert cuts == ["2026-04", "2099-01", "2026-05"]


@pytest.mark.slow
def test_sixty_parts_are_quick(tmp_path):
    with contextlib.closing(LiveFile(path := tmp_path / "run.db", deque())) as file:
        file.write(session())
        for part in range(60):
            file.write(
                [*frames(range(part * 1000, part * 1000 + 1000)), note(part + 1, time_ms=part * 10**6)]
            )
            file.cut(Cut((part + 1) * 10**6))
    began_s = time.process_time()
    with Recording(path) as recording:
        assert len(recording.closed_parts) == len(list(recording.commands())) == 60
        assert len(recording.series("a.tmp")) == 60_000 and recording.end_ms == 59_999_000
    assert time.process_time() - began_s < 1


@pytest.mark.slow
async def test_a_download_that_lacks_a_part_is_named_so(series):
    closed(series)[0].unlink()
    app, archive = web.Application(), Archive(series)
    app.router.add_get("/export", archive.export)
    answering = asyncio.create_task(archive.answer_queries())
    async with TestClient(TestServer(app, host="127.0.0.1")) as client:
        for query, name in (("", "labctl-INCOMPLETE.csv"), ("&from=50min", "labctl.csv")):
            response = await client.get(f"/export?signals=line.do{query}")
            assert response.content_disposition.filename == name and "line.do" in await response.text()
    answering.cancel()
    await asyncio.wait([answering])
