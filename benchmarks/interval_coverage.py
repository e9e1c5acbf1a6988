"""How often the 95 % intervals of inhibition, fouling and funnel tests hold the truth, on made-up data.

python benchmarks/interval_coverage.py [WORD] runs the conditions whose names hold that word.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support import made_tests as made

RUNS = 200


def conditions(folder):
    oecd209 = partial(made.oecd209, folder=folder)
    return {
        "OECD 209, 5 replicates, scatter of 6 %": oecd209,
        "OECD 209, 3 replicates, scatter of 1.5 mg/L/h": partial(oecd209, replicates=3, share=0, fixed=1.5),
        "OECD 209, 1 replicate, scatter of 6 %": partial(oecd209, replicates=1),
        "OECD 209, a plateau, scatter of 6 %": partial(oecd209, resistant=0.6),
        "OECD 209, a plateau, tenfold steps": partial(oecd209, resistant=0.6, tested=(1, 10, 100)),
        "closed cell, 0.01 mg/L each 10 s": made.closed_cell,
        "closed cell, 0.1 mg/L each 30 s": partial(made.closed_cell, every_s=30, step=0.1),
        "fouling, 0.69 kPa each 60 s, noise of 0.1 kPa": made.fouling,
        "fouling, 0.69 kPa each 60 s, no noise": partial(made.fouling, noise=0),
        "fouling, 0.69 kPa each 10 s, no noise": partial(made.fouling, every_s=10, noise=0),
        "fouling, 0.01 kPa each 20 s, noise of 0.05 kPa": partial(
            made.fouling, every_s=20, step=0.01, noise=0.05
        ),
        "flux step, 0.1 kPa, no noise": made.flux_step,
        "flux step, 0.5 kPa, noise of 0.03 kPa": partial(made.flux_step, step=0.5, noise=0.03),
        "flux step, 0.1 kPa, noise of 0.05 kPa": partial(made.flux_step, noise=0.05),
        "funnel, times at marks": made.funnel,
        "funnel, volumes at times": partial(made.funnel, by_marks=False),
    }


def row(condition, key, pairs):
    """The width is the median half-width over the error that 95 % of the runs stay within."""
    given = [(each, truth) for each, truth in pairs if each]
    errors = [each.value - truth for each, truth in given]
    halves = [(each.high - each.low) / 2 for each, _ in given if None not in (each.low, each.high)]
    width = f"{np.median(halves) / np.quantile(np.abs(errors), 0.95):.1f}" if halves else ""
    held = f"{np.mean([made.holds(*pair) for pair in given]):.0%}" if given else ""
    return f"| {condition} | `{key}` | {len(given)} | {held} | {width} |"


def main(word=""):
    print("| Condition | Figure | Given | Holds the truth | Width |\n| --- | --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        for condition, make in conditions(Path(folder)).items():
            if word in condition:
                runs = [make(np.random.default_rng(seed)) for seed in range(RUNS)]
                for key in runs[0]:
                    print(row(condition, key, [run[key] for run in runs]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
