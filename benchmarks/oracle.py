"""Random sequences of commands, faults, kills and edits, judged at the devices: see tests/support/oracle.

    python benchmarks/oracle.py                    10,000 sequences in virtual time
    python benchmarks/oracle.py --real             real processes on Modbus TCP, until 500 were killed
    python benchmarks/oracle.py --seed 7 --count 1 --log
    python benchmarks/oracle.py --steps "1 estop rig; 2 kill; 0 edit rename tank" --log

It needs Linux. The exit status is 1 if a rule was broken.
"""

import argparse
import collections
import itertools
import multiprocessing
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.oracle.campaign import Campaign
from support.oracle.real import Real
from support.oracle.steps import ENDS, sequence
from support.oracle.virtual import Virtual


def _options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--real", action="store_true")
    parser.add_argument("--count", type=int, help="sequences; with --real, kills")
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--steps", help="run only these")
    parser.add_argument("--without", nargs="*", default=(), help="how the steps to leave out begin")
    parser.add_argument("--release", default="today", help="or 0.1.0, or a commit")
    parser.add_argument(
        "--shrink", type=int, default=1, help="how many failures of each kind a worker shrinks"
    )
    parser.add_argument("--log", action="store_true", help="print all that happened")
    return parser.parse_args()


def _campaign(options):
    return Campaign(Real if options.real else Virtual, options.release)


def _seeds(options):
    if not options.real:
        return range(options.seed, options.seed + (options.count or 10_000))
    seeds, kills = itertools.count(options.seed), 0
    while kills < (options.count or 500):
        kills += sum(step.split()[1] == ENDS[0] for step in sequence(next(seeds)))
    return range(options.seed, next(seeds))


def _show(outcome, options):
    if options.log:
        print(*(entry for entry in outcome.log if entry.kind != "poll"), outcome.errors, sep="\n")


def _work(options, seeds, worker):
    if not options.real:  # its threads take turns, which is a quarter faster on one core
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[worker % len(cores)]])
    tested, failures = collections.Counter(), collections.defaultdict(list)
    with _campaign(options) as campaign:
        for seed in seeds:
            outcome = campaign.run_seed(seed, options.without)
            tested += outcome.tested
            _show(outcome, options)
            if outcome.broken:
                (alike := failures[f"{outcome.broken.rule}: {outcome.broken.kind}"]).append(seed)
                if len(alike) <= options.shrink:
                    print(f"Seed {seed}: {outcome if options.real else campaign.shrink(outcome)}", flush=True)
    return tested, failures


def main(options):
    if options.steps:
        with _campaign(options) as campaign:
            outcome = campaign.run(options.steps.split("; "))
        _show(outcome, options)
        print(outcome.broken or "No rule was broken.")
        return bool(outcome.broken)
    seeds, began_s = _seeds(options), time.monotonic()
    with multiprocessing.Pool(options.workers) as pool:
        shares = [(options, seeds[n :: options.workers], n) for n in range(min(options.workers, len(seeds)))]
        results = pool.starmap(_work, shares, chunksize=1)
    print("\n| Rule | Case | Times tested |\n| --- | --- | --- |")
    for (rule, case), count in sorted(sum((tested for tested, _ in results), collections.Counter()).items()):
        print(f"| {rule} | {case} | {count} |")
    failed = sorted((seed, kind) for _, failures in results for kind in failures for seed in failures[kind])
    print(f"\n{len(failed)} of {len(seeds)} sequences broke a rule, in {time.monotonic() - began_s:.0f} s.")
    for kind in dict.fromkeys(kind for _, kind in failed):
        alike = [seed for seed, each in failed if each == kind]
        print(f"{len(alike):5} {kind}. Seeds {alike[:8]}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(_options()))
