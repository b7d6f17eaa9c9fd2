"""Sparse linear equations with Gaussian errors: their likeliest solution, and its covariance.

The unknowns are sorted by time, which makes the normal equations a band. Only the covariance within
that band is worked out, by Takahashi's recursion. It gives the variance of any short sum of
unknowns, such as a sample or an output value, in linear time.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine import cholesky
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.lanes import broadcast, dot, item, load, scale, scale_add, store

# A sparse matrix for the compiled loops: the index of each row's first entry, each entry's column,
# the entries, and each column's place in the band. The loops index with unsigned integers, which
# spares Numba's check for a negative index.
_PlacedMatrix = tuple[NDArray[np.int32], NDArray[np.int32], Floats, Ints]

_BATCH = 16  # rows that are laid out at a time: a vector is slow to load just after it was written


@dataclass(frozen=True, eq=False)
class Ordering:
    """The order of the unknowns that makes their equations a band.

    Attributes:
        place: Each unknown's place in that order.
        reach: The unknowns of any one equation lie within so many consecutive places.
    """

    place: Ints
    reach: int

    @classmethod
    def by_time(cls, times: Floats, matrices: Sequence[csr_array]) -> Ordering:
        """Sort the unknowns by their ``times``, for a band that holds each row of the matrices."""
        place = np.empty(len(times), np.int64)
        place[np.argsort(times, kind="stable")] = np.arange(len(times))
        return cls(place, max(_longest_row(_placed(matrix, place)) for matrix in matrices))

    @property
    def width(self) -> int:
        """The reach, rounded up to whole vectors."""
        return -(-self.reach // LANES) * LANES

    @property
    def size(self) -> int:
        """The number of unknowns, made even for the factorisation."""
        return len(self.place) + len(self.place) % 2


class NormalEquations:
    """The banded normal equations of weighted least squares, to which equations are added.

    Attributes:
        band: The matrix. Entry ``[j, d]`` links the unknowns at places ``j`` and ``j + d``.
        right: The right-hand side, by place.
    """

    def __init__(self, ordering: Ordering) -> None:
        self.ordering = ordering
        self.band = np.zeros((ordering.size + ordering.width, ordering.width + LANES))
        self.right = np.zeros(len(self.band) + LANES)

    def add(
        self, matrix: csr_array, weight: Floats, value: Floats | None = None
    ) -> NormalEquations:
        """Add ``matrix @ unknowns = value``, each with the inverse of its variance as weight."""
        value = np.zeros(len(weight)) if value is None else value
        _accumulate(self.band, self.right, _placed(matrix, self.ordering.place), weight, value)
        return self

    def add_prior(self, mean: Floats, variance: Floats) -> NormalEquations:
        """Add an independent Gaussian prior on each unknown."""
        _add_to_the_diagonal(self.band, self.right, self.ordering.place, mean, variance)
        return self

    def add_whitening_prior(self, taps: Floats, step: int, count: int) -> NormalEquations:
        """Add the prior that a filter with these taps turns the unknowns into white noise.

        It covers the first ``count`` unknowns, which are ``step`` interleaved sequences.
        """
        shifted = sliding_window_view(np.append(taps, np.zeros(len(taps) - 1)), len(taps))
        sums = np.cumsum(np.vstack([np.zeros(len(taps)), taps[:, None] * shifted]), axis=0)
        _add_products(self.band, self.ordering.place[:count], sums, step)
        return self

    @property
    def diagonal(self) -> Floats:
        """The weight on each unknown."""
        return np.asarray(self.band[self.ordering.place, 0])

    def copy(self) -> NormalEquations:
        duplicate = copy.copy(self)
        duplicate.band = self.band.copy()
        duplicate.right = self.right.copy()
        return duplicate

    def solve(self) -> BandedPosterior:
        """Factor and solve the equations in place. Nothing more can be added afterwards."""
        ordering = self.ordering
        inverse_diagonal = np.empty(ordering.size)
        self.band[len(ordering.place) : ordering.size, 0] = 1  # the unknown that pads an odd count
        widths = np.full(ordering.size, ordering.width)
        cholesky.factor(self.band, widths, 0, inverse_diagonal, self.right)
        cholesky.backward(self.band, widths, inverse_diagonal, self.right)
        return BandedPosterior(ordering, self.band, inverse_diagonal, self.right[ordering.place])


@dataclass(frozen=True, eq=False)
class BandedPosterior:
    """The solution of normal equations, and its covariance.

    Attributes:
        ordering: The order of the unknowns in the band.
        factor: The Cholesky factor of the inverse covariance.
        inverse_diagonal: The reciprocals of that factor's diagonal.
        mean: The likeliest unknowns, in their original order.
    """

    ordering: Ordering
    factor: Floats
    inverse_diagonal: Floats
    mean: Floats

    @property
    def is_sound(self) -> bool:
        """Whether the equations were positive definite in spite of rounding."""
        return bool(np.isfinite(self.inverse_diagonal[-1]))

    @property
    def log_determinant(self) -> float:
        """The log of the determinant of the inverse covariance."""
        return -2 * float(np.log(self.inverse_diagonal).sum())

    def variance(self, matrix: csr_array) -> Floats:
        """Return the variance of each entry of ``matrix @ unknowns``. Rows must fit the band."""
        placed = _placed(matrix, self.ordering.place)
        return _quadratic_forms(self._covariance, self.ordering.reach, placed)

    @cached_property
    def _covariance(self) -> Floats:
        return _inverse_band(self.factor, self.inverse_diagonal, self.ordering.reach)


def _placed(matrix: csr_array, place: Ints) -> _PlacedMatrix:
    row_starts = matrix.indptr.astype(np.int32, copy=False)
    columns = matrix.indices.astype(np.int32, copy=False)
    return row_starts, columns, matrix.data, place


@inlined
def _extent(matrix: _PlacedMatrix, row: int) -> tuple[int, int]:
    """Return a row's first place, and the one after its last."""
    row_starts, columns, _, place = matrix
    low, high = len(place), -1
    for k in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
        at = place[np.uint64(columns[k])]
        low, high = min(low, at), max(high, at)
    return low, high + 1


@inlined
def _lay_out(matrix: _PlacedMatrix, row: int, low: int, dense: Floats) -> None:
    """Write a row into ``dense``, in the band's order from place ``low`` on."""
    row_starts, columns, entries, place = matrix
    for top in range(0, len(dense), LANES):
        store(dense, top, broadcast(0.0))
    for k in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
        dense[np.uint64(place[np.uint64(columns[k])] - low)] = entries[k]


@compiled
def _longest_row(matrix: _PlacedMatrix) -> int:
    """Return the most places that any row covers, from its first to its last."""
    longest = 1
    for row in range(len(matrix[0]) - 1):
        low, high = _extent(matrix, row)
        longest = max(longest, high - low)
    return longest


@compiled
def _accumulate(
    band: Floats, right: Floats, matrix: _PlacedMatrix, weight: Floats, y: Floats
) -> None:
    """Add the equations ``matrix @ unknowns = y``, with their weights, to the normal equations."""
    stride, dense = band.shape[1], np.zeros((_BATCH, band.shape[1]))
    extents = np.empty((_BATCH, 2), np.int64)
    for first in range(0, len(weight), _BATCH):
        count = min(_BATCH, len(weight) - first)
        for k in range(count):
            extents[k, 0], extents[k, 1] = _extent(matrix, first + k)
            _lay_out(matrix, first + k, extents[k, 0], dense[k])
        for k in range(count):
            low, length = extents[k, 0], extents[k, 1] - extents[k, 0]
            for a in range(length):
                weighted = weight[first + k] * item(dense, k * stride + a)
                right[np.uint64(low + a)] += weighted * y[first + k]
                for top in range(0, length - a, LANES):
                    at, later = (low + a) * stride + top, load(dense, k * stride + a + top)
                    store(band, at, scale_add(weighted, later, load(band, at)))


@compiled
def _add_to_the_diagonal(
    band: Floats, right: Floats, place: Ints, mean: Floats, variance: Floats
) -> None:
    for k in range(len(place)):
        band[place[k], 0] += 1 / variance[k]
        right[place[k]] += mean[k] / variance[k]


@compiled
def _add_products(band: Floats, place: Ints, sums: Floats, step: int) -> None:
    """Add the normal equations of a filter that runs along each of ``step`` interleaved sequences.

    ``sums[k, d]`` is the sum of the first ``k`` taps, each times the tap ``d`` after it. Near a
    sequence's ends only some taps reach an unknown, which a difference of two such sums gives.
    """
    taps, length = sums.shape[1], len(place) // step
    for unknown in range(len(place)):
        index = unknown // step
        first, last = max(index - length + taps, 0), min(index + 1, taps)
        for apart in range(min(taps, length - index)):
            offset = np.uint64(place[unknown + apart * step] - place[unknown])
            band[place[unknown], offset] += sums[last, apart] - sums[first, apart]


@compiled
def _inverse_band(factor: Floats, inverse_diagonal: Floats, reach: int) -> Floats:
    """Return the covariance of the unknowns at places ``j`` and ``j + d``, at ``[j, reach + d]``.

    This is Takahashi's recursion: each row follows from the factor and from the rows after it.
    """
    stride = reach + factor.shape[1] - LANES + 1
    covariance = np.zeros((len(inverse_diagonal) + reach, stride))
    for j in range(len(inverse_diagonal) - 1, -1, -1):
        row, on_diagonal = j * factor.shape[1], j * stride + reach
        for top in range(1, reach, LANES):
            # Two sums, so that the processor need not wait for each addition.
            even, odd = broadcast(0.0), broadcast(0.0)
            for k in range(reach - 1, 1, -2):
                at = on_diagonal + k * (stride - 1) + top
                even = scale_add(item(factor, row + k), load(covariance, at), even)
                odd = scale_add(item(factor, row + k - 1), load(covariance, at - stride + 1), odd)
            if not reach % 2:
                odd = scale_add(
                    item(factor, row + 1), load(covariance, on_diagonal + stride - 1 + top), odd
                )
            store(
                covariance,
                on_diagonal + top,
                scale(-inverse_diagonal[j], scale_add(1.0, even, odd)),
            )
        diagonal = inverse_diagonal[j]
        for k in range(1, reach):
            entry = item(covariance, on_diagonal + k)
            diagonal -= item(factor, row + k) * entry
            covariance[np.uint64(j + k), np.uint64(reach - k)] = entry
        covariance[j, reach] = diagonal * inverse_diagonal[j]
    return covariance


@compiled
def _quadratic_forms(covariance: Floats, reach: int, matrix: _PlacedMatrix) -> Floats:
    """Return ``row @ covariance @ row`` for each row of a matrix."""
    stride, forms = covariance.shape[1], np.empty(len(matrix[0]) - 1)
    width = -(-reach // LANES) * LANES
    dense, extents = np.zeros((_BATCH, width)), np.empty((_BATCH, 2), np.int64)
    for first in range(0, len(forms), _BATCH):
        count = min(_BATCH, len(forms) - first)
        for k in range(count):
            extents[k, 0], extents[k, 1] = _extent(matrix, first + k)
            _lay_out(matrix, first + k, extents[k, 0], dense[k])
        for k in range(count):
            low, length, total = extents[k, 0], extents[k, 1] - extents[k, 0], 0.0
            for top in range(0, length, LANES):
                sums = broadcast(0.0)
                for a in range(length):
                    entries = load(covariance, (low + a) * stride + reach - a + top)
                    sums = scale_add(item(dense, k * width + a), entries, sums)
                total += dot(sums, load(dense, k * width + top))
            forms[first + k] = max(total, 0.0)
    return forms
