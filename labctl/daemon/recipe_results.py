"""Analysing a finished recipe, in a child process, and publishing its result."""

import asyncio
import json
from typing import Any

from labctl.analysis.estimate import Estimate
from labctl.base.child import run_labctl
from labctl.base.signals import Event
from labctl.engine.engine import Engine

_TIME_LIMIT_S = 600.0


class RecipeAnalyser:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._finished: asyncio.Queue[Event] = asyncio.Queue()
        engine.live.listeners.append(self._on_event)

    def _on_event(self, event: Event) -> None:
        if event.kind == "recipe" and event.data["state"] == "finished" and event.data["analysis"]:
            self._finished.put_nowait(event)

    async def run(self) -> None:
        while True:
            event = await self._finished.get()
            try:
                async with asyncio.timeout(_TIME_LIMIT_S):
                    await self._analyse(event)
            finally:
                self._finished.task_done()

    async def done(self) -> None:
        await self._finished.join()

    async def _analyse(self, event: Event) -> None:
        analysis, recorder = event.data["analysis"], self._engine.recorder
        await recorder.flush()
        period = ("--from", f"{event.data['started_s']}s", "--to", f"{event.time_s}s")
        source = (str(recorder.path.resolve()), "--apparatus", event.apparatus)
        status, output, errors = await run_labctl("analyze", analysis, *source, *period, "--json")
        failure = {"analysis": analysis, "results": {}, "warnings": errors.strip().splitlines()[-1:]}
        result = failure if status else json.loads(output)
        figures = [_show(name, estimate) for name, estimate in result["results"].items()]
        message = f"{analysis}: {', '.join(figures) or 'no result'}. {' '.join(result['warnings'])}".rstrip()
        self._engine.announce(event.apparatus, "result", message, **result)


def _show(name: str, estimate: dict[str, Any]) -> str:
    shown = Estimate(estimate["value"], estimate["low"], estimate["high"])
    text = f"{name} = {shown.show_value()} {estimate['unit']}".rstrip()
    return f"{text} ({interval})" if (interval := shown.show_interval()) else text
