"""What the tests of the vessel share: their readings, and the table of what to write in a rig file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.fitting import Floats
from labctl.analysis.vessel.stretches import sound_readings
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.result import Result

_HEADINGS = {"rig_file": "In the rig file's our block", "option": "Or for labctl analyze"}


@dataclass(frozen=True)
class Readings:
    time_s: Floats
    do: Floats
    air_on: NDArray[np.bool_] | None


def readings_of(run: RespirometerRun) -> Readings:
    kept = sound_readings(run.do.time_s, run.do.values)
    air_on = None if run.aerating is None else run.aerating[kept] == 1
    return Readings(run.do.time_s[kept], run.do.values[kept], air_on)


def with_settings(result: Result, by_run: Mapping[str, Mapping[str, str]]) -> Result:
    """Add what to write for each run. They are not pooled, as each vessel and probe has its own."""
    rows = [
        ({"run": run} if run else {})
        | {"rig_file": f'{key} = "{value}"', "option": f"--{key.replace('_', '-')} {value.replace(' ', '')}"}
        for run, settings in by_run.items()
        for key, value in settings.items()
    ]
    return replace(
        result, tables={**result.tables, "settings": rows}, headings={**result.headings, **_HEADINGS}
    )
