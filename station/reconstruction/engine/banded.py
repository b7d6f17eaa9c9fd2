"""The normal equations of a stretch as one band, and the low-pass that can follow them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from firmware_interface.model import Floats, Ints, Mask
from station.reconstruction.engine import cholesky, kernels
from station.reconstruction.engine.basis import (
    BAND_EDGE,
    LANES,
    LEAD,
    WIDTH,
    aligned,
    kernel,
)
from station.reconstruction.engine.prior import Prior
from station.reconstruction.engine.rows import Rows
from station.reconstruction.engine.stretch import ramp
from station.reconstruction.engine.zones import CROSS_FADE, Zones

_STOPBAND_DB = 150.0
_FFT_BLOCKS = (1280, 2048, 2560, 3072, 4096, 5120)  # lengths that are quick, and stay in the cache
_AT_A_CELL = kernel(LEAD - np.arange(WIDTH - 1.0))
_NO_PRIOR = np.zeros((1, 2 * LANES))
_FADE_IN = ramp(np.arange(CROSS_FADE) / CROSS_FADE)
_FADE_OUT = 1 - _FADE_IN


@dataclass(frozen=True, eq=False)
class System:
    """``Σ gains gainsᵀ ⊗ rowsᵀ weight rows``, plus a prior, factored.

    The unknowns interleave the components. Coefficients have the shape (component, cell).

    Attributes:
        solution: The coefficients for the values that it was made with.
    """

    band: Floats
    widths: Ints
    inverses: Floats
    solution: Floats

    @classmethod
    def of(
        cls,
        rows: Sequence[Rows],
        values: Sequence[Floats],
        gains: Floats,
        size: int,
        prior: Prior,
        with_prior: Ints,
    ) -> System:
        """``size`` is even. Outside the ranges ``with_prior`` the band is as wide as one row."""
        count, width = gains.shape[1], len(prior.taps) if len(with_prior) else LANES
        table = prior.ends if len(with_prior) else _NO_PRIOR
        numbers = prior.row_numbers(with_prior, size)[: size + width]
        numbers[size:] = len(table) - 1
        band = plain = aligned(size + width, width + LANES)
        widths = np.full(size * count, LANES * count)
        for first, last in (with_prior * count).tolist():
            widths[first:last] = width * count
        right = np.zeros(len(plain) * count + LANES)
        if count > 1:
            band = aligned((size + width) * count, width * count + LANES)
            band[:] = 0
            cholesky.mix(band, table[numbers], np.eye(count))
            numbers[:] = len(table) - 1
        for each, value, gain in zip(rows, values, gains, strict=True):
            layout, scale = each.layout, gain[0] if count == 1 else 1.0
            sums = kernels.accumulate(plain, (table, numbers), layout, each.weight, scale**2, value)
            for component, share in enumerate(gain):
                right[component : size * count : count] += share * sums[:size]
            if count > 1:
                cholesky.mix(band, plain, np.outer(gain, gain))
            else:
                numbers = numbers[:0]  # the next channel adds to this one's sums
        inverses = np.empty(size * count)
        cholesky.factor(band, widths, LANES * count, inverses, right)
        cholesky.backward(band, widths, inverses, right)
        return cls(band, widths, inverses, _apart(right[: size * count], count))

    def solve(self, right: Floats) -> Floats:
        """The coefficients for another right-hand side of their shape."""
        unknowns = np.zeros(len(self.band) + LANES)
        unknowns[: right.size] = right.T.ravel()
        cholesky.forward(self.band, self.widths, self.inverses, unknowns)
        cholesky.backward(self.band, self.widths, self.inverses, unknowns)
        return _apart(unknowns[: right.size], len(self.solution))

    def variance(self, wanted: Mask) -> Floats:
        """Return the solution's variance at the wanted cells, for noise of unit density.

        It is good to about a third.
        """
        factored = self.band, self.widths, self.inverses
        return cholesky.variances(*factored, _white(), _AT_A_CELL, wanted)

    @property
    def log_determinant(self) -> float:
        return -2 * float(np.log(self.inverses).sum())


def low_pass(coefficients: Floats, zones: Zones) -> Floats:
    """Remove all above the band from each row, but in the zones where the prior has done that.

    Within the low-pass's reach of each end the result means nothing.
    """
    if not (reach := zones.reach):
        return coefficients
    count, size = coefficients.shape
    blocks = -(-(size - 2 * reach) // (_FFT_BLOCKS[-1] - 2 * reach))
    block = next(each for each in _FFT_BLOCKS if blocks * (each - 2 * reach) >= size - 2 * reach)
    step = block - 2 * reach
    padded = np.empty((count, blocks * step + 2 * reach))
    padded[:, :size], padded[:, size:] = coefficients, 0
    strides = padded.strides[0], step * padded.itemsize, padded.itemsize
    spectra = fft.rfft(np.ndarray((count, blocks, block), np.float64, padded, 0, strides))
    spectra *= _response(reach, block)
    filtered = fft.irfft(spectra)[:, :, 2 * reach :]
    for row, own in zip(padded, filtered, strict=True):
        row[reach:-reach].reshape(own.shape)[:] = own
    for first, last in zones.unfiltered.tolist():
        rising, falling = slice(first, first + CROSS_FADE), slice(last - CROSS_FADE, last)
        before, after = padded[:, rising] * _FADE_OUT, padded[:, falling] * _FADE_IN
        padded[:, first:last] = coefficients[:, first:last]
        if first:
            padded[:, rising] = before + coefficients[:, rising] * _FADE_IN
        if last < size:
            padded[:, falling] = after + coefficients[:, falling] * _FADE_OUT
    return padded[:, :size]


def _apart(unknowns: Floats, components: int) -> Floats:
    return np.ascontiguousarray(unknowns.reshape(-1, components).T)


@cache
def _white() -> Floats:
    """Noise that is the same in every run."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (1021, LANES))


@cache
def _response(reach: int, block: int) -> NDArray[np.complex128]:
    """A Kaiser filter that is flat up to the band's edge, and falls as soon after it as it can."""
    transition = (_STOPBAND_DB - 8) / (2.285 * 2 * np.pi * 2 * reach)
    cutoff = 2 * BAND_EDGE + transition
    taps = cutoff * np.sinc(cutoff * np.arange(-reach, reach + 1))
    window = np.kaiser(len(taps), 0.1102 * (_STOPBAND_DB - 8.7))
    return np.asarray(fft.rfft(taps * window, block))
