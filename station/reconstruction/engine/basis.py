"""The local basis in which the engine writes a signal.

Time is counted in cells, `CELLS_PER_PERIOD` to a Nyquist period, and a signal is

    u(t) = Σ c_j φ(t + LEAD - j)

where φ is a Kaiser-Bessel kernel `WIDTH` cells wide. The images of φ's spectrum are 150 dB down,
so the basis holds any bandlimited signal that closely. Because of the shift by `LEAD`, the value
at ``t`` depends on the coefficients from ``floor(t)`` on.

φ is never computed in an inner loop. It is read from a `lookup_table` of polynomial pieces, which
gives its values for `LANES` neighbouring coefficients at once.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from firmware_interface.model import Floats

CELLS_PER_PERIOD = Fraction(4, 3)
BAND_EDGE = float(1 / (2 * CELLS_PER_PERIOD))  # in cycles a cell
WIDTH = 12  # cells over which φ is not zero
LANES = 16  # doubles in one vector of the compiled loops, and so the coefficients in one row
LEAD = WIDTH // 2 - 1  # cells by which φ_j is centred before position j
CELLS_PER_ROW = LANES - WIDTH  # the cells of an interval that one row of `LANES` entries can cover
PHASES = 16  # polynomial pieces a cell
TERMS = 5  # coefficients of each piece, which keep a table's error near 1e-10

_BETA = np.pi * WIDTH * (1 - BAND_EDGE)  # φ's main lobe ends where the band's first image begins
_LEAK_MEMORY = 40.0  # time constants after which a leak has left nothing
_CACHE_LINE_BYTES = 64


def kernel(t: Floats) -> Floats:
    """Return φ, scaled to unit area, at times in cells from its centre."""
    inside = 1 - (2 * t / WIDTH) ** 2
    scale = _BETA / (WIDTH * np.sinh(_BETA))
    return np.where(inside >= 0, scale * np.i0(_BETA * np.sqrt(np.abs(inside))), 0.0)


def spectrum(frequency: Floats) -> Floats:
    """Return the Fourier transform of φ, at frequencies of up to half a cycle a cell."""
    root = np.sqrt(_BETA**2 - (np.pi * WIDTH * frequency) ** 2)
    return np.asarray(np.sinh(root) / root * _BETA / np.sinh(_BETA))


def band_quadrature(max_lag: int) -> tuple[Floats, Floats]:
    """Return the frequencies ``f`` and weights ``w`` of a rule that integrates over the band.

    ``Σ w cos(2π f t) = ∫ exp(2πi f t) df`` holds for any ``t`` up to ``max_lag`` cells.
    """
    nodes, weights = leggauss(round(np.pi * BAND_EDGE * max_lag / 2) + 32)
    return (nodes + 1) * BAND_EDGE / 2, weights * BAND_EDGE


def _leaky_primitive(t: Floats, leak: float) -> Floats:
    """Return ``Ψ(t) = ∫ exp(-leak (t - τ)) φ(τ) dτ``, integrated up to ``t``."""
    nodes, weights = leggauss(40)
    upper = np.clip(t, -WIDTH / 2, WIDTH / 2)[..., None]
    lower = np.maximum(upper - _LEAK_MEMORY / leak, -WIDTH / 2) if leak else -WIDTH / 2
    half_length = (upper - lower) / 2
    tau = upper + half_length * (nodes - 1)
    age = np.maximum(t[..., None] - tau, 0)
    return np.asarray((half_length * np.exp(-leak * age) * kernel(tau)) @ weights)


@lru_cache(maxsize=64)
def lookup_table(leak: float | None) -> Floats:
    """Return polynomial pieces of φ's leaky primitive Ψ, or of φ itself if ``leak`` is None.

    The leaky integral of φ over an interval is ``Ψ(stop) - exp(-leak (stop - start)) Ψ(start)``.

    The table's shape is (piece, term, lane). Lane ``l`` of piece ``p`` holds the function at
    ``(p + f) / PHASES + LEAD - l``, as a polynomial in ``f`` from 0 to 1.
    """
    # The nodes include both ends of a piece, so that neighbouring pieces join.
    nodes = (1 - np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))) / 2
    earlier_pieces = (LANES - 1) * PHASES  # which only the higher lanes need
    pieces = np.arange(-earlier_pieces, (CELLS_PER_ROW + 1) * PHASES)
    t = (pieces[:, None] + nodes) / PHASES + LEAD
    if leak is None:
        # φ has a step of 1e-10 at each end, which must not leak into the next piece.
        is_inside = np.abs(t.mean(axis=1, keepdims=True)) < WIDTH / 2
        values = kernel(t) * is_inside
    else:
        values = _leaky_primitive(t, leak)
    terms = np.linalg.solve(np.vander(nodes, increasing=True), values.T).T
    piece_of_lane = np.arange(earlier_pieces, len(pieces))[:, None] - PHASES * np.arange(LANES)
    table = aligned_matrix(len(piece_of_lane) * TERMS, LANES).reshape(-1, TERMS, LANES)
    table[:] = terms[piece_of_lane].transpose(0, 2, 1)
    return table


@lru_cache(maxsize=8)
def output_table(lag: float) -> Floats:
    """Return the `lookup_table` of ``φ + lag φ'``.

    Evaluating a signal with it undoes a first-order low-pass whose time constant is ``lag`` cells.
    """
    plain = lookup_table(None)
    if not lag:
        return plain
    table = plain.copy()
    table[:, :-1] += lag * PHASES * np.arange(1, TERMS)[:, None] * plain[:, 1:]
    return table


def aligned_matrix(rows: int, columns: int) -> Floats:
    """Return an empty matrix that starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(rows * columns + _CACHE_LINE_BYTES // 8)
    address = buffer.__array_interface__["data"][0]
    skip = -address % _CACHE_LINE_BYTES // buffer.itemsize
    return buffer[skip : skip + rows * columns].reshape(rows, columns)
