"""Cubic B-splines on uneven knots, and the matrices from their coefficients to values and samples.

A *segment* is the space between two knots, and has the number of the first. In the compiled loops,
``t`` holds the knots with three more to each side, so segment ``i`` begins at ``t[i + 3]``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.models.matrices import banded_rows, summed_over_nodes

_ORDER = 4  # the number of shapes that are not zero within a segment
# Gauss's rule of three points, on 0 to 1. It is exact for a cubic times a leak's parabola.
_PLACES = 0.5 + 0.15**0.5 * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5, 8, 5]) / 18


@dataclass(frozen=True, eq=False)
class Spline:
    """The B-splines on at least two ``knots``. Beyond those, a spline keeps its last value."""

    knots: Floats

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.knots) + 2

    @cached_property
    def centres(self) -> Floats:
        """The knot at the middle of each coefficient's shape, or else the nearest."""
        return np.concatenate([self.knots[:1], self.knots, self.knots[-1:]])

    @cached_property
    def middles(self) -> Floats:
        """The positions halfway between the knots."""
        return (self.knots[1:] + self.knots[:-1]) / 2

    def values(self, positions: Floats, lag: float = 0.0) -> csr_array:
        """Return the matrix that gives ``x + lag x'`` at some positions."""
        inside = np.clip(positions, self.knots[0], self.knots[-1])
        segments = self._segments_at(inside)
        return banded_rows(
            segments, _shapes_at(self._padded_knots, segments, inside, lag), self.size
        )

    def sampled(self, samples: Samples) -> csr_array:
        """Return the matrix that gives the samples' values, as a linear circuit would make them."""
        if samples.shape is not None:
            return summed_over_nodes(samples, self.values)
        if samples.points:
            return self.values(samples.stop)
        first, last = self._segments_at(samples.start), self._segments_at(samples.stop, "left")
        last = np.maximum(last, first)
        row_starts = np.concatenate([[0], np.cumsum(last - first + _ORDER)])
        intervals = samples.start, samples.stop, samples.unit, samples.leak
        columns, entries = _integrals(self._padded_knots, first, row_starts, intervals)
        return csr_array((entries, columns, row_starts.astype(np.int32)), (len(samples), self.size))

    def curvatures(self) -> csr_array:
        """Return the matrix that gives the second derivative at each knot."""
        t = self._padded_knots
        slopes = 3 / (t[4:-1] - t[1:-4])
        before, after = slopes[:-1], slopes[1:]
        entries = np.column_stack([before, -before - after, after])
        entries *= (2 / (t[4:-2] - t[2:-4]))[:, None]
        return banded_rows(np.arange(len(self.knots)), entries, self.size)

    @cached_property
    def _padded_knots(self) -> Floats:
        knots, steps = self.knots, np.arange(1, _ORDER)
        before = knots[0] - (knots[1] - knots[0]) * steps[::-1]
        return np.concatenate([before, knots, knots[-1] + (knots[-1] - knots[-2]) * steps])

    def _segments_at(self, positions: Floats, side: str = "right") -> Ints:
        """Return each position's segment. ``side`` settles a position that is on a knot."""
        return np.asarray(self.knots[1:-1].searchsorted(positions, side))  # type: ignore[call-overload]


@inlined
def _shapes(t: Floats, segment: int, x: float, lag: float) -> tuple[float, float, float, float]:
    """Return a segment's four shapes at ``x``, each plus ``lag`` times its slope.

    This is de Boor's recursion, written out. ``falling`` and ``rising`` come from the two linear
    shapes, and ``first`` to ``third`` from the three quadratic ones, each divided by the next
    level's width.
    """
    left1, left2, left3 = x - t[segment + 3], x - t[segment + 2], x - t[segment + 1]
    right1, right2, right3 = t[segment + 4] - x, t[segment + 5] - x, t[segment + 6] - x
    falling = right1 / ((right1 + left1) * (right1 + left2))
    rising = left1 / ((right1 + left1) * (right2 + left1))
    first = right1 * falling / (right1 + left3)
    second = (left2 * falling + right2 * rising) / (right2 + left2)
    third = left1 * rising / (right3 + left1)
    slope_weight = 3 * lag
    return (
        (right1 - slope_weight) * first,
        (left3 + slope_weight) * first + (right2 - slope_weight) * second,
        (left2 + slope_weight) * second + (right3 - slope_weight) * third,
        (left1 + slope_weight) * third,
    )


@compiled
def _shapes_at(t: Floats, segments: Ints, positions: Floats, lag: float) -> Floats:
    shapes = np.empty((len(segments), _ORDER))
    for k in range(len(segments)):
        shapes[k, 0], shapes[k, 1], shapes[k, 2], shapes[k, 3] = _shapes(
            t, segments[k], positions[k], lag
        )
    return shapes


@compiled
def _integrals(
    t: Floats, first: Ints, row_starts: Ints, intervals: tuple[Floats, Floats, Floats, float]
) -> tuple[NDArray[np.int32], Floats]:
    """Return the columns and the entries of the rows that integrate the spline over some intervals.

    ``intervals`` has the starts, the stops, what one volt gives on each, and the leak. ``first``
    has each interval's first segment. Each row is scaled to be exact for a constant.
    """
    start, stop, unit, leak = intervals
    columns, entries = np.empty(row_starts[-1], np.int32), np.zeros(row_starts[-1])
    for k in range(len(first)):
        total, count = 0.0, row_starts[k + 1] - row_starts[k]
        for step in range(count - _ORDER + 1):
            segment = first[k] + step
            low = max(t[segment + 3], start[k]) if step else start[k]
            high = t[segment + 4] if step < count - _ORDER else stop[k]
            for node in range(len(_PLACES)):
                x = low + (high - low) * _PLACES[node]
                weight = (high - low) * _WEIGHTS[node]
                if leak:
                    weight *= np.exp(-leak * (stop[k] - x))
                total += weight
                for number, shape in enumerate(_shapes(t, segment, x, 0.0)):
                    entries[row_starts[k] + step + number] += weight * shape
        for step in range(count):
            columns[row_starts[k] + step] = first[k] + step
            entries[row_starts[k] + step] *= unit[k] / (total + 1e-300)
    return columns, entries
