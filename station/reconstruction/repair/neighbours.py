"""What the steps around each of a delta modulator's spikes say about it.

A few neighbouring steps are taken as samples of a Gaussian process that is smooth on the scale of
their own intervals. That gives the input's slope while the circuit is blind after the spike, and
what the spike's own step would be if only the others were known. Volts are counted in steps.
"""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined

REACH = 6  # steps to each side
WIDE_REACH = 24  # the same for a sharper verdict, which costs 30 times as much
# Intervals in the shortest Nyquist period that a window allows for. More would miss a signal that
# is only just followed, and fewer would leave no step to check the others by.
_DENSITY = 5.0
_STEEP = 3.0  # times the window's usual slope: the spread of a straight line through it
_KINK = 0.05  # steps: a turn that shows a mismatch less closely than this is of no use
_FITS = 3.0  # χ² a step, up to which such a mismatch explains the turn
_FORGOTTEN = 50.0  # Nyquist periods; a longer silence is shortened, which keeps the sines exact
_LEAST_REST = 1e-3  # of an interval, over which the slope is taken if there is no dead time


@dataclass(frozen=True, eq=False)
class Steps:
    """A run of spikes. Entry ``k`` is about the interval that spike ``k`` closes.

    Attributes:
        length: The seconds for which the circuit watched the input. The first is not used.
        size: How far the input moved meanwhile, by the count.
        rest: The dead time in seconds.
        period: The input's Nyquist period in seconds, which is infinite if it is not known.
        reach: The steps to each side of a spike by which it is judged.
        smoothness: A factor on each window's Nyquist period, which stays within ``period``.
    """

    length: Floats
    size: Floats
    rest: float
    period: float
    reach: int = REACH
    smoothness: float = 1.0


@dataclass(frozen=True, eq=False)
class Verdicts:
    """For each spike, what its neighbours say.

    Attributes:
        excess: By how much they find its step larger than the count.
        variance: That of ``excess``, with the step's own noise.
        by_white: The part of it that a unit variance of each step would cause.
        by_jitter: The part that a unit variance of each time would cause.
        mismatch: At a turn of the input, by how much all the window's steps seem larger than their
            count, since unequal steps leave a kink there. Elsewhere it is NaN.
        slope: The input's in the dead time after the spike, in steps a second.
        slope_variance: Its variance.
        surprise: The χ² of all the window's steps.
        beyond_a_kink: What is left of it at a turn once a mismatch is allowed for.
    """

    excess: Floats
    variance: Floats
    by_white: Floats
    by_jitter: Floats
    mismatch: Floats
    slope: Floats
    slope_variance: Floats
    surprise: Floats
    beyond_a_kink: Floats

    @classmethod
    def on(cls, steps: Steps, spikes: Ints, white: float, jitter: float, free: Floats) -> Self:
        """Judge some of the spikes.

        Args:
            steps: At least one interval.
            spikes: Their numbers.
            white: The variance of the steps.
            jitter: The variance of the times.
            free: For each step, a further variance, which is large if it is to be left out.
        """
        run = steps.length, steps.size, float(steps.rest), float(steps.period), steps.reach
        return cls(*_judge(*run, steps.smoothness, spikes, white, jitter, free))

    def update(self, spikes: Ints, newer: "Verdicts", which: Mask | slice = slice(None)) -> None:
        """Replace the verdicts on some spikes by newer ones, or by some of those."""
        for column in fields(self):
            getattr(self, column.name)[spikes] = getattr(newer, column.name)[which]


@inlined
def _sinc(angle: Floats, sine: Floats, cosine: Floats, one: int, other: int) -> float:
    apart = angle[one] - angle[other]
    if abs(apart) < 0.03:  # the quotient would lose its digits
        square = apart * apart
        return float(1 - square / 6 * (1 - square / 20 * (1 - square / 42)))
    return float((sine[one] * cosine[other] - cosine[one] * sine[other]) / apart)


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
def _ranked(values: Floats, first: int, count: int, rank: int) -> float:
    """Return that one of some values which has ``rank`` others below it."""
    for one in range(first, first + count):
        below = level = 0
        for other in range(first, first + count):
            below += values[other] < values[one]
            level += values[other] == values[one]
        if below <= rank < below + level:
            return float(values[one])
    return float(values[first])


@compiled
def _judge(
    length: Floats,
    size: Floats,
    rest: float,
    longest_period: float,
    reach: int,
    smoothness: float,
    spikes: Ints,
    white: float,
    jitter: float,
    free: Floats,
) -> Floats:
    """Return a row for each field of `Verdicts`."""
    count = min(2 * reach, len(length) - 1)
    out = np.empty((9, len(spikes)))
    # Nodes 2i and 2i + 1 are the ends of the window's interval i. The last ends the dead time.
    angle, sine, cosine = np.empty((3, 2 * count + 1))
    own, blind, speed, pulls, weights = np.empty((5, count))
    matrix, nodes = np.empty((count, count)), np.empty((2 * count + 1, 2 * count))
    for place, spike in enumerate(spikes):
        first = max(min(spike - reach + 1, len(length) - count), 1)
        middle, usual = max(spike - first, 0), _ranked(length, first, count, (count - 1) // 2)
        short, later = _ranked(length, first, count, count // 6), min(spike + 1, len(length) - 1)
        period = _DENSITY * (usual + rest)
        if reach > REACH:  # it has steps enough to bridge the silences beside the spike
            period = max(period, length[spike], length[later])
        period = min(period * max(smoothness, 1), longest_period)
        # A slope cannot be told on a scale that is shorter than the steps which show it.
        shortest = 2 * min(length[max(spike, 1)], length[later])
        period = max(min(smoothness, 1) * period, min(period, shortest))
        scale, power, line = math.pi / period, (period / short) ** 2 + 1, (_STEEP * period / usual)
        line, dead = (line / math.pi) ** 2, max(rest, _LEAST_REST * min(usual, period)) * scale
        reached = 0.0
        for i in range(count):
            angle[2 * i] = reached
            angle[2 * i + 1] = reached + min(length[first + i] * scale, _FORGOTTEN * math.pi)
            reached = angle[2 * i + 1] + rest * scale
            # A doubled spike is no steep input, and its error is no jitter.
            speed[i] = size[first + i] / max(length[first + i], short / _STEEP)
        # The first spike has no node, so its dead time is followed backwards from its end.
        fired = 2 * middle + 1 if spike else 0
        angle[-1] = angle[fired] + (dead if spike else -dead)
        dead = angle[-1] - angle[fired]
        for i in range(len(angle)):
            sine[i], cosine[i] = math.sin(angle[i]), math.cos(angle[i])
            for j in range(min(i + 1, 2 * count)):
                nodes[i, j] = _sinc(angle, sine, cosine, i, j)
                if i < 2 * count:
                    nodes[j, i] = nodes[i, j]

        for i in range(count):
            width = angle[2 * i + 1] - angle[2 * i]
            for j in range(i + 1):
                change = nodes[2 * i + 1, 2 * j + 1] - nodes[2 * i + 1, 2 * j]
                change -= nodes[2 * i, 2 * j + 1] - nodes[2 * i, 2 * j]
                matrix[i, j] = power * change + line * width * (angle[2 * j + 1] - angle[2 * j])
            # A late spike lengthens one interval and shortens the next.
            shared = jitter * speed[max(i - 1, 0)] ** 2
            matrix[i, i] += white + free[first + i] + shared + jitter * speed[i] ** 2
            if i:
                matrix[i, i - 1] -= shared
            change = nodes[-1, 2 * i + 1] - nodes[-1, 2 * i]
            change -= nodes[fired, 2 * i + 1] - nodes[fired, 2 * i]
            blind[i], own[i] = power * change + line * width * dead, i == middle
        _factor(matrix, count)

        pulls[:] = size[first : first + count]
        weights[:] = blind
        _solve(matrix, count, pulls)
        _solve(matrix, count, weights)
        _solve(matrix, count, own)
        moved, open_ = 0.0, 2 * power * (1 - nodes[-1, fired]) + line * dead**2
        excess = by_white = by_jitter = surprise = 0.0
        for i in range(count):
            moved, open_ = moved + weights[i] * size[first + i], open_ - weights[i] * blind[i]
            surprise += pulls[i] * size[first + i]
            share = own[i] / own[middle]
            beside = own[i + 1] / own[middle] if i + 1 < count else 0.0
            excess -= share * size[first + i]
            by_white, by_jitter = (
                by_white + share**2,
                by_jitter + ((share - beside) * speed[i]) ** 2,
            )
        out[0, place], out[1, place] = excess, max(1 / own[middle] - free[first + middle], 1e-14)
        out[2, place], out[3, place], out[4, place] = by_white, by_jitter, np.nan
        out[5, place], out[6, place] = moved * scale / dead, max(open_, 0.0) * (scale / dead) ** 2
        out[7, place] = out[8, place] = surprise
        if spike and size[spike] * size[spike - 1] < 0:
            own[:] = 1
            _solve(matrix, count, own)
            out[8, place] -= pulls.sum() ** 2 / own.sum()
            if out[8, place] < _FITS * count and own.sum() * _KINK**2 > 1:
                out[4, place] = -pulls.sum() / own.sum()
    return out
