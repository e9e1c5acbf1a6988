"""A scenario study: steady states over a grid on all cores, ranked against limits."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

from labctl.base.errors import RefusedError
from labctl.design.models.equilibrium import NoSteadyStateError
from labctl.design.models.grid import Point
from labctl.design.models.process import Process
from labctl.design.models.robustness import Robustness, robustness, upsets
from labctl.design.models.steady import steady_state

Progress = Callable[[str, int, int], None]
"""Called with the stage, how many steady states are done, and how many there are."""


@dataclass(frozen=True)
class Outcome:
    quality: Mapping[str, float]
    """Empty if there is no steady state, and the warning then says why."""
    warnings: Sequence[str]


@dataclass(frozen=True)
class Scenario:
    point: Point
    outcome: Outcome
    score: float | None
    """Lower is better: the largest share of a limit that is used or, with no limits, the nitrogen."""
    exceeded: Sequence[str]
    robustness: Robustness | None = None


@dataclass(frozen=True)
class Study:
    process: Process
    limits: Mapping[str, float]
    ranked: Sequence[Scenario]
    best: int
    """How many from the top were put through the upsets."""

    def passing(self) -> int:
        return sum(s.score is not None and not s.exceeded for s in self.ranked)

    def most_robust(self) -> int | None:
        """The rank of the most robust of the best. Meeting the limits comes before robustness."""
        rated = [
            (not scenario.exceeded, scenario.robustness.index, -rank)
            for rank, scenario in enumerate(self.ranked, 1)
            if scenario.robustness and scenario.robustness.index
        ]
        return -max(rated)[2] if rated else None


def sweep(
    process: Process, points: Sequence[Point], limits: Mapping[str, float], best: int, progress: Progress
) -> Study:
    with _workers() as pool:
        outcomes = _solve(pool, [point.applied_to(process) for point in points], "Steady states", progress)
        ranked = rank(points, outcomes, limits)
        top = [scenario for scenario in ranked[:best] if scenario.score is not None]
        if not top:
            raise NoSteadyStateError(f"no point of the grid can be solved: {outcomes[0].warnings[0]}")
        cases = [upsets(scenario.point.applied_to(process)) for scenario in top]
        # Upsets share their starting plants, so each plant is solved once.
        plants = {repr(p): p for case in cases for upset in case for p in (upset.before, upset.after)}
        solved = dict(zip(plants, _solve(pool, [*plants.values()], "Upsets", progress), strict=True))
    for place, case in enumerate(cases):
        runs = [(u, solved[repr(u.before)].quality, solved[repr(u.after)].quality) for u in case]
        if all(before and after for _, before, after in runs):
            sensitivities = {
                name: {u.name: u.sensitivity(before[name], after[name]) for u, before, after in runs}
                for name in ranking_quantities(limits)
            }
            ranked[place] = replace(ranked[place], robustness=robustness(sensitivities))
    return Study(process, limits, ranked, len(top))


def ranking_quantities(limits: Mapping[str, float]) -> list[str]:
    """The quantities that rank a point."""
    return list(limits) or ["nitrogen"]


def rank(points: Sequence[Point], outcomes: Sequence[Outcome], limits: Mapping[str, float]) -> list[Scenario]:
    """Rank points by their margin to the tightest limit. Those with no steady state come last."""
    scenarios = []
    for point, outcome in zip(points, outcomes, strict=True):
        if quality := outcome.quality:
            score = max(quality[name] / limits.get(name, 1) for name in ranking_quantities(limits))
            scenarios.append(Scenario(point, outcome, score, [n for n in limits if quality[n] > limits[n]]))
        else:
            scenarios.append(Scenario(point, outcome, None, []))
    return sorted(scenarios, key=lambda scenario: (scenario.score is None, scenario.score))


def _solve(pool: Executor, plants: Sequence[Process], stage: str, progress: Progress) -> list[Outcome]:
    outcomes = []
    for outcome in pool.map(_outcome, plants):
        outcomes.append(outcome)
        progress(stage, len(outcomes), len(plants))
    return outcomes


def _outcome(process: Process) -> Outcome:
    try:
        state = steady_state(process)
    except NoSteadyStateError as error:
        return Outcome({}, [str(error)])
    return Outcome(state.quality, state.warnings)


@contextmanager
def _workers() -> Iterator[Executor]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool
    except BrokenExecutor:
        raise RefusedError("a worker of the sweep was killed, perhaps for memory. Run it again.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def leave() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave, daemon=True).start()
