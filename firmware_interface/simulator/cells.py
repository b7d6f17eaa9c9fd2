"""An oversampled signal as one polynomial a cell, the cell being the time between two samples."""

from functools import cache

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled

OVERSAMPLING = 8  # samples a period of the highest frequency; the error is then about 1e-10
TAPS = 20
BEFORE = TAPS // 2 - 1  # samples that a cell needs before its own start
TERMS = 10


def polynomials(samples: Floats) -> Floats:
    """Coefficients, lowest first, in the fraction of the cell. Row 0 starts at sample `BEFORE`."""
    return _filter(np.ascontiguousarray(samples), _weights())


def interpolate(samples: Floats, positions: Floats) -> Floats:
    """The signal at ``positions``, counted in samples from sample `BEFORE`."""
    return _evaluate(samples, positions, _weights())


@cache
def _weights() -> Floats:
    """What each nearby sample adds to each coefficient: a least-squares fit over the band."""
    omega = 2 * np.pi / OVERSAMPLING * np.sin(np.linspace(0, np.pi / 2, 8 * TAPS))
    nodes = (1 - np.cos(np.linspace(0, np.pi, TERMS))) / 2

    def tones(times: Floats) -> Floats:
        phase = np.outer(omega, times)
        return np.vstack([np.cos(phase), np.sin(phase)])

    taps = np.arange(-BEFORE, TAPS - BEFORE, dtype=np.float64)
    at_nodes = np.linalg.lstsq(tones(taps), tones(nodes), 1e-13)[0]
    weights = np.linalg.solve(np.vander(nodes, increasing=True), at_nodes.T).T
    # A constant comes through exactly.
    weights[BEFORE] += np.eye(TERMS)[0] - weights.sum(axis=0)
    return np.ascontiguousarray(weights, np.float64)


@compiled
def _filter(samples: Floats, weights: Floats) -> Floats:
    cells = np.empty((len(samples) - TAPS + 1, TERMS))
    for cell in range(len(cells)):
        for term in range(TERMS):
            total = 0.0
            for tap in range(TAPS):
                total += samples[cell + tap] * weights[tap, term]
            cells[cell, term] = total
    return cells


@compiled
def _evaluate(samples: Floats, positions: Floats, weights: Floats) -> Floats:
    values = np.empty(len(positions))
    for index in range(len(positions)):
        cell = int(positions[index])
        value = 0.0
        for term in range(TERMS - 1, -1, -1):
            total = 0.0
            for tap in range(TAPS):
                total += samples[cell + tap] * weights[tap, term]
            value = value * (positions[index] - cell) + total
        values[index] = value
    return values
