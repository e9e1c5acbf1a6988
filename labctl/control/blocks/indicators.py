"""The `indicators` block: HRT, sludge age, F/M and the like, from metered flows and entered lab results."""

from dataclasses import dataclass, field
from typing import Annotated

from labctl.analysis import indicators
from labctl.base.settings import PositiveSeconds, in_unit
from labctl.control.block import Block
from labctl.control.io import Io
from labctl.control.scope import gives, measures, reads

_EVERY_S = 60.0
_MARKS = 24
_FEED_WINDOW_S = 86_400.0
_SHORTEST_WINDOW_S = 1800.0


@dataclass
class IndicatorsState:
    next_s: float = 0.0
    running_s: float = 0.0
    feed_marks: list[tuple[float, float]] = field(default_factory=list)
    """Running time and total feed, about each hour."""
    waste_marks: list[tuple[float, float]] = field(default_factory=list)
    """The same for waste, at the start and at the end of each wasting."""


class Indicators(Block[IndicatorsState]):
    """Sludge age needs no MLSS, since an MBR wastes mixed liquor and loses no solids with its permeate."""

    State = IndicatorsState

    volume: Annotated[float, in_unit("L")]
    area: Annotated[str, reads("m2", positive=True)]
    air: Annotated[float, in_unit("NL/h")]
    feed_total: Annotated[str, measures("L")]
    waste_total: Annotated[str, measures("L")]
    waste_window: PositiveSeconds = 7 * 86_400.0
    net_flux: Annotated[str, measures("LMH")]
    temperature: Annotated[str, reads("°C")]
    our: Annotated[str, measures("mg/L/h")]
    mlss: Annotated[str, reads("g/L")]
    influent_cod: Annotated[str, reads("mg/L")]
    hrt: str = gives("hrt", "Hydraulic retention time, over the last day", "h", 2)
    sludge_age: str = gives("sludge_age", "Sludge age, from confirmed wasting", "d", 1)
    food_to_mass: str = gives("food_to_mass", "F/M, as COD on MLSS", "1/d")
    specific_our: str = gives("specific_our", "OUR on MLSS", "mg/g/h", 2)
    sad_m: str = gives("sad_m", "Scouring air on membrane area", "Nm3/m2/h")
    sad_p: str = gives("sad_p", "Scouring air on permeate", "Nm3/m3", 1)
    nitrification_safety: str = gives(
        "nitrification_safety", "Nitrification safety factor; over 2 is good", "", 2
    )

    def step(self, state: IndicatorsState, io: Io) -> None:
        state.running_s += io.dt
        if io.now < state.next_s:
            return
        state.next_s = io.now + _EVERY_S
        values = io.values
        feed_l_d = self._feed_l_d(state, values[self.feed_total])
        waste_l_d = self._waste_l_d(state, values[self.waste_total])
        mlss, cod, our = values[self.mlss], values[self.influent_cod], values[self.our]
        area, net_flux, temperature = values[self.area], values[self.net_flux], values[self.temperature]
        age_d = waste_l_d and indicators.sludge_age_d(self.volume, 1.0, waste_l_d, 1.0)
        figures = {
            self.hrt: feed_l_d and indicators.hrt_h(self.volume, feed_l_d / 24),
            self.sludge_age: age_d,
            self.food_to_mass: feed_l_d
            and cod
            and mlss
            and indicators.food_to_mass_per_d(feed_l_d, cod, self.volume, mlss),
            self.specific_our: our and mlss and indicators.specific_our_mg_g_h(our, mlss),
            self.sad_m: indicators.sad_m_nm3_m2_h(self.air, area),
            self.sad_p: net_flux and indicators.sad_p_nm3_m3(self.air, net_flux * area),
            self.nitrification_safety: age_d
            and temperature
            and indicators.nitrification_safety(age_d, temperature),
        }
        for name, figure in figures.items():
            if figure:
                io.put(name, figure)
            else:
                io.withdraw(name)

    def _feed_l_d(self, state: IndicatorsState, total_l: float | None) -> float | None:
        if total_l is None:
            return None
        if not state.feed_marks or state.running_s - state.feed_marks[-1][0] >= _FEED_WINDOW_S / _MARKS:
            state.feed_marks = [*state.feed_marks[-_MARKS:], (state.running_s, total_l)]
        return _mean_l_d(state.feed_marks[0], (state.running_s, total_l))

    def _waste_l_d(self, state: IndicatorsState, total_l: float | None) -> float | None:
        """The mean waste flow between wastings, so that it does not saw. It falls if one is overdue."""
        if total_l is None:
            return None
        marks, now_s = state.waste_marks, state.running_s
        if not marks or total_l != marks[-1][1]:
            marks.append((now_s, total_l))
        while len(marks) > 2 and now_s - marks[1][0] > self.waste_window:
            del marks[0]
        interval_s = (marks[-1][0] - marks[0][0]) / max(len(marks) - 1, 1)
        return _mean_l_d(marks[0], (max(marks[-1][0], now_s - interval_s), total_l))


def _mean_l_d(first: tuple[float, float], last: tuple[float, float]) -> float | None:
    span_s = last[0] - first[0]
    return (last[1] - first[1]) * 86_400 / span_s if span_s >= _SHORTEST_WINDOW_S else None
