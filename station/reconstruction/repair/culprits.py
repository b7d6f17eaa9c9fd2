"""The few samples of a window without which its misfit is gone.

With ``R`` the matrix that takes the values to their residual ``r``, leaving out the samples ``P``
lowers the misfit by ``rₚᵀ Rₚ⁻¹ rₚ``. So no choice of them needs a fit of its own. The rows of ``R``
may be longer than the window, and then end in zeros.
"""

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.repair.inverse import inverse
from station.reconstruction.repair.thresholds import FALL, FALL_A_SAMPLE, OUTLIER, WINDOW

_ROUNDING = 1e-9  # of a misfit, below which it is the rounding of the fit
_PATIENCE = 4  # steps of the search that may bring nothing, since the first may be misplaced
_EARNS_ITS_PLACE = 1.3  # times by which each further sample of one step has to lower the misfit
_PROGRESS = 0.6  # of the misfit is left at most by a step that counts
_MOST_LEFT_OUT = 0.6  # of the spare samples, so that the rest can still judge


@compiled
def culprits(to_residual: Floats, values: Floats, noise: float, least: float) -> Mask:
    """Mark the culprits among a window's weighted values.

    ``noise`` is the variance of a weighted sample, which needs no explaining. Nor does a window in
    which no sample's own misfit reaches ``least``.
    """
    residual, spare, stands_out = np.zeros(len(values)), 0.0, False
    for i in range(len(values)):
        _add(residual, values[i], to_residual[i])
        spare += to_residual[i, i]
    for i in range(len(values)):
        stands_out |= residual[i] ** 2 >= least * (to_residual[i, i] + _ROUNDING)
    if not stands_out:
        return np.zeros(len(values), np.bool_)
    suspects = _suspects(to_residual.copy(), residual.copy(), spare)
    while _acquit(to_residual, residual, spare, suspects, noise):
        pass
    return suspects


@compiled
def _suspects(to_residual: Floats, residual: Floats, spare: float) -> Mask:
    """Leave out run after run of samples, for as long as that lowers the misfit by much."""
    total = misfit = _power(residual)
    taken, best = np.zeros(len(residual), np.bool_), np.zeros(len(residual), np.bool_)
    patience, count = _PATIENCE, 0
    while patience and count < min(_MOST_LEFT_OUT * spare, WINDOW) and misfit > _ROUNDING * total:
        group, rest = _likeliest(to_residual, residual)
        is_noise = (misfit - rest) * spare < OUTLIER**2 / 2 * misfit
        if is_noise and patience == _PATIENCE and FALL * misfit < total:
            break  # the faults are out
        for sample in group:
            if not taken[sample]:
                _leave_out(to_residual, residual, sample)
                taken[sample], count = True, count + 1
        if rest < _PROGRESS * misfit:
            best, misfit, patience = taken.copy(), rest, _PATIENCE
        else:
            patience -= 1
    return best


@compiled
def _leave_out(to_residual: Floats, residual: Floats, sample: int) -> None:
    """Change the matrix and the residual to those of the fit without one sample."""
    link = to_residual[sample].copy()
    spare = link[sample] + _ROUNDING
    _add(residual, -residual[sample] / spare, link)
    for i in range(len(residual)):
        _add(to_residual[i], -link[i] / spare, link)


@compiled
def _likeliest(to_residual: Floats, residual: Floats) -> tuple[tuple[int, int, int], float]:
    """Return the samples whose removal lowers the misfit most, and the misfit that is left.

    They are one sample, any two, or three neighbours. Fewer than three are filled up by repeats.
    """
    count, misfit = len(residual), _power(residual)
    spare = np.empty(count)
    for i in range(count):
        spare[i] = to_residual[i, i] + _ROUNDING
    single = pair = triple = (0, 0, 0)
    by_one = by_two = by_three = 0.0
    for i in range(count):
        alone = residual[i] ** 2 / spare[i]
        if alone > by_one:
            single, by_one = (i, i, i), alone
        for j in range(i + 1, count):
            link = to_residual[i, j]
            mixed = residual[i] ** 2 * spare[j] + residual[j] ** 2 * spare[i]
            mixed -= 2 * residual[i] * residual[j] * link
            determinant = max(spare[i] * spare[j] - link**2, 1e-12)
            if mixed > by_two * determinant:
                pair, by_two = (i, j, j), mixed / determinant
        gain = _gain_of_three(to_residual, residual, i) if i + 2 < count else 0.0
        if gain > by_three:
            triple, by_three = (i, i + 1, i + 2), gain
    group, rest, size = single, max(misfit - by_one, _ROUNDING * misfit), 1
    for other, gain, other_size in (pair, by_two, 2), (triple, by_three, 3):
        other_rest = max(misfit - gain, _ROUNDING * misfit)
        if other_rest * _EARNS_ITS_PLACE ** (other_size - size) < rest:
            group, rest, size = other, other_rest, other_size
    return group, rest


@inlined
def _gain_of_three(matrix: Floats, residual: Floats, i: int) -> float:
    """Return what leaving out three neighbours takes off the misfit. Each goes in turn."""
    j, k = i + 1, i + 2
    first = matrix[i, i] + _ROUNDING
    to_j, to_k = matrix[i, j] / first, matrix[i, k] / first
    second, link = (
        matrix[j, j] + _ROUNDING - to_j * matrix[i, j],
        matrix[j, k] - to_j * matrix[i, k],
    )
    third = matrix[k, k] + _ROUNDING - to_k * matrix[i, k] - link**2 / second
    at_j = residual[j] - to_j * residual[i]
    at_k = residual[k] - to_k * residual[i] - link / second * at_j
    return float(residual[i] ** 2 / first + at_j**2 / second + at_k**2 / third)


@compiled
def _acquit(
    to_residual: Floats, residual: Floats, spare: float, marked: Mask, noise: float
) -> bool:
    """Unmark the suspects against which the case is weakest, if it does not hold. Tell if any."""
    suspects, total = np.flatnonzero(marked), _power(residual)
    count = len(suspects)
    if not count or total <= 0 or count >= spare:  # nothing is left to judge them by
        marked[:] = False
        return False
    covariance, errors, explained = inverse(_among(to_residual, suspects)), np.zeros(count), 0.0
    for i in range(count):
        _add(errors, residual[suspects[i]], covariance[i])
    for i in range(count):
        explained += errors[i] * residual[suspects[i]]
    left = max(total - explained, _ROUNDING * total) / (1 - count / spare)
    least = OUTLIER**2 * left / spare

    weakest, margin = (0, 0), 1.0
    for i in range(count):
        alone = errors[i] ** 2 / covariance[i, i] / (least / 2)
        if alone < margin:
            weakest, margin = (i, i + 1), alone
    if margin >= 1:  # each is an outlier, so each run of them has to explain enough
        unexplained, first = max(left - 2 * noise * spare, 0.0), 0
        for last in range(1, count + 1):
            if last == count or suspects[last] - suspects[last - 1] > 2:
                needed = max(least, FALL * FALL_A_SAMPLE ** (last - first - 1) * unexplained)
                of_run = _gain_of_run(covariance, errors, first, last) / needed
                if of_run < margin:
                    weakest, margin = (first, last), of_run
                first = last
    for i in range(weakest[0], weakest[1]):
        marked[suspects[i]] = False
    return margin < 1


@compiled
def _gain_of_run(covariance: Floats, errors: Floats, first: int, last: int) -> float:
    """Return what leaving out some suspects takes off the misfit, once the others are out."""
    precision, gain = inverse(_among(covariance, np.arange(first, last))), 0.0
    for i in range(first, last):
        for j in range(first, last):
            gain += errors[i] * precision[i - first, j - first] * errors[j]
    return gain


@compiled
def _among(matrix: Floats, chosen: Ints) -> Floats:
    """Return some rows and columns of a matrix, made safe to invert."""
    block = np.empty((len(chosen), len(chosen)))
    for i in range(len(chosen)):
        for j in range(len(chosen)):
            block[i, j] = matrix[chosen[i], chosen[j]]
        block[i, i] += 1e-10
    return block


@inlined
def _add(total: Floats, factor: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@inlined
def _power(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return total
