"""A kill with a pump on, an edit of its wiring, and a restart."""

import asyncio
import contextlib
import shutil

import pytest

from labctl.daemon.real_devices import live_engine
from labctl.rig.load import load_rig
from support import labctl, reserved_port, wait_until
from support.devices import until
from support.wired import WiredRig

PUMP = "relays.relay1"
ALARM = "A channel that left the rig file may still be on"
ALL_SAFE = "stopped, with every output at its safe value"
pytestmark = pytest.mark.slow


@pytest.fixture
def lab(tmp_path):
    with WiredRig(tmp_path) as lab:
        yield lab


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (PUMP, "relays.relay2"),
        (PUMP, "spare.relay1"),
        ("left.relay1", "left.relay2"),
        ("left.relay1", "right.relay1"),
        ("left.relay1", PUMP),
    ],
)
def test_the_old_channel_is_made_safe(lab, old, new):
    lab.kill_with_pump_on(old)
    with lab.running(new) as daemon:
        lab.becomes(old, "on", "off")
        wait_until(lambda: "has left the rig file, and was made safe" in daemon.log)
        daemon.stop()
        assert ALL_SAFE in daemon.log
        assert "offline" not in daemon.log
        assert ALARM not in daemon.log
    assert lab.record()["unsafe"] == []


def test_a_channel_is_known_by_its_address_and_gets_its_old_safe_value(lab):
    def wired(address, **keys):
        rig = lab.document("relays.own", channels={"own": {"table": "coil", "address": address}})
        rig["apparatus"]["tank"]["outputs"]["pump"] |= keys
        return rig

    lab.kill_with_pump_on(document=wired(0))
    with lab.running("relays.relay2", document=wired(1)):
        lab.becomes(PUMP, "on", "off")
    air = wired(2, safe="on")
    air["apparatus"]["tank"]["blocks"]["always"]["rules"] = [{"set": {"pump": "off"}}]
    with lab.running("relays.relay3", document=air, edges=["on", "off"]):
        pass
    with lab.running(document=wired(0)):
        lab.becomes("relays.relay3", "on", "off", "on")


def test_a_channel_that_is_only_named_anew_is_left_to_the_new_rig(lab):
    lab.kill_with_pump_on()
    rig = lab.document("relays.own", host="localhost", channels={"own": {"table": "coil", "address": 0}})
    with lab.running(document=rig) as daemon:
        wait_until(lambda: len(lab.record()["unsafe"]) == 1)
        assert lab.edges(PUMP) == ["on", "off", "on"]
        assert "left the rig file" not in daemon.log


def test_a_run_that_left_no_record_is_read_from_its_recording(lab):
    with lab.running():
        lab.wait_recorded()
    lab.file.with_name("rig.toml.wiring.json").unlink(missing_ok=True)
    with lab.running("relays.relay2"):
        lab.becomes(PUMP, "on", "off")


@pytest.mark.parametrize("how", ["a backup", "a copy", "another rig file"])
def test_a_recording_that_this_rig_file_did_not_leave_here_moves_no_output(lab, tmp_path, how):
    with lab.running():
        lab.wait_recorded()
    recording, folder = lab.file.with_name("lab.db"), tmp_path / "elsewhere"
    folder.mkdir()
    if how == "a backup":
        labctl("backup", recording, "-o", folder / "lab.db")
    for ending in ("", "-wal") if how == "a copy" else ():
        shutil.copy(f"{recording}{ending}", folder)
    # The last is what `labctl emulate` writes: it has the rig's name, and so its recording.
    lab.file = lab.file.with_name("trial.toml") if how == "another rig file" else folder / "rig.toml"
    with lab.running("spare.relay1") as daemon:
        wait_until(lambda: "has left the rig file" in daemon.log)
        assert "was driven from" in daemon.log
    assert lab.edges(PUMP) == ["on"]


def test_after_a_clean_stop_there_is_nothing_to_do(lab):
    with lab.running() as daemon:
        daemon.stop()
    lab.type("relays unplugged")
    with lab.running("spare.relay1") as daemon:
        daemon.stop()
        assert "left the rig file" not in daemon.log


def test_a_channel_out_of_reach_is_an_alarm_across_restarts_until_it_is_dismissed(lab):
    lab.kill_with_pump_on()
    lab.type("relays unplugged")
    with lab.running("spare.relay1") as daemon:
        wait_until(lambda: ALARM in daemon.log)
        daemon.process.terminate()
        assert daemon.process.wait(60) == 1
        assert ALL_SAFE not in daemon.log
    (event,) = lab.events("wiring")
    assert "relay1 of relays (tank.pump) has left the rig file, and may still be on" in event.message
    web = f"127.0.0.1:{reserved_port()}"
    with lab.running("spare.relay1", "--web", web) as daemon:
        wait_until(lambda: "relay1 of relays" in daemon.log)
        labctl("do", "dismiss_old_wiring", "--url", f"http://{web}")
        wait_until(
            lambda: "on" in labctl("get", "rig.old_wiring_ok", "--url", f"http://{web}").stdout.split()
        )
        wait_until(lambda: len(lab.record()["unsafe"]) == 1)
        daemon.stop()


async def test_it_is_tried_again_and_never_delays_the_first_scan(lab, monkeypatch):
    monkeypatch.setattr("labctl.daemon.old_wiring.RETRY_S", 0.1)
    lab.kill_with_pump_on()
    lab.type("relays silent")
    with contextlib.ExitStack() as resources:
        rig = load_rig(lab.write(lab.document("spare.relay1")))
        engine = live_engine(rig, lab.file.with_name("other.db"), resources)
        run = asyncio.create_task(engine.run())
        await engine.live.next_scan()
        assert engine.scan.io.values["rig.old_wiring_ok"] is None
        await until(lambda: engine.scan.io.values["rig.old_wiring_ok"] is False)
        lab.type("relays silent off")
        await until(lambda: engine.scan.io.values["rig.old_wiring_ok"])
        engine.finish()
        assert await run == []
        engine.recorder.close()
    lab.becomes(PUMP, "on", "off")


@pytest.mark.parametrize(
    "why", ["another labctl", "carries tank.seen", "speaks otherwise", "was driven from"]
)
def test_a_channel_that_is_not_its_own_any_more_is_named_and_not_written(lab, tmp_path, why):
    old = "left.relay1" if why == "speaks otherwise" else PUMP
    lab.kill_with_pump_on(old)
    rig = lab.document("spare.relay1", also=["relays", "right"])
    with contextlib.ExitStack() as others:
        if why == "another labctl":
            other = load_rig(lab.write(lab.document("relays.relay5"), tmp_path / "other.toml"))
            live_engine(other, tmp_path / "other.db", others)
        elif why == "carries tank.seen":
            rig["apparatus"]["tank"]["inputs"] = {"seen": {"device": "relays", "channel": "relay1"}}
        elif why == "speaks otherwise":
            rig["devices"]["right"]["baud"] = 19200
        else:
            lab.file = shutil.copytree(lab.file.parent, tmp_path / "copy") / "rig.toml"
        with lab.running("spare.relay1", document=rig) as daemon:
            wait_until(lambda: ALARM in daemon.log)
            assert why in daemon.log
    assert lab.edges(old) == ["on"]
