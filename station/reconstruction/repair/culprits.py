"""Finds a window's *culprits*: the few samples without which its misfit is gone.

Let ``R`` be the matrix that takes the weighted values to their residual ``r``. Its diagonal holds
the samples' spare shares. Leaving out a set of samples ``P`` lowers the misfit ``rᵀ r`` by

    rₚᵀ Rₚ⁻¹ rₚ

where ``Rₚ`` and ``rₚ`` are the parts of ``R`` and ``r`` that belong to ``P``. ``Rₚ⁻¹ rₚ`` is how
far those samples are off. So no choice of samples needs a fit of its own.

The search has two stages. The first is greedy, and leaves out *suspects* for as long as that lowers
the misfit by much. The second clears each suspect that is no outlier once the others are out, and
each run of suspects that explains too little to be a fault.

The rows of ``R`` may be longer than the window, and then end in zeros.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.repair.inverse import inverse
from station.reconstruction.repair.thresholds import (
    DROP_PER_SAMPLE,
    MIN_MISFIT_DROP,
    OUTLIER_SIGMAS,
    WINDOW,
)

_ROUNDING = 1e-9  # a misfit or a spare share this much under the whole is the fit's rounding
_PROGRESS = 0.6  # a step of the search counts if it leaves at most this share of the misfit
_PATIENCE = 4  # steps in a row that may fail to count, since the first may be misplaced
_GAIN_PER_SAMPLE = 1.3  # the factor by which each further sample of one step must lower the misfit
_MAX_SHARE_LEFT_OUT = 0.6  # of the spare samples, so that the rest can still judge
_MAX_STEP_IN_A_RUN = 2  # suspects whose indices differ by no more than this belong to one fault


@compiled
def find_culprits(to_residual: Floats, values: Floats, noise: float, threshold: float) -> Mask:
    """Mark the culprits among a window's samples.

    Args:
        to_residual: The matrix ``R``.
        values: The samples' values, each times the root of its weight.
        noise: The variance of such a value's noise, which needs no explaining.
        threshold: There are no culprits unless leaving out one sample lowers the misfit by this.
    """
    residual = np.zeros(len(values))
    spare = 0.0  # the number of spare samples
    for i in range(len(values)):
        _add_scaled(residual, values[i], to_residual[i])
        spare += to_residual[i, i]
    stands_out = False
    for i in range(len(values)):
        stands_out |= residual[i] ** 2 >= threshold * (to_residual[i, i] + _ROUNDING)
    if not stands_out:
        return np.zeros(len(values), np.bool_)
    is_suspect = _find_suspects(to_residual.copy(), residual.copy(), spare)
    while _clear_weakest(to_residual, residual, spare, is_suspect, noise):
        pass
    return is_suspect


@compiled
def _find_suspects(to_residual: Floats, residual: Floats, spare: float) -> Mask:
    """Leave out a few samples at a time. Return those that were out at the last step that counted.

    The matrix and the residual are changed on the way.
    """
    first_misfit = misfit = _sum_of_squares(residual)
    is_out = np.zeros(len(residual), np.bool_)
    is_suspect = np.zeros(len(residual), np.bool_)
    out_count, max_count = 0, min(_MAX_SHARE_LEFT_OUT * spare, WINDOW)
    patience = _PATIENCE
    while patience and out_count < max_count and misfit > _ROUNDING * first_misfit:
        samples, misfit_left = _best_to_leave_out(to_residual, residual)
        gain_is_noise = (misfit - misfit_left) * spare < OUTLIER_SIGMAS**2 / 2 * misfit
        if gain_is_noise and patience == _PATIENCE and MIN_MISFIT_DROP * misfit < first_misfit:
            break  # the faults are out
        for sample in samples:
            if not is_out[sample]:
                _leave_out(to_residual, residual, sample)
                is_out[sample] = True
                out_count += 1
        if misfit_left < _PROGRESS * misfit:
            is_suspect = is_out.copy()
            misfit = misfit_left
            patience = _PATIENCE
        else:
            patience -= 1
    return is_suspect


@compiled
def _leave_out(to_residual: Floats, residual: Floats, sample: int) -> None:
    """Change the matrix and the residual to those of the fit without one sample."""
    column = to_residual[sample].copy()
    spare = column[sample] + _ROUNDING
    _add_scaled(residual, -residual[sample] / spare, column)
    for i in range(len(residual)):
        _add_scaled(to_residual[i], -column[i] / spare, column)


@compiled
def _best_to_leave_out(to_residual: Floats, residual: Floats) -> tuple[tuple[int, int, int], float]:
    """Return the samples whose removal lowers the misfit most, and the misfit that is left.

    They are one sample, any two, or three neighbours. Fewer than three are filled up by repeats.
    """
    count, misfit = len(residual), _sum_of_squares(residual)
    spare = np.empty(count)
    for i in range(count):
        spare[i] = to_residual[i, i] + _ROUNDING
    single = pair = triple = (0, 0, 0)
    single_gain = pair_gain = triple_gain = 0.0
    for i in range(count):
        gain = residual[i] ** 2 / spare[i]
        if gain > single_gain:
            single, single_gain = (i, i, i), gain
        for j in range(i + 1, count):
            # The gain of a pair is a quotient, which is compared without dividing.
            link = to_residual[i, j]
            numerator = residual[i] ** 2 * spare[j] + residual[j] ** 2 * spare[i]
            numerator -= 2 * residual[i] * residual[j] * link
            determinant = max(spare[i] * spare[j] - link**2, 1e-12)
            if numerator > pair_gain * determinant:
                pair, pair_gain = (i, j, j), numerator / determinant
        gain = _gain_of_three(to_residual, residual, i) if i + 2 < count else 0.0
        if gain > triple_gain:
            triple, triple_gain = (i, i + 1, i + 2), gain

    best, best_size = single, 1
    best_left = max(misfit - single_gain, _ROUNDING * misfit)
    for samples, gain, size in (pair, pair_gain, 2), (triple, triple_gain, 3):
        left = max(misfit - gain, _ROUNDING * misfit)
        if left * _GAIN_PER_SAMPLE ** (size - best_size) < best_left:
            best, best_size, best_left = samples, size, left
    return best, best_left


@inlined
def _gain_of_three(matrix: Floats, residual: Floats, i: int) -> float:
    """Return by how much leaving out samples ``i`` to ``i + 2`` lowers the misfit.

    This is `_leave_out` three times over, on those three rows alone.
    """
    j, k = i + 1, i + 2
    spare_i = matrix[i, i] + _ROUNDING
    to_j, to_k = matrix[i, j] / spare_i, matrix[i, k] / spare_i
    spare_j = matrix[j, j] + _ROUNDING - to_j * matrix[i, j]
    link = matrix[j, k] - to_j * matrix[i, k]
    spare_k = matrix[k, k] + _ROUNDING - to_k * matrix[i, k] - link**2 / spare_j
    residual_j = residual[j] - to_j * residual[i]
    residual_k = residual[k] - to_k * residual[i] - link / spare_j * residual_j
    return float(residual[i] ** 2 / spare_i + residual_j**2 / spare_j + residual_k**2 / spare_k)


@compiled
def _clear_weakest(
    to_residual: Floats, residual: Floats, spare: float, is_suspect: Mask, noise: float
) -> bool:
    """Unmark the suspect, or the run of suspects, that falls furthest short of being a fault.

    Returns:
        Whether one fell short, so that the others have to be judged again.
    """
    suspects = np.flatnonzero(is_suspect)
    count, misfit = len(suspects), _sum_of_squares(residual)
    if not count or misfit <= 0 or count >= spare:  # nothing is left to judge them by
        is_suspect[:] = False
        return False

    # How far each suspect is off, and the misfit without them, scaled up to the whole window.
    covariance = inverse(_submatrix(to_residual, suspects))
    errors = np.zeros(count)
    for i in range(count):
        _add_scaled(errors, residual[suspects[i]], covariance[i])
    explained = 0.0
    for i in range(count):
        explained += errors[i] * residual[suspects[i]]
    misfit_left = max(misfit - explained, _ROUNDING * misfit) / (1 - count / spare)
    outlier_gain = OUTLIER_SIGMAS**2 * misfit_left / spare

    # A score is a gain over the gain that is needed. The weakest are suspects[start:stop].
    weakest_start = weakest_stop = 0
    weakest_score = 1.0
    for i in range(count):
        score = errors[i] ** 2 / covariance[i, i] / (outlier_gain / 2)
        if score < weakest_score:
            weakest_start, weakest_stop, weakest_score = i, i + 1, score
    if weakest_score >= 1:  # each is an outlier, so each run of them has to explain enough
        beyond_noise = max(misfit_left - 2 * noise * spare, 0.0)
        start = 0
        for stop in range(1, count + 1):
            if stop == count or suspects[stop] - suspects[stop - 1] > _MAX_STEP_IN_A_RUN:
                drop = MIN_MISFIT_DROP * DROP_PER_SAMPLE ** (stop - start - 1)
                needed = max(outlier_gain, drop * beyond_noise)
                score = _gain_of_run(covariance, errors, start, stop) / needed
                if score < weakest_score:
                    weakest_start, weakest_stop, weakest_score = start, stop, score
                start = stop
    for i in range(weakest_start, weakest_stop):
        is_suspect[suspects[i]] = False
    return weakest_score < 1


@compiled
def _gain_of_run(covariance: Floats, errors: Floats, start: int, stop: int) -> float:
    """Return by how much leaving out a run of suspects lowers the misfit, with the others out."""
    precision = inverse(_submatrix(covariance, np.arange(start, stop)))
    gain = 0.0
    for i in range(start, stop):
        for j in range(start, stop):
            gain += errors[i] * precision[i - start, j - start] * errors[j]
    return gain


@compiled
def _submatrix(matrix: Floats, indices: Ints) -> Floats:
    """Return some rows and the same columns of a matrix, with a ridge that makes it invertible."""
    block = np.empty((len(indices), len(indices)))
    for i in range(len(indices)):
        for j in range(len(indices)):
            block[i, j] = matrix[indices[i], indices[j]]
        block[i, i] += 1e-10
    return block


@inlined
def _add_scaled(total: Floats, factor: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@inlined
def _sum_of_squares(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return total
