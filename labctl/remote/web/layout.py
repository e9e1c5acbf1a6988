"""What the dashboard shows of each apparatus, worked out from its signals and blocks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from labctl.base.signals import Role, Signal
from labctl.control.output import total_signal
from labctl.control.program import RIG, WiredBlock, running_signal
from labctl.remote.web.access import check_settings, parse_address
from labctl.remote.web.table import Dashboard, DiagramTank, read_dashboard
from labctl.rig.load import Rig

Json = dict[str, Any]

_MOST_NUMBERS = 8
_MOST_TRENDS = 6


def check_dashboard(rig: Rig) -> None:
    """Raise `InputError` for whatever in the rig file would keep the dashboard from starting."""
    if (web := rig.settings.web).listen != "off":
        check_settings(parse_address(web.listen)[0], web)
    rig_layout(rig)


def rig_layout(rig: Rig) -> Json:
    layout = {}
    for apparatus, title in rig.titles.items():
        blocks = {name: each for name, each in rig.program.blocks.items() if name.startswith(f"{apparatus}.")}
        table = read_dashboard(rig.dashboards.get(apparatus), apparatus, rig.signals)
        layout[apparatus] = _ApparatusLayout(apparatus, rig.signals, blocks).layout(title, table) | {
            "has_recipes": any(wired.type == "recipes" for wired in blocks.values()),
            "manual_s": rig.program.manual_expiry_s,
        }
    return layout


def plain_layout(signals: Mapping[str, Signal]) -> Json:
    """The layout for a recording that has no rig file, such as an imported log."""
    return {
        apparatus: _ApparatusLayout(apparatus, signals, {}).layout(apparatus, Dashboard()) | {"tanks": {}}
        for apparatus in dict.fromkeys(signal.apparatus for signal in signals.values())
        if apparatus != RIG
    }


class _ApparatusLayout:
    def __init__(self, name: str, signals: Mapping[str, Signal], blocks: Mapping[str, WiredBlock]) -> None:
        self._signals, self._blocks = signals, blocks
        self._own = [signal for signal in signals.values() if signal.apparatus == name]

    def layout(self, title: str, table: Dashboard) -> Json:
        numbers = table.numbers or tuple(dict.fromkeys(self._key_signals()))[:_MOST_NUMBERS]
        trends = table.trends or self._trended(numbers)
        return {
            "title": title,
            "numbers": [{"signal": name, "targets": self._targets(name)} for name in numbers],
            "trends": [self._trend(names) for names in trends],
            "occasional": self._occasional(),
            "tanks": {name: tank.model_dump() for name, tank in (table.tanks or self._vessel()).items()},
            "pipes": [pipe.model_dump(by_alias=True) for pipe in table.pipes],
            "blocks": {
                name: {
                    "running": running_signal(name),
                    "outputs": wired.outputs,
                    "autostart": wired.autostart,
                }
                for name, wired in self._blocks.items()
                if wired.block.controls
            },
        }

    def _wired(self, types: str, *keys: str, **having: str) -> list[str]:
        """The signals at these keys of the blocks of these types. A key may hold a constant instead."""
        blocks = (wired.block for wired in self._blocks.values() if wired.type in types.split())
        chosen = (block for block in blocks if all(getattr(block, k) == name for k, name in having.items()))
        names = (getattr(block, key, None) for block in chosen for key in keys)
        return [name for name in names if isinstance(name, str) and name in self._signals]

    def _key_signals(self) -> Iterator[str]:
        yield from self._wired("membrane", "tmp", "flux", "permeability")
        yield from self._wired("our", "do", "our")
        yield from self._wired("titration", "ph")
        yield from self._wired("band pid", "input")
        yield from (each.name for each in self._own if each.role == Role.INPUT and not each.held)
        yield from self._titrants()
        if not self._blocks:
            yield from (each.name for each in self._own if each.type == "number" and not each.held)

    def _occasional(self) -> list[str]:
        """Results and lab results, which can have no value with nothing amiss."""
        blocks = (wired for wired in self._blocks.values() if wired.type in ("our", "fouling", "indicators"))
        entered = [each.name for each in self._own if each.role == Role.SETPOINT and not each.held]
        return [name for wired in blocks for name in wired.gives] + entered

    def _titrants(self) -> tuple[str, ...]:
        return tuple(map(total_signal, self._wired("titration", "acid", "base")))

    def _trended(self, numbers: Sequence[str]) -> list[tuple[str, ...]]:
        """The signals of each trend. The first two trends also stand on the overview."""
        leading = self._wired("membrane", "tmp", "permeability") + self._wired("our", "do", "our")
        trends: list[tuple[str, ...]] = [(name,) for name in leading + self._wired("titration", "ph")]
        trends += filter(None, [self._titrants()])
        left_out = {*self._titrants(), *self._wired("membrane", "flux")}
        trends += [(name,) for name in numbers if name not in left_out]
        return list(dict.fromkeys(trends))[:_MOST_TRENDS]

    def _targets(self, name: str) -> list[str]:
        targets = self._wired("band pid", "setpoint", "low", "high", input=name)
        targets += self._wired("titration", "setpoint", ph=name)
        if name in self._wired("membrane", "flux"):
            targets += self._wired("filtration", "flux")
        return targets

    def _trend(self, names: tuple[str, ...]) -> Json:
        first = names[0]
        fits = self._wired("our", "our", do=first)
        phases = self._wired("filtration", "phase") if first in self._wired("membrane", "tmp") else []
        return {
            "signals": names,
            "targets": self._targets(first),
            "fits": next(iter(fits), None),
            "is_our": first in self._wired("our", "our"),
            "shade": next(iter(phases), None),
        }

    def _vessel(self) -> dict[str, DiagramTank]:
        measured = [each.name for each in self._own if each.role == Role.INPUT and not each.held]
        outputs = tuple(each.name for each in self._own if each.role == Role.OUTPUT)
        return {"vessel": DiagramTank(shows=tuple(measured[:3]), outputs=outputs)}
