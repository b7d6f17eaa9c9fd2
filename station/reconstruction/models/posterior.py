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
from station.reconstruction.engine.lanes import dot, item, load, scale, scale_add, spread, store

# Where each row begins, each entry's column, the entries, and each column's place in the band.
_Sparse = tuple[NDArray[np.int32], NDArray[np.int32], Floats, Ints]

_BATCH = 16  # rows that are laid out at a time: a vector is slow to load just after it was written


@dataclass(frozen=True, eq=False)
class Ordering:
    """Each unknown's ``place`` in a band, whose equations link places under ``reach`` apart."""

    place: Ints
    reach: int

    @classmethod
    def by_time(cls, times: Floats, matrices: Sequence[csr_array]) -> Ordering:
        """Sort unknowns that lie at these ``times``, for a band that holds these equations."""
        place = np.empty(len(times), np.int64)
        place[np.argsort(times, kind="stable")] = np.arange(len(times))
        return cls(place, max(_longest_row(_placed(each, place)) for each in matrices))

    @property
    def width(self) -> int:
        return -(-self.reach // LANES) * LANES

    @property
    def size(self) -> int:
        """The number of unknowns, made even for the factorisation."""
        return len(self.place) + len(self.place) % 2


class Normal:
    """Normal equations, to which weighted equations are added."""

    def __init__(self, ordering: Ordering) -> None:
        self.ordering = ordering
        self.band = np.zeros((ordering.size + ordering.width, ordering.width + LANES))
        self.right = np.zeros(len(self.band) + LANES)

    def add(self, matrix: csr_array, weight: Floats, value: Floats | None = None) -> Normal:
        """Add ``matrix @ unknowns = value``, each with the inverse of its variance as weight."""
        value = np.zeros(len(weight)) if value is None else value
        _accumulate(self.band, self.right, _placed(matrix, self.ordering.place), weight, value)
        return self

    def expect(self, mean: Floats, variance: Floats) -> Normal:
        """Add what is expected of each unknown on its own."""
        _add_to_the_diagonal(self.band, self.right, self.ordering.place, mean, variance)
        return self

    def add_filter(self, taps: Floats, step: int, count: int) -> Normal:
        """Add that a filter makes white noise of the first ``count`` unknowns, ``step`` apart."""
        shifted = sliding_window_view(np.append(taps, np.zeros(len(taps) - 1)), len(taps))
        sums = np.cumsum(np.vstack([np.zeros(len(taps)), taps[:, None] * shifted]), axis=0)
        _add_products(self.band, self.ordering.place[:count], sums, step)
        return self

    @property
    def diagonal(self) -> Floats:
        """The weight on each unknown."""
        return np.asarray(self.band[self.ordering.place, 0])

    def copy(self) -> Normal:
        twin = copy.copy(self)
        twin.band, twin.right = self.band.copy(), self.right.copy()
        return twin

    def solved(self) -> BandedPosterior:
        """Factor the equations, after which nothing more can be added."""
        ordering, inverses = self.ordering, np.empty(self.ordering.size)
        self.band[len(ordering.place) : ordering.size, 0] = 1
        widths = np.full(ordering.size, ordering.width)
        cholesky.factor(self.band, widths, 0, inverses, self.right)
        cholesky.backward(self.band, widths, inverses, self.right)
        return BandedPosterior(ordering, self.band, inverses, self.right[ordering.place])


@dataclass(frozen=True, eq=False)
class BandedPosterior:
    """The likeliest unknowns, ``mean``, with the Cholesky factor of their inverse covariance."""

    ordering: Ordering
    factor: Floats
    inverses: Floats
    mean: Floats

    @property
    def is_sound(self) -> bool:
        """Whether the equations were positive definite in spite of rounding."""
        return bool(np.isfinite(self.inverses[-1]))

    @property
    def log_determinant(self) -> float:
        """That of the inverse covariance."""
        return -2 * float(np.log(self.inverses).sum())

    def variance(self, matrix: csr_array) -> Floats:
        """Return that of each entry of ``matrix @ unknowns``. Its rows must fit the band."""
        placed = _placed(matrix, self.ordering.place)
        return _quadratic_forms(self._covariance, self.ordering.reach, placed)

    @cached_property
    def _covariance(self) -> Floats:
        return _inverse_band(self.factor, self.inverses, self.ordering.reach)


def _placed(matrix: csr_array, place: Ints) -> _Sparse:
    begins, columns = (
        each.astype(np.int32, copy=False) for each in (matrix.indptr, matrix.indices)
    )
    return begins, columns, matrix.data, place


@inlined
def _extent(matrix: _Sparse, row: int) -> tuple[int, int]:
    """Return a row's first place, and the one after its last."""
    begins, columns, _, place = matrix
    low, high = len(place), -1
    for k in range(np.uint64(begins[row]), np.uint64(begins[row + 1])):
        at = place[np.uint64(columns[k])]
        low, high = min(low, at), max(high, at)
    return low, high + 1


@inlined
def _lay_out(matrix: _Sparse, row: int, low: int, dense: Floats) -> None:
    """Write a row into ``dense``, in the band's order from place ``low`` on."""
    begins, columns, entries, place = matrix
    for top in range(0, len(dense), LANES):
        store(dense, top, spread(0.0))
    for k in range(np.uint64(begins[row]), np.uint64(begins[row + 1])):
        dense[np.uint64(place[np.uint64(columns[k])] - low)] = entries[k]


@compiled
def _longest_row(matrix: _Sparse) -> int:
    longest = 1
    for row in range(len(matrix[0]) - 1):
        low, high = _extent(matrix, row)
        longest = max(longest, high - low)
    return longest


@compiled
def _accumulate(band: Floats, right: Floats, matrix: _Sparse, weight: Floats, y: Floats) -> None:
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
    """``sums[k, d]`` is that of the first ``k`` taps, each times the tap ``d`` after it."""
    taps, length = sums.shape[1], len(place) // step
    for one in range(len(place)):
        number = one // step
        first, last = max(number - length + taps, 0), min(number + 1, taps)
        for apart in range(min(taps, length - number)):
            other = np.uint64(place[one + apart * step] - place[one])
            band[place[one], other] += sums[last, apart] - sums[first, apart]


@compiled
def _inverse_band(factor: Floats, inverses: Floats, reach: int) -> Floats:
    """Return the covariance of unknowns ``j`` and ``j + d`` at ``[j, reach + d]``."""
    stride = reach + factor.shape[1] - LANES + 1
    covariance = np.zeros((len(inverses) + reach, stride))
    for j in range(len(inverses) - 1, -1, -1):
        row, before = j * factor.shape[1], j * stride + reach
        for top in range(1, reach, LANES):
            # Two sums, so that the processor need not wait for each addition.
            even, odd = spread(0.0), spread(0.0)
            for k in range(reach - 1, 1, -2):
                at = before + k * (stride - 1) + top
                even = scale_add(item(factor, row + k), load(covariance, at), even)
                odd = scale_add(item(factor, row + k - 1), load(covariance, at - stride + 1), odd)
            if not reach % 2:
                odd = scale_add(
                    item(factor, row + 1), load(covariance, before + stride - 1 + top), odd
                )
            store(covariance, before + top, scale(-inverses[j], scale_add(1.0, even, odd)))
        own = inverses[j]
        for k in range(1, reach):
            shared = item(covariance, before + k)
            own -= item(factor, row + k) * shared
            covariance[np.uint64(j + k), np.uint64(reach - k)] = shared
        covariance[j, reach] = own * inverses[j]
    return covariance


@compiled
def _quadratic_forms(covariance: Floats, reach: int, matrix: _Sparse) -> Floats:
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
                sums = spread(0.0)
                for a in range(length):
                    shared = load(covariance, (low + a) * stride + reach - a + top)
                    sums = scale_add(item(dense, k * width + a), shared, sums)
                total += dot(sums, load(dense, k * width + top))
            forms[first + k] = max(total, 0.0)
    return forms
