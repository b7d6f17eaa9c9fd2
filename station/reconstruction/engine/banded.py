"""The fast route: least squares in the local basis, then a low-pass.

The local basis holds a third more than the band, so this route needs samples that are denser
than its cells. The pivots of the solve say where they are.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from firmware_interface.arrays import Floats, Ints
from firmware_interface.samples import Samples, leaky_length
from station.reconstruction.engine import kernels
from station.reconstruction.engine.basis import BAND_EDGE, LANES, LEAD, aligned_zeros
from station.reconstruction.engine.rows import decay_of, table_of, weights_of
from station.reconstruction.engine.stretch import Stretch

_RIDGE = 1e-13
# Dense samples give pivots of 4.3e-3. At this one, noise is locally some 10 dB stronger.
_WEAK_PIVOT = 2e-3
_STOPBAND_DB = 150.0
_FFT_BLOCK = 4096


@dataclass(frozen=True)
class Solution:
    coefficients: Floats  # (component, cell), before the low-pass
    weak: Ints  # the positions where the samples are too sparse for this route


def solve(stretch: Stretch) -> Solution:
    """Accumulate the weighted normal equations, and solve them by LDLᵀ."""
    count = stretch.components
    unknowns, width = stretch.size * count, LANES * count
    band = aligned_zeros(unknowns + width, width)
    right, pivots = np.zeros(unknowns + width), np.empty(unknowns)
    for samples, gains in stretch:
        kernels.accumulate(
            band,
            right,
            table_of(samples),
            samples.start,
            samples.stop,
            decay_of(samples),
            weights_of(samples),
            samples.value,
            gains,
        )
    kernels.solve_band(band, right, pivots, _RIDGE)
    limit = _WEAK_PIVOT * min(_coverage(samples) for samples in stretch.channels)
    weak = np.flatnonzero(~(pivots > limit)) // count - LEAD
    return Solution(right[:unknowns].reshape(-1, count).T, weak)


def low_pass(coefficients: Floats, reach: int) -> Floats:
    """Remove all above the band. The result is shorter by ``reach`` at each end."""
    count, length = coefficients.shape[0], coefficients.shape[1] - 2 * reach
    step = _FFT_BLOCK - 2 * reach
    padded = np.zeros((count, -(-length // step) * step + 2 * reach))
    padded[:, : coefficients.shape[1]] = coefficients
    spectra = fft.rfft(sliding_window_view(padded, _FFT_BLOCK, axis=1)[:, ::step])
    spectra *= _response(reach)
    blocks = fft.irfft(spectra, overwrite_x=True)[:, :, 2 * reach :]
    return np.ascontiguousarray(blocks.reshape(count, -1)[:, :length])


@cache
def _response(reach: int) -> NDArray[np.complex128]:
    """A Kaiser filter that is flat up to the band's edge, and falls as soon after it as it can."""
    transition = (_STOPBAND_DB - 8) / (2.285 * 2 * np.pi * 2 * reach)
    cutoff = 2 * BAND_EDGE + transition
    taps = cutoff * np.sinc(cutoff * np.arange(-reach, reach + 1))
    window = np.kaiser(len(taps), 0.1102 * (_STOPBAND_DB - 8.7))
    return np.asarray(fft.rfft(taps * window, _FFT_BLOCK))


def _coverage(samples: Samples) -> float:
    """How much of a slow signal the kernels take in: less than all with leak or refractory time."""
    if samples.points or len(samples) < 2:
        return 1.0
    step = len(samples) // 64 | 1
    some = samples[1::step]
    taken = leaky_length(some.stop - some.start, some.leak) ** 2 / some.kernel_energy
    return float(np.median(taken / (some.stop - samples.stop[:-1:step])))
