"""The space in which the paper measures errors: bandlimited signals of period 315.

Time is in Nyquist periods, and a signal is held as its weights on an orthonormal Fourier basis.
Only the Gram matrix differs from the whole line's, so the solvers are the ones that users run.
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
    """The basis functions' values, a row a time."""
    angles = np.outer(times, _HARMONICS)
    constant = np.full((len(times), 1), np.sqrt(0.5))
    return np.asarray(np.hstack([constant, np.cos(angles), np.sin(angles)]) * np.sqrt(2 / PERIOD))


class Points:
    """Point samples at increasing times within one period, as inner products in L²."""

    def __init__(self, times: Floats) -> None:
        self._rows = basis(times)
        self._S = Sampling(self._rows @ self._rows.T, np.ones(len(times)))

    def frame_relaxation(self) -> float:
        """What turns the frame algorithm's step ``1 / B`` into the best one, ``2 / (A + B)``."""
        lower, *_, upper = np.linalg.eigvalsh(self._rows.T @ self._rows)
        return float(2 * upper / (lower + upper))

    def estimates(self, values: Floats, settings: Settings) -> Iterator[Floats]:
        for iterate in SOLVERS[settings.method](self._S, values, settings):
            yield iterate.amplitudes @ self._rows


class Differences:
    """The same samples as differences of neighbours, which are orthogonal in the Sobolev space."""

    def __init__(self, times: Floats) -> None:
        self._at_times = basis(times)[:, 1:]
        self._rows = _around(self._at_times) / FREQUENCIES[1:]
        self._lengths = np.diff(times, append=times[0] + PERIOD)
        self._S = Sampling(self._rows @ self._rows.T, self._lengths)

    def estimates(self, values: Floats, settings: Settings) -> Iterator[Floats]:
        """Each iterate, with the constant that leaves the interpolated misfit a mean of zero."""
        shares = (self._lengths + np.roll(self._lengths, 1)) / 2
        for iterate in SOLVERS[settings.method](self._S, _around(values), settings):
            weights = iterate.amplitudes @ self._rows / FREQUENCIES[1:]
            constant = shares @ (values - self._at_times @ weights) / np.sqrt(PERIOD)
            yield np.append(constant, weights)


def _around(values: Floats) -> Floats:
    """Each row's step to the next, and the last one's to the first."""
    return np.roll(values, -1, axis=0) - values
