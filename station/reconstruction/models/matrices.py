"""Helpers that build the models' sparse matrices, which have a row for each equation."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints, Mask, Samples


def banded_rows(first: Ints, entries: Floats, column_count: int, step: int = 1) -> csr_array:
    """Return a matrix whose row ``i`` has ``entries[i]``, ``step`` apart from ``first[i]`` on."""
    count, width = entries.shape
    columns = np.add(first[:, None], step * np.arange(width), dtype=np.int32).ravel()
    row_starts = np.arange(0, width * count + 1, width, dtype=np.int32)
    return csr_array((entries.ravel(), columns, row_starts), (count, column_count))


def for_components(matrix: csr_array, gains: Floats) -> csr_array:
    """Spread a matrix on one signal's coefficients over several components, which are interleaved.

    Each row becomes one row for each row of ``gains``, which says how much of each component it
    takes.
    """
    if gains.size == 1:
        return matrix if gains.item() == 1 else matrix * gains.item()
    return csr_array(sparse.kron(matrix, gains, "csr"))


def widened(matrix: csr_array, column_count: int) -> csr_array:
    """Return the same rows, with empty columns added to make ``column_count``."""
    return csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], column_count))


def side_by_side(left: csr_array, right: csr_array, column: int) -> csr_array:
    """Join two matrices row by row. The columns of ``right`` begin at ``column``."""
    row_starts = np.add(left.indptr, right.indptr, dtype=np.int32)
    lengths = np.column_stack([np.diff(left.indptr), np.diff(right.indptr)]).ravel()
    is_left = np.repeat(np.tile([True, False], left.shape[0]), lengths)
    entries, columns = np.empty(row_starts[-1]), np.empty(row_starts[-1], np.int32)
    entries[is_left], columns[is_left] = left.data, left.indices
    entries[~is_left], columns[~is_left] = right.data, right.indices + column
    return csr_array((entries, columns, row_starts), (left.shape[0], column + right.shape[1]))


def summed_over_nodes(samples: Samples, values_at: Callable[[Floats], csr_array]) -> csr_array:
    """Return the matrix for samples that are weighted sums of the signal at some nodes.

    ``values_at`` returns the matrix that gives the signal at any positions.
    """
    assert samples.shape is not None
    has_weight = samples.shape != 0
    row_starts = np.append(0, np.cumsum(has_weight.sum(axis=1)))
    sums = csr_array(
        (samples.shape[has_weight], np.arange(row_starts[-1]), row_starts),
        (len(samples), row_starts[-1]),
    )
    return csr_array(sums @ values_at(samples.nodes[has_weight]))


def keep_rows(matrix: csr_array, rows: Mask) -> csr_array:
    """Return the matrix with all rows emptied but the marked ones."""
    if rows.all():
        return matrix
    lengths = np.diff(matrix.indptr)
    kept, row_starts = np.repeat(rows, lengths), np.append(0, np.cumsum(lengths * rows))
    return csr_array((matrix.data[kept], matrix.indices[kept], row_starts), matrix.shape)
