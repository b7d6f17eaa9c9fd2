"""A quick look at an ASDM's bare edges, which shows where a full check of their count is needed.

The input's running integral is known at each edge, and is smooth. A missed or stray edge makes it
jump. So the ten edges around each interval are fitted by a polynomial and a jump in that interval.
The jump is the ratio of two divided differences: the integral's, and that of a unit step there.

An input that is fast, noisy or sparsely sampled may look rough too, which only costs time.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine import workers
from station.reconstruction.repair.thresholds import LONGEST_HOLE, ROUGH

_SIDE = 5  # edges to each side of an interval
_EDGES = 2 * _SIDE
_CHUNK = 256  # intervals at a time, whose tables stay in the fastest cache
_FEWEST_SHARED = 1 << 14  # intervals that are worth a thread


def rough_intervals(time: Floats, idle: float) -> Ints:
    """Return the intervals that may hold a fault, and those too near an end to tell.

    ``idle`` is an interval's length with no input. Both are in Nyquist periods.
    """
    rough = np.ones(len(time) - 1, np.bool_)
    # No job can start before the signs are known, so the idle workers share a long block.
    part = max(-(-len(rough) // (workers.COUNT * _CHUNK)) * _CHUNK, _FEWEST_SHARED)
    starts = range(0, len(rough), part)

    def look_from(start: int) -> None:
        _mark(time[start : start + part + _EDGES - 1], idle, rough[start:])

    list((workers.pool().map if len(starts) > 1 else map)(look_from, starts))
    return np.flatnonzero(rough)


@compiled
def _mark(time: Floats, idle: float, rough: Mask) -> None:
    """Decide on each interval that has all the edges around it."""
    count = len(time) - 1
    inverse_spans = np.empty((_EDGES, _CHUNK + _EDGES))
    integral, step = np.empty((2, _CHUNK + _EDGES)), np.empty((2, _EDGES + 1, _CHUNK))
    for first in range(0, count - _EDGES + 2, _CHUNK):
        edges = time[first : first + _CHUNK + _EDGES - 1]
        windows = len(edges) - _EDGES + 1
        for order in range(1, _EDGES):
            _invert_spans(inverse_spans[order], edges[order:], edges)
        of_integral = _of_the_integral(integral, inverse_spans, idle, len(edges))
        of_step = _of_a_step(step, inverse_spans, windows)
        marks, rates = rough[first + _SIDE - 1 :], inverse_spans[1, _SIDE - 1 :]
        for i in range(windows):
            is_smooth = abs(of_integral[i]) < ROUGH * idle * abs(of_step[i])
            # No input makes an interval shorter than half the idle one.
            is_possible = (rates[i] * idle < 2) & (rates[i] * LONGEST_HOLE > 1)
            marks[i] = not (is_smooth & is_possible)


@inlined
def _invert_spans(out: Floats, later: Floats, earlier: Floats) -> None:
    for i in range(len(later)):
        out[i] = 1 / (later[i] - earlier[i])


@inlined
def _divided(out: Floats, later: Floats, earlier: Floats, inverses: Floats, count: int) -> None:
    for i in range(count):
        out[i] = (later[i] - earlier[i]) * inverses[i]


@compiled
def _of_the_integral(work: Floats, inverse_spans: Floats, idle: float, edges: int) -> Floats:
    """Return the highest divided difference of the input's integral, over each window."""
    means, rates = work[1], inverse_spans[1]
    for i in range(edges - 1):
        means[i] = (1 - 2 * (i & 1)) * (1 - idle * rates[i])
    for order in range(2, _EDGES):
        lower = work[1 - order % 2]
        _divided(work[order % 2], lower[1:], lower, inverse_spans[order], edges - order)
    highest: Floats = work[(_EDGES - 1) % 2]
    return highest


@compiled
def _of_a_step(work: Floats, inverse_spans: Floats, windows: int) -> Floats:
    """Return the same for a unit step in each window's middle interval.

    Only the differences that span this interval are not zero. The last row stands for the others.
    """
    zeros, at_the_step, rates = work[0, _EDGES], work[1, _SIDE - 1], inverse_spans[1, _SIDE - 1 :]
    for i in range(windows):
        zeros[i], at_the_step[i] = 0.0, rates[i]
    for order in range(2, _EDGES):
        lower = work[1 - order % 2]
        for edge in range(max(_SIDE - order, 0), min(_SIDE, _EDGES - order)):
            later = lower[edge + 1] if edge + 1 < _SIDE else zeros
            earlier = lower[edge] if edge + order > _SIDE else zeros
            _divided(work[order % 2, edge], later, earlier, inverse_spans[order, edge:], windows)
    highest: Floats = work[(_EDGES - 1) % 2, 0]
    return highest
