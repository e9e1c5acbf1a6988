"""The fault campaign. The tests run a short form of it, and benchmarks/faults.py the whole."""

import contextlib
import json
import random
import sqlite3
import time
from dataclasses import dataclass, field

from labctl.recording.reader import Recording
from support import labctl, wait_until
from support.daemons import Daemon, Mosquitto, Operator
from support.devices import EmulatorProcess
from support.rigs import SteppedRig

SIDE, SUNK, RESP = "mbr-sidestream", "mbr-submerged", "respirometer"


@dataclass(frozen=True)
class Fault:
    example: str
    name: str
    alarm: str
    within_s: float
    response: dict = field(default_factory=dict)
    """What outputs must then be."""
    setup: tuple = ()

    def __str__(self):
        return f"{self.example}:{self.name}:{self.alarm}"


_STOPPED = {"feed_pump": 0, "recycle_pump": 0, "permeate_pump": 0, "aeration": True}
_AT_THE_LIMIT = (("ph_setpoint", 9.5), ("base_pulse_volume", 0.4))
FAULTS = [
    Fault(SIDE, "aeration_failed", "no_air", 3000, {"aeration": True}),
    Fault(SIDE, "feed_blocked", "no_feed", 2400),
    Fault(SIDE, "feed_blocked", "low_level", 5400, _STOPPED),
    Fault(SIDE, "recycle_blocked", "no_recycle", 3000),
    Fault(SIDE, "permeate_blocked", "no_permeate", 200),
    Fault(
        SIDE,
        "waste_blocked",
        "wasting_missed",
        3 * 3600,
        {"waste_valve": False},
        (("waste_interval", 7200), ("waste_setpoint", 4.8)),
    ),
    Fault(SIDE, "leak", "volume_loss", 600),
    Fault(SIDE, "leak", "low_level", 1800, _STOPPED | {"scour_air": True}),
    Fault(SIDE, "inflow", "high_level", 1800, {"feed_pump": 0}),
    Fault(SIDE, "fouling", "fast_fouling", 8 * 3600),
    Fault(SIDE, "fouling", "clean_due", 2 * 86400, setup=(("flux_setpoint", 60),)),
    Fault(SIDE, "fouling", "high_tmp", 2 * 86400, {"permeate_pump": 0}, (("flux_setpoint", 70),)),
    Fault(SIDE, "level_frozen", "level_fault", 700, _STOPPED),
    Fault(SIDE, "p_permeate_silent", "p_permeate_fault", 60, {"permeate_pump": 0}),
    Fault(SUNK, "aeration_failed", "no_air", 900, {"aeration": True}),
    Fault(SUNK, "recycle_blocked", "no_recycle", 1200),
    Fault(SUNK, "recycle_blocked", "low_level", 3 * 3600, _STOPPED | {"mixer": True}),
    Fault(SUNK, "feed_blocked", "no_feed", 3600),
    Fault(SUNK, "leak", "volume_loss", 900),
    Fault(SUNK, "inflow", "high_level", 1800, {"feed_pump": 0}),
    Fault(SUNK, "do_bad", "do_fault", 40, {"aeration": True}),
    Fault(RESP, "aeration_failed", "no_air", 3600, {"aeration": True}),
    Fault(RESP, "do_frozen", "do_fault", 240, {"aeration": True}),
    Fault(RESP, "temperature_silent", "temperature_fault", 60, {"heater": False}),
    Fault(RESP, "heater_stuck", "too_hot", 3 * 3600, {"heater": False}),
    Fault(RESP, "base_empty", "titrant_cap", 3600, setup=_AT_THE_LIMIT),
    Fault(RESP, "base_empty", "base_low", 20 * 3600, setup=_AT_THE_LIMIT),
]


def rehearse(fault):
    """Inject a fault, check its alarm and the response, and give the seconds until the alarm."""
    bench = SteppedRig(fault.example)
    apparatus = bench.rig.program.apparatus[0]
    bench.run(600)
    assert bench.raised() == []
    for name, value in fault.setup:
        bench.set(f"{apparatus}.{name}", value)
    bench.fault(apparatus, fault.name)
    alarm = bench.scan.alarms.states[f"{apparatus}.{fault.alarm}"]
    taken_s = bench.until(lambda: alarm.active, fault.within_s)
    assert {name: bench.written[f"{apparatus}.{name}"] for name in fault.response} == fault.response
    return taken_s


@dataclass
class Kills:
    acknowledged: int = 0
    longest_loss_s: float = 0.0
    doses_on_the_wire: int = 0
    doses_recorded: int = 0


def kill_at_random(folder, rounds, seed=1):
    """SIGKILL a daemon on emulated hardware, under a stream of commands, and check its recording each time.

    One kill in four falls into the start-up.
    """
    chance, path, outcome = random.Random(seed), folder / "a.db", Kills()
    with (
        Mosquitto(folder) as broker,
        EmulatorProcess(RESP, rig := folder / "rig.toml") as emulator,
        Operator(broker.port, RESP) as operator,
    ):
        options = (rig, "--broker", broker.url, "--web", "off", "--recording", path)
        sent = [3.0]
        for round_ in range(rounds):
            with Daemon(*options) as daemon:
                if round_ % 4 == 3:
                    time.sleep(chance.uniform(0.3, 1.5))
                    continue
                operator.wait_online()
                _check_setpoint(operator, sent)
                wait_until(path.exists)
                _send_commands(operator, sent, chance.uniform(0.05, 2.5))
                killed_s = time.time()
                daemon.kill()
            wait_until(lambda: operator.latest["status"] == b"offline")
            outcome.longest_loss_s = max(
                outcome.longest_loss_s, killed_s - _check_recording(path, operator.acks)
            )
        outcome.acknowledged = sum(ack["ok"] for ack in operator.acks)
        outcome.doses_on_the_wire = sum(
            line.startswith("resp2.acid ") and line.endswith(" on") for line in emulator.changes
        )
    with Recording(path) as recording:
        outcome.doses_recorded = len(recording.series("resp2.acid"))
    assert outcome.doses_on_the_wire <= outcome.doses_recorded
    labctl("replay", path)
    return outcome


def _send_commands(operator, sent, duration_s):
    end_s = time.monotonic() + duration_s
    while time.monotonic() < end_s:
        sent.append(2 + len(sent) % 2000 / 1000)
        operator.publish("resp1/do_low/set", json.dumps({"value": sent[-1], "id": len(sent) - 1}))
        if len(sent) % 25 == 0:
            operator.publish("resp2/acid/set", json.dumps({"value": 0.1, "id": f"dose {len(sent)}"}))
        time.sleep(0.02)  # the rate of the stream, not a wait


def _check_setpoint(operator, sent):
    """It must be the last that was acknowledged, or one sent later whose answer was lost."""
    last = max((ack["id"] for ack in operator.acks if ack["ok"] and isinstance(ack["id"], int)), default=0)
    assert any(abs(operator.value("resp1/do_low") - value) < 1e-9 for value in sent[last:])


def _check_recording(path, acks):
    """Returns the Unix time of the last scan."""
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert not list(path.parent.glob("*.damaged-*"))
    with Recording(path) as recording:
        recorded = {record.answer["id"] for record in recording.commands() if record.answer["ok"]}
        assert {ack["id"] for ack in acks if ack["ok"]} <= recorded
        return (
            int(recording.unix_ms(recording.end_ms)) / 1000 if recording.end_ms is not None else time.time()
        )
