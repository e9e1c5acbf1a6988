"""Time the default sweep, 260 steady states and the upsets, of both example plants. The target is 60 s."""

import json
import os
import subprocess
import sys
import time

TARGET_S = 60


def main() -> int:
    slowest_s = 0.0
    for rig in ("mbr-submerged", "mbr-sidestream"):
        command = [sys.executable, "-m", "labctl", "model", "sweep", rig, "--json"]
        start, before = time.monotonic(), os.times()
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        wall_s, cpu_s = time.monotonic() - start, os.times().children_user - before.children_user
        scenarios = json.loads(done.stdout)["scenarios"]
        solved = sum(scenario["score"] is not None for scenario in scenarios)
        print(
            f"{rig}: {solved} of {len(scenarios)} points solved in {wall_s:.1f} s, using {cpu_s:.1f} s of CPU"
        )
        slowest_s = max(slowest_s, wall_s)
    return int(slowest_s > TARGET_S)


if __name__ == "__main__":
    sys.exit(main())
