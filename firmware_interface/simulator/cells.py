"""Turns an oversampled signal into one polynomial for each cell.

A cell is the time between two neighbouring points of the signal. Within it, time runs from 0 to 1.
Each coefficient of a cell's polynomial is a fixed weighted sum of the `TAPS` points around it.
"""

from functools import cache

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled

OVERSAMPLING = 8  # points in a period of the highest frequency; the error is then about 1e-10
TAPS = 20  # points from which one cell's polynomial is made
BEFORE = TAPS // 2 - 1  # of those, the points before the cell's start
TERMS = 10  # coefficients of a cell's polynomial

_RUN = 128  # cells that are filtered at a time, so that they stay in the processor's nearest cache


def polynomials(samples: Floats) -> Floats:
    """Return a row of coefficients, lowest power first, for each cell from point `BEFORE` on."""
    return _filter(np.ascontiguousarray(samples), _weights())


def interpolate(samples: Floats, positions: Floats) -> Floats:
    """Return the signal at ``positions``, which are counted in cells from point `BEFORE`."""
    return _evaluate(samples, positions, _weights().T.ravel())


@cache
def _weights() -> Floats:
    """Return the weight of each tap (a row) in each coefficient (a column).

    Least squares over tones across the band gives the taps that interpolate to a few nodes in the
    cell. The polynomial is the one through those nodes.
    """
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
    """Compute the cells' coefficients.

    Each coefficient is computed for a run of cells at a time, since only that loop is vectorised.
    """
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
    """Interpolate the signal. Each tap's weight is a polynomial in the position within the cell."""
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
