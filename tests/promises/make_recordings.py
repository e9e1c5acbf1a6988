"""How 0.1.0/recordings was made: `python make_recordings.py FOLDER LABCTL`, with the labctl of that release.

These files stand for what users have on their disks, so they are never made again. A later format gets a
folder of its own. Each archive holds `disk/`, the files as the daemon left them, and beside it what the same
release read from them: `info.json`, `samples.csv` and `events.csv`.

`format-1.db` is older than this script, and its archive holds only what was read from it. It is one
respirometer line in two sessions, the last of which ends with scans in the journal, as after a power cut.

Each kill comes right after a note, which was acknowledged but which no scan on disk has seen.
"""

import contextlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

STATE_SAVED_S = 600
"""The daemon saves its state every 10 min. What comes later, a restart must find elsewhere."""

TWO_DOSES = """\
description = "Two pumped doses of acetate"

[[steps]]
set = { temperature_setpoint = "22 °C" }

[[steps]]
dose = { acetate = "40 mg/L" }
role = "control"

[[steps]]
wait = "5 min"

[[steps]]
dose = { acetate = "10 mg/L" }
role = "test"
"""
DOSE_PUMP = """\
[apparatus.resp1.outputs.dose_pump]
device = "relays"
channel = "relay5"
safe = "off"
pulse = "10 s"
volume = "1 mL"
"""


def labctl(*args):
    return subprocess.run([*LABCTL, *args], check=True, stdout=subprocess.PIPE).stdout


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def edit(old, new):
    rig = Path("rig/rig.toml")
    text = rig.read_text("utf-8")
    assert re.search(old, text), old
    rig.write_text(re.sub(old, new, text, count=1), "utf-8")


def example(name):
    """With half as many scans, to keep the files small."""
    labctl("init", "rig", "--example", name)
    edit("^", 'scan = "2 s"\n')


class Operator:
    def __init__(self, url):
        self._url, self._open = url, urllib.request.build_opener(urllib.request.ProxyHandler({})).open

    def _ask(self, path, body=None):
        request = urllib.request.Request(f"{self._url}/api/{path}", body, {"Prefer": "status=200"})
        with self._open(request) as answer:
            return json.load(answer)

    def _command(self, path, value, ok=True, **options):
        answer = self._ask(path, json.dumps({"value": value, "by": "AB", **options}).encode())
        assert answer["ok"] == ok, answer

    def set(self, name, value, **options):
        self._command(f"set/{name}", value, **options)

    def do(self, action, value=None, **options):
        self._command(f"do/{action}", value, **options)

    def get(self, name):
        return self._ask(f"get/{name}")["value"]

    def now_s(self):
        return self._ask("state")["elapsed_s"]

    def wait(self, duration_s):
        self.wait_till(self.now_s() + duration_s)

    def wait_till(self, time_s):
        until(lambda: self.now_s() >= time_s)

    def confirm(self, apparatus, answer=None):
        until(lambda: self.get(f"{apparatus}.recipe_state") == "waiting")
        self.do(f"{apparatus}.confirm", answer)
        self.wait(10)

    def calibrate(self, name, *steps):
        def offers(step):
            dialog = self._ask("calibrate")[name]
            return any(
                each["step"] == step and (not each["needs_stable"] or dialog["reading"]["stable"])
                for each in dialog["next"]
            )

        apparatus, signal = name.split(".")
        for step, fields in [("start", {}), *steps, ("accept", {}), ("back", {})]:
            until(lambda step=step: offers(step))
            self.do(f"{apparatus}.calibrate", signal, step=step, **fields)
        until(lambda: offers("start"))


@contextlib.contextmanager
def running(*, kill):
    options = ["--sim", "--speed", "30", "--recording", "disk/run.db", "--broker", "off"]
    log = Path("log")
    with (
        log.open("w") as file,
        subprocess.Popen([*LABCTL, "run", "rig", *options, "--web", "127.0.0.1:0"], stderr=file) as daemon,
    ):
        try:
            operator = Operator(until(lambda: re.search(r"http://127\.0\.0\.1:\d+", log.read_text()))[0])
            operator.wait(10)
            yield operator
        finally:
            daemon.kill() if kill else daemon.terminate()
    assert daemon.returncode == (-9 if kill else 0), log.read_text()


def stopped():
    """The pilot plant, with every kind of calibration, stopped in good order after each of two sessions."""
    labctl("init", "rig", "--example", "pilot")
    with running(kill=False) as rig:
        rig.set("mbr.flux_setpoint", 28)
        rig.set("mbr.flux_setpoint", 280, ok=False)
        rig.set("mbr.mlss", 9.5)
        rig.set("mbr.influent_cod", 480)
        rig.do("mbr.waste")
        rig.calibrate("resp1.ph", ("read", {"buffer": 7.1}), ("read", {"buffer": 4.04}))
        rig.calibrate("resp2.do", ("read", {"temperature": 20, "pressure": 98}))
        rig.calibrate("resp2.temperature", ("read", {"reference": 20.6}))
        rig.calibrate("resp1.base", ("run", {"pulses": 10}), ("weigh", {"mass": 1.2, "density": 1}))
        rig.calibrate(
            "mbr.permeate_pump", ("run", {"flow": 100, "time": 60}), ("weigh", {"mass": 80, "density": 1})
        )
        rig.wait_till(1000)
    with running(kill=False) as rig:
        rig.set("resp1.do_low", 3.5)
        rig.do("resp2.stop", "ph_stat")
        rig.set("mbr.chiller", "on", **{"for": "2 h"})
        rig.do("rig.note", "=Schlamm, 20 °C")
        rig.wait_till(1300)


def dosed():
    """Killed in the midst of a recipe, as soon as its first dose is on record."""
    example("respirometer")
    edit(r"(?s)# ---- Line 2.*", DOSE_PUMP)
    edit("# volume = (.*)\n# pumps", r"volume = \1\npumps")
    Path("rig/recipes").mkdir(exist_ok=True)
    Path("rig/recipes/two-doses.toml").write_text(TWO_DOSES, "utf-8")
    with running(kill=True) as rig:
        rig.set("resp1.do_low", 3.2)
        rig.set("resp1.ph_setpoint", 7.7)
        rig.wait_till(STATE_SAVED_S + 20)
        rig.set("resp1.do_low", 3.6)
        rig.set("resp1.vss", 2.1)
        rig.set("resp1.base", 0.5)
        rig.wait(10)
        rig.do("resp1.stop", "ph_stat")
        rig.set("resp1.heater", "off", **{"for": "2 h"})
        rig.do("resp1.recipe", "two-doses")
        until(lambda: rig.get("resp1.dose_pump_volume"))
        rig.wait(2)
        rig.do("resp1.note", "The acetate is going in")


def cleaning():
    """Killed while hypochlorite soaks the flat sheets."""
    example("mbr-submerged")
    with running(kill=True) as rig:
        rig.set("mbr.mlss", 8)
        rig.set("mbr.chlorine_exposure", 1000)
        rig.do("mbr.waste")
        rig.do("mbr.recipe", "clean-in-place")
        for answer in (None, "hypochlorite", None):
            rig.confirm("mbr", answer)
        rig.wait_till(2 * STATE_SAVED_S + 20)
        rig.set("mbr.flux_setpoint", 18)
        rig.set("mbr.mlss", 8.4)
        rig.do("mbr.stop", "dilution_valve")
        rig.set("mbr.recycle_pump", 200, **{"for": "2 h"})
        rig.wait(90)
        rig.do("mbr.note", "The sheets are soaking")


def tripped():
    """Killed with line 1 under an emergency stop, and both heaters latched off though the cause has gone."""
    example("respirometer")
    edit('"temperature > 40 °C", deadband = "2 K"', '"ph > 8", deadband = "0.1 pH"')
    edit("Over-temperature", "High pH")
    edit("too_hot", "caustic")

    def trip(line):
        rig.do(f"{line}.stop", "ph_stat")
        while not rig.get(f"{line}.caustic"):
            rig.set(f"{line}.base", 0.5)
            rig.wait(20)
        while rig.get(f"{line}.ph") > 7.6:
            rig.set(f"{line}.acid", 0.5)
            rig.wait(20)

    with running(kill=True) as rig:
        trip("resp1")
        assert rig.now_s() < STATE_SAVED_S
        rig.wait_till(STATE_SAVED_S + 20)
        trip("resp2")
        for line in ("resp1", "resp2"):
            rig.set(f"{line}.temperature_setpoint", 25)
        rig.set("resp2.vss", 2.3)
        rig.set("resp2.aeration", "on", **{"for": "2 h"})
        rig.do("resp1.estop")
        rig.wait(20)
        rig.do("rig.note", "Line 1 foams over")
        assert rig.now_s() < 2 * STATE_SAVED_S


def read(recording):
    Path("info.json").write_bytes(labctl("info", recording, "--json"))
    Path("samples.csv").write_bytes(labctl("export", recording))
    Path("events.csv").write_bytes(labctl("export", recording, "--events"))


@contextlib.contextmanager
def archive(path):
    """Work in an empty folder, and keep what `read` wrote there, and `disk`."""
    assert not path.exists(), f"{path} is never made again"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("disk").mkdir()
        yield
        kept = ["disk", "info.json", "samples.csv", "events.csv"]
        subprocess.run([sys.executable, "-m", "zipfile", "--create", path, *kept], check=True)


if __name__ == "__main__":
    FOLDER, LABCTL = Path(sys.argv[1]).absolute(), sys.argv[2:]
    with archive(FOLDER / "format-1.zip"):
        read(shutil.copy(FOLDER / "format-1.db", "run.db"))
    for make in (stopped, dosed, cleaning, tripped):
        with archive(FOLDER / f"{make.__name__}.zip"):
            make()
            # From a copy, since reading may touch the files that a kill has left.
            read(Path(shutil.copytree("disk", "copy"), "run.db"))
