"""Tests whether jumps of the level by whole steps explain the misfit of one window of crossings.

All follows from the window's values ``y`` and its precision matrix ``K``, which `smoothness`
explains. A jump before observation ``i`` is a vector ``h`` that is 0 before ``i`` and 1 from there
on. Its fitted size is ``hᵀ K y / hᵀ K h``, with the variance ``1 / hᵀ K h``, and is rounded to
whole steps. A few observations at the jump may be left out, by giving them the input's variance.
Jumps are taken out one after another, until the window fits.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled
from station.reconstruction.repair.smoothness import max_chi_square
from station.reconstruction.repair.thresholds import (
    AGREEMENT_SIGMAS,
    DROP_PER_SAMPLE,
    MAX_FAULTS,
    MIN_MISFIT_DROP,
    OUTLIER_SIGMAS,
)

JUMP_MARGIN = 3  # observations that are needed to each side of a jump
NO_JUMP = -1  # in place of an index

# How many observations at a jump are left out, in the order of trial. They may be stray crossings,
# or stand for a silence that is really a hole.
_LEFT_OUT_COUNTS = (0, 1, 2, 4, 6)


class JumpWindow(NamedTuple):
    """A window of `Observations` for compiled code. A crossing has a ``slack`` of zero."""

    precision: Floats
    value: Floats
    variance: Floats
    slack: Floats
    swing: float


@compiled
def first_jump(window: JumpWindow, is_exact: bool, misfit_count: int) -> int:
    """Return the index of the first observation after a jump, or `NO_JUMP` if none explains it.

    Args:
        window: The observations around a misfit.
        is_exact: Whether the input lies exactly within the band elsewhere. A real signal then
            hardly fits a jump by chance. Otherwise it may, so the jump has to be known closely to
            be whole, and has to explain nearly all.
        misfit_count: The misfits nearby, each of which could pass for a jump by accident.
    """
    first_chi_square, fits = _goodness_of_fit(window)
    if fits:
        return NO_JUMP
    if (
        not is_exact
        and first_chi_square < misfit_count * MIN_MISFIT_DROP * DROP_PER_SAMPLE * AGREEMENT_SIGMAS
    ):
        return NO_JUMP

    places = np.empty(MAX_FAULTS, np.int64)
    jump_count = 0
    freedoms = -1 if is_exact else 0  # one for each jump, and for each observation left out
    chi_square = first_chi_square
    is_in_a_silence = False
    while not fits:
        if jump_count == MAX_FAULTS:
            return NO_JUMP
        window, place, left_out, is_in_a_silence = _remove_next_jump(window, is_exact)
        chi_square_left, fits = _goodness_of_fit(window)
        if place == NO_JUMP or chi_square_left > (1 - 1 / MAX_FAULTS) * chi_square:
            return NO_JUMP
        places[jump_count] = place
        jump_count += 1
        freedoms += 1 + left_out
        chi_square = chi_square_left

    # The checks that are left: the spare shares, less one for each jump and for each observation
    # that is loose, which means that it was left out or stands for a silence.
    checks = -float(jump_count)
    for i in range(len(window.value)):
        is_loose = 1 if window.slack[i] != 0 else 0
        checks += window.precision[i, i] * window.variance[i] - is_loose
    earliest = len(window.value)
    for place in places[:jump_count]:
        earliest = min(earliest, place)
        if checks < 1 or _is_chatter(window, place):
            return NO_JUMP
    if is_exact and is_in_a_silence and jump_count == 1:
        min_drop = 1.0
    else:
        min_drop = MIN_MISFIT_DROP * DROP_PER_SAMPLE**freedoms
    is_explained = first_chi_square > misfit_count * min_drop * max(chi_square, checks)
    return earliest if is_explained else NO_JUMP


@compiled
def _remove_next_jump(window: JumpWindow, is_exact: bool) -> tuple[JumpWindow, int, int, bool]:
    """Take out the first jump that makes the window fit, or else the one that leaves out least.

    Returns:
        The window without the jump, its place or `NO_JUMP`, the number of observations left out,
        and whether all of those stand for a silence.
    """
    # A jump counts only if the standard deviation of its size, in steps, is under this.
    max_sigma = 1 / (2 * AGREEMENT_SIGMAS) if is_exact else 1 / OUTLIER_SIGMAS**2
    weighted = _precision_times_values(window)
    weighted_jumps = _precision_times_jumps(window)
    fallback = window, NO_JUMP, 0, False
    has_fallback = False
    for left_out in _LEFT_OUT_COUNTS:
        place, steps, sigma = _best_jump(window, weighted, weighted_jumps, left_out)
        if place == NO_JUMP:
            continue
        is_in_a_silence = left_out > 0
        for slack in window.slack[place : place + left_out]:
            is_in_a_silence &= slack != 0
        if sigma < max_sigma or (is_in_a_silence and is_exact):
            mended = _without_jump(window, place, steps, left_out)
            _, fits = _goodness_of_fit(mended)
            if fits:
                return mended, place, left_out, is_in_a_silence
            if not has_fallback:
                fallback = mended, place, left_out, is_in_a_silence
                has_fallback = True
    return fallback


@compiled
def _best_jump(
    window: JumpWindow, weighted: Floats, weighted_jumps: Floats, left_out: int
) -> tuple[int, float, float]:
    """Find the jump by whole steps that lowers χ² most, with so many observations left out at it.

    Returns:
        Its place or `NO_JUMP`, its steps, and the standard deviation of its fitted size.
    """
    size = len(weighted)
    margin = JUMP_MARGIN + left_out // 2
    best = NO_JUMP, 0.0, 0.0
    best_gain = AGREEMENT_SIGMAS**2
    # The upper triangle of the normal equations. The unknowns are the errors of the observations
    # that are left out, and then the jump. The last column is the right-hand side.
    jump, right = left_out, left_out + 1
    system = np.empty((left_out + 1, left_out + 2))
    for place in range(margin, size - margin - left_out + 1):
        system[jump, jump] = system[jump, right] = 0.0
        for i in range(place, size):
            system[jump, jump] += weighted_jumps[i, place]
            system[jump, right] += weighted[i]
        for i in range(left_out):
            for j in range(i, left_out):
                system[i, j] = window.precision[place + i, place + j]
            system[i, jump] = weighted_jumps[place + i, place]
            system[i, right] = weighted[place + i]

        # Eliminate all unknowns but the jump, and sum by how much each lowers χ².
        gain = 0.0
        for i in range(left_out):
            gain += system[i, right] ** 2 / system[i, i]
            for j in range(i + 1, jump + 1):
                share = system[i, j] / system[i, i]
                for k in range(j, right + 1):
                    system[j, k] -= share * system[i, k]
        weight = abs(system[jump, jump])
        fitted = system[jump, right] / system[jump, jump]
        steps = math.copysign(max(np.rint(abs(fitted)), 1.0), fitted)
        gain += (fitted**2 - (fitted - steps) ** 2) * weight
        if gain > best_gain:
            best = place, steps, weight**-0.5
            best_gain = gain
    return best


@compiled
def _without_jump(window: JumpWindow, place: int, steps: float, left_out: int) -> JumpWindow:
    """Return the window with a jump taken out, and with so many observations left out at it."""
    precision, value = window.precision.copy(), window.value.copy()
    variance, slack = window.variance.copy(), window.slack.copy()
    for i in range(place, len(value)):
        value[i] -= steps
    for k in range(place, place + left_out):
        # More variance for one observation changes the precision by Sherman and Morrison's formula.
        added_variance = window.swing**2 - slack[k] ** 2
        column = precision[k].copy()
        share = added_variance / (1 + added_variance * column[k])
        for i in range(len(value)):
            for j in range(len(value)):
                precision[i, j] -= share * column[i] * column[j]
        variance[k] += added_variance
        slack[k] = window.swing
    return JumpWindow(precision, value, variance, slack, window.swing)


@compiled
def _precision_times_values(window: JumpWindow) -> Floats:
    """Return ``K y``."""
    product = np.zeros(len(window.value))
    for i, value in enumerate(window.value):
        for j in range(len(product)):
            product[j] += window.precision[i, j] * value
    return product


@compiled
def _precision_times_jumps(window: JumpWindow) -> Floats:
    """Return a matrix whose column ``i`` is ``K h``, for a unit jump before observation ``i``."""
    product = window.precision.copy()
    for row in product:
        for j in range(len(row) - 2, -1, -1):
            row[j] += row[j + 1]
    return product


@compiled
def _goodness_of_fit(window: JumpWindow) -> tuple[float, bool]:
    """Return χ², and whether the values fit to within their noise."""
    chi_square = 0.0
    has_outliers = False
    for i, weighted in enumerate(_precision_times_values(window)):
        chi_square += weighted * window.value[i]
        has_outliers |= not weighted**2 < OUTLIER_SIGMAS**2 * window.precision[i, i]
    return chi_square, not has_outliers and chi_square < max_chi_square(len(window.value))


@compiled
def _is_chatter(mended: JumpWindow, place: int) -> bool:
    """Tell whether the crossings around a jump that was taken out are now all of one level.

    Such crossings fit a constant exactly, but come of noise. The input may as well have moved by a
    step.
    """
    lowest, highest = math.inf, -math.inf
    for first, direction in (place - 1, -1), (place, 1):
        i, crossing_count = first, 0
        while crossing_count < JUMP_MARGIN:
            if not 0 <= i < len(mended.value):
                return False
            if mended.slack[i] == 0:
                lowest = min(lowest, mended.value[i])
                highest = max(highest, mended.value[i])
                crossing_count += 1
            i += direction
    return highest - lowest < 0.5
