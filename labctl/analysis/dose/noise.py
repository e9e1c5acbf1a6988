"""The noise of a probe: partly new at each reading, and partly wandering."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from labctl.analysis.fitting import Floats


@dataclass(frozen=True)
class Noise:
    white_sd: float
    wander: float
    """The standard deviation of the wandering part, over `white_sd`."""
    readings: float
    """The number of readings over which it is correlated."""

    def whitened(self, rows: Floats) -> tuple[Floats, float]:
        """Evenly spaced rows with their noise made white and of size 1, and ln det of its covariance."""
        kept = math.exp(-1 / self.readings)
        # Taking `kept` times the row before from each row leaves noise that only neighbours share.
        bands = np.tile([[1 + kept**2 + self.wander**2 * (1 - kept**2)], [-kept]], len(rows))
        bands[0, 0] = 1 + self.wander**2
        factor = cholesky_banded(bands, lower=True) * self.white_sd
        differences = np.concatenate((rows[:1], rows[1:] - kept * rows[:-1]))
        solved = dtbtrs(factor, differences, uplo="L")[0]
        return np.asarray(solved), 2 * float(np.log(factor[0]).sum())
