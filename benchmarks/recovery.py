"""The table of docs/analyses.md: how well the whole chain recovers the sludge that was simulated.

Run as `python benchmarks/recovery.py`. Each seed runs the shipped recipes through `labctl run`, with one
line for each sludge, and analyses the recordings. It fails if any Y_H is off by over 0.02, or any b_H or
μ_max by over 5 %.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from labctl.base.examples import EXAMPLES
from labctl.results.registry import ANALYSES
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from labctl_simulators.plants.batch import SLUDGES

LINES = {"resp1": "naples", "resp2": "ghent", "resp3": "conventional"}
# The waits are cut short, which saves time and leaves the analyses less to go by.
RECIPES = {
    "yield": ("yield acclimatise=6h", "18h"),
    "decay": ("decay", "40h"),
    "growth": ("growth acclimatise=12h", "24h"),
}
# By JSON key: its analysis, the simulator's name for it, whether its error is relative, and the limit.
FIGURES = {
    "y_h_20": ("yield", "y_h", False, 0.02),
    "b_h_20": ("decay", "b_h", True, 0.05),
    "mu_max_20": ("growth", "mu_max", True, 0.05),
    "k_s": ("yield", "k_s", True, math.inf),
}
# Goes on from the table of resp2, with which the shipped rig ends. --sim opens no device.
THIRD_LINE = """
plant.sludge = "ghent"

[apparatus.resp3]
like = "resp1"
plant.sludge = "conventional"
inputs.do.device = "do3"
inputs.temperature.device = "do3"
inputs.ph.device = "ph3"
outputs.aeration.device = "relays3"
outputs.heater.device = "relays3"
outputs.acid.device = "relays3"
outputs.base.device = "relays3"

[devices]
relays3 = { driver = "modbus", profile = "waveshare-relay", host = "127.0.0.1" }
do3 = { driver = "modbus", profile = "hamilton-arc-do", port = "/dev/serial/by-id/usb-rs485", unit = 5 }
ph3 = { driver = "modbus", profile = "hamilton-arc-ph", port = "/dev/serial/by-id/usb-rs485", unit = 6 }
"""


def simulate(folder, analysis, seed, scan_s):
    recording = folder / f"{analysis}-{scan_s:g}s-{seed}.db"
    if recording.exists():
        return recording
    rig, draft = folder / "rig.toml", folder / "draft.db"
    shipped = (EXAMPLES / "respirometer.toml").read_text(encoding="utf-8")
    rig.write_text(f'scan = "{scan_s} s"\n{shipped}{THIRD_LINE}', encoding="utf-8")
    for left_over in folder.glob("draft.db*"):
        left_over.unlink()
    recipe, duration = RECIPES[analysis]
    command = [sys.executable, "-m", "labctl", "run", rig, "--sim", "--speed", "max", "--for", duration]
    command += ["--seed", str(seed), "--broker", "off", "--web", "off", "--recording", draft]
    command += [f"--recipe={line}={recipe}" for line in LINES]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        sys.exit(done.stderr[-2000:])
    return draft.rename(recording)


def recover(folder, seeds, scan_s):
    """Each line's estimate, or None, by figure and sludge."""
    found = defaultdict(list)
    for seed in range(1, seeds + 1):
        print(f"seed {seed} of {seeds}", file=sys.stderr)
        for analysis in RECIPES:
            with open_source(simulate(folder, analysis, seed, scan_s), TableOptions()) as source:
                for line, sludge in LINES.items():
                    estimates = ANALYSES[analysis](source, line, -math.inf, math.inf).estimates
                    for key in (key for key, figure in FIGURES.items() if figure[0] == analysis):
                        found[key, sludge].append(estimates.get(key))
    return found


def report(found):
    print(
        "| Figure | Sludge | Truth | Mean error | Worst error | Mean half-width | Interval holds the truth |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    passed = True
    for key, (_, name, relative, limit) in FIGURES.items():
        for sludge in LINES.values():
            truth, runs = getattr(SLUDGES[sludge], name), found[key, sludge]
            given, scale = [e for e in runs if e], truth if relative else 1
            errors = [(e.value - truth) / scale for e in given] or [math.nan]
            widths = [(e.high - e.low) / 2 / scale for e in given] or [math.nan]
            worst, covered = max(map(abs, errors)), sum(e.low <= truth <= e.high for e in given)
            cells = (sum(errors) / len(errors), worst, sum(widths) / len(widths))
            shown = " | ".join(f"{100 * x:z.1f} %" if relative else f"{x:.4f}" for x in cells)
            print(f"| `{key}` | {sludge} | {truth:g} | {shown} | {covered} of {len(runs)} |")
            passed &= math.isinf(limit) or (len(given) == len(runs) and worst <= limit)
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--scan", type=float, default=3, help="seconds between readings")
    parser.add_argument("--keep", type=Path, help="a folder in which recordings are kept, and used again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        sys.exit(not report(recover(folder, options.seeds, options.scan)))
