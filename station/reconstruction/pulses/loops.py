"""The compiled loops over pulses and samples. Times are in widths of the shape.

The noise is given by its ``root``: the lower Cholesky factor of its banded covariance, with
``root[lag, k]`` in row ``k`` and column ``k - lag``, and with the diagonal inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.pulses.skyline import Columns, combined, factored, products, solved

_SETTLED = 1e-2  # χ² a pulse that a step still promises, below which no further one is made
_GROSS = 6.0  # times the usual residual, from which one is a misfit
_HELD = 0.03  # of a cleared entry's square
_BESIDE_A_MISFIT = 4  # samples to each side, which the pulses there may have disturbed
_LEAST_DAMPING, _FIRST_DAMPING = 1e-10, 1e-4  # shares of the diagonal: always, and after a bad step


class Curve(NamedTuple):
    """A function as cubic pieces of one ``step``, from time zero on. It is zero before that.

    After the last piece it is ``rest``, which decays at the rate ``leak``.
    """

    pieces: Floats
    step: float
    rest: float
    leak: float


class PulseSampling(NamedTuple):
    """A pulse at ``t`` adds ``weights[k] @ curve(nodes[k] - t)`` to sample ``k``."""

    curve: Curve
    nodes: Floats
    weights: Floats
    start: Floats
    stop: Floats


@inlined
def _value_and_slope(curve: Curve, time: float) -> tuple[float, float]:
    place = time / curve.step
    if place <= 0:
        return 0.0, 0.0
    if place >= len(curve.pieces):
        value = curve.rest
        if curve.leak:
            value *= math.exp(curve.leak * (len(curve.pieces) * curve.step - time))
        return value, -curve.leak * value
    piece, c = int(place), curve.pieces
    x = place - piece
    value = c[piece, 0] + x * (c[piece, 1] + x * (c[piece, 2] + x * c[piece, 3]))
    return value, (c[piece, 1] + x * (2 * c[piece, 2] + 3 * x * c[piece, 3])) / curve.step


@inlined
def _sample(sampling: PulseSampling, k: int, time: float) -> tuple[float, float]:
    """Return what a pulse adds to one sample, and the derivative by the pulse's time."""
    total = by_time = 0.0
    for node in range(sampling.nodes.shape[1]):
        value, slope = _value_and_slope(sampling.curve, sampling.nodes[k, node] - time)
        total += sampling.weights[k, node] * value
        by_time -= sampling.weights[k, node] * slope
    return total, by_time


@inlined
def _whiten(root: Floats, first: int, data: Floats, start: int, stop: int) -> None:
    """Whiten ``data[start:stop]`` in place. It belongs to the samples from ``first`` on."""
    for at in range(start, stop):
        k, total = first + at - start, data[at]
        for lag in range(1, min(len(root), at - start + 1)):
            total -= root[lag, k] * data[at - lag]
        data[at] = total * root[0, k]


@compiled
def root_of(band: Floats) -> Floats:
    """Return the root of a covariance, whose entry ``(k + lag, k)`` is ``band[lag, k]``."""
    root = np.zeros(band.shape)
    for k in range(band.shape[1]):
        for lag in range(min(len(band) - 1, k), -1, -1):
            total = band[lag, k - lag]
            for further in range(lag + 1, min(len(band), k + 1)):
                total -= root[further, k] * root[further - lag, k - lag]
            root[lag, k] = total * root[0, k - lag] if lag else 1 / math.sqrt(total)
    return root


@compiled
def whitened(root: Floats, values: Floats) -> Floats:
    """Return the values, mixed so that their noise is independent and of unit variance."""
    white = values.copy()
    _whiten(root, 0, white, 0, len(white))
    return white


@compiled
def weighted(root: Floats, values: Floats) -> Floats:
    """Return the inverse of the covariance times the values."""
    result = whitened(root, values)
    for k in range(len(result) - 1, -1, -1):
        result[k] *= root[0, k]
        for lag in range(1, min(len(root), k + 1)):
            result[k - lag] -= root[lag, k] * result[k]
    return result


@compiled
def pulse_columns(sampling: PulseSampling, times: Floats) -> Columns:
    """Return two columns for each pulse: its samples at unit height, and those by its time."""
    length = len(sampling.curve.pieces) * sampling.curve.step
    first, bounds = np.empty(2 * len(times), np.int64), np.zeros(2 * len(times) + 1, np.int64)
    for j in range(0, len(first), 2):
        first[j] = first[j + 1] = np.searchsorted(sampling.stop, times[j // 2])
        count = max(np.searchsorted(sampling.start, times[j // 2] + length) - first[j], 0)
        bounds[j + 1], bounds[j + 2] = bounds[j] + count, bounds[j] + 2 * count
    data = np.empty(bounds[-1])
    for j in range(0, len(first), 2):
        for k in range(bounds[j + 1] - bounds[j]):
            value, by_time = _sample(sampling, first[j] + k, times[j // 2])
            data[bounds[j] + k], data[bounds[j + 1] + k] = value, by_time
    return Columns(first, bounds, data)


@compiled
def jacobian(pulses: Columns, heights: Floats, others: Columns, root: Floats, tail: int) -> Columns:
    """Return the whitened derivatives by each pulse's height and time, and then the other columns.

    Whitening spreads a column over later samples, of which ``tail`` are kept.
    """
    own = len(pulses.first)
    first = np.concatenate((pulses.first, others.first))
    bounds = np.zeros(len(first) + 1, np.int64)
    data = np.zeros(len(pulses.data) + len(others.data) + tail * len(first))
    for j in range(len(first)):
        source, number = (pulses, j) if j < own else (others, j - own)
        count = source.bounds[number + 1] - source.bounds[number]
        bounds[j + 1] = bounds[j] + min(count + tail, root.shape[1] - first[j])
        scale = heights[j // 2] if j < own and j % 2 else 1.0
        for k in range(count):
            data[bounds[j] + k] = scale * source.data[source.bounds[number] + k]
        _whiten(root, first[j], data, bounds[j], bounds[j + 1])
    return Columns(first, bounds, data)


@compiled
def ridge_of(sampling: PulseSampling, pulses: Columns, count: int) -> Floats:
    """Return a ridge that keeps each pulse's time within its first sample, or within a width."""
    ridge = np.zeros(count)
    for j in range(1, len(pulses.first), 2):
        k = min(pulses.first[j], len(sampling.stop) - 1)
        ridge[j] = 1 / max(sampling.stop[k] - sampling.start[k], 1.0) ** 2
    return ridge


@compiled
def ordered(columns: Columns) -> Ints:
    """Return the order of the columns' last rows. Those that end alike keep their order."""
    ends = columns.first + columns.bounds[1:] - columns.bounds[:-1]
    return np.argsort(ends, kind="mergesort")


@compiled
def _blind_at_misfits(columns: Columns, ridge: Floats, own: int, white: Floats, reach: int) -> None:
    """Clear the baseline's columns near gross misfits, so that a few cannot drag it under all.

    A part of what is cleared goes into the ridge, which holds a column that has little left.
    """
    if own == len(columns.first):
        return
    # The geometric mean of the sizes is hardly moved by a few large ones.
    total, some = 0.0, white[:: len(white) // 256 | 1]
    for value in some:
        total += math.log(max(abs(value), 1.0))
    limit, seen = _GROSS * math.exp(total / len(some)), np.ones(len(white))
    for k in range(len(white)):
        if abs(white[k]) > limit:
            seen[max(k - reach, 0) : k + reach] = 0
    for j in range(own, len(columns.first)):
        for at in range(columns.bounds[j], columns.bounds[j + 1]):
            if not seen[columns.first[j] + at - columns.bounds[j]]:
                ridge[j] += _HELD * columns.data[at] ** 2
                columns.data[at] = 0


@compiled
def refined(
    sampling: PulseSampling,
    values: Floats,
    root: Floats,
    tail: int,
    others: Columns,
    start: Floats,
    tallest: float,
    steps: int,
    is_careful: bool,
) -> tuple[Floats, Floats, float]:
    """Make Gauss-Newton steps from ``start``: each pulse's height and time, then the others' sizes.

    A careful fit undoes a step that makes χ² worse, and damps the next. That suits a few pulses,
    while among many one would hold up all. Return the unknowns, the residual and χ².
    """
    own = len(start) - len(others.first)
    unknowns, damping, least = start.copy(), _LEAST_DAMPING, np.inf
    best, residual, pulses = unknowns, values, others
    for remaining in range(steps, -1, -1):
        for j in range(0, own, 2):
            unknowns[j] = min(max(unknowns[j], -tallest), tallest)
        tried, amounts = pulse_columns(sampling, unknowns[1:own:2].copy()), unknowns[:own].copy()
        amounts[1::2] = 0
        left = values - combined(tried, amounts, len(values))
        left -= combined(others, unknowns[own:].copy(), len(values))
        misfit = np.sum(whitened(root, left) ** 2)
        if misfit < least or not is_careful or remaining == steps:
            best, residual, pulses, least = unknowns, left, tried, misfit
            damping = max(damping / 5, _LEAST_DAMPING)
        else:
            damping = max(damping * 10, _FIRST_DAMPING)
        if not remaining:
            break
        columns = jacobian(pulses, best[:own:2].copy(), others, root, tail)
        ridge, white = ridge_of(sampling, pulses, len(best)), whitened(root, residual)
        _blind_at_misfits(columns, ridge, own, white, tail + _BESIDE_A_MISFIT)
        pull = products(columns, white)
        step = solved(factored(columns, ordered(columns), ridge, damping), pull)
        if np.sum(step * pull) < _SETTLED * (1 + own / 2):
            break
        for j in range(0, own, 2):
            # Beyond about half a width the samples are no longer linear in the time.
            too_far = 2 * abs(step[j + 1]) * math.sqrt(math.sqrt(ridge[j + 1]))
            if too_far > 1:
                step[j], step[j + 1] = step[j] / too_far, step[j + 1] / too_far
        unknowns = best + step
    return best, residual, least


@compiled
def matches(sampling: PulseSampling, root: Floats, pulls: Floats, times: Floats) -> Floats:
    """Return the best height of a further pulse at each time, and that in standard deviations.

    ``pulls`` is the `weighted` residual, and the times are in order.
    """
    length, count = len(sampling.curve.pieces) * sampling.curve.step, len(pulls)
    found, column, first = np.zeros((2, len(times))), np.empty(count), 0
    for place in range(len(times)):
        while first < count and sampling.stop[first] < times[place]:
            first += 1
        k, pull, energy = first, 0.0, 0.0
        while k < count:
            is_inside = sampling.start[k] < times[place] + length
            value = _sample(sampling, k, times[place])[0] if is_inside else 0.0
            pull += value * pulls[k]
            for lag in range(1, min(len(root), k - first + 1)):
                value -= root[lag, k] * column[k - lag]
            column[k] = value * root[0, k]
            energy += column[k] ** 2
            if not is_inside and column[k] ** 2 <= 1e-3 * energy:
                break
            k += 1
        if energy > 0:
            found[0, place], found[1, place] = pull / energy, abs(pull) / math.sqrt(energy)
    return found
