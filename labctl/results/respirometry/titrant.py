"""Reading what a pH-stat gave during a run, from a recording or from a table's columns."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, finite
from labctl.base.errors import InputError
from labctl.base.units import show_duration
from labctl.control.blocks.titration import Titration
from labctl.control.output import total_signal
from labctl.control.recipes.runner import Recipes
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.source import Source, Trace
from labctl.rig.stored import parse_stored_rig
from labctl.tables.choose import Wanted

_NO_TOTAL = r"left|pulse|rate|flow|pump|valve|normality|open"
_BASE = Wanted("base", "--base", "mL", r"base|na ?oh|koh|alkali|caustic|lye", ("L", "µL"), _NO_TOTAL)
_ACID = Wanted("acid", "--acid", "mL", r"acid|h ?cl|h2 ?so4", ("L", "µL"), _NO_TOTAL)
_PH = Wanted("pH", "--ph", "", r"p ?h")
_FLICKER = 0.02  # of the total: the reading of a balance under the bottle goes back a little


@dataclass(frozen=True)
class PhStat:
    """What is known of a pH-stat. Whatever is None is looked for in the source."""

    base: str | None = None
    acid: str | None = None
    ph: str | None = None
    normality: float | None = None
    acid_normality: float | None = None
    volume_l: float | None = None


@dataclass(frozen=True)
class Titrant:
    net_meq_l: Trace
    """Base less acid, as a running total."""
    step_meq_l: float
    """What a usual pulse gives."""
    ph: Trace | None = None


def read_titrant(source: Source, run: RespirometerRun, given: PhStat) -> Titrant | NoFigureError | None:
    """None if the source has no titrant, and the reason if what it has cannot be used."""
    source = source.between(run.start_s, run.end_s)
    known = {key: value for key, value in vars(given).items() if value is not None}
    stat = replace(_from_rig(source, run), **known)
    try:
        base, acid = (_found(source, run, *each) for each in ((_BASE, stat.base), (_ACID, stat.acid)))
        if base is None and acid is None:
            if known:
                raise InputError(f"{source.path}: has no total of titrant. Name its column with --base.")
            return None
        if not stat.normality or not stat.volume_l:
            where = ", or normality and volume in the rig's titration block" if source.recording else ""
            raise NoFigureError(
                f"its strength or the vessel is not known: give --normality and --volume{where}"
            )
        strengths = stat.normality / stat.volume_l, -(stat.acid_normality or stat.normality) / stat.volume_l
        totals = [_total(each, meq) for each, meq in zip((base, acid), strengths, strict=True) if each]
        return _net(totals, run, source, _found(source, run, _PH, stat.ph))
    except NoFigureError as reason:
        return reason


def _from_rig(source: Source, run: RespirometerRun) -> PhStat:
    sessions = source.recording.sessions if source.recording else ()
    for session in [each for each in sessions if each.start_ms <= 1000 * run.end_s and each.rig_files][-1:]:
        with contextlib.suppress(InputError):  # it may need a plug-in that is not here
            wired = parse_stored_rig(session.rig_files)[0].program.blocks
            blocks = [each.block for name, each in wired.items() if _together(name, run.do.name)]
            volume_ml = next((block.volume for block in blocks if isinstance(block, Recipes)), None)
            for block in blocks:
                if isinstance(block, Titration):
                    volume_l = block.volume or (volume_ml and volume_ml / 1000)
                    signals = total_signal(block.base), total_signal(block.acid), block.ph
                    return PhStat(*signals, block.normality, block.acid_normality, volume_l)
    return PhStat()


def _together(one: str, other: str) -> bool:
    return one.partition(".")[0] == other.partition(".")[0]


def _found(source: Source, run: RespirometerRun, wanted: Wanted, choice: str | None) -> Trace | None:
    if choice is not None:
        return source.trace(wanted, choice)
    names = [n for n in source.candidates(wanted) if not source.recording or _together(n, run.do.name)]
    if len(names) > 1:
        raise NoFigureError(f"the {wanted.what} could be {' or '.join(names)}: choose with {wanted.option}")
    try:
        return source.trace(wanted, names[0]) if names else None
    except InputError as error:  # nobody asked for this column, so it must not cost the figures from oxygen
        raise NoFigureError(f"its {wanted.what} cannot be read: {str(error).rstrip('.')}") from None


def _total(trace: Trace, meq_l_per_ml: float) -> tuple[Trace, float]:
    time_s, total_ml = finite(trace.time_s, trace.values)
    return replace(trace, time_s=time_s, values=total_ml), meq_l_per_ml


def _net(
    totals: list[tuple[Trace, float]], run: RespirometerRun, source: Source, ph: Trace | None
) -> Titrant:
    time_s: Floats = np.unique(np.concatenate([[run.start_s], *(trace.time_s for trace, _ in totals)]))
    time_s = time_s[(time_s >= run.start_s) & (time_s <= run.end_s)]
    net = np.zeros(len(time_s))
    for trace, meq_l_per_ml in totals:
        if not len(trace.values):
            raise NoFigureError(f"'{trace.name}' has no values")
        total_ml = np.nan_to_num(trace.at(time_s), nan=trace.values[0])
        if (fallen := np.maximum.accumulate(total_ml) - total_ml > _FLICKER * np.ptp(total_ml)).any():
            raise NoFigureError(
                f"'{trace.name}' falls at {show_duration(time_s[fallen.argmax()])}, and must be a running "
                "total in mL. If it was reset there, leave that out with --from or --to"
            )
        net += meq_l_per_ml * total_ml
    if source.recording:  # it holds only the changes
        time_s, net = np.append(time_s, run.end_s), np.append(net, net[-1])
    steps = np.abs(np.diff(net))
    if not steps.any():
        raise NoFigureError("none was given")
    return Titrant(Trace("titrant", "meq/L", time_s, net), float(np.quantile(steps[steps > 0], 0.1)), ph)
