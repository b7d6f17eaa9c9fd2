"""Least squares on columns that each cover one run of rows, in time linear in their number.

With the columns in the order of their last rows, each row of the normal matrix is zero before some
entry, and its Cholesky factor is too. A long column, such as a baseline's, costs one long row.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled

_MIN_PIVOT = 1e-13  # of a diagonal entry: a column that others explain to this is only rounding


class Columns(NamedTuple):
    """The columns of a sparse matrix.

    Column ``j`` has ``data[bounds[j]:bounds[j + 1]]`` in the rows from ``first[j]`` on.
    """

    first: Ints
    bounds: Ints
    data: Floats


class Factor(NamedTuple):
    """A Cholesky factor, whose row ``i`` belongs to column ``order[i]``.

    Its entry ``(i, j)`` is ``entries[row_offset[i] + j]``, for ``j`` from ``row_start[i]`` to
    ``i``.
    """

    order: Ints
    row_start: Ints
    row_offset: Ints
    entries: Floats


@compiled
def weighted_sum(columns: Columns, amounts: Floats, count: int) -> Floats:
    """Return the sum of the columns, each times its amount, over ``count`` rows."""
    total = np.zeros(count)
    for j in range(len(amounts)):
        shift = columns.first[j] - columns.bounds[j]
        for at in range(columns.bounds[j], columns.bounds[j + 1]):
            total[at + shift] += amounts[j] * columns.data[at]
    return total


@compiled
def products(columns: Columns, values: Floats) -> Floats:
    """Return each column's inner product with the values."""
    total = np.zeros(len(columns.first))
    for j in range(len(total)):
        shift = columns.first[j] - columns.bounds[j]
        for at in range(columns.bounds[j], columns.bounds[j + 1]):
            total[j] += values[at + shift] * columns.data[at]
    return total


@compiled
def factorise(columns: Columns, order: Ints, ridge: Floats, damping: float) -> Factor:
    """Factor the normal matrix, with ``ridge`` and the share ``damping`` added to its diagonal.

    ``order`` sorts the columns by their last rows.
    """
    first, bounds, data = columns
    count = len(order)
    row_start = np.empty(count, np.int64)
    row_offset = np.empty(count, np.int64)
    ends = np.empty(count)  # of each column in order, the row after its last
    size = 0
    for i in range(count):
        ends[i] = first[order[i]] + bounds[order[i] + 1] - bounds[order[i]]
        row_start[i] = i
        while row_start[i] > 0 and ends[row_start[i] - 1] > first[order[i]]:
            row_start[i] -= 1
        row_offset[i] = size - row_start[i]
        size += i + 1 - row_start[i]
    entries = np.empty(size)
    for i in range(count):
        column = order[i]
        for j in range(row_start[i], i + 1):
            earlier = order[j]
            offset = bounds[column] - first[column]
            earlier_offset = bounds[earlier] - first[earlier]
            total = 0.0
            for row in range(max(first[column], first[earlier]), int(ends[j])):
                total += data[offset + row] * data[earlier_offset + row]
            if j == i:
                total = total * (1 + damping) + ridge[column]
            normal_entry = total
            for inner in range(max(row_start[i], row_start[j]), j):
                total -= entries[row_offset[i] + inner] * entries[row_offset[j] + inner]
            if j < i:
                entries[row_offset[i] + j] = total / entries[row_offset[j] + j]
            else:
                entries[row_offset[i] + i] = math.sqrt(
                    max(total, _MIN_PIVOT * normal_entry, 1e-200)
                )
    return Factor(order, row_start, row_offset, entries)


@compiled
def solve(factor: Factor, right: Floats) -> Floats:
    """Return the solution of the normal equations."""
    order, row_start, row_offset, entries = factor
    work, solution = np.empty(len(order)), np.empty(len(order))
    for i in range(len(order)):
        total = right[order[i]]
        for j in range(row_start[i], i):
            total -= entries[row_offset[i] + j] * work[j]
        work[i] = total / entries[row_offset[i] + i]
    for i in range(len(order) - 1, -1, -1):
        solution[order[i]] = value = work[i] / entries[row_offset[i] + i]
        for j in range(row_start[i], i):
            work[j] -= entries[row_offset[i] + j] * value
    return solution


@compiled
def inverse_entries(factor: Factor) -> Floats:
    """Return two rows: each column's variance, and its covariance with the one before it in order.

    Takahashi's recurrence needs only those entries of the inverse that the factor has too.
    """
    order, row_start, row_offset, entries = factor
    inverse = np.zeros(len(entries))
    result = np.zeros((2, len(order)))
    # The first `count` entries of `below` are the later rows that have an entry in column `j`.
    below = np.empty(len(order), np.int64)
    count = 0
    for j in range(len(order) - 1, -1, -1):
        kept = 0
        for place in range(count):
            if row_start[below[place]] <= j:
                below[kept] = below[place]
                kept += 1
        count = kept
        pivot = entries[row_offset[j] + j]
        diagonal = 1 / pivot
        for i in below[:count]:
            total = 0.0
            for k in below[:count]:
                total += inverse[row_offset[max(i, k)] + min(i, k)] * entries[row_offset[k] + j]
            inverse[row_offset[i] + j] = -total / pivot
            diagonal += total / pivot * entries[row_offset[i] + j]
            if i == j + 1:
                result[1, order[i]] = -total / pivot
        result[0, order[j]] = inverse[row_offset[j] + j] = diagonal / pivot
        below[count] = j
        count += 1
    return result
