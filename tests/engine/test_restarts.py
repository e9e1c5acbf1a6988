"""Restarts after damage, a wrong clock, sleep and upgrades, and doses across them."""

import asyncio
import contextlib
import json
import sqlite3
import time
import zlib

import pytest

from labctl.control.recipes.waits import Wait
from labctl.recording.reader import Recording
from support import labctl
from support.disks import hung_disk, until
from support.engines import QUICK, build, killed_after, running, scans, send
from support.recipes import PUMP
from support.replays import assert_identical
from support.rigs import edited

WARM = ('temperature_setpoint = { value = "20 °C"', 'temperature_setpoint = { value = "25 °C"')
TEN_MINUTES = (QUICK[0], f'{QUICK[1]}\nresume = "10 min"')
LIVE = {"mode": "live", "speed": 1}
WITH_PUMP = (
    (
        "[apparatus.resp1.outputs]\n",
        PUMP[0][1].replace('"relays", channel = "relay5"', '"spare", channel = "relay1"'),
    ),
    (PUMP[1][0], PUMP[1][1].replace("acetate", "sulphite")),
    (
        "[devices.do1]",
        '[devices]\nspare = { driver = "modbus", profile = "waveshare-relay", host = "s" }\n[devices.do1]',
    ),
    ('title = "Respirometer, line 2"', 'outputs.dose_pump.channel = "relay2"'),
)


def alarms(engine):
    return {alarm["name"] for alarm in engine.scan.alarms.standing() if alarm["active"]}


def wire_of(engine, output="resp1.dose_pump"):
    """Every pulse of `output` that reaches the hardware."""
    pulses, write = [], engine.hardware.write

    def spy(outputs, pulses_s):
        pulses.extend(filter(None, [pulses_s.get(output)]))
        write(outputs, pulses_s)

    engine.hardware.write = spy
    return pulses


def rewrite_states(path, change):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        for (table,) in db.execute(
            "SELECT name FROM sqlite_master WHERE name IN ('states', 'checkpoint')"
        ).fetchall():
            for rowid, state in db.execute(f"SELECT rowid, state FROM {table}").fetchall():
                db.execute(f"UPDATE {table} SET state = ? WHERE rowid = ?", (change(state), rowid))


def in_json(change):
    return lambda state: zlib.compress(json.dumps(change(json.loads(zlib.decompress(state)))).encode())


def spoil_header(path):
    with path.open("r+b") as file:
        file.write(b"\xde\xad" * 50)


@pytest.mark.parametrize(
    ("spoil", "is_renamed"),
    [
        (spoil_header, True),
        (lambda path: rewrite_states(path, lambda state: state[:-9]), False),
        (lambda path: rewrite_states(path, in_json(lambda state: {"time_ms": 0})), False),
        (lambda path: rewrite_states(path, in_json(lambda state: state | {"version": 99})), False),
    ],
)
async def test_after_damage_outputs_stay_safe_until_the_rig_is_started(tmp_path, spoil, is_renamed):
    async with running(path := tmp_path / "a.db", WARM) as engine:
        await send(engine, "do", "rig.estop")
    spoil(path)
    build(path, WARM)  # a start that dies before it has written anything
    for _ in range(2):
        async with running(path, WARM) as engine:
            await scans(engine, 5)
            assert not engine.scan.io.values["resp1.heater"] and "rig.in_doubt" in alarms(engine)
            assert not (await send(engine, "set", "resp1.heater", "on"))["ok"]
    assert bool(list(tmp_path.glob("*.damaged-*"))) is is_renamed
    async with running(path, WARM) as engine:
        assert (await send(engine, "do", "rig.start"))["ok"]
        await until(lambda: engine.scan.io.values["resp1.heater"] and not alarms(engine))


@pytest.mark.parametrize(
    "change",
    [lambda state: state | {"later": 1}, lambda state: {key: state[key] for key in state.keys() - {"flaws"}}],
)
async def test_a_key_more_or_less_in_the_saved_state_is_no_damage(tmp_path, change):
    async with running(path := tmp_path / "a.db") as engine:
        await send(engine, "do", "resp1.estop")
    rewrite_states(path, in_json(change))
    async with running(path) as engine:
        assert alarms(engine) == {"resp1.emergency_stop"}
    assert not list(tmp_path.glob("*.damaged-*"))


async def test_a_clock_that_went_back_is_an_outage_of_unknown_length(tmp_path):
    async with killed_after(path := tmp_path / "a.db", TEN_MINUTES, **LIVE) as engine:
        await send(engine, "set", "resp1.heater", "on for=1h")
        await send(engine, "set", "resp1.do_low", "2.5")
        await scans(engine, 3)
    async with running(path, TEN_MINUTES, **LIVE, wall_clock_s=time.monotonic) as engine:
        values = engine.scan.io.values
        assert (values["resp1.heater"], values["resp1.do_low"]) == (False, 3)
        assert "an unknown time" in engine.seen("gap")[0].message and "rig.in_doubt" in alarms(engine)
        await send(engine, "do", "rig.start")
        assert not engine.scan.io.overrides
    await asyncio.to_thread(assert_identical, path)


@pytest.mark.skipif(not hasattr(time, "CLOCK_BOOTTIME"), reason="only Linux has a clock for this")
@pytest.mark.parametrize(("slept_s", "kind"), [(8 * 3600, "gap"), (5, "stall")])
async def test_sleep_is_a_gap_and_a_stall_is_an_event(tmp_path, monkeypatch, slept_s, kind):
    offset_s, clock = [0], time.clock_gettime
    monkeypatch.setattr(time, "clock_gettime", lambda which: clock(which) + offset_s[0])
    options = LIVE | {"wall_clock_s": lambda: time.time() + offset_s[0]}
    async with running(path := tmp_path / "a.db", TEN_MINUTES, **options) as engine:
        await send(engine, "set", "resp1.heater", "on for=1h")
        await send(engine, "set", "resp1.do_low", "2.5")
        await scans(engine, 3)
        offset_s[0] = slept_s
        await until(lambda: engine.seen(kind) or engine.seen("clock"))
        await scans(engine, 3)
        values = engine.scan.io.values
        assert (values["resp1.heater"], values["resp1.do_low"]) == (
            (False, 3) if kind == "gap" else (True, 2.5)
        )
        assert not engine.seen("clock")
    await asyncio.to_thread(assert_identical, path)


async def test_a_kill_reads_differently_from_a_stop(tmp_path):
    async with running(path := tmp_path / "a.db"):
        pass
    async with killed_after(path) as engine:
        assert "was stopped" in engine.seen("gap", after="stop")[0].message
        await scans(engine, 25)
    async with running(path) as engine:
        assert "was killed" in engine.seen("gap", after="kill")[0].message
    await asyncio.to_thread(assert_identical, path)


async def test_an_override_ends_on_time_between_two_scans(tmp_path):
    async with running(path := tmp_path / "a.db", (QUICK[0], f'{QUICK[0]}\nscan = "5 s"')) as engine:
        await send(engine, "set", "resp1.heater", "on for=7.5s")
        await scans(engine, 4)
    with Recording(path) as recording:
        heater = recording.series("resp1.heater")
    assert heater.values.tolist() == [0, 1, 0] and heater.time_ms[2] - heater.time_ms[1] == 7500


async def test_an_id_that_comes_again_with_another_value_is_refused(tmp_path):
    async with running(tmp_path / "a.db") as engine:
        first = await send(engine, "set", "resp1.do_low", '{"value": 2.5, "id": 1}')
        assert await send(engine, "set", "resp1.do_low", '{"value": 2.5, "id": 1}') == first
        assert not (await send(engine, "set", "resp1.do_low", '{"value": 2.9, "id": 1}'))["ok"]


@pytest.mark.parametrize(("action", "payload"), [("stop", "ph_stat fro=2s"), ("estop", "for=2s")])
async def test_a_stop_with_a_wrong_option_is_carried_out_and_says_so(tmp_path, action, payload):
    async with running(tmp_path / "a.db") as engine:
        answer = await send(engine, "do", f"resp1.{action}", payload)
        assert answer["ok"] and "stopped until" in answer["error"]
        assert not engine.scan.io.values["resp1.ph_stat_running"]


async def test_no_operator_can_give_labctls_own_commands(tmp_path):
    async with running(tmp_path / "a.db") as engine:
        for action in ("shut_down", "slept", "doubt", "take_out", "put_back"):
            answer = await send(engine, "do", f"rig.{action}", '{"value": "resp1.acid", "by": "labctl"}')
            assert "there is no action" in answer["error"]


async def test_a_hook_that_fails_does_not_end_the_scan(tmp_path):
    async with running(tmp_path / "a.db") as engine:
        engine.before_scan.append(lambda _: 1 / 0)
        await scans(engine, 5)
        assert len(engine.seen("trouble")) == 1


async def test_a_clean_stop_records_what_it_left_of_a_dose(tmp_path):
    async with running(path := tmp_path / "a.db", QUICK, **LIVE) as engine:
        pulses = wire_of(engine, "resp1.acid")
        await send(engine, "set", "resp1.acid", "1")
        await until(lambda: pulses)
        await scans(engine, 3)
    with Recording(path) as recording:
        [cut] = recording.events(kinds=["dose_outcome"])
        assert cut.data["outcome"] == "cut" and 0 < cut.data["given_ml"] < 0.9
        assert recording.series("resp1.acid").values.tolist() == [cut.data["given_ml"]]
    async with running(path, QUICK, **LIVE) as engine:
        assert engine.scan.io.values["resp1.acid_volume"] == pytest.approx(cut.data["given_ml"], abs=0.001)
    await asyncio.to_thread(assert_identical, path)


@pytest.mark.slow
async def test_a_dose_waits_for_a_disk_that_hangs(tmp_path):
    recipe = '{ wait = "1 s" }, { dose = { sulphite = "4 mg/L" } }'
    async with running(tmp_path / "a.db", QUICK, *WITH_PUMP, recipe=recipe, **LIVE) as engine:
        pulses = wire_of(engine)
        await send(engine, "do", "resp1.recipe", "own")
        with hung_disk():
            await until(lambda: "rig.recording_failed" in alarms(engine))
            await scans(engine, 5)
            assert not pulses
        await until(lambda: engine.seen("recipe", state="finished"))
    assert len(pulses) == len(engine.seen("dose")) == 1


async def test_the_past_is_not_decided_anew_by_a_later_release(tmp_path, monkeypatch):
    recipe = '{ wait = "5 s" }, { dose = { sulphite = "4 mg/L" } }, { wait = "60 s" }'
    async with killed_after(path := tmp_path / "a.db", *WITH_PUMP, recipe=recipe) as engine:
        await send(engine, "do", "resp1.recipe", "own")
        await until(lambda: engine.seen("dose"))
    # The later release waits longer, as it would for an OUR that it judges otherwise.
    monkeypatch.setattr(Wait, "advance", lambda self, context, _: self.left_s(context) <= -100)
    async with running(path, *WITH_PUMP, recipe=recipe) as engine:
        pulses = wire_of(engine)
        await until(lambda: engine.seen("recipe", state="finished"))
    assert not pulses


def test_check_says_what_an_edit_will_do_to_the_saved_state(tmp_path):
    (file := tmp_path / "rig.toml").write_text(text := edited("respirometer")["respirometer.toml"], "utf-8")
    quick = "--sim", "--speed", "max", "--for", "5s", "--broker", "off", "--web", "off"
    labctl("run", file, *quick, "--set", "resp1.do_low=4", "--set", "resp2.ph_setpoint=7")
    assert "kept whole" in labctl("check", file).stdout
    before = (recording := tmp_path / "respirometer-sim.db").read_bytes()
    file.write_text(text.replace('value = "5 mg/L"', 'value = "3.5 mg/L"').replace("resp2", "right"), "utf-8")
    said = labctl("check", file).stdout
    assert "Alarm: resp1.do_low is back at 3 mg/L" in said and "resp2 is now right" in said
    assert recording.read_bytes() == before


async def test_a_dose_under_way_at_a_kill_is_unknown_also_in_a_replay(tmp_path):
    async with killed_after(path := tmp_path / "a.db", QUICK, **LIVE) as engine:
        pulses = wire_of(engine, "resp1.acid")
        await send(engine, "set", "resp1.acid", "1")
        await until(lambda: pulses)
    async with running(path, QUICK, **LIVE) as engine:
        assert (
            engine.seen("dose_outcome", outcome="unknown") and engine.scan.io.values["resp1.acid_volume"] == 0
        )
    await asyncio.to_thread(assert_identical, path)
