"""The continuous-time output ``Σ a_k g̃_k(t)``, in time linear in kernels, span and outputs.

The sum is bandlimited both in ``t`` and in each atom's time. So the atoms are spread onto a grid,
one convolution filters them, and the grid is interpolated at the times wanted.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import fft

from firmware_interface.arrays import Floats, Ints
from station.reconstruction.dense.kernels import Kernels
from station.reconstruction.dense.tables import bandlimited

# A tapered sinc that reaches this far on a grid of this step interpolates to rounding error.
_STEP = 0.25
_REACH = 15
_TAPER = np.pi * _REACH * (1 - _STEP)
_TAPS = np.arange(1 - _REACH, _REACH + 1)
_TIMES_AT_ONCE = 4096


def synthesise(
    kernels: Kernels, amplitudes: Floats, times: Floats, *, integrated: bool = False
) -> Floats:
    """``Σ amplitudes[k] g̃_k`` at ``times``; or its integral, from a start that is left open."""
    if not len(times):
        return np.zeros(0)
    first, size = _cover(times)
    grid = np.zeros(size)
    for atoms in kernels.atoms():
        offset, spread = _spread(atoms.time, amplitudes[atoms.rows] @ atoms.weights)
        lags = np.arange(1 - len(spread), size) + first - offset
        grid += _convolve(bandlimited(_STEP * lags, atoms.atom), spread)
    if integrated:
        grid = _integrate(grid)
    pieces = np.array_split(times, 1 + len(times) // _TIMES_AT_ONCE)
    return np.concatenate(
        [np.vecdot(grid[index - first], weights) for index, weights in map(_stencil, pieces)]
    )


def _cover(times: Floats) -> tuple[int, int]:
    """The first index and the size of a grid with room to integrate and to interpolate."""
    first = int(times.min() // _STEP) - 2 * _REACH
    return first, int(times.max() // _STEP) + 2 * _REACH + 2 - first


def _stencil(times: Floats) -> tuple[Ints, Floats]:
    """For each time, the grid points around it and the weights that interpolate them."""
    index = (times // _STEP).astype(np.int64)[:, None] + _TAPS
    distance = times[:, None] / _STEP - index
    taper = np.exp(_TAPER * (np.sqrt(1 - np.square(distance / _REACH)) - 1))
    return index, np.sinc(distance) * taper


def _spread(times: Floats, weights: Floats) -> tuple[int, Floats]:
    """The adjoint of interpolation: a grid's first index, and its values."""
    first, size = _cover(times)
    index, shares = _stencil(times)
    return first, np.bincount((index - first).ravel(), (shares * weights[:, None]).ravel(), size)


def _convolve(long: Floats, short: Floats) -> Floats:
    """The part of a convolution in which ``short`` lies wholly within ``long``."""
    size = fft.next_fast_len(len(long), real=True)
    whole = fft.irfft(fft.rfft(long, size) * fft.rfft(short, size), size)
    return np.asarray(whole[len(short) - 1 : len(long)])


def _integrate(grid: Floats) -> Floats:
    place, weight = leggauss(8)
    over_one_step = _STEP / 2 * weight @ _stencil(_STEP * (place + 1) / 2)[1]
    return np.cumsum(np.correlate(grid, over_one_step, "same"))
