"""How true `labctl analyze fit` and `nitrification` are, on logs from independent generators.

Given is the share of logs for which the data settle the figure. The other columns are those of accuracy.py.
The exit status is 1 if, under any condition, fewer than 90 % of all intervals together hold the truth.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from typer.testing import CliRunner

from labctl.cli.analyze import app
from support.ammonium import DOSE_S, ammonium_test
from support.truth import acetate, score, wastewater
from support.truth.judging import Verdict

SHARES = ("Y_H", "Y_STO", "y_net")


def vessel(log, path, surface):
    p = log.drawn
    stated = ["--surface-kla", f"{p.surface_kla_per_h}/h", "--saturation", f"{p.saturation_mg_l}mg/L"]
    return ["fit", str(log.write_csv(path)), *(stated if surface else ())]


def in_asm1(p):
    # The generator's cells respire endogenously. Those of ASM1 die and feed others, whose growth on that
    # takes up a part of mu_H, and keeps S_S above zero.
    b_h = p.b_h_per_d / (1 - 0.92 * p.y_h)
    mu_h = p.mu_per_d + 0.92 * p.y_h * b_h
    return {"K_S": p.k_s_mg_l * p.mu_per_d / mu_h, "mu_H": mu_h, "b_H": b_h, "X_BH_0": p.x_h_mg_l}


def pulses(seed, path, surface, storage=False, model="asm1"):
    log = acetate(seed, storage=storage)
    p, doses = log.drawn, [f"--acetate={time_s}s={cod}mg/L" for time_s, cod in log.doses]
    if model == "asm3":
        truth = {"Y_STO": p.y_sto, "Y_H": p.y_h, "y_net": p.y_net, "K_S": p.k_s_mg_l, "k_STO": p.k_sto_per_d}
        truth |= {"b_H": p.b_h_per_d, "X_H_0": p.x_h_mg_l}
    else:
        truth = {} if storage else {"Y_H": p.y_h} | in_asm1(p)
    return [*vessel(log, path, surface), *doses, "--model", model], truth


def sewage(seed, path, surface):
    log = wastewater(seed, dilutes_sludge=seed % 4 == 3)
    p = log.drawn
    options = f"--wastewater={p.dose_s}s", f"--dilution={p.dilution}", "--atu=60s", f"--set=Y_H={p.y_h}"
    return [*vessel(log, path, surface), *options], {"rbcod": p.rbcod_mg_l, "x_s": p.x_s_mg_l} | in_asm1(p)


def ammonium(seed, path, surface):
    p = ammonium_test(path, seed)
    options = f"--ammonium={DOSE_S}s={p.dose}", f"--atu={p.atu_s}s", *(["--surface-kla=0"] if surface else [])
    return ["fit", str(path), *options], {"nitrification_rate": p.fastest, "K_NH": p.k_nh}


def titrant(seed, path, _surface):
    p = ammonium_test(path, seed)
    options = f"--dose={DOSE_S}s={p.dose}", f"--atu={p.atu_s}s", "--normality=0.5", "--volume=2L"
    truth = dict.fromkeys(("nitrified", "nitrified_titrant"), p.nitrified[-1])
    return ["nitrification", str(path), *options], truth | {"oxygen_per_nitrogen": p.oxygen_per_n}


CONDITIONS = {
    "acetate": pulses,
    "storage": lambda *given: pulses(*given, storage=True, model="asm3"),
    "storage-in-asm1": lambda *given: pulses(*given, storage=True),
    "wastewater": sewage,
    "ammonium": ammonium,
    "titrant": titrant,
}


def measure(name, seeds, path):
    verdicts, models, seconds = [], Counter(), []
    for seed in seeds:
        arguments, truth = CONDITIONS[name](seed, path, seed % 2 == 0)
        began = time.process_time()
        ran = CliRunner().invoke(app, [*arguments, "--temperature=20", "--json"], catch_exceptions=False)
        seconds.append(time.process_time() - began)
        report, verdict = json.loads(ran.stdout), Verdict()
        for key, value in truth.items():
            verdict.expect(report, key, value, relative=key not in SHARES)
        verdicts.append(verdict)
        for row in report.get("residual_test", ()):
            questioned = row["model"] == "holds" and any("--model asm3" in w for w in report["warnings"])
            models["holds, with its yield questioned" if questioned else row["model"]] += 1
    print(f"\n{name}: {len(seeds)} logs, at most {max(seconds):.1f} s each. The model: {dict(models)}\n")
    print("| Figure | Given | RMS error | Half-width | Held | Width |\n| --- |" + " ---: |" * 5)
    scores = {key: score(verdicts, key) for key in truth}
    for key, s in scores.items():
        form = ".3f" if key in SHARES else ".1%"
        cells = f"{s.rms:{form}} | {s.half_width:{form}} | {s.held:.0%} | {s.width:.1f}"
        print(f"| `{key}` | {s.given} of {s.due} | {cells if s.given else '| | |'} |", flush=True)
    given = [s for s in scores.values() if s.given]
    return sum(s.held * s.given for s in given) >= 0.9 * sum(s.given for s in given)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conditions", nargs="*", default=list(CONDITIONS), help=", ".join(CONDITIONS))
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        seeds = range(given.first, given.first + given.count)
        sound = [measure(name, seeds, Path(folder) / "log.csv") for name in given.conditions]
    return 0 if all(sound) else 1


if __name__ == "__main__":
    sys.exit(main())
