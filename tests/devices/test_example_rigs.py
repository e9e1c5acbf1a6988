"""Each example rig, run by the daemon on its real drivers against `labctl emulate`."""

import contextlib
import subprocess
import tomllib
from collections import Counter

import numpy as np
import pytest
import tomlkit

from labctl.base.errors import InputError
from labctl.recording.reader import Recording
from labctl.rig.load import load_rig
from support import LABCTL, assert_clean, wait_until
from support.devices import EmulatorProcess


def hurried(file):
    """The emulated rig, scanned and polled five times a second."""
    rig = tomllib.loads(file.read_text("utf-8"))
    rig["scan"] = "0.2 s"
    for device in rig["devices"].values():
        device |= {"period": "0.2 s", "stale_after": "1.5 s"}
    copy = file.with_name("hurried.toml")
    copy.write_text(tomlkit.dumps(rig), "utf-8")
    return copy


@contextlib.contextmanager
def daemon(rig, recording, *options):
    command = [*LABCTL, "run", rig, "--broker", "off", "--web", "off", "--recording", recording, *options]
    with recording.with_suffix(".log").open("w+") as log, subprocess.Popen(command, stderr=log) as process:
        try:
            yield process
        finally:
            process.kill()
        log.seek(0)
        assert_clean(log.read())


def latest(recording, names):
    """The last value of each signal: NaN if it is not good, and None if there is none."""
    try:
        with Recording(recording) as opened:
            return [next(iter(opened.last_sample(name).values), None) for name in names]
    except InputError:  # not created yet
        return [None]


def all_good(values):
    return all(value is not None and np.isfinite(value) for value in values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "speed", "figure", "low", "high"),
    [
        ("respirometer", 100, "resp1.our", 100, 1000),  # an endogenous 1 to 10 mg/L/h, times the speed
        ("mbr-sidestream", 1, "mbr.tmp", 1, 15),
        ("mbr-submerged", 25, "mbr.tmp", 0.2, 15),  # it filters only after its first OUR test
        ("pilot", 1, "mbr.tmp", 1, 15),
    ],
)
def test_a_rig_logs_its_figure_outlives_its_emulator_and_stops_safe(
    tmp_path, example, speed, figure, low, high
):
    file, recording = tmp_path / "emulated.toml", tmp_path / "run.db"
    with (
        EmulatorProcess(example, file, "--speed", speed) as emulator,
        daemon(hurried(file), recording) as process,
    ):
        rig = load_rig(file)
        bindings = [binding for plan in rig.devices for binding in plan.bindings.values()]
        inputs = [binding.signal for binding in bindings if binding.use == "input"]
        online = [f"rig.{plan.name}_online" for plan in rig.devices]

        wait_until(lambda: low < (latest(recording, [figure])[0] or 0) < high, 90)

        if example in ("pilot", "mbr-submerged"):  # the pilot has every device of the other two
            emulator.kill()
            wait_until(lambda: not any(all_good([value]) for value in latest(recording, inputs)))
            wait_until(lambda: not any(latest(recording, online)))

            emulator.changes.clear()
            emulator.start()
            wait_until(lambda: all(latest(recording, online)) and all_good(latest(recording, inputs)))

        process.terminate()
        assert process.wait(60) == 0
        for binding in bindings:
            if binding.use != "input":
                wait_until(
                    lambda binding=binding: (
                        level(emulator, binding.signal) == pytest.approx(binding.to_write(binding.safe))
                    )
                )


def level(emulator, signal):
    shown = (emulator.level(signal) or "off").split()[0]
    return shown == "on" if shown in ("on", "off") else float(shown)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["respirometer", "mbr-sidestream", "mbr-submerged", "pilot"])
def test_a_cold_start_raises_no_alarm_and_switches_nothing_to_and_fro(tmp_path, example):
    file, recording = tmp_path / "emulated.toml", tmp_path / "run.db"
    warm = ["--set", "resp1.temperature_setpoint=25"] if example in ("respirometer", "pilot") else []
    with EmulatorProcess(example, file) as emulator:
        with daemon(hurried(file), recording, *warm):
            wait_until(lambda: all_good(latest(recording, ["scans"])) and scans(recording) > 40, 60)
        edges = Counter(line.split()[0] for line in emulator.changes if line.endswith((" on", " off")))
    with Recording(recording) as opened:
        assert not list(opened.events(kinds=["alarm"]))
    rig = load_rig(file).program
    # The air comes on with the safe values, and may then go off again at its loop's word.
    steady = {name: 1 + bool(each.safe) for name, each in rig.outputs.items() if not each.pulse_s}
    steady.pop("mbr.feed_valve", None)  # whose round begins with 4 s of concentrate
    assert {name: count for name, count in edges.items() if count > steady.get(name, count)} == {}
    assert not warm or edges["resp1.heater"] == 1


def scans(recording):
    with Recording(recording) as opened:
        return len(opened.series("scans"))
