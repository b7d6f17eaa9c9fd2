"""Whether jumps of the level by whole steps explain the misfit of one window of crossings.

All follows from the window's precision matrix, which is the inverse of its covariance. A jump is a
pattern that is fitted to the values, and a reading that is left out is given the signal's variance.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled
from station.reconstruction.repair.smoothness import most_misfit
from station.reconstruction.repair.thresholds import (
    AGREES,
    FALL,
    FALL_A_SAMPLE,
    MOST_FAULTS,
    OUTLIER,
)

MARGIN = 3  # readings that are needed to each side of a jump
NO_JUMP = -1

_LEFT_OUT = (0, 1, 2, 4, 6)  # readings at a jump, which may be strays or the silence of a hole


class JumpWindow(NamedTuple):
    """Neighbouring readings, as in `Readings`.

    Attributes:
        variance: That of each one's error, with its slack.
    """

    precision: Floats
    value: Floats
    variance: Floats
    slack: Floats
    swing: float


@compiled
def first_jump(window: JumpWindow, is_exact: bool, chances: int) -> int:
    """Return the first reading after a jump of the level, or `NO_JUMP` if none explains the misfit.

    Where the input ``is_exact``, which is exactly within the band, a real signal hardly fits by
    chance. Elsewhere it may, unless the jump is known closely to be whole and explains nearly all.
    ``chances`` counts the misfits nearby, each of which could pass for a jump by accident.
    """
    given, fits = _misfit(window)
    if fits or (not is_exact and given < chances * FALL * FALL_A_SAMPLE * AGREES):
        return NO_JUMP
    places, misfit = np.empty(MOST_FAULTS, np.int64), given
    jumps, freedoms, in_silence = 0, -int(is_exact), False
    while not fits:
        if jumps == MOST_FAULTS:
            return NO_JUMP
        window, place, left_out, in_silence = _next_jump(window, is_exact)
        rest, fits = _misfit(window)
        if place == NO_JUMP or rest > (1 - 1 / MOST_FAULTS) * misfit:
            return NO_JUMP
        places[jumps], misfit = place, rest
        jumps, freedoms = jumps + 1, freedoms + 1 + left_out
    checks = -float(jumps)
    for i in range(len(window.value)):
        checks += window.precision[i, i] * window.variance[i] - (window.slack[i] != 0)
    earliest = len(window.value)
    for place in places[:jumps]:
        earliest = min(earliest, place)
        if checks < 1 or _is_chatter(window, place):
            return NO_JUMP
    needed = 1.0 if is_exact and in_silence and jumps == 1 else FALL * FALL_A_SAMPLE**freedoms
    return earliest if given > chances * needed * max(misfit, checks) else NO_JUMP


@compiled
def _next_jump(window: JumpWindow, is_exact: bool) -> tuple[JumpWindow, int, int, bool]:
    """Take out the first jump that makes the window fit, or else the one that leaves out least.

    Returns:
        The window without it, its place, the readings left out, and whether those are a silence.
    """
    widest = 1 / (2 * AGREES) if is_exact else 1 / OUTLIER**2
    chosen, pulls, sums = (window, NO_JUMP, 0, False), _pulls(window), _sums_to_the_end(window)
    for left_out in _LEFT_OUT:
        place, steps, spread = _best_jump(window, pulls, sums, left_out)
        if place == NO_JUMP:
            continue
        in_silence = left_out > 0
        for slack in window.slack[place : place + left_out]:
            in_silence &= slack != 0
        if spread < widest or (in_silence and is_exact):
            option = _without(window, place, steps, left_out), place, left_out, in_silence
            if _misfit(option[0])[1]:
                return option
            if chosen[1] == NO_JUMP:
                chosen = option
    return chosen


@compiled
def _best_jump(
    window: JumpWindow, pulls: Floats, sums: Floats, count: int
) -> tuple[int, float, float]:
    """Find the jump by whole steps that explains most, with ``count`` readings left out at it.

    Returns:
        Its place or `NO_JUMP`, its steps, and the standard deviation of its fitted size.
    """
    size, margin = len(pulls), MARGIN + count // 2
    best, best_gain = (NO_JUMP, 0.0, 0.0), AGREES**2
    # The unknowns are the left-out readings and then the jump. The last column has their pulls.
    system = np.empty((count + 1, count + 2))
    for cut in range(margin, size - margin - count + 1):
        system[count, count] = system[count, count + 1] = 0.0
        for i in range(cut, size):
            system[count, count] += sums[i, cut]
            system[count, count + 1] += pulls[i]
        for i in range(count):
            for j in range(i, count):
                system[i, j] = window.precision[cut + i, cut + j]
            system[i, count], system[i, count + 1] = sums[cut + i, cut], pulls[cut + i]
        gain = 0.0
        for i in range(count):
            gain += system[i, count + 1] ** 2 / system[i, i]
            for j in range(i + 1, count + 1):
                share = system[i, j] / system[i, i]
                for k in range(j, count + 2):
                    system[j, k] -= share * system[i, k]
        weight = abs(system[count, count])
        jump = system[count, count + 1] / system[count, count]
        steps = math.copysign(max(np.rint(abs(jump)), 1.0), jump)
        gain += (jump**2 - (jump - steps) ** 2) * weight
        if gain > best_gain:
            best, best_gain = (cut, steps, weight**-0.5), gain
    return best


@compiled
def _without(window: JumpWindow, place: int, steps: float, left_out: int) -> JumpWindow:
    """Return the window with a jump taken out, and with so many readings left out at it."""
    precision, value = window.precision.copy(), window.value.copy()
    variance, slack = window.variance.copy(), window.slack.copy()
    for i in range(place, len(value)):
        value[i] -= steps
    for k in range(place, place + left_out):
        added, link = window.swing**2 - slack[k] ** 2, precision[k].copy()
        share = added / (1 + added * link[k])
        for i in range(len(value)):
            for j in range(len(value)):
                precision[i, j] -= share * link[i] * link[j]
        variance[k], slack[k] = variance[k] + added, window.swing
    return JumpWindow(precision, value, variance, slack, window.swing)


@compiled
def _pulls(window: JumpWindow) -> Floats:
    pulls = np.zeros(len(window.value))
    for i, value in enumerate(window.value):
        for j in range(len(pulls)):
            pulls[j] += window.precision[i, j] * value
    return pulls


@compiled
def _sums_to_the_end(window: JumpWindow) -> Floats:
    """Return the precision times a unit jump before each reading, as columns."""
    sums = window.precision.copy()
    for row in sums:
        for j in range(len(row) - 2, -1, -1):
            row[j] += row[j + 1]
    return sums


@compiled
def _misfit(window: JumpWindow) -> tuple[float, bool]:
    """Return χ², and whether the values fit to within their noise."""
    misfit, has_outliers = 0.0, False
    for i, pull in enumerate(_pulls(window)):
        misfit += pull * window.value[i]
        has_outliers |= not pull**2 < OUTLIER**2 * window.precision[i, i]
    return misfit, not has_outliers and misfit < most_misfit(len(window.value))


@compiled
def _is_chatter(mended: JumpWindow, place: int) -> bool:
    """Tell whether the crossings around a jump that was taken out are all of one level.

    Those fit a constant exactly, but come of noise. The input may as well have moved by a step.
    """
    lowest, highest = math.inf, -math.inf
    for first, step in (place - 1, -1), (place, 1):
        i, found = first, 0
        while found < MARGIN:
            if not 0 <= i < len(mended.value):
                return False
            if mended.slack[i] == 0:
                lowest, highest = min(lowest, mended.value[i]), max(highest, mended.value[i])
                found += 1
            i += step
    return highest - lowest < 0.5
