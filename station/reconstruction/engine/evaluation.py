"""Compiled loops that read the basis's tables, and evaluate a signal from its coefficients.

A ``table`` is one of `basis.lookup_table` or `basis.output_table`. Positions are in cells. No index
is checked, so each position must lie on the axis that the coefficients belong to.
"""

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import LANES, PHASES, TERMS
from station.reconstruction.engine.lanes import Vector, dot, load, scale_add


@inlined
def locate_piece(position: float) -> tuple[int, float]:
    """Return the number of the polynomial piece that holds a position, and the fraction into it."""
    pieces = position * PHASES
    return int(pieces), pieces - np.floor(pieces)


@inlined
def evaluate_piece(table: Floats, piece: int, fraction: float) -> Vector:
    """Evaluate one piece of a table for all lanes, by Horner's rule."""
    index = piece * TERMS * LANES
    total = load(table, index + (TERMS - 1) * LANES)
    for term in range(TERMS - 2, -1, -1):
        total = scale_add(fraction, total, load(table, index + term * LANES))
    return total


@inlined
def look_up(table: Floats, offset: float) -> Vector:
    """Return a table's function for the `LANES` coefficients of a row.

    ``offset`` is the position less the row's first cell.
    """
    piece, fraction = locate_piece(offset)
    return evaluate_piece(table, piece, fraction)


@compiled
def evaluate(table: Floats, coefficients: Floats, start: float, step: float, count: int) -> Floats:
    """Return a signal's values at ``count`` evenly spaced positions."""
    values = np.empty(count)
    # Each position is located a step ahead, so that the processor does not wait for the address.
    upcoming = locate_piece(start)
    for k in range(count):
        piece, fraction = upcoming
        upcoming = locate_piece(start + (k + 1) * step)
        basis = evaluate_piece(table, piece % PHASES, fraction)
        values[k] = dot(basis, load(coefficients, piece // PHASES))
    return values


@compiled
def evaluate_at(table: Floats, coefficients: Floats, positions: Floats) -> Floats:
    """Return a signal's values at any positions."""
    values = np.empty(len(positions))
    for k in range(len(values)):
        cell = int(positions[k])
        values[k] = dot(look_up(table, positions[k] - cell), load(coefficients, cell))
    return values
