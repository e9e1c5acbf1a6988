"""For an analysis that needs more of each source than its runs hold."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from labctl.cli.analyze._respirometry import RespirometryOptions, Timed, distinct

if TYPE_CHECKING:
    from labctl.results.respirometry.runs import RespirometerRun
    from labctl.results.source import Source


def by_source(test: RespirometryOptions) -> Iterator[tuple["Source", Callable[..., list["RespirometerRun"]]]]:
    """Each source while it is open, with a function like `test.runs` for that source alone."""
    from labctl.results.source import open_source

    for path in distinct(test.sources):
        with open_source(path, test.table) as source:
            yield source, partial(_runs, test, path)


def _runs(test: RespirometryOptions, path: Path, analysis: str, *timed: Timed) -> list["RespirometerRun"]:
    runs = replace(test, sources=[path]).runs(analysis, *timed)
    return [replace(run, name=f"{path} {run.name}".strip()) for run in runs] if test.sources[1:] else runs
