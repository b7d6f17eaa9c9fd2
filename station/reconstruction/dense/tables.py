"""The single-argument functions from which every inner product of kernels is made.

Times are in Nyquist periods, so the band is ``|ω| < π``. Every kernel is a short sum of *atoms*:
impulses, and steps ``exp(-leak (τ - t))`` for ``t < τ``. The inner product of two atoms depends
only on the time between them. An atom is named by its leak, and an impulse by None.

The paper's ``f`` grows with its argument, and its leaky form grows as the leak falls, so their
differences cancel badly. What is tabulated here is the part *above* the band, which is small,
dies away, and is the same function for any two leaks, zero included.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from firmware_interface.model import Floats

Atom = float | None

# A table holds one polynomial for each piece of log |lag|. Its error is that of rounding.
_LOG_STEP = 1 / 8
_DEGREE = 8
_LOG_LAGS = np.arange(-40, 24, _LOG_STEP)  # where the pieces begin
_LOG_DISTANCES = np.arange(-44, 46, _LOG_STEP)  # along the path of integration in `_envelope`
_DIAGONAL = np.exp(0.25j * np.pi)  # the direction of that path


def bandlimited(lag: Floats, atom: Atom) -> Floats:
    """Return the value of an atom's projection onto the band, ``lag`` after the atom."""
    if atom is None:
        return np.sinc(lag)
    step = np.where(lag < 0, np.exp(atom * np.minimum(lag, 0)), 0)
    return step - above_band(lag, None, atom)


def above_band(lag: Floats, first: Atom, second: Atom) -> Floats:
    """Return the inner product above the band of two atoms, the first ``lag`` after the second.

    It is the real part of ``exp(iπ |lag|)`` times a smooth envelope, which is what the table holds.
    """
    distance = np.abs(lag)
    position = (np.log(np.maximum(distance, np.exp(_LOG_LAGS[0]))) - _LOG_LAGS[0]) / _LOG_STEP
    piece = position.astype(np.intp)
    within = 2 * (position - piece) - 1
    piece += np.where(lag < 0, len(_LOG_LAGS), 0)  # negative lags have the table's second half
    phase = np.pi * (distance - 2 * np.rint(distance / 2))
    table = _table(first, second)
    real, imaginary = (_polynomial(part, piece, within) for part in table)
    return np.asarray(real * np.cos(phase) - imaginary * np.sin(phase))


def _polynomial(coefficients: Floats, piece: NDArray[np.intp], within: Floats) -> Floats:
    """Evaluate each given piece's polynomial at ``within``, from -1 to 1, by Horner's rule."""
    value: Floats = coefficients[-1].take(piece)
    for row in coefficients[-2::-1]:
        value *= within
        value += row.take(piece)
    return value


@lru_cache(maxsize=64)
def _table(first: Atom, second: Atom) -> tuple[Floats, Floats]:
    """Return the real and the imaginary coefficients of the envelope's polynomials.

    Each has a row for each power, and a column for each piece: positive lags first, then negative.
    """
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    values = np.array(
        [np.append(_envelope(x, first, second), _envelope(x, second, first)) for x in nodes]
    )
    powers = np.linalg.solve(np.vander(nodes, increasing=True), values)
    return powers.real.copy(), powers.imag.copy()


def _envelope(within: float, later: Atom, earlier: Atom) -> NDArray[np.complex128]:
    """Return ``exp(-iπt)/π ∫ exp(iωt) R(ω) dω`` from π to ∞, at the same place in every piece.

    ``R`` is the product of the atoms' spectra. The path leaves π diagonally, where nothing
    oscillates and no pole is near, so the trapezoid rule in the log of the distance is exact.
    With the same step as the pieces', that rule is a correlation.
    """
    path = _DIAGONAL * np.exp(_LOG_DISTANCES)
    weights = path * _LOG_STEP / np.pi
    for atom, sign in ((later, 1j), (earlier, -1j)):
        if atom is not None:
            weights /= atom + sign * (np.pi + path)
    steps = np.arange(len(_LOG_LAGS) + len(_LOG_DISTANCES) - 1) + (within + 1) / 2
    products = np.exp(_LOG_LAGS[0] + _LOG_DISTANCES[0]) * np.exp(_LOG_STEP * steps)
    return np.convolve(np.exp(1j * _DIAGONAL * products), weights[::-1], "valid")
