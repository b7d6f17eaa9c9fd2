"""A quick look at an ASDM's bare edges, which shows where a full check of their count is needed.

The input's running integral is known at each edge, and is smooth. A missed or stray edge makes it
jump. So the ten edges around each interval are fitted by a polynomial of degree 8, and a jump in
that interval. The ninth divided difference over those edges removes the polynomial, so

    jump = that difference of the integral / that difference of a unit step in the interval

Divided differences come order by order: ``d[n][i] = (d[n-1][i+1] - d[n-1][i]) / (t[i+n] - t[i])``.

An input that is fast, noisy or sparsely sampled may look rough too, which only costs time.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine import workers
from station.reconstruction.repair.thresholds import MAX_HOLE, ROUGH_JUMP

_SIDE = 5  # edges to each side of an interval
_EDGES = 2 * _SIDE  # in one window
_CHUNK = 256  # windows at a time, whose tables stay in the fastest cache
_MIN_PER_THREAD = 1 << 14  # intervals that are worth a thread


def rough_intervals(time: Floats, idle: float) -> Ints:
    """Return the indices of the intervals that may hold a fault, or are too near an end to tell.

    The edges' times and the idle interval are in Nyquist periods.
    """
    is_rough = np.ones(len(time) - 1, np.bool_)
    # No job can start before the signs are known, so the idle workers share a long block.
    chunks_per_thread = -(-len(is_rough) // (workers.COUNT * _CHUNK))  # rounded up
    per_thread = max(chunks_per_thread * _CHUNK, _MIN_PER_THREAD)
    starts = range(0, len(is_rough), per_thread)

    def mark_from(start: int) -> None:
        _mark_rough(time[start : start + per_thread + _EDGES - 1], idle, is_rough[start:])

    if len(starts) > 1:
        list(workers.pool().map(mark_from, starts))
    elif starts:
        mark_from(0)
    return np.flatnonzero(is_rough)


@compiled
def _mark_rough(time: Floats, idle: float, is_rough: Mask) -> None:
    """Set ``is_rough`` for each interval that has a whole window of edges around it."""
    window_count = len(time) - _EDGES + 1
    inverse_widths = np.empty((_EDGES, _CHUNK + _EDGES))  # [n, i] is 1 / (t[i + n] - t[i])
    integral_work = np.empty((2, _CHUNK + _EDGES))
    step_work = np.empty((2, _EDGES + 1, _CHUNK))
    for first in range(0, window_count, _CHUNK):
        edges = time[first : first + _CHUNK + _EDGES - 1]
        windows = len(edges) - _EDGES + 1
        for order in range(1, _EDGES):
            _invert_differences(inverse_widths[order], edges[order:], edges)
        of_integral = _differences_of_the_integral(integral_work, inverse_widths, idle, len(edges))
        of_step = _differences_of_a_step(step_work, inverse_widths, windows)
        # Both begin at the middle interval of the first window.
        marks, rates = is_rough[first + _SIDE - 1 :], inverse_widths[1, _SIDE - 1 :]
        for i in range(windows):
            is_smooth = abs(of_integral[i]) < ROUGH_JUMP * idle * abs(of_step[i])
            # No input makes an interval shorter than half the idle one.
            has_a_usual_length = (rates[i] * idle < 2) & (rates[i] * MAX_HOLE > 1)
            marks[i] = not (is_smooth & has_a_usual_length)


@inlined
def _invert_differences(result: Floats, later: Floats, earlier: Floats) -> None:
    for i in range(len(later)):
        result[i] = 1 / (later[i] - earlier[i])


@inlined
def _next_order(
    result: Floats, later: Floats, earlier: Floats, inverse_widths: Floats, count: int
) -> None:
    """Write ``count`` divided differences, from those of the order below."""
    for i in range(count):
        result[i] = (later[i] - earlier[i]) * inverse_widths[i]


@compiled
def _differences_of_the_integral(
    work: Floats, inverse_widths: Floats, idle: float, edge_count: int
) -> Floats:
    """Return the highest divided difference of the input's integral, for each window.

    The differences of order ``n`` are kept in ``work[n % 2]``.
    """
    means, rates = work[1], inverse_widths[1]  # the first differences are the input's means
    for i in range(edge_count - 1):
        state = 1 - 2 * (i & 1)
        means[i] = state * (1 - idle * rates[i])
    for order in range(2, _EDGES):
        lower = work[1 - order % 2]
        _next_order(work[order % 2], lower[1:], lower, inverse_widths[order], edge_count - order)
    highest: Floats = work[(_EDGES - 1) % 2]
    return highest


@compiled
def _differences_of_a_step(work: Floats, inverse_widths: Floats, windows: int) -> Floats:
    """Return for each window the highest divided difference of a unit step in its middle interval.

    ``work[n % 2, edge, window]`` holds the difference of order ``n`` that begins at that edge of
    the window. Only those that reach across the step are computed. The others are zero, and one
    spare row of zeros stands for them.
    """
    zeros = work[0, _EDGES]
    across_the_step, rates = work[1, _SIDE - 1], inverse_widths[1, _SIDE - 1 :]
    for i in range(windows):
        zeros[i] = 0.0
        across_the_step[i] = rates[i]
    for order in range(2, _EDGES):
        lower = work[1 - order % 2]
        for edge in range(max(_SIDE - order, 0), min(_SIDE, _EDGES - order)):
            later = lower[edge + 1] if edge + 1 < _SIDE else zeros
            earlier = lower[edge] if edge + order > _SIDE else zeros
            _next_order(
                work[order % 2, edge], later, earlier, inverse_widths[order, edge:], windows
            )
    highest: Floats = work[(_EDGES - 1) % 2, 0]
    return highest
