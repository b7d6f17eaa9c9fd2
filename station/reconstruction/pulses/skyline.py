"""Least squares on columns that each cover one run of rows, in time linear in their number.

With the columns in the order of their last rows, each row of the normal matrix is zero before some
entry, and its Cholesky factor is too. A long column, such as a baseline's, costs one long row.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled

_LEAST_PIVOT = 1e-13  # of a diagonal entry: a column that others explain to this is only rounding


class Columns(NamedTuple):
    """Column ``j`` has ``data[bounds[j]:bounds[j + 1]]`` in the rows from ``first[j]`` on."""

    first: Ints
    bounds: Ints
    data: Floats


class Factor(NamedTuple):
    """A Cholesky factor, whose row ``i`` belongs to column ``order[i]``.

    Its entry ``(i, j)`` is ``entries[base[i] + j]``, for ``j`` from ``reach[i]`` to ``i``.
    """

    order: Ints
    reach: Ints
    base: Ints
    entries: Floats


@compiled
def combined(columns: Columns, amounts: Floats, count: int) -> Floats:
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
def factored(columns: Columns, order: Ints, ridge: Floats, damping: float) -> Factor:
    """Factor the normal matrix, with ``ridge`` and the share ``damping`` added to its diagonal.

    ``order`` sorts the columns by their last rows.
    """
    first, bounds, data = columns
    count = len(order)
    reach, base, ends = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    size = 0
    for i in range(count):
        ends[i] = first[order[i]] + bounds[order[i] + 1] - bounds[order[i]]
        reach[i] = i
        while reach[i] > 0 and ends[reach[i] - 1] > first[order[i]]:
            reach[i] -= 1
        base[i], size = size - reach[i], size + i + 1 - reach[i]
    entries = np.empty(size)
    for i in range(count):
        one = order[i]
        for j in range(reach[i], i + 1):
            other, total = order[j], 0.0
            here, there = bounds[one] - first[one], bounds[other] - first[other]
            for row in range(max(first[one], first[other]), int(ends[j])):
                total += data[here + row] * data[there + row]
            whole = total = total if j < i else total * (1 + damping) + ridge[one]
            for inner in range(max(reach[i], reach[j]), j):
                total -= entries[base[i] + inner] * entries[base[j] + inner]
            if j < i:
                entries[base[i] + j] = total / entries[base[j] + j]
            else:
                entries[base[i] + i] = math.sqrt(max(total, _LEAST_PIVOT * whole, 1e-200))
    return Factor(order, reach, base, entries)


@compiled
def solved(factor: Factor, right: Floats) -> Floats:
    """Return the solution of the normal equations."""
    order, reach, base, entries = factor
    work, solution = np.empty(len(order)), np.empty(len(order))
    for i in range(len(order)):
        total = right[order[i]]
        for j in range(reach[i], i):
            total -= entries[base[i] + j] * work[j]
        work[i] = total / entries[base[i] + i]
    for i in range(len(order) - 1, -1, -1):
        solution[order[i]] = value = work[i] / entries[base[i] + i]
        for j in range(reach[i], i):
            work[j] -= entries[base[i] + j] * value
    return solution


@compiled
def inverse_entries(factor: Factor) -> Floats:
    """Return each column's variance, and its covariance with the one before it in ``order``.

    Takahashi's recurrence needs only those entries of the inverse that the factor has too.
    """
    order, reach, base, entries = factor
    inverse, found = np.zeros(len(entries)), np.zeros((2, len(order)))
    below, count = np.empty(len(order), np.int64), 0  # the later rows that reach this column
    for j in range(len(order) - 1, -1, -1):
        kept = 0
        for place in range(count):
            below[kept] = below[place]
            kept += reach[below[place]] <= j
        count, pivot = kept, entries[base[j] + j]
        own = 1 / pivot
        for i in below[:count]:
            total = 0.0
            for k in below[:count]:
                total += inverse[base[max(i, k)] + min(i, k)] * entries[base[k] + j]
            inverse[base[i] + j] = -total / pivot
            own += total / pivot * entries[base[i] + j]
            if i == j + 1:
                found[1, order[i]] = -total / pivot
        found[0, order[j]] = inverse[base[j] + j] = own / pivot
        below[count], count = j, count + 1
    return found
