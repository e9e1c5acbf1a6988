"""The `fouling` block: TMP of each filtration run, the irreversible fouling rate, and days until a clean."""

from dataclasses import asdict, dataclass, field
from typing import Annotated

from labctl.analysis.membrane.runs import LEAST_FLUX_LMH, SETTLE_S, FiltrationRun, RunFinder
from labctl.analysis.membrane.trend import (
    LATEST_RISES,
    Rise,
    Trend,
    days_left,
    irreversible_rate,
    recent_rate,
)
from labctl.base.settings import Seconds
from labctl.control.block import Block
from labctl.control.conditions import When
from labctl.control.io import Io
from labctl.control.scope import gives, measures, reads


@dataclass
class FoulingState:
    runs: RunFinder = field(default_factory=RunFinder)
    trend: Trend = field(default_factory=Trend)
    rises: list[Rise] = field(default_factory=list)


class Fouling(Block[FoulingState]):
    State = FoulingState
    method_version = 2
    event_kinds = ("cycle",)

    tmp: Annotated[str, measures("kPa")]
    filtering: When
    flux: Annotated[str, measures("LMH")] | None = None
    """Without it, a change of flux passes for fouling. The same goes for `temperature`."""
    temperature: Annotated[str, measures("°C")] | None = None
    limit: Annotated[str, reads("kPa")] | None = None
    """The TMP at which a chemical clean is due."""
    settle: Seconds = SETTLE_S
    tmp_start: str = gives("tmp_start", "TMP at the start of the last filtration run", "kPa")
    tmp_end: str = gives("tmp_end", "TMP at the end of the last filtration run", "kPa")
    tmp_slope: str = gives("tmp_slope", "Rise of TMP within the last filtration run", "kPa/min", 4)
    recovery: str = gives("backwash_recovery", "Share of a run's TMP rise that the pause took away", "%", 1)
    rate: str = gives("fouling_rate", "Irreversible fouling over the last 3 days", "kPa/d")
    recent_rate: str = gives("recent_fouling_rate", "Irreversible fouling over the last 3 hours", "kPa/d", 2)
    days_to_clean: str = gives("days_to_clean", "Days until TMP reaches the cleaning limit", "d", 1)
    days_to_clean_low: str = gives("days_to_clean_low", "Days to the cleaning limit, at least (95 %)", "d", 1)
    days_to_clean_high: str = gives(
        "days_to_clean_high", "Days to the cleaning limit, at most (95 %)", "d", 1
    )

    def interrupted(self, state: FoulingState) -> None:
        state.runs = RunFinder()

    def step(self, state: FoulingState, io: Io) -> None:
        values = io.values
        filtering, tmp = self.filtering.holds(values), values[self.tmp]
        flux = values[self.flux] if self.flux else None
        if filtering is False or (flux is not None and flux < LEAST_FLUX_LMH):
            cycle = state.runs.pause()
        elif filtering and tmp is not None and self.tmp in io.frame.samples and (flux or not self.flux):
            temperature = values[self.temperature] if self.temperature else None
            cycle = state.runs.add((io.now, tmp, flux, temperature), self.settle)
        else:
            return
        if cycle:
            self._show(state, io, cycle)

    def _show(self, state: FoulingState, io: Io, cycle: FiltrationRun) -> None:
        if rise := state.trend.add(cycle):
            state.rises = [*state.rises, rise][-LATEST_RISES:]
        rate = irreversible_rate(state.rises, cycle)
        limit_kpa = io.values[self.limit] if self.limit else None
        days = None if limit_kpa is None else days_left(rate, cycle.tmp_end, limit_kpa, state.trend.scatter)
        figures = {
            self.tmp_start: cycle.tmp_start,
            self.tmp_end: cycle.tmp_end,
            self.tmp_slope: cycle.tmp_slope,
            self.recovery: cycle.recovery,
            self.rate: rate.value if rate else None,
            self.recent_rate: recent_rate(state.rises, cycle),
            self.days_to_clean: days.value if days else None,
            self.days_to_clean_low: days.low if days else None,
            self.days_to_clean_high: days.high if days else None,
        }
        for name, figure in figures.items():
            if figure is None:
                io.withdraw(name)
            else:
                io.put(name, figure)
        data = {key: None if figure is None else round(figure, 4) for key, figure in asdict(cycle).items()}
        message = f"{self.tmp} went from {cycle.tmp_start:.2f} to {cycle.tmp_end:.2f} kPa in a filtration run"
        io.event(self.tmp_end, "cycle", message, **data, limit=limit_kpa)
