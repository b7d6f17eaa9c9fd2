"""Evaluating the sum ``Σ a_k g̃_k(t)``, in time that is linear in kernels, duration and outputs.

The sum is bandlimited both in ``t`` and in the time of an impulse. So the kernels are spread onto a
grid, one convolution filters them, and the grid is interpolated at the times wanted.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from numpy.polynomial.legendre import leggauss

from firmware_interface.model import Floats, Ints
from station.reconstruction.dense.kernels import Kernels

# A tapered sinc that reaches this far on a grid of this step interpolates to rounding error.
_STEP = 0.25  # Nyquist periods
_REACH = 15  # steps to each side
_TAPER = np.pi * _REACH * (1 - _STEP)
_TAPS = np.arange(1 - _REACH, _REACH + 1)
_TIMES_AT_ONCE = 4096  # which bounds the temporary arrays


def synthesise(
    kernels: Kernels, amplitudes: Floats, times: Floats, *, integrated: bool = False
) -> Floats:
    """Return ``Σ amplitudes[k] g̃_k`` at ``times``.

    If ``integrated``, return its integral instead, with an arbitrary constant.
    """
    if not len(times):
        return np.zeros(0)
    offset, spread = _spread(kernels, amplitudes)
    first, size = _grid_around(times)
    lags = np.arange(1 - len(spread), size) + first - offset
    grid = _convolve(np.sinc(_STEP * lags), spread)
    if integrated:
        grid = _integrate(grid)
    values = np.empty(len(times))
    for part, index, taps in _stencils(times):
        values[part] = np.vecdot(grid[index - first], taps)
    return values


def _grid_around(times: Floats) -> tuple[int, int]:
    """Return the first index and the size of a grid with room to integrate and to interpolate."""
    first = int(times.min() // _STEP) - 2 * _REACH
    return first, int(times.max() // _STEP) + 2 * _REACH + 2 - first


def _stencils(times: Floats) -> Iterator[tuple[slice, Ints, Floats]]:
    """Yield for each batch of times: its slice, the grid points around each, and the weights."""
    for first in range(0, len(times), _TIMES_AT_ONCE):
        part = slice(first, first + _TIMES_AT_ONCE)
        position = times[part, None] / _STEP
        index = np.floor(position).astype(np.int64) + _TAPS
        yield part, index, _tapered_sinc(position - index)


def _tapered_sinc(steps: Floats) -> Floats:
    taper = np.exp(_TAPER * (np.sqrt(1 - np.square(steps / _REACH)) - 1))
    return np.asarray(np.sinc(steps) * taper)


def _spread(kernels: Kernels, amplitudes: Floats) -> tuple[int, Floats]:
    """Return the first index and the sizes of grid impulses that equal the sum within the band."""
    first, size = _grid_around(np.append(kernels.start, kernels.stop))
    grid = np.zeros(size)
    # The amplitudes can be huge and cancel. A step would carry their rounding to the record's end.
    for impulses in kernels.atoms(steps=False):
        weights = amplitudes[impulses.rows] @ impulses.weights
        for part, index, taps in _stencils(impulses.time):
            np.add.at(grid, (index - first).ravel(), (taps * weights[part, None]).ravel())
    return first, grid


def _convolve(long: Floats, short: Floats) -> Floats:
    """Return the part of a convolution in which ``short`` lies wholly within ``long``."""
    size = scipy.fft.next_fast_len(len(long), real=True)
    whole = scipy.fft.irfft(scipy.fft.rfft(long, size) * scipy.fft.rfft(short, size), size)
    return np.asarray(whole[len(short) - 1 : len(long)])


def _integrate(grid: Floats) -> Floats:
    """Return the running integral of the signal on the grid, by Gauss's rule over each step."""
    place, weight = leggauss(8)
    over_one_step = _STEP / 2 * weight @ _tapered_sinc((place[:, None] + 1) / 2 - _TAPS)
    return np.cumsum(np.correlate(grid, over_one_step, "same"))
