"""The samples around one place, fitted by any signal within the band.

With ``H`` the matrix that takes the values to their fit, ``I - H`` takes them to their residual.
That matrix is all that `culprits` needs in order to find the samples which spoil the fit.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import BAND_EDGE, LANES, band_quadrature, spectrum
from station.reconstruction.engine.lanes import (
    dot,
    item,
    load,
    multiply_add,
    scale,
    scale_add,
    spread,
    store,
)
from station.reconstruction.engine.rows import Rows

# The cells to each side of a window's middle, and the samples that it must have to spare. A narrow
# one needs more, since most of it is ends. The widest takes what a density of 1.1 leaves.
_REACHES = (4, 8, 16, 32, 64, 128)
_SPARE = (48, 48, 24, 24, 24, 8)
_AT_THE_ENDS = 10  # unknowns that a window has beyond one a Nyquist period
_UNSEEN = 1e-10  # a signal that leaves less power than this in the samples is no part of the fit


class StackedRows(NamedTuple):
    """The samples of a stretch's channels, one channel after another, for compiled code.

    Attributes:
        entries: As in `Rows`, like ``owned`` and ``first``.
        channel_starts: The number of each channel's first sample, and then the number of all.
        span: The stretch's, in cells.
        bases: For each reach of a window, the coefficients of all signals within the band.
    """

    entries: Floats
    owned: Ints
    first: Ints
    start: Floats
    stop: Floats
    weight: Floats
    value: Floats
    channel_starts: Ints
    gains: Floats
    span: int
    bases: tuple[Floats, ...]

    @classmethod
    def of(cls, channels: Sequence[Rows], gains: Floats, span: int) -> "StackedRows":
        each = [
            (r.entries, r.owned, r.first, r.samples.start, r.samples.stop, r.weight, r.value)
            for r in channels
        ]
        columns = list(each[0])
        if len(channels) > 1:
            columns = [np.concatenate(column) for column in zip(*each, strict=True)]
            columns[1] = np.cumsum(np.concatenate([[0], *(np.diff(r.owned) for r in channels)]))
        starts = np.cumsum([0, *(len(rows.value) for rows in channels)])
        bases = tuple(_bandlimited(2 * reach) for reach in _REACHES)
        entries, owned, first, start, stop, weight, value = columns
        return cls(entries, owned, first, start, stop, weight, value, starts, gains, span, bases)  # type: ignore[arg-type]


@compiled
def window_around(
    equations: StackedRows, middle: int, wrong: Mask
) -> tuple[Floats, Floats, Ints, int]:
    """Fit the narrowest window that has samples to spare, without those known to be wrong.

    Returns:
        ``I - H``, the weighted values, their numbers, and the window's reach in cells. The reach
        is zero if no window has enough samples.
    """
    components = equations.gains.shape[1]
    for choice, reach in enumerate(_REACHES):
        origin = min(max(middle - reach, 0), equations.span - 2 * reach)
        numbers, channels = _samples_within(equations, origin, origin + 2 * reach)
        unknowns = (2 * BAND_EDGE * 2 * reach + _AT_THE_ENDS) * components
        if len(numbers) >= unknowns + _SPARE[choice] and origin >= 0:
            count = 0
            for number, channel in zip(numbers, channels):  # noqa: B905, Numba has no strict zip
                if equations.weight[number] > 0 and not wrong[number]:
                    numbers[count], channels[count] = number, channel
                    count += 1
            values = np.empty(count)
            for i in range(count):
                values[i] = equations.value[numbers[i]] * math.sqrt(equations.weight[numbers[i]])
            basis = equations.bases[choice]
            design = _design(equations, numbers[:count], channels, origin, basis)
            return _to_residual(design, count), values, numbers[:count], reach
    return np.empty((0, 0)), np.empty(0), np.empty(0, np.int64), 0


@compiled
def _samples_within(equations: StackedRows, start: int, stop: int) -> tuple[Ints, Ints]:
    """Return the number and the channel of each sample that lies wholly between two cells."""
    starts = equations.channel_starts
    ends, count = np.empty((len(starts) - 1, 2), np.int64), 0
    for channel in range(len(ends)):
        first = _first_from(equations.start, start, starts[channel], starts[channel + 1])
        last = _first_from(equations.stop, stop, first, starts[channel + 1])
        ends[channel, 0], ends[channel, 1] = first, last
        count += last - first
    numbers, channels, count = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for channel in range(len(ends)):
        for number in range(ends[channel, 0], ends[channel, 1]):
            numbers[count], channels[count] = number, channel
            count += 1
    return numbers, channels


@inlined
def _first_from(times: Floats, time: float, low: int, high: int) -> int:
    """Search one channel's part of some times for the first that is not before ``time``."""
    while low < high:
        middle = (low + high) // 2
        if times[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _design(
    equations: StackedRows, numbers: Ints, channels: Ints, origin: int, basis: Floats
) -> Floats:
    """Return a row for each signal of the basis in each component, with its weighted samples."""
    gains, signals = equations.gains, basis.shape[1]
    design = np.zeros((signals * gains.shape[1], -(-len(numbers) // LANES) * LANES))
    seen = np.empty(signals)
    for i, number in enumerate(numbers):
        for block in range(0, signals, LANES):
            total = spread(0.0)
            for row in range(equations.owned[number], equations.owned[number + 1]):
                cell = equations.first[row] - origin
                # The lanes that lie outside the window are empty.
                for lane in range(max(-cell, 0), min(len(basis) - cell, LANES)):
                    entry = item(equations.entries, row * LANES + lane)
                    total = scale_add(entry, load(basis, (cell + lane) * signals + block), total)
            store(seen, block, scale(math.sqrt(equations.weight[number]), total))
        for signal in range(signals):
            for component in range(gains.shape[1]):
                share = gains[channels[i], component]
                design[signal * gains.shape[1] + component, i] = share * seen[signal]
    return design


@compiled
def _orthonormal(design: Floats) -> int:
    """Make the first rows an orthonormal basis of all, and return how many they are.

    Gram-Schmidt takes the strongest row each time. In any other order, the signals that a window at
    a record's end barely sees would be kept, and would leave its samples nothing to spare.
    """
    stride, powers = design.shape[1], np.empty(len(design))
    for row in range(len(design)):
        powers[row] = _inner(design, row * stride, row * stride, stride)
    for kept in range(len(design)):
        strongest = kept
        for row in range(kept, len(design)):
            strongest = row if powers[row] > powers[strongest] else strongest
        if not powers[strongest] > _UNSEEN:
            return kept
        at, to, norm = strongest * stride, kept * stride, powers[strongest] ** -0.5
        for i in range(0, stride, LANES):
            chosen = scale(norm, load(design, at + i))
            store(design, at + i, load(design, to + i))
            store(design, to + i, chosen)
        for row in range(kept + 1, len(design)):
            share, squares = _inner(design, to, row * stride, stride), spread(0.0)
            for i in range(0, stride, LANES):
                rest = scale_add(-share, load(design, to + i), load(design, row * stride + i))
                store(design, row * stride + i, rest)
                squares = multiply_add(rest, rest, squares)
            powers[row] = dot(squares, spread(1.0))
    return len(design)


@compiled
def _to_residual(design: Floats, count: int) -> Floats:
    """Return ``I - H``, for a design of ``count`` samples that is used up on the way."""
    stride, kept = design.shape[1], _orthonormal(design)
    matrix = np.empty((count + 1, stride))
    for i in range(0, count, 2):
        for block in range(i - i % LANES, stride, LANES):
            upper = lower = spread(0.0)
            for at in range(0, kept * stride, stride):
                signal = load(design, at + block)
                upper = scale_add(-item(design, at + i), signal, upper)
                lower = scale_add(-item(design, at + i + 1), signal, lower)
            store(matrix, i * stride + block, upper)
            store(matrix, (i + 1) * stride + block, lower)
    for i in range(count):
        matrix[i, i] += 1
        for j in range(i - i % LANES):
            matrix[i, j] = matrix[j, i]
    return matrix[:count]


@inlined
def _inner(rows: Floats, one: int, other: int, length: int) -> float:
    total = spread(0.0)
    for i in range(0, length, LANES):
        total = multiply_add(load(rows, one + i), load(rows, other + i), total)
    return float(dot(total, spread(1.0)))


@cache
def _bandlimited(span: int) -> Floats:
    """Return the coefficients of functions that make up all signals in the band over a span.

    Each is a column, and columns of zeros fill the last `LANES`.
    """
    frequency, weight = band_quadrature(span + LANES)
    phase = 2 * np.pi * np.outer(np.arange(span + LANES), frequency)
    sizes = np.tile(weight**0.5 / spectrum(frequency), 2)
    waves = np.hstack([np.cos(phase), np.sin(phase)]) * sizes
    vectors, strengths, _ = np.linalg.svd(waves, full_matrices=False)
    columns = (vectors * strengths)[:, strengths > 1e-6]
    return np.ascontiguousarray(np.pad(columns, ((0, 0), (0, -columns.shape[1] % LANES))))
