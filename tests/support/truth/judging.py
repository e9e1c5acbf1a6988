"""Hand a log to the command line, never with its lag, and set the JSON against the truth."""

import json
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np


class CommandError(Exception):
    """For `run` to raise when the command fails, so that the failure is counted."""


@dataclass(frozen=True)
class Figure:
    """An open bound is infinite. Errors and widths are in units of `scale`."""

    value: float
    low: float
    high: float
    truth: float
    scale: float

    @property
    def error(self):
        return (self.value - self.truth) / self.scale

    @property
    def reach(self):
        """The error as a share of the interval on that side. Without any interval, nothing is held."""
        room = self.high - self.value if self.truth > self.value else self.value - self.low
        if math.isinf(self.low) and math.isinf(self.high):
            return math.inf
        if room <= 0:
            return 0.0 if self.value == self.truth else math.inf
        return abs(self.value - self.truth) / room


@dataclass
class Verdict:
    """On one log. `due` and `given` count figures by name, and `faults` what should not have happened."""

    figures: dict[str, list[Figure]] = field(default_factory=dict)
    due: Counter = field(default_factory=Counter)
    given: Counter = field(default_factory=Counter)
    faults: Counter = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def expect(self, report, name, truth, relative=True):
        """The truth is a number, or the ends of a range in which any value is right."""
        self.due[name] += 1
        if result := result_of(report, name):
            value, low, high = result["value"], result["low"], result["high"]
            truth = float(np.clip(value, np.min(truth), np.max(truth)))
            low, high = -math.inf if low is None else low, math.inf if high is None else high
            self.figures[name] = [Figure(value, low, high, truth, truth if relative else 1)]
            self.given[name] += 1


@dataclass(frozen=True)
class Score:
    """Of one figure over many logs. Without a single figure, all but the counts are NaN."""

    due: int
    given: int
    rms: float = math.nan
    mean: float = math.nan
    worst: float = math.nan
    held: float = math.nan
    half_width: float = math.nan
    """The median."""
    width: float = math.nan
    """The intervals' width over the width that would hold just 95 % of the errors."""


def score(verdicts, name):
    due, given = sum(v.due[name] for v in verdicts), sum(v.given[name] for v in verdicts)
    figures = [figure for verdict in verdicts for figure in verdict.figures.get(name, [])]
    if not figures:
        return Score(due, given)
    errors, reaches = np.array([(figure.error, figure.reach) for figure in figures]).T
    needed = float(np.quantile(reaches, 0.95, method="inverted_cdf"))
    return Score(
        due,
        given,
        rms=float(np.sqrt(np.mean(errors**2))),
        mean=float(errors.mean()),
        worst=float(np.abs(errors).max()),
        held=float(np.mean(reaches <= 1)),
        half_width=float(np.median([(figure.high - figure.low) / 2 / figure.scale for figure in figures])),
        width=1 / needed if needed else math.inf,
    )


def result_of(report, name):
    result = report.get("results", {}).get(name)
    return result if result and result["value"] is not None else None


def command(analysis, log, path, air=True, surface=True):
    """Write the log, perhaps with its `air` column, and give the arguments, perhaps with the `surface`."""
    p = log.drawn
    args = ["analyze", analysis, str(log.write_csv(path, air)), "--json"]
    if air or not p.air_always_on:
        args += ["--aeration", "air" if air else "none"]
    if surface:
        args += ["--surface-kla", f"{p.surface_kla_per_h:.6f}/h", "--saturation", f"{p.saturation_mg_l}mg/L"]
    if analysis == "our":
        return args
    args += ["--temperature", "20"]
    if p.air_always_on:
        args += ["--kla", f"{p.kla_per_h:.6f}/h"]
    for time_s, cod in log.doses:
        args += ["--dose", f"{time_s}s" + (f"={cod:.6f}mg/L" if analysis == "yield" else "")]
    if analysis == "rbcod":
        args += ["--yield", f"{p.y_h:.6f}", "--dilution", f"{p.dilution:.6f}"]
    return args


def judge(analysis, log, run, path, air=True, surface=True):
    """`run` takes labctl's arguments and gives its standard output. The log is written to `path`."""
    verdict = Verdict()
    try:
        report = json.loads(run(*command(analysis, log, path, air, surface)))
    except CommandError as error:
        report = {"warnings": [str(error)]}
        verdict.faults["failed commands"] += 1
    verdict.warnings = report["warnings"]
    JUDGES[analysis](verdict, log, report)
    return verdict


def judge_our(verdict, log, report):
    """A fall is a time with the air off. One cut by an end of the log is not due, but its point counts."""
    p, falls = log.drawn, np.array(log.off_spans).reshape(-1, 2)

    def overlaps_s(span):
        return np.minimum(falls[:, 1], span["end_s"]) - np.maximum(falls[:, 0], span["start_s"])

    fitted, rejected = np.zeros((2, len(falls)), bool)
    for point in report.get("points", []):
        if overlaps_s(point).max(initial=0) > 0:
            fitted[overlaps_s(point).argmax()] = True
        else:
            verdict.faults["points with the air on"] += 1
        truth = float(log.mean_our(point["start_s"], point["end_s"]))
        figure = Figure(point["our"], point["low"], point["high"], truth, truth)
        verdict.figures.setdefault("our", []).append(figure)
    for span in report.get("rejected", []):
        rejected |= overlaps_s(span) >= 0
    if not p.air_always_on:
        whole = (falls[:, 0] > 0) & (falls[:, 1] < log.time_s[-1])
        verdict.due["our"], verdict.given["our"] = int(whole.sum()), int(fitted[whole].sum())
        verdict.faults["unlisted falls"] = int((whole & ~fitted & ~rejected).sum())
        # The tail of bubbles cannot be told from a stage of the probe.
        verdict.expect(report, "probe_lag", (p.lag_s, p.lag_s + p.tail_s))


def judge_rbcod(verdict, log, report):
    verdict.expect(report, "rbcod", log.drawn.rbcod_mg_l)
    verdict.expect(report, "x_s", log.drawn.x_s_mg_l)


def judge_yield(verdict, log, report):
    p, sees_storage = log.drawn, result_of(report, "y_sto") is not None
    if p.storage:
        verdict.expect(report, "y_sto", p.y_sto, relative=False)
        verdict.expect(report, "y_net", p.y_net, relative=False)
        verdict.faults["storage missed"] = int(not sees_storage and result_of(report, "y_h") is not None)
    else:
        verdict.expect(report, "y_h", p.y_h, relative=False)
        verdict.faults["false storage"] = int(sees_storage)


def judge_decay(verdict, log, report):
    start_s = (report.get("replicates") or [{}])[0].get("from_s", 0)
    verdict.expect(report, "b_h", log.b_h_per_d)
    verdict.expect(report, "x_h", log.x_h_at(start_s))


JUDGES = {"our": judge_our, "rbcod": judge_rbcod, "yield": judge_yield, "decay": judge_decay}
