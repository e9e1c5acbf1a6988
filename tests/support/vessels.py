"""Logs of the tests of a vessel, from physics that is drawn at random and integrated in small steps."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy.signal import lfilter

from labctl.results.respirometry.runs import Points, RespirometerRun
from labctl.results.source import Trace


def draw(seed, **fixed):
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    drawn = {
        "lag_s": spread(5, 60),
        "second_share": rng.choice([0, rng.uniform(0.05, 0.5)]),
        "interval_s": rng.choice([1, 2, 5, 10]),
        "noise_mg_l": spread(0.002, 0.025),
        "wander_mg_l": rng.uniform(0.005, 0.05),
        "wander_s": spread(30, 600),
        "resolution_mg_l": rng.choice([0.01, 0.001]),
        "kla_per_h": spread(8, 40),
        "surface_per_h": rng.uniform(0, 1),
        "saturation_mg_l": rng.uniform(8.4, 9.6),
        "our_mg_l_h": spread(5, 15),
        "drift_per_h": -rng.uniform(0, 0.03),
        "k_o_mg_l": rng.uniform(0, 0.2),
    }
    return SimpleNamespace(**drawn | fixed, rng=rng)


def _lagged(values, lag_s, step_s):
    kept = math.exp(-step_s / lag_s) if lag_s else 0
    return values[0] + lfilter([1 - kept], [1, -kept], values - values[0])


def logged(p, do, air, step_s):
    """Time, DO and air, as probe and logger give them."""
    do = _lagged(_lagged(do, p.lag_s * (1 - p.second_share), step_s), p.lag_s * p.second_share, step_s)
    rows = np.arange(0, len(do), round(p.interval_s / step_s))
    kept, kicks = math.exp(-p.interval_s / p.wander_s), p.rng.normal(0, p.wander_mg_l, len(rows))
    kicks[1:] *= math.sqrt(1 - kept**2)
    read = do[rows] + lfilter([1], [1, -kept], kicks) + p.rng.normal(0, p.noise_mg_l, len(rows))
    return rows * step_s, np.round(read / p.resolution_mg_l) * p.resolution_mg_l, np.asarray(air, float)[rows]


def vessel(p, do, phases, our=None):
    """`phases` are (air, longest time, DO at which it ends sooner). `our` is a function of time."""
    values, air = [], []
    for on, longest_s, low in phases:
        kla = p.kla_per_h if on else p.surface_per_h
        step_h = -math.expm1(-kla / 3600) / kla if kla else 1 / 3600  # exact for a steady uptake
        for _ in range(int(longest_s)):
            uptake = our(len(values)) if our else p.our_mg_l_h * math.exp(p.drift_per_h * len(values) / 3600)
            do += (kla * (p.saturation_mg_l - do) - uptake * do / (do + p.k_o_mg_l)) * step_h
            values.append(do)
            air.append(on)
            if do < low:
                break
    return logged(p, np.array(values), air, 1)


def reaeration(p, our=None):
    p.k_o_mg_l = p.drift_per_h = 0
    p.level_mg_l = p.saturation_mg_l - p.our_mg_l_h / p.kla_per_h
    return vessel(p, 2.3, [(False, 120, 0), (True, 300 + 5 * 3600 / p.kla_per_h, 0)], our)


def surface_in_sludge(p, falls=3, our=None):
    aerate = (True, 300 + 5 * 3600 / p.kla_per_h, 0)
    return vessel(p, 5, [aerate, *[(False, 7200, 4), aerate] * falls], our)


def surface_in_water(p, our=0.0):
    def sulphite(time_s):
        return 7 * 3600 / 20 * math.exp(-(time_s - 660) / 20) if time_s >= 660 else 0

    p.k_o_mg_l = 0
    phases = [(True, 600, 0), (False, 5400, 0), (True, 300 + 5 * 3600 / p.kla_per_h, 0)]
    return vessel(p, p.saturation_mg_l, phases, lambda time_s: sulphite(time_s) + our)


def steps(p, count=4, tail_share=0.0):
    """Moves between saturation and zero. A share of the signal may follow ten times as late."""
    time_s = np.arange(0, 120 + 400 * count, 0.25)
    moves_s = 120 + 400 * np.arange(count) + p.rng.uniform(0, 10, count)
    do = np.where(moves_s.searchsorted(time_s) % 2, 0, p.saturation_mg_l)
    do = (1 - tail_share) * do + tail_share * _lagged(do, 10 * p.lag_s, 0.25)
    fine = np.append(0, np.ones(100_000))
    fine = _lagged(_lagged(fine, p.lag_s * (1 - p.second_share), 0.01), p.lag_s * p.second_share, 0.01)
    p.t90_s = 0.01 * int((fine >= 0.9).argmax())
    return logged(p, do, np.ones(len(do)), 0.25)


def run_of(log, air=True, probe_lag_s=0.0):
    time_s, do, aerating = (np.asarray(column, float) for column in log)
    trace, none = Trace("DO", "mg/L", time_s, do), np.empty(0)
    points = Points(none, none, none)
    run = RespirometerRun("", 0, time_s[-1], points, trace, aerating if air else None, probe_lag_s, 20.0)
    return replace(run, stated_lag_s=probe_lag_s)


def write_csv(path, log, air=True):
    columns = np.transpose(log)[:, : 3 if air else 2]
    header = "Time (s),DO (mg/L)" + (",Air" if air else "")
    np.savetxt(path, columns, "%.7g", ",", header=header, comments="")
    return path
