"""What a limit makes of made-up samples, for `LANES` draws of them at once.

Samples have the shape (sample, draw), and coefficients (cell, component, draw). The draws lie side
by side in one vector, so all of them together cost about as much as the limit's own solve.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.banded import low_pass
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.cholesky import backward_lanes
from station.reconstruction.engine.kernels import Layout
from station.reconstruction.engine.lanes import dot, item, load, scale, scale_add, spread, store
from station.reconstruction.engine.limit import Limit

_TABLE_BITS = 11
_RUN = 32  # rows with the same lanes that are spread together


class ErrorTerm(NamedTuple):
    """One part of the samples' errors: for each sample a size, times the signs that a key names."""

    sizes: Floats
    keys: Ints

    def times(self, factor: Floats | float) -> "ErrorTerm":
        return ErrorTerm(self.sizes * factor, self.keys)


def keys_at(positions: Floats, base: int, stream: int) -> Ints:
    """Return the key of independent draws of ±1 for each position, in cells from ``base``.

    They depend on the time and on ``stream`` alone, so every route draws the same.
    """
    keys = np.rint(positions * 4096).astype(np.int64) + (base * 4096 + stream * 7919) % (1 << 40)
    mixed = keys.astype(np.uint32) * np.uint32(0x9E3779B1)  # Knuth's multiplicative hash
    return (mixed >> np.uint32(32 - _TABLE_BITS)).astype(np.int64)


def drawn(terms: Sequence[ErrorTerm]) -> Floats:
    """Return draws of the sum of some terms."""
    sizes, keys = (np.array(column) for column in zip(*terms, strict=True))
    return _drawn(sizes, keys, _signs())


def solved(limit: Limit, values: Sequence[Floats]) -> Floats:
    """Return the coefficients that the limit's system gives for each channel's values."""
    stretch, system = limit.stretch, limit.system
    unknowns = np.zeros((len(system.band) // stretch.components + 2, stretch.components, LANES))
    for rows, gains, each in zip(limit.rows, stretch.gains, values, strict=True):
        _spread(rows.layout, rows.weight, each, gains.copy(), unknowns)
    _solve(system.band, system.widths, system.inverses, unknowns)
    return unknowns[: stretch.size]


def add_samples(limit: Limit, values: Sequence[Floats], coefficients: Floats, sign: float) -> None:
    """Add to each channel's values its samples of the signals with these coefficients."""
    for rows, gains, each in zip(limit.rows, limit.stretch.gains, values, strict=True):
        _add_samples(rows.layout, sign * gains, coefficients, each)


def residuals(limit: Limit, errors: Sequence[Sequence[ErrorTerm]]) -> list[Floats]:
    """Return draws of the residual that each channel's errors would leave."""
    values = [drawn(terms) for terms in errors]
    add_samples(limit, values, solved(limit, values), -1.0)
    return values


@compiled
def mean_square(values: Floats, factors: Floats, taps: Floats, step: int) -> Floats:
    """Return for each sample the mean square of its draws, behind a filter that is centred on it.

    Each sample is first multiplied by its factor. The result is worked out at every ``step``
    samples, and held in between.
    """
    count, out = len(values), np.empty(len(values))
    for first in range(0, count, step):
        total, start = spread(0.0), first + step // 2 - len(taps) // 2
        for tap in range(len(taps)):
            k = start + tap
            k = max(min(max(k, -k - 1), 2 * count - 1 - k), 0)  # reflected at the ends
            total = scale_add(taps[tap] * factors[k], load(values, k * LANES), total)
        power = dot(total, total) / LANES
        for k in range(first, min(first + step, count)):
            out[k] = power
    return out


def variance(limit: Limit, coefficients: Floats, to_sources: Floats, table: Floats) -> Floats:
    """Return the mean square of each source at each cell, as the output would show it."""
    if limit.zones.reach:
        rows = low_pass(coefficients.reshape(len(coefficients), -1).T, limit.zones)
        coefficients = np.ascontiguousarray(rows.T).reshape(coefficients.shape)
    taps, span = table[0, 0].copy(), limit.stretch.span
    return np.array([_power(taps, gains.copy(), coefficients, span) for gains in to_sources])


@cache
def _signs() -> Floats:
    return np.random.default_rng(0).choice([-1.0, 1.0], (1 << _TABLE_BITS, LANES))


@compiled
def _drawn(sizes: Floats, keys: Ints, signs: Floats) -> Floats:
    out = np.empty((sizes.shape[1], LANES))
    for k in range(len(out)):
        total = spread(0.0)
        for term in range(len(sizes)):
            total = scale_add(sizes[term, k], load(signs, keys[term, k] * LANES), total)
        store(out, k * LANES, total)
    return out


@compiled
def _spread(layout: Layout, weight: Floats, values: Floats, gains: Floats, out: Floats) -> None:
    """Add the transpose of the sampling, applied to the weighted values, to ``out``."""
    rows, owned, first = layout
    run, begin = np.empty((_RUN, LANES)), 0
    for k in range(len(weight)):
        for row in range(owned[k], owned[k + 1]):
            store(run, (row - begin) * LANES, scale(weight[k], load(values, k * LANES)))
            end = row + 1
            if end == len(first) or first[end] != first[row] or end - begin == _RUN:
                _spread_run(rows, begin, end, run, first[row], gains, out)
                begin = end


@inlined
def _spread_run(
    rows: Floats, begin: int, end: int, run: Floats, cell: int, gains: Floats, out: Floats
) -> None:
    """Spread the values of rows that have the same lanes, whose sums stay in the registers."""
    count = len(gains)
    for lane in range(0, LANES, 2):
        even = odd = spread(0.0)
        for row in range(begin, end):
            value = load(run, (row - begin) * LANES)
            even = scale_add(item(rows, row * LANES + lane), value, even)
            odd = scale_add(item(rows, row * LANES + lane + 1), value, odd)
        for component in range(count):
            at = ((cell + lane) * count + component) * LANES
            store(out, at, scale_add(gains[component], even, load(out, at)))
            at += count * LANES
            store(out, at, scale_add(gains[component], odd, load(out, at)))


@compiled
def _add_samples(layout: Layout, gains: Floats, coefficients: Floats, values: Floats) -> None:
    rows, owned, first = layout
    count = len(gains)
    for k in range(len(values)):
        for row in range(owned[k], owned[k + 1]):
            for component in range(count):
                even = odd = spread(0.0)
                at = (first[np.uint64(row)] * count + component) * LANES
                for lane in range(0, LANES, 2):
                    entry, place = row * LANES + lane, at + lane * count * LANES
                    even = scale_add(item(rows, entry), load(coefficients, place), even)
                    place += count * LANES
                    odd = scale_add(item(rows, entry + 1), load(coefficients, place), odd)
                seen = scale_add(1.0, even, odd)
                store(values, k * LANES, scale_add(gains[component], seen, load(values, k * LANES)))


@compiled
def _solve(band: Floats, widths: Ints, inverses: Floats, unknowns: Floats) -> None:
    """Substitute forward and backward through the factor that `cholesky.factor` left."""
    stride, size = band.shape[1], len(inverses)
    for j in range(0, size, 2):  # two rows share each load
        one, two = load(unknowns, j * LANES), load(unknowns, (j + 1) * LANES)
        for back in range(min(widths[j] - 1, j), 0, -1):
            if back < widths[np.uint64(j - back)]:
                at, earlier = (j - back) * stride + back, load(unknowns, (j - back) * LANES)
                one = scale_add(-item(band, at), earlier, one)
                two = scale_add(-item(band, at + 1), earlier, two)
        one = scale(inverses[j], one)
        store(unknowns, j * LANES, one)
        two = scale(inverses[j + 1], scale_add(-item(band, j * stride + 1), one, two))
        store(unknowns, (j + 1) * LANES, two)
    for j in range(size - 1, -1, -1):
        rest = backward_lanes(band, widths[j], j, load(unknowns, j * LANES), unknowns)
        store(unknowns, j * LANES, scale(inverses[j], rest))


@compiled
def _power(taps: Floats, gains: Floats, coefficients: Floats, span: int) -> Floats:
    count, out = len(gains), np.empty(span)
    for j in range(span):
        values = spread(0.0)
        for component in range(count):
            if gains[component]:
                for lane in range(LANES):
                    drawn = load(coefficients, ((j + lane) * count + component) * LANES)
                    values = scale_add(gains[component] * taps[lane], drawn, values)
        out[j] = dot(values, values) / LANES
    return out
