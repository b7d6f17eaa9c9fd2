"""Fits the samples in a short window by any signal within the band, with no prior.

The signals within the band, over a window, are spanned by a few functions. The *design* has a row
for each of them, which holds its weighted samples. With ``Q`` an orthonormal basis of those rows,

    R = I - Qᵀ Q

takes the weighted values to their residual. `culprits` needs only ``R`` to find the samples that
spoil the fit. Rows are padded with zeros to a whole number of `LANES`.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import BAND_EDGE, LANES, band_quadrature, spectrum
from station.reconstruction.engine.lanes import (
    broadcast,
    dot,
    item,
    load,
    multiply_add,
    scale,
    scale_add,
    store,
)
from station.reconstruction.engine.rows import Rows

# The windows that are tried in turn: the cells to each side of the middle, and the spare samples
# that each must have. A narrow one needs more, since most of it is ends. The widest takes what a
# density of 1.1 leaves.
_REACHES = (4, 8, 16, 32, 64, 128)
_MIN_SPARE = (48, 48, 24, 24, 24, 8)
_EXTRA_UNKNOWNS = 10  # that a window has at its ends, beyond one a Nyquist period
_MIN_POWER = 1e-10  # a function that leaves less than this in the samples is no part of the fit
_MIN_SINGULAR_VALUE = 1e-6  # a weaker function is not needed to span the band


class StackedRows(NamedTuple):
    """The equations of all of a stretch's channels, one channel after another, for compiled code.

    The first seven fields are as in `Rows` and its samples.

    Attributes:
        channel_starts: The index of each channel's first sample, and then the number of samples.
        gains: The stretch's gains.
        cell_count: The number of its cells.
        bases: For each window in `_REACHES`, the functions that span the band.
    """

    entries: Floats
    row_starts: Ints
    first_cells: Ints
    start: Floats
    stop: Floats
    weight: Floats
    value: Floats
    channel_starts: Ints
    gains: Floats
    cell_count: int
    bases: tuple[Floats, ...]

    @classmethod
    def of(cls, channels: Sequence[Rows], gains: Floats, cell_count: int) -> "StackedRows":
        row_starts = channels[0].row_starts
        if len(channels) > 1:
            row_counts = [np.diff(rows.row_starts) for rows in channels]
            row_starts = np.cumsum(np.concatenate([[0], *row_counts]))
        return cls(
            entries=_joined([rows.entries for rows in channels]),
            row_starts=row_starts,
            first_cells=_joined([rows.first_cells for rows in channels]),
            start=_joined([rows.samples.start for rows in channels]),
            stop=_joined([rows.samples.stop for rows in channels]),
            weight=_joined([rows.weight for rows in channels]),
            value=_joined([rows.value for rows in channels]),
            channel_starts=np.cumsum([0, *(len(rows.value) for rows in channels)]),
            gains=gains,
            cell_count=cell_count,
            bases=tuple(_functions_in_the_band(2 * reach) for reach in _REACHES),
        )


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate arrays, but do not copy a single one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@compiled
def fit_window(
    equations: StackedRows, middle: int, is_wrong: Mask
) -> tuple[Floats, Floats, Ints, int]:
    """Fit the narrowest window around a cell that has enough spare samples.

    Samples that are marked as wrong, or that have no weight, are left out.

    Returns:
        The matrix ``R``, the values times the roots of their weights, the samples' indices, and the
        window's reach in cells. All are empty or zero if no window has enough samples.
    """
    components = equations.gains.shape[1]
    for choice, reach in enumerate(_REACHES):
        first_cell = min(max(middle - reach, 0), equations.cell_count - 2 * reach)
        indices, channels = _samples_within(equations, first_cell, first_cell + 2 * reach)
        periods = 2 * BAND_EDGE * 2 * reach
        unknowns = (periods + _EXTRA_UNKNOWNS) * components
        if len(indices) < unknowns + _MIN_SPARE[choice] or first_cell < 0:
            continue
        count = 0
        for index, channel in zip(indices, channels):  # noqa: B905, Numba has no strict zip
            if equations.weight[index] > 0 and not is_wrong[index]:
                indices[count] = index
                channels[count] = channel
                count += 1
        values = np.empty(count)
        for i in range(count):
            values[i] = equations.value[indices[i]] * math.sqrt(equations.weight[indices[i]])
        design = _design(equations, indices[:count], channels, first_cell, equations.bases[choice])
        return _residual_matrix(design, count), values, indices[:count], reach
    return np.empty((0, 0)), np.empty(0), np.empty(0, np.int64), 0


@compiled
def _samples_within(equations: StackedRows, start: int, stop: int) -> tuple[Ints, Ints]:
    """Return the indices, and the channels, of the samples that lie wholly between two cells."""
    channel_starts = equations.channel_starts
    channel_count = len(channel_starts) - 1
    firsts, ends = np.empty(channel_count, np.int64), np.empty(channel_count, np.int64)
    count = 0
    for channel in range(channel_count):
        channel_end = channel_starts[channel + 1]
        firsts[channel] = _bisect(equations.start, start, channel_starts[channel], channel_end)
        ends[channel] = _bisect(equations.stop, stop, firsts[channel], channel_end)
        count += ends[channel] - firsts[channel]
    indices, channels = np.empty(count, np.int64), np.empty(count, np.int64)
    filled = 0
    for channel in range(channel_count):
        for index in range(firsts[channel], ends[channel]):
            indices[filled] = index
            channels[filled] = channel
            filled += 1
    return indices, channels


@inlined
def _bisect(times: Floats, time: float, low: int, high: int) -> int:
    """Return the first index from ``low`` up to ``high`` whose time is not before ``time``."""
    while low < high:
        middle = (low + high) // 2
        if times[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _design(
    equations: StackedRows, indices: Ints, channels: Ints, first_cell: int, basis: Floats
) -> Floats:
    """Return the design: for each function of the basis in each component, its weighted samples."""
    gains = equations.gains
    function_count, components = basis.shape[1], gains.shape[1]
    padded_count = -(-len(indices) // LANES) * LANES
    design = np.zeros((function_count * components, padded_count))
    sampled = np.empty(function_count)  # one sample of every function
    for i, index in enumerate(indices):
        for block in range(0, function_count, LANES):
            total = broadcast(0.0)
            for row in range(equations.row_starts[index], equations.row_starts[index + 1]):
                cell = equations.first_cells[row] - first_cell
                # The lanes that lie outside the window are empty.
                for lane in range(max(-cell, 0), min(len(basis) - cell, LANES)):
                    entry = item(equations.entries, row * LANES + lane)
                    coefficients = load(basis, (cell + lane) * function_count + block)
                    total = scale_add(entry, coefficients, total)
            store(sampled, block, scale(math.sqrt(equations.weight[index]), total))
        for function in range(function_count):
            for component in range(components):
                gain = gains[channels[i], component]
                design[function * components + component, i] = gain * sampled[function]
    return design


@compiled
def _orthonormalise(design: Floats) -> int:
    """Turn the first rows of the design into an orthonormal basis of all, and return their number.

    This is Gram-Schmidt's method, with the strongest row taken each time. In any other order, the
    functions that a window at a record's end barely sees would be kept, and would leave its samples
    nothing to spare.
    """
    stride = design.shape[1]
    powers = np.empty(len(design))
    for row in range(len(design)):
        powers[row] = _inner(design, row * stride, row * stride, stride)
    for rank in range(len(design)):
        strongest = rank
        for row in range(rank, len(design)):
            strongest = row if powers[row] > powers[strongest] else strongest
        if not powers[strongest] > _MIN_POWER:
            return rank
        # Swap the strongest row into place, at unit length.
        source, target = strongest * stride, rank * stride
        inverse_norm = powers[strongest] ** -0.5
        for i in range(0, stride, LANES):
            normalised = scale(inverse_norm, load(design, source + i))
            store(design, source + i, load(design, target + i))
            store(design, target + i, normalised)
        # Take it off the later rows.
        for row in range(rank + 1, len(design)):
            share = _inner(design, target, row * stride, stride)
            squares = broadcast(0.0)
            for i in range(0, stride, LANES):
                rest = scale_add(-share, load(design, target + i), load(design, row * stride + i))
                store(design, row * stride + i, rest)
                squares = multiply_add(rest, rest, squares)
            powers[row] = dot(squares, broadcast(1.0))
    return len(design)


@compiled
def _residual_matrix(design: Floats, count: int) -> Floats:
    """Return ``R`` for a design of ``count`` samples. The design is overwritten."""
    stride = design.shape[1]
    rank = _orthonormalise(design)
    matrix = np.empty((count + 1, stride))
    # Two rows at a time, from the vector that holds the diagonal on. The rest is mirrored below.
    for i in range(0, count, 2):
        for block in range(i - i % LANES, stride, LANES):
            first = second = broadcast(0.0)
            for row_index in range(0, rank * stride, stride):
                function = load(design, row_index + block)
                first = scale_add(-item(design, row_index + i), function, first)
                second = scale_add(-item(design, row_index + i + 1), function, second)
            store(matrix, i * stride + block, first)
            store(matrix, (i + 1) * stride + block, second)
    for i in range(count):
        matrix[i, i] += 1
        for j in range(i - i % LANES):
            matrix[i, j] = matrix[j, i]
    return matrix[:count]


@inlined
def _inner(rows: Floats, first_index: int, second_index: int, length: int) -> float:
    """Return the inner product of two rows, which begin at these flat indices."""
    total = broadcast(0.0)
    for i in range(0, length, LANES):
        total = multiply_add(load(rows, first_index + i), load(rows, second_index + i), total)
    return float(dot(total, broadcast(1.0)))


@cache
def _functions_in_the_band(cell_count: int) -> Floats:
    """Return the coefficients of functions that span all signals in the band, over so many cells.

    Each function is a column. Columns of zeros fill up the last `LANES`.
    """
    frequency, weight = band_quadrature(cell_count + LANES)
    phase = 2 * np.pi * np.outer(np.arange(cell_count + LANES), frequency)
    amplitudes = np.tile(weight**0.5 / spectrum(frequency), 2)
    waves = np.hstack([np.cos(phase), np.sin(phase)]) * amplitudes
    vectors, singular_values, _ = np.linalg.svd(waves, full_matrices=False)
    columns = (vectors * singular_values)[:, singular_values > _MIN_SINGULAR_VALUE]
    return np.ascontiguousarray(np.pad(columns, ((0, 0), (0, -columns.shape[1] % LANES))))
