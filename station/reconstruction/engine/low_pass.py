"""The filter that removes what lies above the band, from the cells that have no prior.

The basis has more cells than Nyquist periods, so a fit with no prior also holds some noise above
the band. A Kaiser filter removes it. In the zones' ``unfiltered`` ranges the prior has done that
already, and the coefficients stay as they are.
"""

from functools import cache

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from firmware_interface.model import Floats
from station.reconstruction.engine.basis import BAND_EDGE
from station.reconstruction.engine.stretch import ramp
from station.reconstruction.engine.zones import CROSS_FADE, Zones

_STOPBAND_DB = 150.0  # as low as the basis's images
_FFT_LENGTHS = (1280, 2048, 2560, 3072, 4096, 5120)  # which are quick, and stay in the cache
_FADE_IN = ramp(np.arange(CROSS_FADE) / CROSS_FADE)
_FADE_OUT = 1 - _FADE_IN


def low_pass(coefficients: Floats, zones: Zones) -> Floats:
    """Return each row of the coefficients with all that lies above the band removed.

    Within the filter's reach of either end, the result is not filtered and must not be used.
    """
    if not zones.reach:
        return coefficients
    size = coefficients.shape[1]
    result = _filtered(coefficients, zones.reach)
    for start, stop in zones.unfiltered.tolist():
        head, tail = slice(start, start + CROSS_FADE), slice(stop - CROSS_FADE, stop)
        filtered_head = result[:, head] * _FADE_OUT
        filtered_tail = result[:, tail] * _FADE_IN
        result[:, start:stop] = coefficients[:, start:stop]
        if start > 0:
            result[:, head] = filtered_head + coefficients[:, head] * _FADE_IN
        if stop < size:
            result[:, tail] = filtered_tail + coefficients[:, tail] * _FADE_OUT
    return result[:, :size]


def _filtered(coefficients: Floats, reach: int) -> Floats:
    """Filter each row by the overlap-save method. The result may be longer than the rows."""
    row_count, size = coefficients.shape
    overlap = 2 * reach
    block_count = -(-(size - overlap) // (_FFT_LENGTHS[-1] - overlap))  # rounded up
    length = next(n for n in _FFT_LENGTHS if block_count * (n - overlap) >= size - overlap)
    hop = length - overlap
    padded = np.empty((row_count, block_count * hop + overlap))
    padded[:, :size] = coefficients
    padded[:, size:] = 0
    strides = padded.strides[0], hop * padded.itemsize, padded.itemsize
    blocks = np.ndarray((row_count, block_count, length), np.float64, padded, 0, strides)
    spectra = fft.rfft(blocks)
    spectra *= _response(reach, length)
    filtered_blocks = fft.irfft(spectra)[:, :, overlap:]
    for row, filtered in zip(padded, filtered_blocks, strict=True):
        row[reach:-reach].reshape(filtered.shape)[:] = filtered
    return padded


@cache
def _response(reach: int, fft_length: int) -> NDArray[np.complex128]:
    """Return the response of a filter that is flat up to the band's edge, and then falls fast.

    It has ``reach`` taps to each side. The numbers are those of Kaiser's design formulas.
    """
    transition = (_STOPBAND_DB - 8) / (2.285 * 2 * np.pi * 2 * reach)
    cutoff = 2 * BAND_EDGE + transition
    taps = cutoff * np.sinc(cutoff * np.arange(-reach, reach + 1))
    window = np.kaiser(len(taps), 0.1102 * (_STOPBAND_DB - 8.7))
    return np.asarray(fft.rfft(taps * window, fft_length))
