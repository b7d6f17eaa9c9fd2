"""The compiled loops over pulses and samples. Times are in widths of the shape.

The noise is given by its ``root``: the lower Cholesky factor of its banded covariance, with
``root[lag, k]`` in row ``k`` and column ``k - lag``, and with the diagonal inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.pulses.skyline import Columns, factorise, products, solve, weighted_sum

_MIN_STEP_GAIN = 1e-2  # the fit ends when a step promises to lower χ² by less, for each pulse
_GROSS_RATIO = 6.0  # a residual of so many times the usual one is a misfit
_RIDGE_SHARE = 0.03  # this share of each squared entry cleared at a misfit goes into the ridge
_BESIDE_A_MISFIT = 4  # samples to each side, which the pulses there may have disturbed
_MIN_DAMPING = 1e-10  # of the diagonal
_FIRST_DAMPING = 1e-4  # of the diagonal, after a step that made χ² worse
_NEGLIGIBLE_TAIL = 1e-3  # of a whitened column's energy: an entry this small ends it


class Curve(NamedTuple):
    """A function as cubic pieces of one ``step``, from time zero on. It is zero before that.

    After the last piece it is ``rest``, which decays at the rate ``leak``.
    """

    pieces: Floats
    step: float
    rest: float
    leak: float


class PulseSampling(NamedTuple):
    """How a pulse enters the samples, which last from ``start[k]`` to ``stop[k]``.

    A pulse of unit height at time ``t`` adds ``weights[k] @ curve(nodes[k] - t)`` to sample ``k``.
    """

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
    """Return two columns for each pulse: its samples at unit height, and their time derivative."""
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
def jacobian(
    pulses: Columns, heights: Floats, baseline: Columns, root: Floats, tail: int
) -> Columns:
    """Return the whitened derivatives by each pulse's height and time, then the baseline's columns.

    Whitening spreads a column over later samples, of which ``tail`` are kept.
    """
    pulse_unknowns = len(pulses.first)
    first = np.concatenate((pulses.first, baseline.first))
    bounds = np.zeros(len(first) + 1, np.int64)
    data = np.zeros(len(pulses.data) + len(baseline.data) + tail * len(first))
    for j in range(len(first)):
        source, number = (pulses, j) if j < pulse_unknowns else (baseline, j - pulse_unknowns)
        count = source.bounds[number + 1] - source.bounds[number]
        bounds[j + 1] = bounds[j] + min(count + tail, root.shape[1] - first[j])
        scale = heights[j // 2] if j < pulse_unknowns and j % 2 else 1.0
        for k in range(count):
            data[bounds[j] + k] = scale * source.data[source.bounds[number] + k]
        _whiten(root, first[j], data, bounds[j], bounds[j + 1])
    return Columns(first, bounds, data)


@compiled
def ridge_of(sampling: PulseSampling, pulses: Columns, count: int) -> Floats:
    """Return the ridge for ``count`` unknowns. It is a weak prior on each pulse's time alone.

    It keeps a step of that time within the length of the pulse's first sample, or within a width.
    """
    ridge = np.zeros(count)
    for j in range(1, len(pulses.first), 2):
        k = min(pulses.first[j], len(sampling.stop) - 1)
        ridge[j] = 1 / max(sampling.stop[k] - sampling.start[k], 1.0) ** 2
    return ridge


@compiled
def order_by_last_row(columns: Columns) -> Ints:
    """Return the order of the columns' last rows. Those that end alike keep their order."""
    ends = columns.first + columns.bounds[1:] - columns.bounds[:-1]
    return np.argsort(ends, kind="mergesort")


@compiled
def _shield_baseline(
    columns: Columns, ridge: Floats, pulse_unknowns: int, white: Floats, reach: int
) -> None:
    """Clear the baseline's columns near gross misfits, so that a few of those cannot bend it.

    A part of what is cleared goes into the ridge, which holds a column that has little left.
    """
    if pulse_unknowns == len(columns.first):
        return
    # The geometric mean of the sizes is hardly moved by a few large ones.
    total, subset = 0.0, white[:: len(white) // 256 | 1]
    for value in subset:
        total += math.log(max(abs(value), 1.0))
    threshold, is_used = _GROSS_RATIO * math.exp(total / len(subset)), np.ones(len(white))
    for k in range(len(white)):
        if abs(white[k]) > threshold:
            is_used[max(k - reach, 0) : k + reach] = 0
    for j in range(pulse_unknowns, len(columns.first)):
        for at in range(columns.bounds[j], columns.bounds[j + 1]):
            if not is_used[columns.first[j] + at - columns.bounds[j]]:
                ridge[j] += _RIDGE_SHARE * columns.data[at] ** 2
                columns.data[at] = 0


@compiled
def gauss_newton(
    sampling: PulseSampling,
    values: Floats,
    root: Floats,
    tail: int,
    baseline: Columns,
    start: Floats,
    max_height: float,
    max_steps: int,
    is_careful: bool,
) -> tuple[Floats, Floats, float]:
    """Fit pulses and a baseline to some values. Return the unknowns, the residual and χ².

    The unknowns begin at ``start``. They are each pulse's height and time, and then the baseline's
    amounts. A careful fit undoes a step that makes χ² worse, and damps the next. That suits a few
    pulses, while among many, one pulse would hold up all.
    """
    pulse_unknowns = len(start) - len(baseline.first)
    unknowns = start.copy()
    damping = _MIN_DAMPING
    # The first pass replaces all four. They are set here so that Numba knows their types.
    best, best_residual, best_columns, best_chi2 = unknowns, values, baseline, np.inf
    for remaining in range(max_steps, -1, -1):
        for j in range(0, pulse_unknowns, 2):
            unknowns[j] = min(max(unknowns[j], -max_height), max_height)
        columns = pulse_columns(sampling, unknowns[1:pulse_unknowns:2].copy())
        amounts = unknowns[:pulse_unknowns].copy()
        amounts[1::2] = 0  # of the derivatives by time
        residual = values - weighted_sum(columns, amounts, len(values))
        residual -= weighted_sum(baseline, unknowns[pulse_unknowns:].copy(), len(values))
        chi2 = np.sum(whitened(root, residual) ** 2)
        if chi2 < best_chi2 or not is_careful or remaining == max_steps:
            best, best_residual, best_columns, best_chi2 = unknowns, residual, columns, chi2
            damping = max(damping / 5, _MIN_DAMPING)
        else:
            damping = max(damping * 10, _FIRST_DAMPING)
        if not remaining:
            break
        derivatives = jacobian(best_columns, best[:pulse_unknowns:2].copy(), baseline, root, tail)
        ridge = ridge_of(sampling, best_columns, len(best))
        white = whitened(root, best_residual)
        _shield_baseline(derivatives, ridge, pulse_unknowns, white, tail + _BESIDE_A_MISFIT)
        gradient = products(derivatives, white)
        factor = factorise(derivatives, order_by_last_row(derivatives), ridge, damping)
        step = solve(factor, gradient)
        if np.sum(step * gradient) < _MIN_STEP_GAIN * (1 + pulse_unknowns / 2):
            break
        for j in range(0, pulse_unknowns, 2):
            # Beyond about half a width the samples are no longer linear in the time.
            overshoot = 2 * abs(step[j + 1]) * math.sqrt(math.sqrt(ridge[j + 1]))
            if overshoot > 1:
                step[j], step[j + 1] = step[j] / overshoot, step[j + 1] / overshoot
        unknowns = best + step
    return best, best_residual, best_chi2


@compiled
def matches(
    sampling: PulseSampling, root: Floats, weighted_residual: Floats, times: Floats
) -> Floats:
    """Match a further pulse to the residual at each of some times, which are in ascending order.

    Return two rows: its best height, and its *score*, the size of that height in standard
    deviations. ``weighted_residual`` comes from `weighted`.
    """
    length, count = len(sampling.curve.pieces) * sampling.curve.step, len(weighted_residual)
    result, column, first = np.zeros((2, len(times))), np.empty(count), 0
    for place in range(len(times)):
        while first < count and sampling.stop[first] < times[place]:
            first += 1
        k, correlation, energy = first, 0.0, 0.0
        while k < count:
            is_inside = sampling.start[k] < times[place] + length
            value = _sample(sampling, k, times[place])[0] if is_inside else 0.0
            correlation += value * weighted_residual[k]
            for lag in range(1, min(len(root), k - first + 1)):
                value -= root[lag, k] * column[k - lag]
            column[k] = value * root[0, k]
            energy += column[k] ** 2
            if not is_inside and column[k] ** 2 <= _NEGLIGIBLE_TAIL * energy:
                break
            k += 1
        if energy > 0:
            result[0, place] = correlation / energy
            result[1, place] = abs(correlation) / math.sqrt(energy)
    return result
