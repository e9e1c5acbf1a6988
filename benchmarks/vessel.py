"""How well `analyze kla`, `surface` and `probe` find the truth, and how often their intervals hold it.

python benchmarks/vessel.py [RUNS] [ANALYSIS]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from labctl.results.respirometry.vessel import analyze_kla, analyze_probe, analyze_surface
from support import vessels

KLA = {"kla": "kla_per_h", "do_level": "level_mg_l"}
SURFACE = {"surface_kla": "surface_per_h", "saturation": "saturation_mg_l"}
PROBE = {"probe_lag": "lag_s", "t90": "t90_s"}
ABSOLUTE = {"surface_kla", "saturation", "do_level"}
CASES = [
    # Name, analysis, log, figures, whether it has the air, and the stated lag over the true one.
    ("kla, lag stated", analyze_kla, vessels.reaeration, KLA, True, 1),
    ("kla, lag stated at half", analyze_kla, vessels.reaeration, KLA, True, 0.5),
    ("kla, no lag, no air column", analyze_kla, vessels.reaeration, KLA, False, 0),
    ("surface, water", analyze_surface, vessels.surface_in_water, SURFACE, True, 0),
    ("surface, sludge", analyze_surface, vessels.surface_in_sludge, SURFACE, True, 0),
    ("surface, sludge, no air column", analyze_surface, vessels.surface_in_sludge, SURFACE, False, 0),
    (
        "surface, sludge, one fall",
        analyze_surface,
        partial(vessels.surface_in_sludge, falls=1),
        SURFACE,
        True,
        0,
    ),
    ("probe, four steps", analyze_probe, vessels.steps, PROBE, True, 0),
    ("probe, one step", analyze_probe, partial(vessels.steps, count=1), PROBE, False, 0),
]


def main(runs: int, only: str) -> None:
    print("case | noise | figure | given | flagged | RMS error | mean half-width | held")
    for name, analyze, make, figures, air, stated in (case for case in CASES if case[0].startswith(only)):
        for noise, fixed in (("white", {"wander_mg_l": 0}), ("wanders", {})):
            found = []
            for seed in range(runs):
                p = vessels.draw(seed, **fixed)
                found.append((p, analyze([vessels.run_of(make(p), air, stated * p.lag_s)])))
            flagged = sum(any("strays" in each for each in result.warnings) for _, result in found)
            for key, attribute in figures.items():
                rows = [(getattr(p, attribute), r.estimates[key]) for p, r in found if key in r.estimates]
                truth, value, low, high = np.array([(t, e.value, e.low, e.high) for t, e in rows]).T
                scale, unit = (1, "") if key in ABSOLUTE else (100 / truth, " %")
                rms = np.sqrt(np.mean(((value - truth) * scale) ** 2))
                half, held = np.mean((high - low) / 2 * scale), np.mean((low <= truth) & (truth <= high))
                errors = f"{rms:.2g}{unit} | {half:.2g}{unit} | {held:.0%}"
                print(name, noise, key, len(rows), flagged, errors, sep=" | ", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, "".join(sys.argv[2:]))
