"""The few ways in which the models put their sparse matrices together."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints, Mask, Samples


def banded_rows(first: Ints, entries: Floats, columns: int, step: int = 1) -> csr_array:
    """Return the matrix whose rows have these entries, ``step`` apart from column ``first`` on."""
    count, width = entries.shape
    places = np.add(first[:, None], step * np.arange(width), dtype=np.int32).ravel()
    begins = np.arange(0, width * count + 1, width, dtype=np.int32)
    return csr_array((entries.ravel(), places, begins), (count, columns))


def mixed(matrix: csr_array, gains: Floats) -> csr_array:
    """Turn each row on one signal into a row for each row of gains, on interleaved components."""
    if gains.size == 1:
        return matrix if gains.item() == 1 else matrix * gains.item()
    return csr_array(sparse.kron(matrix, gains, "csr"))


def widened(matrix: csr_array, columns: int) -> csr_array:
    """Return the same rows, with empty columns added up to so many."""
    return csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


def side_by_side(left: csr_array, right: csr_array, column: int) -> csr_array:
    """Join the rows of two matrices, of which the second is to begin at a ``column``."""
    begins = np.add(left.indptr, right.indptr, dtype=np.int32)
    lengths = np.column_stack([np.diff(left.indptr), np.diff(right.indptr)]).ravel()
    is_left = np.repeat(np.tile([True, False], left.shape[0]), lengths)
    entries, columns = np.empty(begins[-1]), np.empty(begins[-1], np.int32)
    entries[is_left], columns[is_left] = left.data, left.indices
    entries[~is_left], columns[~is_left] = right.data, right.indices + column
    return csr_array((entries, columns, begins), (left.shape[0], column + right.shape[1]))


def summed_over_nodes(samples: Samples, values_at: Callable[[Floats], csr_array]) -> csr_array:
    """Return the matrix of samples that have a ``shape``, from that of values at any positions."""
    assert samples.shape is not None
    weighed = samples.shape != 0
    begins = np.append(0, np.cumsum(weighed.sum(axis=1)))
    sums = csr_array(
        (samples.shape[weighed], np.arange(begins[-1]), begins), (len(samples), begins[-1])
    )
    return csr_array(sums @ values_at(samples.nodes[weighed]))


def only(matrix: csr_array, rows: Mask) -> csr_array:
    """Return the matrix with no entries but in the marked ``rows``."""
    if rows.all():
        return matrix
    lengths = np.diff(matrix.indptr)
    kept, begins = np.repeat(rows, lengths), np.append(0, np.cumsum(lengths * rows))
    return csr_array((matrix.data[kept], matrix.indices[kept], begins), matrix.shape)
