"""The tables of docs/membranes.md, all on the simulated plants.

Run as `python benchmarks/membranes.py [flux-step|backwash|alarm|forecast]...`. With no argument it runs all
four, in about 12 minutes on one core. It fails if the onset of fouling is off by more than one step, if an
interval covers the truth less than 85 % of the time, or if the fouling alarm is false or late.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from labctl.recording.reader import Recording

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import ROOT, labctl
from support.membranes import DAY_S, Mbr

SEEDS = 20
STEP_LMH = 3
LEAST_COVERED = 0.85
FORECAST_SCAN_S = 5
FORECAST_RUNS = {11: 3, 12: 4, 13: 6}
"""The fouling factor of each seed."""
RIGS = {"mbr-sidestream": (36, 48), "mbr-submerged": (20, 30)}
"""The range from which each seed draws its plant's critical flux, so that it falls anywhere between steps."""
SUBCRITICAL_LMH = {"mbr-sidestream": (10, 41, 31.8), "mbr-submerged": (10, 23.5, 22)}


def with_plant(rig: str, option: str, folder: Path) -> Path:
    text = (ROOT / "config" / f"{rig}.toml").read_text(encoding="utf-8")
    path = folder / f"{rig}.toml"
    path.write_text(text.replace("[apparatus.mbr.plant]\n", f"[apparatus.mbr.plant]\n{option}\n"), "utf-8")
    return path


def flux_step(folder: Path) -> bool:
    print("| Rig | Figure | Within one step | Error, LMH | Interval covers the truth | Its mean width, LMH |")
    passed = True
    for rig, bounds in RIGS.items():
        tests = []
        for seed in range(SEEDS):
            truth = round(np.random.default_rng(seed).uniform(*bounds), 2)
            path, recording = (
                with_plant(rig, f'critical_flux = "{truth} LMH"', folder),
                folder / f"{rig}{seed}.db",
            )
            offline = ("--sim", "--speed", "max", "--broker", "off", "--web", "off", "--seed", seed)
            labctl("run", path, *offline, "--recipe", "mbr=flux-step", "--recording", recording)
            with Recording(recording) as recorded:
                tests.append((truth, next(recorded.events(kinds=["result"])).data["results"]))
        for key in ("critical_flux", "fouling_onset"):
            # A test that gives no figure counts as a miss.
            found = [
                [results[key][part] - truth for part in ("value", "low", "high")]
                for truth, results in tests
                if key in results
            ]
            errors, lows, highs = np.array(found).T
            within, covered = np.sum(np.abs(errors) <= STEP_LMH), np.sum((lows <= 0) & (highs >= 0))
            passed &= covered >= LEAST_COVERED * SEEDS and (within == SEEDS or key == "critical_flux")
            figures = (
                f"{within} of {SEEDS} | {errors.min():+.1f} to {errors.max():+.1f} | {covered} of {SEEDS}"
            )
            print(f"| {rig} | {key} | {figures} | {np.mean(highs - lows):.1f} |")
    return passed


def backwash(_: Path) -> bool:
    print("| Flux, LMH | Cycle | Backwashes a day | Net flux, LMH | Highest TMP, kPa | Irreversible, kPa/d |")
    cycles = {
        "fixed, 450 s": {},
        "fixed, 1800 s": {"filter_time": 1800},
        "rise of 1 kPa, 120 to 1800 s": {"filter_time": 1800, "backwash_tmp_rise": 1},
    }
    for flux in (31.8, 44, 50):
        for name, setpoints in cycles.items():
            mbr, fluxes = Mbr("mbr-sidestream"), []
            mbr.set(flux_setpoint=flux, **setpoints)
            for _second in range(DAY_S):
                mbr.run(1)
                fluxes.append(mbr["flux"] or 0.0)
            backwashes = sum(event.data.get("phase") == "backwash" for event in mbr.events)
            highest = max(cycle["tmp_end"] for cycle in mbr.cycles())
            figures = (
                f"{backwashes} | {statistics.fmean(fluxes):.1f} | {highest:.1f} | {mbr['fouling_rate']:.2f}"
            )
            print(f"| {flux:g} | {name} | {figures} |")
    return True


def alarm(_: Path) -> bool:
    print("| Rig | Highest recent rate, kPa/d | With changes of flux | False alarms | Fault to alarm |")
    passed = True
    for rig, fluxes in SUBCRITICAL_LMH.items():
        mbr = Mbr(rig)
        normal, changing = highest_recent_rate(mbr, 7 * 24), 0.0
        for flux in fluxes:
            mbr.set(flux_setpoint=flux)
            changing = max(changing, highest_recent_rate(mbr, 8))
        false, fault_s = len(mbr.raised_s("fast_fouling")), mbr.time_s
        mbr.plant.inject("fouling", True)
        mbr.run(6 * 3600)
        late_h = min(((s - fault_s) / 3600 for s in mbr.raised_s("fast_fouling")[false:]), default=np.inf)
        passed &= not false and late_h < 6
        print(f"| {rig} | {normal:.2f} | {changing:.2f} | {false} | {late_h:.1f} h |")
    return passed


def highest_recent_rate(mbr: Mbr, hours: int) -> float:
    rates = []
    for _ in range(hours * 6):
        mbr.run(600)
        rates.append(mbr["recent_fouling_rate"] or 0.0)
    return max(rates)


def forecast(folder: Path) -> bool:
    """Plants that foul several times as fast as usual reach their limit in about a week."""
    print(
        "| Rig | Limit reached, d | Forecasts | Median error | Largest error | Covered | Worst run | Width |"
    )
    passed = True
    for rig in RIGS:
        runs = [
            forecasts(Mbr(with_plant(rig, f"fouling_factor = {factor}", folder), seed, FORECAST_SCAN_S))
            for seed, factor in FORECAST_RUNS.items()
        ]
        dues_d = [due_d for due_d, _ in runs]
        covered = [(shares[:, 1] <= 1) & (shares[:, 2] >= 1) for _, shares in runs]
        days, low, high = np.concatenate([shares for _, shares in runs]).T
        errors, share = np.abs(days - 1), np.concatenate(covered).mean()
        passed &= share >= LEAST_COVERED
        print(
            f"| {rig} | {min(dues_d):.1f} to {max(dues_d):.1f} | {len(days)} | {np.median(errors):.0%} "
            f"| {errors.max():.0%} | {share:.0%} | {min(map(np.mean, covered)):.0%} "
            f"| {np.median(high - low):.0%} |"
        )
    return passed


def forecasts(mbr: Mbr) -> tuple[float, np.ndarray]:
    """The day on which the limit is reached, and each hour's days left and bounds, as shares of the truth."""
    made = []
    while not mbr.raised_s("clean_due"):
        mbr.run(3600)
        if days := mbr["days_to_clean"]:
            made.append(
                [mbr.time_s / DAY_S, days, mbr["days_to_clean_low"], mbr["days_to_clean_high"] or np.inf]
            )
    due_d = next(cycle["end_s"] for cycle in mbr.cycles() if cycle["tmp_end"] >= cycle["limit"]) / DAY_S
    early = np.array([each for each in made if each[0] < due_d - 1])
    return due_d, early[:, 1:] / (due_d - early[:, :1])


if __name__ == "__main__":
    parts = {"flux-step": flux_step, "backwash": backwash, "alarm": alarm, "forecast": forecast}
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = [parts[name](Path(scratch)) for name in sys.argv[1:] or parts]
    sys.exit(not all(outcomes))
