"""Cubic splines on uneven knots, and what samples, values and curvatures are in their terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.models.matrices import banded_rows, summed_over_nodes

_ORDER = 4  # the shapes that are not zero between two knots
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
        spans = self._spans(inside)
        return banded_rows(spans, _shapes_at(self._padded, spans, inside, lag), self.size)

    def sampled(self, samples: Samples) -> csr_array:
        """Return the matrix that gives some samples, without their bend."""
        if samples.shape is not None:
            return summed_over_nodes(samples, self.values)
        if samples.points:
            return self.values(samples.stop)
        first, last = self._spans(samples.start), self._spans(samples.stop, "left")
        last = np.maximum(last, first)
        begins = np.concatenate([[0], np.cumsum(last - first + _ORDER)])
        intervals = samples.start, samples.stop, samples.unit, samples.leak
        columns, entries = _integrals(self._padded, first, begins, intervals)
        return csr_array((entries, columns, begins.astype(np.int32)), (len(samples), self.size))

    def curvatures(self) -> csr_array:
        """Return the matrix that gives the second derivative at each knot."""
        t = self._padded
        slopes = 3 / (t[4:-1] - t[1:-4])
        before, after = slopes[:-1], slopes[1:]
        entries = np.column_stack([before, -before - after, after])
        entries *= (2 / (t[4:-2] - t[2:-4]))[:, None]
        return banded_rows(np.arange(len(self.knots)), entries, self.size)

    @cached_property
    def _padded(self) -> Floats:
        knots, more = self.knots, np.arange(1, _ORDER)
        before = knots[0] - (knots[1] - knots[0]) * more[::-1]
        return np.concatenate([before, knots, knots[-1] + (knots[-1] - knots[-2]) * more])

    def _spans(self, positions: Floats, side: str = "right") -> Ints:
        """Return the number of the knot before each position."""
        return np.asarray(self.knots[1:-1].searchsorted(positions, side))  # type: ignore[call-overload]


@inlined
def _shapes(t: Floats, span: int, x: float, lag: float) -> tuple[float, float, float, float]:
    """Return the four shapes of a span at ``x``, each plus ``lag`` times its slope, by de Boor."""
    left1, left2, left3 = x - t[span + 3], x - t[span + 2], x - t[span + 1]
    right1, right2, right3 = t[span + 4] - x, t[span + 5] - x, t[span + 6] - x
    falling = right1 / ((right1 + left1) * (right1 + left2))
    rising = left1 / ((right1 + left1) * (right2 + left1))
    one = right1 * falling / (right1 + left3)
    two = (left2 * falling + right2 * rising) / (right2 + left2)
    three = left1 * rising / (right3 + left1)
    push = 3 * lag
    return (
        (right1 - push) * one,
        (left3 + push) * one + (right2 - push) * two,
        (left2 + push) * two + (right3 - push) * three,
        (left1 + push) * three,
    )


@compiled
def _shapes_at(t: Floats, spans: Ints, positions: Floats, lag: float) -> Floats:
    shapes = np.empty((len(spans), _ORDER))
    for k in range(len(spans)):
        shapes[k, 0], shapes[k, 1], shapes[k, 2], shapes[k, 3] = _shapes(
            t, spans[k], positions[k], lag
        )
    return shapes


@compiled
def _integrals(
    t: Floats, first: Ints, begins: Ints, intervals: tuple[Floats, Floats, Floats, float]
) -> tuple[NDArray[np.int32], Floats]:
    """Return the columns and entries of each interval's row, which add up to its ``unit``."""
    start, stop, unit, leak = intervals
    columns, entries = np.empty(begins[-1], np.int32), np.zeros(begins[-1])
    for k in range(len(first)):
        total, count = 0.0, begins[k + 1] - begins[k]
        for step in range(count - _ORDER + 1):
            span = first[k] + step
            low = max(t[span + 3], start[k]) if step else start[k]
            high = t[span + 4] if step < count - _ORDER else stop[k]
            for node in range(len(_PLACES)):
                x = low + (high - low) * _PLACES[node]
                weight = (high - low) * _WEIGHTS[node]
                if leak:
                    weight *= np.exp(-leak * (stop[k] - x))
                total += weight
                for number, shape in enumerate(_shapes(t, span, x, 0.0)):
                    entries[begins[k] + step + number] += weight * shape
        for step in range(count):
            columns[begins[k] + step] = first[k] + step
            entries[begins[k] + step] *= unit[k] / (total + 1e-300)
    return columns, entries
