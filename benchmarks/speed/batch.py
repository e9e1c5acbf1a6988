"""Work that runs as fast as it can: simulation, replay, analysis, and the scan of a large rig."""

import json
import re
import time

import numpy as np
import tomlkit

from labctl.control.scan import Scan
from labctl.engine.simulated_rig import simulated_hardware
from labctl.recording.reader import Recording
from labctl.rig.load import load_rig
from speed.measure import OFF, median_of, seconds
from support import labctl
from support.devices import EmulatorProcess
from support.teeth import saw_tooth

DAY_S = 86_400


def simulation(folder):
    for rig, target in (("respirometer", 5000), ("pilot", 2000)):
        run = ("run", rig, "--sim", "--speed", "max", "--for", "1d", *OFF, "--recording")
        speed = DAY_S / median_of(3, lambda n, run=run: seconds(*run, folder / f"{run[1]}{n}.db"))
        replay = DAY_S / median_of(3, lambda n, rig=rig: seconds("replay", folder / f"{rig}{n}.db"))
        yield (
            f"A day of `{rig}` at `--speed max`, recorded",
            f"{speed:,.0f} times real time",
            f"{target:,}",
            speed >= target,
        )
        yield "Its exact replay", f"{replay:,.0f} times real time", "no slower", replay >= speed
    with Recording(path := folder / "pilot0.db") as recording:
        samples = sum(len(recording.series(name)) for name in recording.signals)
    size = path.stat().st_size
    measured = f"{size / samples:.2f} bytes a sample; {size / 1e6:.1f} MB a day"
    yield (
        "Recording, events and saved states included",
        measured,
        "under 3 bytes a sample",
        size < 3 * samples,
    )


def analysis(folder):
    teeth, taken_s = saw_tooth(20, teeth=200).do, []
    for rows in (10**5, 10**6):
        table = np.column_stack((np.arange(rows), np.resize(teeth, rows)))
        np.savetxt(
            log := folder / f"{rows}.csv",
            table,
            ("%d", "%.2f"),
            ",",
            header="time [s],DO [mg/L]",
            comments="",
        )
        taken_s.append(median_of(3, lambda _, log=log: seconds("analyze", "our", log, "--json")))
    small_s, large_s = taken_s
    yield "`analyze our` on a million rows", f"{large_s:.1f} s", "under 5 s", large_s < 5
    yield (
        "Ten times the rows",
        f"{large_s / small_s:.1f} times the cost",
        "at most 12",
        large_s <= 12 * small_s,
    )


def _pilots(folder, count, scan):
    """A rig file with `count` whole pilot plants in it, each with devices of its own."""
    one, rig = load_rig("pilot").document, {"name": "many", "scan": scan, "devices": {}, "apparatus": {}}
    for n in range(count):
        text = re.sub(r'"(like|device)": "(?!Dev1)(\w+)"', rf'"\1": "\2_{n}"', json.dumps(one))
        text = (
            text.replace("Dev1", f"Dev{n}").replace("usb-", f"usb-{n}-").replace(".invalid", f"{n}.invalid")
        )
        for key in ("devices", "apparatus"):
            rig[key] |= {f"{name}_{n}": table for name, table in json.loads(text)[key].items()}
    (file := folder / f"{count}.toml").write_text(tomlkit.dumps(rig), "utf-8")
    return file


def _scan_us(file):
    rig = load_rig(file)
    scan, hardware, spent_s = Scan(rig.program), simulated_hardware(rig, 1), 0.0
    for second in range(2400):
        samples, began = hardware.read(second), time.perf_counter()
        frame = scan.step(second * 1000, samples)
        spent_s += time.perf_counter() - began
        hardware.write(frame.outputs, frame.pulses_s)
    return spent_s / 2400 * 1e6


def scaling(folder):
    # In turns, so that both sizes meet the same machine.
    one, ten = np.median([[_scan_us(_pilots(folder, n, "1 s")) for n in (1, 10)] for _ in range(5)], axis=0)
    measured = f"{ten / one:.1f} times the cost ({one:.0f} and {ten:.0f} µs a scan)"
    yield "Ten times the signals and devices", measured, "at most 12", bool(ten <= 12 * one)
    with EmulatorProcess(_pilots(folder, 10, "0.1 s"), emulated := folder / "emulated.toml"):
        labctl("run", emulated, "--for", "60s", *OFF, "--recording", folder / "many.db")
    with Recording(folder / "many.db") as recording:
        # The first seconds go to importing drivers and connecting.
        scans = len(recording.series("scans", 10_000, 59_999))
        online = sum(
            recording.last_sample(name).values[0] for name in recording.signals if name.endswith("_online")
        )
    measured = f"{scans} of 500 scans, with {online:.0f} of 100 emulated devices online"
    yield "The same at 10 scans a second", measured, "held", bool(scans == 500 and online == 100)
