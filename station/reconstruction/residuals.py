"""The part of each sample that no bandlimited signal explains, which blind calibration lowers."""

import math
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats, Samples
from station.reconstruction.engine import limit, workers
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.stretch import Axis, Stretch, Track

_LEVEL = -14  # a fixed damping, so that the result is linear in the values and smooth in the times
_MARGIN = 64  # cells


def residuals(samples: Samples, bandwidth: float) -> Floats:
    """``s - S u`` for the limit ``u``, in the unit of the samples.

    It is zero for an interval of over 39 Nyquist periods.
    """
    if not len(samples):
        return np.zeros(0)
    rate = 2 * Fraction(bandwidth) * CELLS_PER_PERIOD
    base = math.floor((samples.origin + Fraction(samples.start[0])) * rate) - _MARGIN
    axis = Axis(base, 2 * (int((samples.stop[-1] - samples.start[0]) * rate / 2) + _MARGIN), rate)
    cells = axis.in_cells(samples)
    with workers.one_blas_thread():
        found = limit.solve(
            Stretch((Track(cells, slice(0, len(cells)), cells),), np.eye(1), axis), 0, _LEVEL
        )
    return found.residuals[0] * (found.rows[0].weight > 0) / (1 if samples.points else float(rate))
