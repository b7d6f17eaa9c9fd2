"""Inverts a small positive definite matrix, for which a call of LAPACK would cost too much.

Gaussian elimination of ``[A | I]`` gives ``[D Lᵀ | L⁻¹]``, where ``A = L D Lᵀ``. The inverse is
then ``L⁻ᵀ D⁻¹ L⁻¹``.
"""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.lanes import broadcast, item, load, scale_add, store


@compiled
def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a matrix, of which only the upper triangle is read."""
    count = len(matrix)
    half = -(-count // LANES) * LANES  # each half of a row is padded to whole vectors
    stride = 2 * half
    rows = np.zeros((count, stride))
    for i in range(count):
        for j in range(i, count):
            rows[i, j] = matrix[i, j]
        rows[i, half + i] = 1.0

    inverse_pivots = np.empty(count)
    for i in range(count):
        inverse_pivots[i] = 1 / rows[i, i]
        for j in range(i + 1, count):
            factor = -rows[i, j] * inverse_pivots[i]
            for k in range(j - j % LANES, half + i + 1, LANES):
                index = j * stride + k
                store(rows, index, scale_add(factor, load(rows, i * stride + k), load(rows, index)))

    result, row = np.empty((count, count)), np.empty(half)
    for j in range(count):
        for k in range(0, j + 1, LANES):
            total = broadcast(0.0)
            for i in range(j, count):
                factor = item(rows, i * stride + half + j) * abs(inverse_pivots[i])
                total = scale_add(factor, load(rows, i * stride + half + k), total)
            store(row, k, total)
        for k in range(j + 1):
            result[j, k] = result[k, j] = row[k]
    return result
