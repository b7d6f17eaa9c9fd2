"""The inverse of a small positive definite matrix, for which a call of LAPACK costs too much."""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.lanes import item, load, scale_add, spread, store


@compiled
def inverse(matrix: Floats) -> Floats:
    """Return the inverse, by eliminating down the diagonal. Only the upper half is read."""
    count = len(matrix)
    half = -(-count // LANES) * LANES
    # Each row is followed by one of the identity, which becomes a row of the whitening matrix.
    rows, stride = np.zeros((count, 2 * half)), 2 * half
    for i in range(count):
        for j in range(i, count):
            rows[i, j] = matrix[i, j]
        rows[i, half + i] = 1.0
    weights = np.empty(count)
    for i in range(count):
        weights[i] = 1 / rows[i, i]
        for j in range(i + 1, count):
            factor = -rows[i, j] * weights[i]
            for k in range(j - j % LANES, half + i + 1, LANES):
                at = j * stride + k
                store(rows, at, scale_add(factor, load(rows, i * stride + k), load(rows, at)))
    result, row = np.empty((count, count)), np.empty(half)
    for j in range(count):
        for k in range(0, j + 1, LANES):
            total = spread(0.0)
            for i in range(j, count):
                factor = item(rows, i * stride + half + j) * abs(weights[i])
                total = scale_add(factor, load(rows, i * stride + half + k), total)
            store(row, k, total)
        for k in range(j + 1):
            result[j, k] = result[k, j] = row[k]
    return result
