"""Logs of a simulated respirometer line, as another logger would save them."""

import math

import numpy as np

from labctl.results.respirometry.runs import Dose, Given, find_runs
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from labctl_simulators.plants.respirometer import Respirometer
from support.plants import SWITCH, BarePlant

_STEP_S = 3


def simulate(path, hours, doses=(), air_on=False, **options):
    """`doses` are (hour, {substance: mg/L}). Each goes in when the air next goes off, and is returned."""
    bench = BarePlant(Respirometer, {"do": "mg/L", "temperature": "°C"}, {"aeration": SWITCH}, **options)
    waiting, given, rows, air = list(doses), [], [], True
    while bench.time_s < hours * 3600:
        due = waiting and bench.time_s >= waiting[0][0] * 3600
        was_on, do = air, bench.now["do"]
        air = air_on or do <= 4 or (do < 5 and (air or bool(due)))
        if due and (air_on or (was_on and not air)):
            for substance, amount in waiting.pop(0)[1].items():
                bench.notice("dose", substance=substance, amount=amount, by="hand")
                given.append(Dose(bench.time_s, substance, amount))
        rows.append((bench.time_s, do, bench.now["temperature"], air))
        bench.set(aeration=air)
        bench.step(_STEP_S)
    header = "Time (s),DO (mg/L),Temperature (°C),Air"
    np.savetxt(path, rows, ("%d", "%.3f", "%.2f", "%d"), ",", header=header, comments="", encoding="utf-8")
    return given


def runs_of(path, doses=(), end_s=math.inf, **given):
    with open_source(path, TableOptions()) as source:
        return find_runs(source, "", Given(doses=doses, **given), -math.inf, end_s)


def simulated_runs(folder, hours, doses=(), **options):
    path = folder / "log.csv"
    return runs_of(path, simulate(path, hours, doses, **options), probe_lag_s=15)


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def warns(result, words):
    return any(words in warning for warning in result.warnings)
