"""What a limit makes of made-up samples, for `LANES` draws of them at once.

Samples have the shape (sample, draw), and coefficients (cell, component, draw). The draws lie side
by side in one vector, so all of them together cost about as much as the limit's own solve.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.banded import low_pass
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.cholesky import backward_lanes
from station.reconstruction.engine.lanes import dot, item, load, scale, scale_add, spread, store
from station.reconstruction.engine.limit import Limit

_TABLE_BITS = 13


def signs(positions: Floats, base: int, stream: int) -> Floats:
    """Return independent draws of ±1 for each position, in cells from ``base``.

    They depend on the time and on ``stream`` alone, so every route draws the same.
    """
    keys = np.rint(positions * 4096).astype(np.int64) + (base * 4096 + stream * 7919) % (1 << 40)
    mixed = keys.astype(np.uint32) * np.uint32(0x9E3779B1)  # Knuth's multiplicative hash
    return _signs()[mixed >> np.uint32(32 - _TABLE_BITS)]


def solved(limit: Limit, values: Sequence[Floats]) -> Floats:
    """Return the coefficients that the limit's system gives for each channel's values."""
    stretch, system = limit.stretch, limit.system
    unknowns = np.zeros((len(system.band) // stretch.components + 2, stretch.components, LANES))
    for rows, gains, drawn in zip(limit.rows, stretch.gains, values, strict=True):
        _spread(rows.entries, rows.owned, rows.first, rows.weight, drawn, gains.copy(), unknowns)
    _solve(system.band, system.widths, system.inverses, unknowns)
    return unknowns[: stretch.size]


def sampled(limit: Limit, coefficients: Floats) -> list[Floats]:
    """Return each channel's samples of the signals with these coefficients."""
    return [
        _sample(rows.entries, rows.owned, rows.first, gains.copy(), coefficients)
        for rows, gains in zip(limit.rows, limit.stretch.gains, strict=True)
    ]


def residuals(limit: Limit, values: Sequence[Floats]) -> list[Floats]:
    """Return the weighted residual that each channel's values would leave."""
    fitted = sampled(limit, solved(limit, values))
    return [
        (drawn - fit) * np.sqrt(rows.weight)[:, None]
        for rows, drawn, fit in zip(limit.rows, values, fitted, strict=True)
    ]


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
def _spread(
    rows: Floats,
    owned: Ints,
    first: Ints,
    weight: Floats,
    values: Floats,
    gains: Floats,
    out: Floats,
) -> None:
    count = len(gains)
    for k in range(len(weight)):
        for component in range(count):
            drawn = scale(weight[k] * gains[component], load(values, k * LANES))
            for row in range(owned[k], owned[k + 1]):
                for lane in range(LANES):
                    at = ((first[row] + lane) * count + component) * LANES
                    store(out, at, scale_add(item(rows, row * LANES + lane), drawn, load(out, at)))


@compiled
def _sample(rows: Floats, owned: Ints, first: Ints, gains: Floats, coefficients: Floats) -> Floats:
    count, out = len(gains), np.empty((len(owned) - 1, LANES))
    for k in range(len(out)):
        total = spread(0.0)
        for component in range(count):
            for row in range(owned[k], owned[k + 1]):
                for lane in range(LANES):
                    at = ((first[row] + lane) * count + component) * LANES
                    entry = gains[component] * item(rows, row * LANES + lane)
                    total = scale_add(entry, load(coefficients, at), total)
        store(out, k * LANES, total)
    return out


@compiled
def _solve(band: Floats, widths: Ints, inverses: Floats, unknowns: Floats) -> None:
    """Substitute forward and backward through the factor that `cholesky.factor` left."""
    stride, size = band.shape[1], len(inverses)
    for j in range(size):
        total = load(unknowns, j * LANES)
        for back in range(min(widths[j] - 1, j), 0, -1):
            if back < widths[np.uint64(j - back)]:
                entry = item(band, (j - back) * stride + back)
                total = scale_add(-entry, load(unknowns, (j - back) * LANES), total)
        store(unknowns, j * LANES, scale(inverses[j], total))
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
