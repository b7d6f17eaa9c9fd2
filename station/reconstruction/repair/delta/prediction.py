"""Predicts each of a delta modulator's steps from the steps around it.

The input is taken to be a Gaussian process that is smooth on the scale of the intervals nearby. It
is a bandlimited part with the covariance ``power sinc((t - t') / period)``, plus a straight line of
unknown slope. Each step is the input's change over one interval. That gives the covariance ``C`` of
the steps ``y`` in a window around a spike, with their noise. Then:

- The others say that step ``m`` was larger than its count by the *excess* ``-(C⁻¹ y)ₘ / (C⁻¹)ₘₘ``,
  whose variance is ``1 / (C⁻¹)ₘₘ``. A missed spike makes an excess of one step.
- With ``b`` the covariance of each step with the input's change in the dead time, that change is
  expected to be ``bᵀ C⁻¹ y``.
- ``yᵀ C⁻¹ y`` is the window's χ², which is large if the input is not that smooth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined

REACH = 6  # steps to each side of a spike, in a usual window
WIDE_REACH = 24  # the same for a sharper prediction, which costs 30 times as much

# Intervals in the shortest Nyquist period that a window allows for. More would miss a signal that
# is only just followed, and fewer would leave no step to check the others by.
_DENSITY = 5.0
_STEEP = 3.0  # the standard deviation of the straight line's slope, over the window's usual slope
_MAX_MISMATCH_SIGMA = 0.05  # steps: a turn that shows a mismatch less closely than this is no use
_MAX_CHI_SQUARE_PER_STEP = 3.0  # up to which a mismatch explains a turn
_MAX_SILENCE = 50.0  # Nyquist periods; a longer interval is shortened, which keeps the sines exact
_MIN_DEAD_TIME = 1e-3  # of an interval, over which the slope is taken if there is no dead time


@dataclass(frozen=True, eq=False)
class Steps:
    """A run of spikes. Entry ``k`` of an array is about the interval that spike ``k`` closes.

    Attributes:
        length: The seconds for which the circuit watched the input. The first is not used.
        size: How far the input moved meanwhile, by the count: about +1 or -1.
        dead_time: The dead time in seconds.
        max_period: The Nyquist period of the profile's band in seconds, or infinity if unknown.
        reach: The steps to each side of a spike from which it is predicted.
        smoothness: A factor on the Nyquist period that each window assumes.
    """

    length: Floats
    size: Floats
    dead_time: float
    max_period: float
    reach: int = REACH
    smoothness: float = 1.0


class StepNoise(NamedTuple):
    """The errors that a run of steps is taken to have.

    Attributes:
        white: The variance of each step's size.
        jitter: The variance of each spike's time, in seconds squared.
        extra: A further variance for each step, which is large if the step is to be left out.
    """

    white: float
    jitter: float
    extra: Floats


@dataclass(frozen=True, eq=False)
class Predictions:
    """What the neighbours say of some spikes. Each array has an entry for each spike.

    Attributes:
        excess: By how much the spike's step was larger than its count.
        variance: The variance of the excess, with the step's noise.
        white_gain: The part of that variance which a `StepNoise.white` of one would cause.
        jitter_gain: The part which a `StepNoise.jitter` of one would cause.
        slope: The input's slope in the dead time after the spike, in steps a second.
        slope_variance: The variance of that slope.
        chi_square: The χ² of all the steps in the spike's window.
        mismatch: At a turn of the input, by how much all the window's steps seem larger than their
            count. Unequal steps up and down leave a kink there. It is NaN at any other spike, and
            at a turn that does not show a mismatch closely.
        chi_square_with_mismatch: What is left of χ² at a turn, once a mismatch is allowed for.
    """

    excess: Floats
    variance: Floats
    white_gain: Floats
    jitter_gain: Floats
    slope: Floats
    slope_variance: Floats
    chi_square: Floats
    mismatch: Floats
    chi_square_with_mismatch: Floats

    def update(self, spikes: Ints, newer: Predictions, chosen: Mask | slice = slice(None)) -> None:
        """Overwrite the entries of some spikes with newer predictions, or with the chosen ones."""
        for field in fields(self):
            getattr(self, field.name)[spikes] = getattr(newer, field.name)[chosen]


def predict(steps: Steps, spikes: Ints, noise: StepNoise) -> Predictions:
    """Return the predictions for the spikes with these indices, in a run of two or more."""
    rows = _predict(
        steps.length,
        steps.size,
        float(steps.dead_time),
        float(steps.max_period),
        steps.reach,
        steps.smoothness,
        spikes,
        noise.white,
        noise.jitter,
        noise.extra,
    )
    return Predictions(*rows)


@compiled
def _predict(
    length: Floats,
    size: Floats,
    dead_time: float,
    max_period: float,
    reach: int,
    smoothness: float,
    spikes: Ints,
    white: float,
    jitter: float,
    extra: Floats,
) -> Floats:
    """Return a row for each field of `Predictions`.

    Times within a window are *angles*: π times the time in the window's Nyquist periods. Nodes
    ``2 i`` and ``2 i + 1`` are the ends of its interval ``i``. The last node ends the dead time.
    """
    rows = np.empty((9, len(spikes)))
    excesses, variances, white_gains, jitter_gains, slopes, slope_variances = rows[:6]
    chi_squares, mismatches, chi_squares_with_mismatch = rows[6:]
    count = min(2 * reach, len(length) - 1)  # of the steps in a window
    angle, sine, cosine = np.empty((3, 2 * count + 1))
    sincs = np.empty((2 * count + 1, 2 * count))
    matrix = np.empty((count, count))
    speed, with_dead_time = np.empty((2, count))
    # Each of these is C⁻¹ times a vector: the steps, b, a one at the spike, and all ones.
    for_steps, for_dead_time, for_spike, for_ones = np.empty((4, count))

    for k, spike in enumerate(spikes):
        # The window, and the process that is assumed in it.
        first = max(min(spike - reach + 1, len(length) - count), 1)
        middle = max(spike - first, 0)
        usual = _value_of_rank(length, first, count, (count - 1) // 2)
        short = _value_of_rank(length, first, count, count // 6)
        period = _assumed_period(length, spike, usual + dead_time, max_period, reach, smoothness)
        to_angle = math.pi / period
        power = (period / short) ** 2 + 1
        line_variance = (_STEEP * period / usual / math.pi) ** 2

        # The nodes. The run's first spike has none, so its dead time is followed backwards.
        next_start = 0.0
        for i in range(count):
            angle[2 * i] = next_start
            width = min(length[first + i] * to_angle, _MAX_SILENCE * math.pi)
            angle[2 * i + 1] = next_start + width
            next_start = angle[2 * i + 1] + dead_time * to_angle
            # A doubled spike is no steep input, and its error is no jitter.
            speed[i] = size[first + i] / max(length[first + i], short / _STEEP)
        spike_node = 2 * middle + 1 if spike else 0
        dead = max(dead_time, _MIN_DEAD_TIME * min(usual, period)) * to_angle
        angle[-1] = angle[spike_node] + (dead if spike else -dead)
        dead = angle[-1] - angle[spike_node]
        _fill_sincs(sincs, angle, sine, cosine)

        # The lower triangle of C, and b.
        for i in range(count):
            width = angle[2 * i + 1] - angle[2 * i]
            for j in range(i + 1):
                curved = _covariance_of_changes(sincs, 2 * i, 2 * i + 1, j)
                other_width = angle[2 * j + 1] - angle[2 * j]
                matrix[i, j] = power * curved + line_variance * width * other_width
            # A late spike lengthens one interval and shortens the next.
            shared_jitter = jitter * speed[max(i - 1, 0)] ** 2
            matrix[i, i] += white + extra[first + i] + shared_jitter + jitter * speed[i] ** 2
            if i:
                matrix[i, i - 1] -= shared_jitter
            curved = _covariance_of_changes(sincs, spike_node, 2 * count, i)
            with_dead_time[i] = power * curved + line_variance * width * dead
            for_spike[i] = 1.0 if i == middle else 0.0

        _factor(matrix, count)
        for_steps[:] = size[first : first + count]
        for_dead_time[:] = with_dead_time
        _solve(matrix, count, for_steps)
        _solve(matrix, count, for_dead_time)
        _solve(matrix, count, for_spike)

        # The input's change in the dead time, and the excess.
        change_variance = 2 * power * (1 - sincs[-1, spike_node]) + line_variance * dead**2
        change = excess = white_gain = jitter_gain = chi_square = 0.0
        for i in range(count):
            change += for_dead_time[i] * size[first + i]
            change_variance -= for_dead_time[i] * with_dead_time[i]
            chi_square += for_steps[i] * size[first + i]
            share = for_spike[i] / for_spike[middle]
            next_share = for_spike[i + 1] / for_spike[middle] if i + 1 < count else 0.0
            excess -= share * size[first + i]
            white_gain += share**2
            jitter_gain += ((share - next_share) * speed[i]) ** 2
        excesses[k] = excess
        variances[k] = max(1 / for_spike[middle] - extra[first + middle], 1e-14)
        white_gains[k] = white_gain
        jitter_gains[k] = jitter_gain
        slopes[k] = change * to_angle / dead
        slope_variances[k] = max(change_variance, 0.0) * (to_angle / dead) ** 2
        chi_squares[k] = chi_squares_with_mismatch[k] = chi_square

        # At a turn, fit one constant that is added to all steps.
        mismatches[k] = np.nan
        if spike and size[spike] * size[spike - 1] < 0:
            for_ones[:] = 1
            _solve(matrix, count, for_ones)
            chi_squares_with_mismatch[k] -= for_steps.sum() ** 2 / for_ones.sum()
            fits = chi_squares_with_mismatch[k] < _MAX_CHI_SQUARE_PER_STEP * count
            if fits and for_ones.sum() * _MAX_MISMATCH_SIGMA**2 > 1:
                mismatches[k] = -for_steps.sum() / for_ones.sum()
    return rows


@inlined
def _assumed_period(
    length: Floats, spike: int, interval: float, max_period: float, reach: int, smoothness: float
) -> float:
    """Return the Nyquist period that a spike's window assumes, given its usual interval."""
    length_after = length[min(spike + 1, len(length) - 1)]
    period = _DENSITY * interval
    if reach > REACH:  # the window has steps enough to bridge a silence beside the spike
        period = max(period, length[spike], length_after)
    period = min(period * max(smoothness, 1), max_period)
    # A slope cannot be told on a scale that is shorter than the steps which show it.
    min_period = 2 * min(length[max(spike, 1)], length_after)
    return float(max(min(smoothness, 1) * period, min(period, min_period)))


@inlined
def _fill_sincs(sincs: Floats, angle: Floats, sine: Floats, cosine: Floats) -> None:
    """Fill in the sinc of the angle between each node and each node but the last.

    ``sine`` and ``cosine`` are working space.
    """
    last = len(angle) - 1
    for i in range(len(angle)):
        # In one statement, the compiler gets both from a single call.
        sine[i], cosine[i] = math.sin(angle[i]), math.cos(angle[i])
        for j in range(min(i + 1, last)):
            sincs[i, j] = _sinc(angle, sine, cosine, i, j)
            if i < last:
                sincs[j, i] = sincs[i, j]


@inlined
def _sinc(angle: Floats, sine: Floats, cosine: Floats, i: int, j: int) -> float:
    """Return ``sin(d) / d`` for the difference ``d`` of two angles, with no call of ``sin``."""
    difference = angle[i] - angle[j]
    if abs(difference) < 0.03:  # the quotient would lose its digits
        square = difference * difference
        return float(1 - square / 6 * (1 - square / 20 * (1 - square / 42)))
    return float((sine[i] * cosine[j] - cosine[i] * sine[j]) / difference)


@inlined
def _covariance_of_changes(sincs: Floats, start: int, stop: int, interval: int) -> float:
    """Return the covariance of a unit process's changes between two nodes and over an interval."""
    at_stop = sincs[stop, 2 * interval + 1] - sincs[stop, 2 * interval]
    at_start = sincs[start, 2 * interval + 1] - sincs[start, 2 * interval]
    return float(at_stop - at_start)


@inlined
def _factor(matrix: Floats, count: int) -> None:
    """Replace the lower triangle by its Cholesky factor, with the diagonal inverted."""
    for row in range(count):
        for column in range(row + 1):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = total * matrix[column, column]
            else:
                matrix[row, row] = 1 / math.sqrt(max(total, 1e-13 * matrix[row, row]))


@inlined
def _solve(factor: Floats, count: int, right: Floats) -> None:
    """Replace ``right`` by the solution, given what `_factor` has left."""
    for row in range(count):
        total = right[row]
        for column in range(row):
            total -= factor[row, column] * right[column]
        right[row] = total * factor[row, row]
    for row in range(count - 1, -1, -1):
        right[row] *= factor[row, row]
        for column in range(row):
            right[column] -= factor[row, column] * right[row]


@inlined
def _value_of_rank(values: Floats, first: int, count: int, rank: int) -> float:
    """Return ``sorted(values[first : first + count])[rank]``, without allocating."""
    for candidate in range(first, first + count):
        smaller = equal = 0
        for other in range(first, first + count):  # sums, which need no branch
            smaller += values[other] < values[candidate]
            equal += values[other] == values[candidate]
        if smaller <= rank < smaller + equal:
            return float(values[candidate])
    return float(values[first])
