"""The outcome of fitting one fall of DO: an `OurPoint`, or a `Rejection` with its reason."""

from dataclasses import dataclass

from labctl.analysis.fitting import Floats

S_PER_H = 3600.0
WORST_RELATIVE_ERROR = 0.2
LEAST_RELATIVE_ERROR = 0.002  # for what no fit allows for


@dataclass(frozen=True)
class OurPoint:
    """OUR and its standard error in mg/L/h, from `n` readings that lie `rms` mg/L from the fit."""

    time_s: float
    start_s: float
    end_s: float
    our: float
    stderr: float
    rms: float
    n: int
    do_mg_l: float = 0.0
    """The mean DO at which the sludge took that up."""
    shared_stderr: float = 0.0
    """The part of `stderr` that comes from doubt about the probe, and so does not average out."""


@dataclass(frozen=True)
class Rejection:
    start_s: float
    end_s: float
    reason: str


def make_point(time_s: Floats, do: Floats, slope: float, stderr: float, rms: float) -> OurPoint:
    """The point for a slope in mg/L/s, dated at the middle of the readings used."""
    start_s, end_s = float(time_s[0]), float(time_s[-1])
    our, stderr = -S_PER_H * slope, S_PER_H * stderr
    return OurPoint((start_s + end_s) / 2, start_s, end_s, our, stderr, rms, len(do), float(do.mean()))


def too_uneven(point: OurPoint) -> str:
    return f"The fall is too uneven for a sure slope: {point.our:.2f} ± {point.stderr:.2f} mg/L/h."
