"""Cholesky's factorisation of a band, and what is done with it, in vector instructions.

``band[j, k]`` holds ``N[j + k, j]`` for ``k`` below the band's width, a multiple of `LANES`. Each
row ends in `LANES` zeros, so that a vector may be loaded from anywhere in it. The number of
unknowns is even, and the rows and the right-hand sides go on for one more width, as zeros.
"""

import math

import numpy as np

from firmware_interface.model import Floats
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


@inlined
def _pivot(entry: float, ridge: float) -> float:
    return abs(entry) + ridge if ridge else entry


@inlined
def _eliminate(band: Floats, inverses: Floats, right: Floats, j: int) -> None:
    """Two steps of `forward`."""
    stride = band.shape[1]
    one = right[j] * inverses[j]
    two = (right[j + 1] - one * band[j, 1]) * inverses[j + 1]
    for top in range(2, stride - LANES + 2, LANES):
        rest = scale_add(-one, load(band, j * stride + top), load(right, j + top))
        store(right, j + top, scale_add(-two, load(band, (j + 1) * stride + top - 1), rest))
    right[j], right[j + 1] = one, two


@compiled
def factor(band: Floats, inverses: Floats, ridge: float, values: Floats) -> None:
    """Replace the band by its factor ``L``. ``inverses`` gets one over each of its pivots.

    With no ``ridge`` to add to each pivot, one that rounding has made negative gives NaN.
    ``values`` goes through `forward` meanwhile, while the rows are in the cache.
    Two columns at a time gather the earlier ones, so that each load serves two sums.
    """
    stride = band.shape[1]
    width = stride - LANES
    for j in range(0, len(inverses), 2):
        left_at, right_at = j * stride, (j + 1) * stride - 1  # both from row j on
        one = two = link = 0.0
        for top in range(0, width, LANES):
            prefetch(band, left_at + AHEAD + top)
            prefetch(band, right_at + AHEAD + top + 1)
            left, right = load(band, left_at + top), load(band, right_at + top)
            for back in range(min(width - 1 - top, j), 0, -1):
                at = (j - back) * stride + back
                column = load(band, at + top)
                left = scale_add(-item(band, at), column, left)
                right = scale_add(-item(band, at + 1), column, right)
            if not top:
                one = 1 / math.sqrt(_pivot(lane(left, 0), ridge))
                link = lane(left, 1) * one
                two = 1 / math.sqrt(_pivot(lane(right, 1) - link * link, ridge))
            left = scale(one, left)
            store(band, left_at + top, left)
            store(band, right_at + top, scale(two, scale_add(-link, left, right)))
        band[j, stride - 1] = 0
        band[j + 1, width - 1] *= two
        inverses[j], inverses[j + 1] = one, two
        if j:  # the newest rows are still on their way to the cache
            _eliminate(band, inverses, values, j - 2)
    _eliminate(band, inverses, values, len(inverses) - 2)


@compiled
def forward(band: Floats, inverses: Floats, right: Floats) -> None:
    """Replace ``right`` by ``L⁻¹ right``."""
    for j in range(0, len(inverses), 2):
        _eliminate(band, inverses, right, j)


@compiled
def backward(band: Floats, inverses: Floats, right: Floats) -> None:
    """Replace what `forward` left by the solution."""
    stride = band.shape[1]
    width = stride - LANES
    right[len(inverses) :] = 0
    for j in range(len(inverses) - 1, -1, -1):
        far = spread(0.0)
        prefetch(band, j * stride - AHEAD)
        for top in range(LANES, width, LANES):
            prefetch(band, j * stride - AHEAD + top)
            far = multiply_add(load(band, j * stride + top), load(right, j + top), far)
        total = right[j] - dot(far, spread(1.0)) if width > LANES else right[j]
        # The newest unknown comes last, so that the steps overlap in the processor.
        for k in range(LANES - 1, 0, -1):
            total -= item(band, j * stride + k) * item(right, j + k)
        right[j] = total * inverses[j]


@compiled
def variances(band: Floats, inverses: Floats, noise: Floats, taps: Floats, count: int) -> Floats:
    """The variance at each cell of a signal whose coefficients have the covariance ``N⁻¹``.

    It is the mean over `LANES` draws, made from the rows of white ``noise``. The unknowns
    interleave ``count`` components, of which the largest variance is given.
    """
    stride, size = band.shape[1], len(inverses)
    width = stride - LANES
    draws = np.zeros((size + width + LANES * count) * LANES)
    for j in range(size - 1, -1, -1):
        even, odd = load(noise, j % len(noise) * LANES), spread(0.0)
        for k in range(width - 1, 0, -2):
            even = scale_add(
                -item(band, j * stride + k + 1), load(draws, (j + k + 1) * LANES), even
            )
            odd = scale_add(-item(band, j * stride + k), load(draws, (j + k) * LANES), odd)
        store(draws, j * LANES, scale(inverses[j], scale_add(1.0, even, odd)))
    out = np.zeros(size // count)
    for j in range(size):
        values = spread(0.0)
        for k in range(len(taps)):
            values = scale_add(taps[k], load(draws, (j + k * count) * LANES), values)
        out[j // count] = max(out[j // count], dot(values, values) / LANES)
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
