"""Made-up inhibition, fouling and funnel tests. Each gives its figures, paired with their true values."""

import numpy as np

from labctl.analysis.closed_cell import cell_rate
from labctl.analysis.dewatering import fit_filtration
from labctl.analysis.estimate import Estimate
from labctl.analysis.membrane.steps import find_steps
from labctl.results.membrane.fouling import find_cycles, fouling_of_cycles
from labctl.results.membrane.log import MembraneLog
from labctl.results.oecd209.analysis import analyze_oecd209
from labctl.tables.options import TableOptions
from labctl.tables.table import read_table

CONCENTRATIONS = (1, 3.2, 10, 32, 100)


def rounded(values, step):
    return np.round(np.asarray(values) / step) * step


def oecd209(rng, folder, replicates=5, share=0.06, fixed=0.0, resistant=0.0, tested=CONCENTRATIONS):
    """Vessels scatter by a `share` of their rate and by a `fixed` amount. `resistant` makes a plateau."""
    ec50s, slopes = np.exp(rng.uniform(np.log(8), np.log(25), 2)), rng.uniform(1, 2.5, 2)

    def rates(c):
        left = 1 / (1 + (c / ec50s[:, None]) ** slopes[:, None])
        if resistant:
            left[0] = (1 - resistant) / (1 + (4 * c / ec50s[0]) ** 2) + resistant / (1 + (c / 70) ** 4)
        return np.array([[28], [15]]) * left

    c = np.array([0] * (replicates + 1) + [*tested] * replicates, float)
    lines = ["concentration (mg/L),ATU,rate (mg/L/h)"]
    for atu, true in (("yes", rates(c)[0]), ("no", rates(c).sum(axis=0))):
        found = true + rng.normal(size=len(c)) * np.hypot(share * true, fixed)
        lines += [f"{each:g},{atu},{rate:.1f}" for each, rate in zip(c, found, strict=True)]
    (folder / "vessels.csv").write_text("\n".join(lines))
    result = analyze_oecd209([], [read_table(folder / "vessels.csv", TableOptions())])
    fine = np.geomspace(1e-3, 1e4, 4000)
    both = rates(fine)
    curves = {"heterotrophic": both[0] / 28, "nitrification": both[1] / 15, "total": both.sum(axis=0) / 43}
    return {
        f"ec{x}_{name}": (result.estimates.get(f"ec{x}_{name}"), np.interp(x, 100 - 100 * left, fine))
        for name, left in curves.items()
        for x in (10, 20, 50)
    }


def closed_cell(rng, every_s=10, step=0.01):
    """A fall from 8.5 mg/L, through a probe that lags by 5 to 30 s, until oxygen runs out."""
    rate, lag_s, t = rng.uniform(3, 90), rng.uniform(5, 30), np.arange(0, 600, every_s)
    do = np.maximum(8.5 - rate / 3600 * (t + lag_s * np.expm1(-t / lag_s)), 0.2)
    return {"rate": (cell_rate(t, rounded(do + rng.normal(0, 0.02, len(t)), step)).rate, rate)}


def fouling_log(rng, every_s=60, step=0.69, noise=0.1, drift=0.0, slope=None, hours=12, shape=1.0):
    """Cycles of 5 min and a pause. `drift` is in kPa/d, and `shape` is the power of time within a run."""
    slope, t = slope or rng.uniform(0.1, 0.5), np.arange(0, hours * 3600.0, every_s)
    into_min = t % 360 / 60
    tmp = rng.uniform(8, 12) + drift * t / 86400 + 5 * slope * (into_min / 5) ** shape
    tmp = rounded(tmp + rng.normal(0, noise, len(t)), step)
    return fouling_of_cycles(find_cycles(MembraneLog(t, tmp, 1.0 * (into_min < 5), None, None))), slope


def fouling(rng, **keys):
    drift = rng.uniform(0, 1.5)
    result, slope = fouling_log(rng, drift=drift, **keys)
    truth = {
        "reversible_rate": slope + drift / 1440,
        "irreversible_rate": drift,
        "recovery": 100 - drift / 10 / slope,
    }
    return {key: (result.estimates.get(key), value) for key, value in truth.items()}


def flux_step(rng, step=0.1, noise=0.0):
    slope, t = rng.uniform(0, 0.04), np.arange(0, 900.0, 2)
    tmp = rounded(rng.uniform(4, 6) + slope * t / 60 + rng.normal(0, noise, len(t)), step)
    (found,) = find_steps(t, tmp, np.full(len(t), 20.0), step)
    return {"tmp_slope": (Estimate(found.slope, found.low, found.high), slope)}


def funnel(rng, by_marks=True):
    """The stopwatch is read at every 5 mL, or else the cylinder at set times."""
    slope, medium = rng.uniform(0.02, 0.3), rng.uniform(0, 1)
    volume = np.arange(10, 81, 5.0) if by_marks else np.sqrt(np.linspace(300, 6400, 15))
    t = rounded(slope * volume**2 + medium * volume, 1)
    true_ml = (np.sqrt(medium**2 + 4 * slope * t) - medium) / (2 * slope)
    if by_marks:
        passed_ml = volume + rng.normal(0, 0.3, len(t))
        t = rounded(slope * passed_ml**2 + medium * passed_ml, 1)
    else:
        volume = rounded(true_ml + rng.normal(0, 0.2, len(t)), 1)
    return {"slope": (fit_filtration(t, volume).slope, slope)}


def holds(estimate, truth):
    """A bound that is left open holds."""
    return (estimate.low is None or estimate.low <= truth) and (
        estimate.high is None or truth <= estimate.high
    )
