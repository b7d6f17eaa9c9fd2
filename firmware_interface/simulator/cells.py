"""An oversampled signal as one polynomial a cell, the cell being the time between two samples."""

from functools import cache

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled

OVERSAMPLING = 8  # samples a period of the highest frequency; the error is then about 1e-10
TAPS = 20
BEFORE = TAPS // 2 - 1  # samples that a cell needs before its own start
TERMS = 10

_RUN = 128  # cells that stay in the processor's nearest cache


def polynomials(samples: Floats) -> Floats:
    """Coefficients, lowest first, in the fraction of the cell. Row 0 starts at sample `BEFORE`."""
    return _filter(np.ascontiguousarray(samples), _weights())


def interpolate(samples: Floats, positions: Floats) -> Floats:
    """The signal at ``positions``, counted in samples from sample `BEFORE`."""
    return _evaluate(samples, positions, _weights().T.ravel())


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
    """One term at a time is found for a run of cells, since only that loop is vectorised."""
    cells = np.empty((len(samples) - TAPS + 1, TERMS))
    column = np.empty(_RUN)
    for first in range(0, len(cells), _RUN):
        run, near = cells[first : first + _RUN], samples[first:]
        for term in range(TERMS):
            for cell in range(len(run)):
                total = 0.0
                for tap in range(TAPS):
                    total += near[cell + tap] * weights[tap, term]
                column[cell] = total
            for cell in range(len(run)):
                run[cell, term] = column[cell]
    return cells


@compiled
def _evaluate(samples: Floats, positions: Floats, weights_by_term: Floats) -> Floats:
    """Each tap's weight is a polynomial in the fraction of the cell."""
    values, taps = np.empty(len(positions)), np.empty(TAPS)
    for index in range(len(positions)):
        cell = int(positions[index])
        fraction = positions[index] - cell
        for tap in range(TAPS):
            weight = 0.0
            for term in range(TERMS - 1, -1, -1):
                weight = weight * fraction + weights_by_term[term * TAPS + tap]
            taps[tap] = weight
        near, value = samples[cell:], 0.0
        for tap in range(TAPS):
            value += near[tap] * taps[tap]
        values[index] = value
    return values
