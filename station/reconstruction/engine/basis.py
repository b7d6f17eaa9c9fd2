"""The local basis in which every linear-time route writes its signal.

Time is counted in cells, `CELLS_PER_PERIOD` to a Nyquist period, and

    u(t) = Σ c_j φ(t - j)

with φ a Kaiser-Bessel kernel `WIDTH` cells wide. Its images are 150 dB down, so it holds every
bandlimited signal, and a sample touches no more than `LANES` coefficients.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from firmware_interface.model import Floats

CELLS_PER_PERIOD = Fraction(4, 3)
BAND_EDGE = float(1 / (2 * CELLS_PER_PERIOD))  # cycles a cell
WIDTH = 12
LANES = 16
LEAD = WIDTH // 2 - 1  # a sample's first coefficient lies this many cells before its start
LONGEST = LANES - WIDTH  # an interval of this many cells always fits the lanes
PHASES = 16  # polynomial pieces a cell
TERMS = 5  # coefficients a piece, which keep a table's error near 1e-10

_BETA = np.pi * WIDTH * (1 - BAND_EDGE)
_FORGOTTEN = 40.0  # time constants after which a leak has left nothing


def kernel(t: Floats) -> Floats:
    """φ, scaled to unit area."""
    inside = 1 - (2 * t / WIDTH) ** 2
    scale = _BETA / (WIDTH * np.sinh(_BETA))
    return np.where(inside >= 0, scale * np.i0(_BETA * np.sqrt(np.abs(inside))), 0.0)


def spectrum(frequency: Floats) -> Floats:
    """The Fourier transform of φ, up to half a cycle a cell."""
    root = np.sqrt(_BETA**2 - (np.pi * WIDTH * frequency) ** 2)
    return np.asarray(np.sinh(root) / root * _BETA / np.sinh(_BETA))


def band_quadrature(span: int) -> tuple[Floats, Floats]:
    """Frequencies and weights with ``Σ w cos(2π f t) = ∫ exp(2πi f t) df`` over the band.

    It is exact for ``t`` up to ``span`` cells.
    """
    nodes, weights = leggauss(round(np.pi * BAND_EDGE * span / 2) + 32)
    return (nodes + 1) * BAND_EDGE / 2, weights * BAND_EDGE


def primitive(t: Floats, leak: float) -> Floats:
    """``Ψ(t) = ∫ exp(-leak (t - τ)) φ(τ) dτ`` up to ``t``.

    A sample of φ is ``Ψ(stop) - exp(-leak (stop - start)) Ψ(start)``.
    """
    nodes, weights = leggauss(40)
    high = np.clip(t, -WIDTH / 2, WIDTH / 2)[..., None]
    low = np.maximum(high - _FORGOTTEN / leak, -WIDTH / 2) if leak else -WIDTH / 2
    half = (high - low) / 2
    tau = high + half * (nodes - 1)
    age = np.maximum(t[..., None] - tau, 0)
    return np.asarray((half * np.exp(-leak * age) * kernel(tau)) @ weights)


@lru_cache(maxsize=64)
def table(leak: float | None) -> Floats:
    """Polynomial pieces of Ψ, or of φ itself for None, with shape (piece, term, lane).

    Lane ``l`` of piece ``p`` holds the function at ``(p + f) / PHASES + LEAD - l`` as a
    polynomial in ``f`` from 0 to 1. The nodes include both ends, so the pieces join.
    """
    nodes = (1 - np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))) / 2
    back = (LANES - 1) * PHASES
    pieces = np.arange(-back, (LONGEST + 1) * PHASES)
    t = (pieces[:, None] + nodes) / PHASES + LEAD
    if leak is None:
        # φ has a step of 1e-10 at each end, which must not leak into the next piece.
        values = kernel(t) * (np.abs(t.mean(axis=1, keepdims=True)) < WIDTH / 2)
    else:
        values = primitive(t, leak)
    terms = np.linalg.solve(np.vander(nodes, increasing=True), values.T).T
    index = np.arange(back, len(pieces))[:, None] - PHASES * np.arange(LANES)
    result = aligned(len(index) * TERMS, LANES).reshape(-1, TERMS, LANES)
    result[:] = terms[index].transpose(0, 2, 1)
    return result


@lru_cache(maxsize=8)
def output_table(lag: float) -> Floats:
    """The `table` of ``φ + lag φ'``, which undoes a low-pass whose time constant is ``lag``."""
    result = table(None).copy()
    result[:, :-1] += lag * PHASES * np.arange(1, TERMS)[:, None] * table(None)[:, 1:]
    return result if lag else table(None)


def aligned(rows: int, columns: int) -> Floats:
    """An empty matrix that starts on a cache line, so that no vector load straddles two."""
    raw = np.empty(rows * columns + 8)
    skip = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[skip : skip + rows * columns].reshape(rows, columns)
