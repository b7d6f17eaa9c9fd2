"""The part of each sample that no bandlimited signal explains, which blind calibration lowers."""

import math
from fractions import Fraction

import numpy as np

from firmware_interface.model import Floats, Samples
from station.reconstruction.engine import limit, workers
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.stretch import Axis, Stretch, Track

# The damping is fixed, so that the result is linear in the values and smooth in the times.
_PRIOR_LEVEL = -14
_MARGIN_CELLS = 64  # before the first sample and after the last


def residuals(samples: Samples, bandwidth: float) -> Floats:
    """Return ``s - S u`` for the samples ``s`` and their limit ``u``, in the unit of the samples.

    Nothing is repaired. An interval of over 39 Nyquist periods gives no equation, and gets zero.
    """
    if not len(samples):
        return np.zeros(0)
    cell_rate = 2 * Fraction(bandwidth) * CELLS_PER_PERIOD
    start = samples.origin + Fraction(samples.start[0])
    half_length = int((samples.stop[-1] - samples.start[0]) * cell_rate / 2) + _MARGIN_CELLS
    axis = Axis(math.floor(start * cell_rate) - _MARGIN_CELLS, 2 * half_length, cell_rate)
    in_cells = axis.in_cells(samples)
    track = Track(in_cells, slice(0, len(in_cells)), in_cells)
    with workers.one_blas_thread():
        solution = limit.solve(Stretch((track,), np.eye(1), axis), 0, _PRIOR_LEVEL)
    has_equation = solution.rows[0].weight > 0
    cells_per_unit = 1 if samples.points else float(cell_rate)  # an integral scales with time
    return solution.residuals[0] * has_equation / cells_per_unit
