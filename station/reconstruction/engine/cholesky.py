"""Cholesky's factorisation ``N = L Lᵀ`` of a banded matrix, and solves with it, in vectors.

**Storage.** ``band[j, k]`` holds ``N[j + k, j]`` for ``k`` below ``widths[j]``, which is a multiple
of `LANES`. So row ``j`` of the array is column ``j`` of the matrix, from the diagonal down. Then
come `LANES` zeros, so that a vector may be loaded from anywhere in a row. The rest of the row is
never read. `factor` replaces ``N`` by ``L`` in the same places.

**What the caller must ensure**, since no index is checked:

- The rows are narrow, but for some runs of wide rows. A wide row has no entry beyond the narrow
  width that reaches past the end of its run.
- Each run begins and ends at an even row, and the number of unknowns is even, because two columns
  are worked on at a time.
- The array and each right-hand side go on for one more width, as zeros.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.lanes import (
    PREFETCH_DISTANCE,
    Vector,
    broadcast,
    dot,
    item,
    lane,
    load,
    multiply_add,
    prefetch,
    scale,
    scale_add,
    store,
)

# Added to the pivots of narrow rows. With no prior, a coefficient beyond the samples has no
# equation, and its pivot would be zero.
_RIDGE = 1e-13


@compiled
def factor(
    band: Floats, widths: Ints, narrow_width: int, inverse_pivots: Floats, right: Floats
) -> None:
    """Replace the band by its factor ``L``, and ``right`` by ``L⁻¹ right``.

    The second is the work of `forward`, done while the rows are in the cache. ``inverse_pivots``
    receives one over each diagonal entry of ``L``. If rounding has made the pivot of a wide row
    negative, the result is NaN.
    """
    run_start = 0  # the first row of the present run of wide rows
    for j in range(0, len(inverse_pivots), 2):
        width = widths[j]
        if width == narrow_width:
            run_start = j + 2
        # The forward steps lag by two rows, since the newest are still on their way to the cache.
        if width == LANES and j > LANES and widths[j - 2] == LANES:
            # The usual case has constants for arguments, so that the compiler can unroll its loops.
            _factor_two_columns(band, inverse_pivots, j, LANES, (0, LANES, LANES), _RIDGE)
            _forward_two_steps(band, LANES, inverse_pivots, right, j - 2)
            continue
        ridge = _RIDGE if width == narrow_width else 0.0
        _factor_two_columns(band, inverse_pivots, j, width, (j - run_start, narrow_width, j), ridge)
        if j:
            _forward_two_steps(band, widths[j - 2], inverse_pivots, right, j - 2)
    _forward_two_steps(band, widths[-1], inverse_pivots, right, len(inverse_pivots) - 2)


@inlined
def _factor_two_columns(
    band: Floats,
    inverse_pivots: Floats,
    j: int,
    width: int,
    earlier: tuple[int, int, int],
    ridge: float,
) -> None:
    """Factor columns ``j`` and ``j + 1``. Each load of an earlier column serves both.

    ``earlier`` says which columns can reach these two. It has the number of wide columns just
    before them, the width of those further back, and the number of all earlier columns.
    """
    wide_count, narrow_width, earlier_count = earlier
    stride = band.shape[1]
    # Both columns are indexed from row j of the matrix, so the second begins one place early.
    first_index, second_index = j * stride, (j + 1) * stride - 1
    first_inverse = second_inverse = link = 0.0
    for offset in range(0, width, LANES):
        prefetch(band, first_index + PREFETCH_DISTANCE + offset)
        prefetch(band, second_index + PREFETCH_DISTANCE + offset + 1)
        first = load(band, first_index + offset)
        second = load(band, second_index + offset)
        reach = min(width - 1 - offset, max(wide_count, narrow_width - 1 - offset), earlier_count)
        for back in range(reach, 0, -1):
            index = (j - back) * stride + back  # of L[j, j - back]
            column = load(band, index + offset)
            first = scale_add(-item(band, index), column, first)
            second = scale_add(-item(band, index + 1), column, second)
        if not offset:
            first_inverse, second_inverse = _two_inverse_pivots(
                lane(first, 0), lane(first, 1), lane(second, 1), ridge
            )
            link = lane(first, 1) * first_inverse  # L[j + 1, j]
        first = scale(first_inverse, first)
        store(band, first_index + offset, first)
        store(band, second_index + offset, scale(second_inverse, scale_add(-link, first, second)))
    # The early start has written over the end of row j, and has missed the last entry of row j + 1.
    band[j, stride - 1] = 0
    band[j + 1, width - 1] *= second_inverse
    inverse_pivots[j] = first_inverse
    inverse_pivots[j + 1] = second_inverse


@inlined
def _two_inverse_pivots(
    top: float, corner: float, bottom: float, ridge: float
) -> tuple[float, float]:
    """Return one over each diagonal entry of the factor of ``[[top, corner], [corner, bottom]]``.

    The second comes from the determinant, so that the processor can work on both roots and both
    divisions at once.
    """
    top = abs(top) + ridge if ridge else top
    determinant = top * bottom - corner * corner
    determinant = abs(determinant) + ridge * top if ridge else determinant
    root = math.sqrt(top)
    return root * (1 / top), root * (1 / determinant) * math.sqrt(determinant)


@compiled
def forward(band: Floats, widths: Ints, inverse_pivots: Floats, right: Floats) -> None:
    """Replace ``right`` by ``L⁻¹ right``."""
    for j in range(0, len(inverse_pivots), 2):
        _forward_two_steps(band, widths[j], inverse_pivots, right, j)


@inlined
def _forward_two_steps(
    band: Floats, width: int, inverse_pivots: Floats, right: Floats, j: int
) -> None:
    """Solve for unknowns ``j`` and ``j + 1``, and take their shares off the later entries."""
    stride = band.shape[1]
    first = item(right, j) * item(inverse_pivots, j)
    second = (item(right, j + 1) - first * item(band, j * stride + 1)) * item(inverse_pivots, j + 1)
    for offset in range(2, width + 2, LANES):
        later = scale_add(-first, load(band, j * stride + offset), load(right, j + offset))
        later = scale_add(-second, load(band, (j + 1) * stride + offset - 1), later)
        store(right, j + offset, later)
    right[j] = first
    right[j + 1] = second


@compiled
def backward(band: Floats, widths: Ints, inverse_pivots: Floats, right: Floats) -> None:
    """Replace ``right`` by ``L⁻ᵀ right``. After `forward` or `factor`, that is the solution."""
    stride = band.shape[1]
    right[len(inverse_pivots) :] = 0
    for j in range(len(inverse_pivots) - 1, -1, -1):
        width = widths[j]
        far_terms = broadcast(0.0)
        prefetch(band, j * stride - PREFETCH_DISTANCE)
        for offset in range(LANES, width, LANES):
            prefetch(band, j * stride - PREFETCH_DISTANCE + offset)
            column = load(band, j * stride + offset)
            far_terms = multiply_add(column, load(right, j + offset), far_terms)
        total = right[j] - dot(far_terms, broadcast(1.0)) if width > LANES else right[j]
        # The newest unknown comes last, so that the steps overlap in the processor.
        for k in range(LANES - 1, 0, -1):
            total -= item(band, j * stride + k) * item(right, j + k)
        right[j] = total * inverse_pivots[j]


@compiled
def solve_lanes(band: Floats, widths: Ints, inverse_pivots: Floats, right: Floats) -> None:
    """Do `forward` and `backward` for `LANES` right-hand sides, which lie side by side."""
    stride, size = band.shape[1], len(inverse_pivots)
    for j in range(0, size, 2):  # two rows share each load
        first, second = load(right, j * LANES), load(right, (j + 1) * LANES)
        for back in range(min(widths[j] - 1, j), 0, -1):
            if back < widths[np.uint64(j - back)]:
                index = (j - back) * stride + back  # of L[j, j - back]
                earlier = load(right, (j - back) * LANES)
                first = scale_add(-item(band, index), earlier, first)
                second = scale_add(-item(band, index + 1), earlier, second)
        first = scale(inverse_pivots[j], first)
        store(right, j * LANES, first)
        second = scale(inverse_pivots[j + 1], scale_add(-item(band, j * stride + 1), first, second))
        store(right, (j + 1) * LANES, second)
    for j in range(size - 1, -1, -1):
        remainder = _less_later_unknowns(band, widths[j], j, load(right, j * LANES), right)
        store(right, j * LANES, scale(inverse_pivots[j], remainder))


@inlined
def _less_later_unknowns(
    band: Floats, width: int, j: int, right: Vector, unknowns: Floats
) -> Vector:
    """Return ``right - Σ L[j + k, j] unknowns[j + k]`` over ``k > 0``, for `LANES` solves."""
    index = j * band.shape[1]
    even, odd = right, broadcast(0.0)  # two sums, which the processor works on side by side
    for k in range(width - 1, 0, -2):
        even = scale_add(-item(band, index + k + 1), load(unknowns, (j + k + 1) * LANES), even)
        odd = scale_add(-item(band, index + k), load(unknowns, (j + k) * LANES), odd)
    return scale_add(1.0, even, odd)


@compiled
def variances(
    band: Floats, widths: Ints, inverse_pivots: Floats, noise: Floats, taps: Floats, wanted: Mask
) -> Floats:
    """Return at each cell the variance of a signal whose coefficients have the covariance ``N⁻¹``.

    ``L⁻ᵀ`` times white noise has that covariance. So `LANES` such draws are made from the rows of
    ``noise``, and ``taps`` takes them to the signal's values. Of several components, the largest
    variance is given.

    The result is zero at the cells that are not ``wanted``. The draws run backwards and start from
    zero, so it is too small near the end of each wanted range.
    """
    size = len(inverse_pivots)
    components = size // len(wanted)
    draws = np.zeros((size + band.shape[1] + LANES * components) * LANES)
    variance = np.zeros(len(wanted))
    for cell in range(len(wanted) - 1, -1, -1):
        if not wanted[cell]:
            continue
        for j in range((cell + 1) * components - 1, cell * components - 1, -1):
            white = load(noise, j % len(noise) * LANES)
            remainder = _less_later_unknowns(band, widths[j], j, white, draws)
            store(draws, j * LANES, scale(inverse_pivots[j], remainder))
            values = broadcast(0.0)
            for k in range(len(taps) - 1, -1, -1):
                values = scale_add(taps[k], load(draws, (j + k * components) * LANES), values)
            variance[cell] = max(variance[cell], dot(values, values) / LANES)
    return variance


@compiled
def add_interleaved(band: Floats, single: Floats, gains: Floats) -> None:
    """Add the Kronecker product ``single ⊗ gains`` to the band.

    ``single`` is the band of one signal, and ``gains`` has a row and a column for each component.
    """
    components = len(gains)
    width = single.shape[1] - LANES
    for j in range(len(band) // components - width):
        for k in range(width):
            entry = single[j, k]
            if entry:
                for a in range(components):
                    row = band[j * components + a]
                    # Of the block on the diagonal, only one triangle is stored.
                    for b in range(0 if k else a, components):
                        row[np.uint64(k * components + b - a)] += entry * gains[a, b]
