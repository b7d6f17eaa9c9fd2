"""The space in which the paper measures errors: bandlimited signals of period 315.

Time is in Nyquist periods, and a signal is held as its weights on an orthonormal Fourier basis.
Only the Gram matrix differs from that of signals on the whole line, so the solvers are the ones
that users run. `Points` and `Differences` are two ways to hand the same samples to those solvers.
"""

from collections.abc import Iterator

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.dense.operator import Sampling
from station.reconstruction.dense.solvers import SOLVERS
from station.reconstruction.methods import Settings

PERIOD = 315
_HARMONICS = 2 * np.pi / PERIOD * np.arange(1, PERIOD // 2 + 1)
# The angular frequency of each basis function: the constant, the cosines, the sines.
FREQUENCIES = np.concatenate([[0], _HARMONICS, _HARMONICS])


def basis(times: Floats) -> Floats:
    """Return the basis functions' values, with a row for each time."""
    angles = np.outer(times, _HARMONICS)
    constant = np.full((len(times), 1), np.sqrt(0.5))
    return np.asarray(np.hstack([constant, np.cos(angles), np.sin(angles)]) * np.sqrt(2 / PERIOD))


class Points:
    """Point samples at increasing times within one period, as inner products in L²."""

    def __init__(self, times: Floats) -> None:
        self._kernels = basis(times)  # each sample's kernel, as its weights on the basis
        self._sampling = Sampling(self._kernels @ self._kernels.T, np.ones(len(times)))

    def frame_relaxation(self) -> float:
        """Return the factor that turns the frame algorithm's step ``1 / B`` into ``2 / (A + B)``.

        That step is the best one. A and B are the lower and the upper frame bound.
        """
        lower, *_, upper = np.linalg.eigvalsh(self._kernels.T @ self._kernels)
        return float(2 * upper / (lower + upper))

    def estimates(self, values: Floats, settings: Settings) -> Iterator[Floats]:
        """Yield each iterate of a method, as its weights on the basis."""
        for iterate in SOLVERS[settings.method](self._sampling, values, settings):
            yield iterate.amplitudes @ self._kernels


class Differences:
    """Point samples taken as the differences of neighbours.

    A difference is the integral of the slope between two times. In the Sobolev space, whose norm
    is that of the slope, the differences' kernels are therefore orthogonal.
    """

    def __init__(self, times: Floats) -> None:
        self._at_times = basis(times)[:, 1:]  # without the constant, which no difference shows
        self._kernels = _cyclic_differences(self._at_times) / FREQUENCIES[1:]
        self._lengths = np.diff(times, append=times[0] + PERIOD)
        self._sampling = Sampling(self._kernels @ self._kernels.T, self._lengths)

    def estimates(self, values: Floats, settings: Settings) -> Iterator[Floats]:
        """Yield each iterate of a method, as its weights on the basis.

        The constant is chosen so that the residuals, joined by straight lines, have a mean of zero.
        """
        trapezoid_weights = (self._lengths + np.roll(self._lengths, 1)) / 2
        for iterate in SOLVERS[settings.method](
            self._sampling, _cyclic_differences(values), settings
        ):
            weights = iterate.amplitudes @ self._kernels / FREQUENCIES[1:]
            constant = trapezoid_weights @ (values - self._at_times @ weights) / np.sqrt(PERIOD)
            yield np.append(constant, weights)


def _cyclic_differences(values: Floats) -> Floats:
    """Return the step from each row to the next, and from the last row to the first."""
    return np.roll(values, -1, axis=0) - values
