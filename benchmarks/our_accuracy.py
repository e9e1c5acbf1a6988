"""The tables of docs/our.md: the OUR methods on simulated teeth, and what they cost.

Run as `python benchmarks/our_accuracy.py`. It fails if `auto`, given the probe lag, is off by over 2 % RMS.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

from labctl.analysis.our.one_fall import early_point, fit_fall
from labctl.analysis.our.point import OurPoint

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.teeth import as_live, rms_error, saw_tooth

TEETH = 100
TARGET = 0.02


def accuracy() -> float:
    """Print the table, and return the worst error of `auto` with the lag given."""
    print("| OUR, mg/L/h | Lag, s | `auto` | `auto`, lag not given | `martina` | `bioresp` |")
    print("| ---: " * 6 + "|")
    worst, covered, minutes = 0.0, [], {}
    for our in (5, 20, 50, 100):
        for lag_s in (0, 10, 30):
            stretches = saw_tooth(our, teeth=TEETH, lag_s=lag_s, seed=our + lag_s).stretches()
            cells = []
            for method, told_s in (("auto", lag_s), ("auto", 0), ("martina", 0), ("bioresp", 0)):
                runs = [as_live(*stretch, method, told_s) for stretch in stretches]
                points = [outcome for outcome, _ in runs if isinstance(outcome, OurPoint)]
                error = rms_error(points, our) if points else float("inf")
                share = "" if len(points) == TEETH else f" ({len(points)} teeth)"
                cells.append(f"{100 * error:.1f} %{share}" if points else "no point")
                if len(cells) == 1:
                    worst = max(worst, error)
                    covered += [abs(point.our - our) <= 2 * point.stderr for point in points]
                if (our, lag_s) == (5, 10):
                    minutes[method] = round(statistics.median(seen for _, seen in runs) / 60, 1)
            print(f"| {our} | {lag_s} | {' | '.join(cells)} |")
    print(f"\nTruth within two standard errors of auto: {100 * statistics.mean(covered):.0f} % of teeth")
    print(f"Minutes with the air off at 5 mg/L/h and a lag of 10 s: {minutes}")
    return worst


def cost() -> None:
    t, do = (values.tolist() for values in saw_tooth(20, lag_s=10).stretches()[1])
    young = t[:200], do[:200]
    for name, call in (
        (f"fit_fall, {len(t)} readings", lambda: fit_fall(t, do, "auto", 10)),
        ("early_point, too early", lambda: early_point(*young, "auto", 10)),
    ):
        print(f"{name}: {min(timeit.repeat(call, number=100)) * 1e4:.1f} µs")
    for our, band, rows in ((20, (3, 5), 10**5), (20, (3, 5), 10**6), (60, (4.6, 5), 10**6)):
        do = np.resize(saw_tooth(our, teeth=200, band=band).do, rows)
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder, "log.csv")
            table = np.column_stack((np.arange(rows), do))
            np.savetxt(
                log, table, fmt=("%d", "%.2f"), delimiter=",", header="time [s],DO [mg/L]", comments=""
            )
            start, before = time.perf_counter(), os.times()
            command = [sys.executable, "-m", "labctl", "analyze", "our", str(log), "--json"]
            points = subprocess.run(command, capture_output=True, check=True).stdout.count(b'"our"')
            wall_s, cpu_s = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
            print(f"analyze our, {rows} rows, {points} teeth: {wall_s:.1f} s ({cpu_s:.1f} s of CPU)")


if __name__ == "__main__":
    worst = accuracy()
    cost()
    sys.exit(f"auto is off by {100 * worst:.1f} % RMS" if worst > TARGET else 0)
