"""Cholesky's factorisation of a band, and what is done with it, in vector instructions.

``band[j, k]`` holds ``N[j + k, j]`` for ``k`` below ``widths[j]``, a multiple of `LANES`. Then come
`LANES` zeros, so that a vector may be loaded from anywhere in a row. The rest of it is never read.

The band is narrow but for some runs of wide rows, whose wide part stays within the run. Each run
begins and ends at an even row. The number of unknowns is even too, and the rows and the right-hand
sides go on for one more width, as zeros.
"""

import math
from typing import Any

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import LANES
from station.reconstruction.engine.lanes import (
    AHEAD,
    dot,
    item,
    lane,
    load,
    multiply_add,
    prefetch,
    scale,
    scale_add,
    spread,
    store,
)

_RIDGE = 1e-13  # with no prior, the coefficients beyond the samples' ends have no equations


@inlined
def _pivots(top: float, corner: float, bottom: float, ridge: float) -> tuple[float, float]:
    """Return one over each diagonal entry of the factor of a symmetric 2 × 2 matrix.

    Through the determinant, the processor can work on both roots and both divisions at once.
    """
    top = abs(top) + ridge if ridge else top
    determinant = top * bottom - corner * corner
    determinant = abs(determinant) + ridge * top if ridge else determinant
    root = math.sqrt(top)
    return root * (1 / top), root * (1 / determinant) * math.sqrt(determinant)


@inlined
def _eliminate(band: Floats, width: int, inverses: Floats, right: Floats, j: int) -> None:
    """Two steps of `forward`."""
    stride = band.shape[1]
    one = item(right, j) * item(inverses, j)
    two = (item(right, j + 1) - one * item(band, j * stride + 1)) * item(inverses, j + 1)
    for top in range(2, width + 2, LANES):
        rest = scale_add(-one, load(band, j * stride + top), load(right, j + top))
        store(right, j + top, scale_add(-two, load(band, (j + 1) * stride + top - 1), rest))
    right[j], right[j + 1] = one, two


@compiled
def factor(band: Floats, widths: Ints, narrow: int, inverses: Floats, values: Floats) -> None:
    """Replace the band by its factor ``L``. ``inverses`` gets one over each of its pivots.

    In a wide row, a pivot that rounding has made negative gives NaN. ``values`` goes through
    `forward` meanwhile, while the rows are in the cache.
    """
    run_start = 0
    for j in range(0, len(inverses), 2):
        width = widths[j]
        if width == narrow:
            run_start = j + 2
        if width == LANES and j > LANES and widths[j - 2] == LANES:
            # The usual case is spelled out, so that the compiler can unroll its loops.
            _two_columns(band, inverses, j, LANES, (0, LANES, LANES), _RIDGE)
            _eliminate(band, LANES, inverses, values, j - 2)
            continue
        ridge = _RIDGE if width == narrow else 0.0
        _two_columns(band, inverses, j, width, (j - run_start, narrow, j), ridge)
        if j:  # the newest rows are still on their way to the cache
            _eliminate(band, widths[j - 2], inverses, values, j - 2)
    _eliminate(band, widths[-1], inverses, values, len(inverses) - 2)


@inlined
def _two_columns(
    band: Floats, inverses: Floats, j: int, width: int, before: tuple[int, int, int], ridge: float
) -> None:
    """Factor columns ``j`` and ``j + 1``. Both gather the earlier ones, so each load serves two.

    ``before`` has the number of wide rows just before them, the width of those further back, and
    the number of all earlier rows.
    """
    stride, (wide_rows, narrow, all_rows) = band.shape[1], before
    left_at, right_at = j * stride, (j + 1) * stride - 1  # both from row j on
    one = two = link = 0.0
    for top in range(0, width, LANES):
        prefetch(band, left_at + AHEAD + top)
        prefetch(band, right_at + AHEAD + top + 1)
        left, right = load(band, left_at + top), load(band, right_at + top)
        furthest = min(width - 1 - top, max(wide_rows, narrow - 1 - top), all_rows)
        for back in range(furthest, 0, -1):
            at = (j - back) * stride + back
            column = load(band, at + top)
            left = scale_add(-item(band, at), column, left)
            right = scale_add(-item(band, at + 1), column, right)
        if not top:
            one, two = _pivots(lane(left, 0), lane(left, 1), lane(right, 1), ridge)
            link = lane(left, 1) * one
        left = scale(one, left)
        store(band, left_at + top, left)
        store(band, right_at + top, scale(two, scale_add(-link, left, right)))
    band[j, stride - 1] = 0
    band[j + 1, width - 1] *= two
    inverses[j], inverses[j + 1] = one, two


@compiled
def forward(band: Floats, widths: Ints, inverses: Floats, right: Floats) -> None:
    """Replace ``right`` by ``L⁻¹ right``."""
    for j in range(0, len(inverses), 2):
        _eliminate(band, widths[j], inverses, right, j)


@compiled
def backward(band: Floats, widths: Ints, inverses: Floats, right: Floats) -> None:
    """Replace what `forward` left by the solution."""
    stride = band.shape[1]
    right[len(inverses) :] = 0
    for j in range(len(inverses) - 1, -1, -1):
        far, width = spread(0.0), widths[j]
        prefetch(band, j * stride - AHEAD)
        for top in range(LANES, width, LANES):
            prefetch(band, j * stride - AHEAD + top)
            far = multiply_add(load(band, j * stride + top), load(right, j + top), far)
        total = right[j] - dot(far, spread(1.0)) if width > LANES else right[j]
        # The newest unknown comes last, so that the steps overlap in the processor.
        for k in range(LANES - 1, 0, -1):
            total -= item(band, j * stride + k) * item(right, j + k)
        right[j] = total * inverses[j]


@inlined
def backward_lanes(band: Floats, width: int, j: int, start: Any, unknowns: Floats) -> Any:
    """Take the later unknowns' share of row ``j`` off ``start``, for `LANES` right-hand sides."""
    at, even, odd = j * band.shape[1], start, spread(0.0)
    for k in range(width - 1, 0, -2):
        even = scale_add(-item(band, at + k + 1), load(unknowns, (j + k + 1) * LANES), even)
        odd = scale_add(-item(band, at + k), load(unknowns, (j + k) * LANES), odd)
    return scale_add(1.0, even, odd)


@compiled
def variances(
    band: Floats, widths: Ints, inverses: Floats, noise: Floats, taps: Floats, wanted: Mask
) -> Floats:
    """Return the variance of a signal whose coefficients have the covariance ``N⁻¹``.

    It is the mean over `LANES` draws, made from the rows of white ``noise``. The unknowns
    interleave the components, of which the largest variance is given. It is zero at the cells that
    are not ``wanted``, and too small just before them.
    """
    size, count = len(inverses), len(inverses) // len(wanted)
    draws = np.zeros((size + band.shape[1] + LANES * count) * LANES)
    out = np.zeros(len(wanted))
    for cell in range(len(wanted) - 1, -1, -1):
        if not wanted[cell]:
            continue
        for j in range((cell + 1) * count - 1, cell * count - 1, -1):
            rest = backward_lanes(band, widths[j], j, load(noise, j % len(noise) * LANES), draws)
            store(draws, j * LANES, scale(inverses[j], rest))
            values = spread(0.0)
            for k in range(len(taps) - 1, -1, -1):
                values = scale_add(taps[k], load(draws, (j + k * count) * LANES), values)
            out[cell] = max(out[cell], dot(values, values) / LANES)
    return out


@compiled
def mix(band: Floats, plain: Floats, gains: Floats) -> None:
    """Add ``plain ⊗ gains``: one signal's band, spread over unknowns that interleave several."""
    count = len(gains)
    for j in range(len(band) // count - (plain.shape[1] - LANES)):
        for k in range(plain.shape[1] - LANES):
            entry = plain[j, k]
            if entry:
                for a in range(count):
                    row = band[j * count + a]
                    for b in range(0 if k else a, count):
                        row[np.uint64(k * count + b - a)] += entry * gains[a, b]
