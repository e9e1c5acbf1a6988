"""The table of docs/performance.md. Run it with `make bench`, on Linux, on a machine that is otherwise idle.

It takes about 15 minutes. Name some of the parts to run only those: `python benchmarks/run.py storage`.
"""

import compileall
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from speed import batch, live, storage

PARTS = {
    "start": live.start,
    "latency": live.latency,
    "stop": live.emergency_stop,
    "lateness": live.lateness,
    "footprint": live.footprint,
    "simulation": batch.simulation,
    "storage": storage.storage,
    "analysis": batch.analysis,
    "scaling": batch.scaling,
}
VERDICTS = {True: "yes", False: "**no**", None: ""}

if __name__ == "__main__":
    # As pip does when it installs: a checkout may have no bytecode yet.
    for package in ("labctl", "drivers", "simulators"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    print("| Figure | Measured | Target | Met |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            for figure, measured, target, met in PARTS[name](Path(folder)):
                print(f"| {figure} | {measured} | {target} | {VERDICTS[met]} |", flush=True)
