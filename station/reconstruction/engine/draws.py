"""Draws random errors for the samples, and puts them through a limit's system.

`LANES` draws are made at once. Samples have the shape (sample, draw), and coefficients have the
shape (cell, component, draw). The draws lie side by side in one vector, so all of them together
cost about as much as the limit's own solve.

A draw is a sign, times a size. The signs come from a fixed table, by a key that depends on the time
in the record. So a whole record, a span and a stream all draw the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine import cholesky
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.lanes import broadcast, dot, item, load, scale, scale_add, store
from station.reconstruction.engine.limit import Limit
from station.reconstruction.engine.low_pass import low_pass
from station.reconstruction.engine.row_loops import Layout

_KEY_BITS = 11
_TIME_STEPS_PER_CELL = 4096  # the resolution to which a position decides its key
_STREAM_OFFSET = 7919  # time steps between two streams of keys
_MAX_BATCH = 32  # rows with the same first cell that are summed together


class ErrorTerm(NamedTuple):
    """One part of the samples' errors. For each sample it is a size, times random signs.

    Samples with the same key get the same signs.
    """

    sizes: Floats
    keys: Ints

    def times(self, factor: Floats | float) -> ErrorTerm:
        return ErrorTerm(self.sizes * factor, self.keys)


def keys_at(positions: Floats, base: int, stream: int) -> Ints:
    """Return a key for each position on an axis that begins at cell ``base``.

    Different positions, and different values of ``stream``, get unrelated keys.
    """
    offset = (base * _TIME_STEPS_PER_CELL + stream * _STREAM_OFFSET) % (1 << 40)
    times = np.rint(positions * _TIME_STEPS_PER_CELL).astype(np.int64) + offset
    hashes = times.astype(np.uint32) * np.uint32(0x9E3779B1)  # Knuth's multiplicative hash
    return (hashes >> np.uint32(32 - _KEY_BITS)).astype(np.int64)


def draw(terms: Sequence[ErrorTerm]) -> Floats:
    """Return draws of the sum of some terms."""
    sizes = np.array([term.sizes for term in terms])
    keys = np.array([term.keys for term in terms])
    return _sum_terms(sizes, keys, _sign_table())


def solve(limit: Limit, values: Sequence[Floats]) -> Floats:
    """Return the coefficients that the limit's system gives for draws of each channel's values."""
    stretch, system = limit.stretch, limit.system
    unknowns = np.zeros((len(system.band) // stretch.components + 2, stretch.components, LANES))
    for rows, gains, channel_values in zip(limit.rows, stretch.gains, values, strict=True):
        _add_right_side(rows.layout, rows.weight, channel_values, gains.copy(), unknowns)
    cholesky.solve_lanes(system.band, system.widths, system.inverse_pivots, unknowns)
    return unknowns[: stretch.coefficient_count]


def add_samples(limit: Limit, values: Sequence[Floats], coefficients: Floats, sign: float) -> None:
    """Add to each channel's values ``sign`` times its samples of the drawn signals."""
    for rows, gains, channel_values in zip(limit.rows, limit.stretch.gains, values, strict=True):
        _add_samples(rows.layout, sign * gains, coefficients, channel_values)


def residuals(limit: Limit, errors: Sequence[Sequence[ErrorTerm]]) -> list[Floats]:
    """Return draws of the residual that each channel is left with, given each one's errors."""
    values = [draw(terms) for terms in errors]
    add_samples(limit, values, solve(limit, values), sign=-1.0)
    return values


def output_variance(
    limit: Limit, coefficients: Floats, to_sources: Floats, table: Floats
) -> Floats:
    """Return the mean square of drawn signals in the output, with the shape (source, cell).

    They pass the same low-pass, the same matrix ``to_sources`` and the same `output_table` as the
    limit itself.
    """
    if limit.zones.reach:
        signals = low_pass(coefficients.reshape(len(coefficients), -1).T, limit.zones)
        coefficients = np.ascontiguousarray(signals.T).reshape(coefficients.shape)
    taps = table[0, 0].copy()  # the table's function at a whole cell
    cell_count = limit.stretch.cell_count
    return np.array(
        [_mean_square_at_cells(taps, row.copy(), coefficients, cell_count) for row in to_sources]
    )


@compiled
def mean_square(values: Floats, factors: Floats, taps: Floats, step: int) -> Floats:
    """Filter draws of the samples, and return for each sample the mean square over the draws.

    Each sample is first multiplied by its factor, and the filter is centred. The result is computed
    once every ``step`` samples, and held in between.
    """
    count = len(values)
    powers = np.empty(count)
    for first in range(0, count, step):
        start = first + step // 2 - len(taps) // 2
        total = broadcast(0.0)
        for tap in range(len(taps)):
            k = start + tap
            k = max(min(max(k, -k - 1), 2 * count - 1 - k), 0)  # reflected at the ends
            total = scale_add(taps[tap] * factors[k], load(values, k * LANES), total)
        power = dot(total, total) / LANES
        for k in range(first, min(first + step, count)):
            powers[k] = power
    return powers


@cache
def _sign_table() -> Floats:
    """Return `LANES` random signs for each key."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (1 << _KEY_BITS, LANES))


@compiled
def _sum_terms(sizes: Floats, keys: Ints, signs: Floats) -> Floats:
    """Return draws of the sum of terms, whose sizes and keys have the shape (term, sample)."""
    values = np.empty((sizes.shape[1], LANES))
    for k in range(len(values)):
        total = broadcast(0.0)
        for term in range(len(sizes)):
            total = scale_add(sizes[term, k], load(signs, keys[term, k] * LANES), total)
        store(values, k * LANES, total)
    return values


@compiled
def _add_right_side(
    layout: Layout, weight: Floats, values: Floats, gains: Floats, right: Floats
) -> None:
    """Add one channel's ``gains ⊗ Sᵀ W values`` to the right-hand sides."""
    entries, row_starts, first_cells = layout
    batch = np.empty((_MAX_BATCH, LANES))  # the weighted values of the rows from `begin` on
    begin = 0
    for k in range(len(weight)):
        for row in range(row_starts[k], row_starts[k + 1]):
            store(batch, (row - begin) * LANES, scale(weight[k], load(values, k * LANES)))
            end, cell = row + 1, first_cells[row]
            if end == len(first_cells) or first_cells[end] != cell or end - begin == _MAX_BATCH:
                _add_batch(entries, begin, end, batch, cell, gains, right)
                begin = end


@inlined
def _add_batch(
    entries: Floats, begin: int, end: int, batch: Floats, cell: int, gains: Floats, right: Floats
) -> None:
    """Add the rows from ``begin`` up to ``end``, times their values, to the right-hand sides.

    The rows all begin at one cell, so their sums stay in the registers.
    """
    components = len(gains)
    for lane in range(0, LANES, 2):
        even = odd = broadcast(0.0)
        for row in range(begin, end):
            value = load(batch, (row - begin) * LANES)
            even = scale_add(item(entries, row * LANES + lane), value, even)
            odd = scale_add(item(entries, row * LANES + lane + 1), value, odd)
        for component in range(components):
            index = ((cell + lane) * components + component) * LANES
            store(right, index, scale_add(gains[component], even, load(right, index)))
            index += components * LANES
            store(right, index, scale_add(gains[component], odd, load(right, index)))


@compiled
def _add_samples(layout: Layout, gains: Floats, coefficients: Floats, values: Floats) -> None:
    """Add one channel's samples of the drawn signals to ``values``."""
    entries, row_starts, first_cells = layout
    components = len(gains)
    for k in range(len(values)):
        for row in range(row_starts[k], row_starts[k + 1]):
            for component in range(components):
                even = odd = broadcast(0.0)  # two sums, which the processor works on side by side
                first_index = (first_cells[np.uint64(row)] * components + component) * LANES
                for lane in range(0, LANES, 2):
                    entry = row * LANES + lane
                    index = first_index + lane * components * LANES
                    even = scale_add(item(entries, entry), load(coefficients, index), even)
                    index += components * LANES
                    odd = scale_add(item(entries, entry + 1), load(coefficients, index), odd)
                sample = scale_add(1.0, even, odd)
                total = scale_add(gains[component], sample, load(values, k * LANES))
                store(values, k * LANES, total)


@compiled
def _mean_square_at_cells(
    taps: Floats, gains: Floats, coefficients: Floats, cell_count: int
) -> Floats:
    """Return at each cell the mean square, over the draws, of one weighted sum of components."""
    components = len(gains)
    powers = np.empty(cell_count)
    for cell in range(cell_count):
        values = broadcast(0.0)
        for component in range(components):
            if gains[component]:
                for lane in range(LANES):
                    drawn = load(coefficients, ((cell + lane) * components + component) * LANES)
                    values = scale_add(gains[component] * taps[lane], drawn, values)
        powers[cell] = dot(values, values) / LANES
    return powers
