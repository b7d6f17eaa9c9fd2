"""Compiled loops that build the sampling matrix and multiply by it. They check no index.

The matrix is sparse, and is stored as a `Layout` of three arrays:

- ``entries`` has rows of `LANES` numbers.
- ``first_cells[i]`` is the first of the `LANES` coefficients that row ``i`` multiplies.
- Sample ``k`` is the sum of the rows from ``row_starts[k]`` up to ``row_starts[k + 1]``.

A sample usually has one row. A long interval has one for every `CELLS_PER_ROW` cells.

An index is cast to ``np.uint64`` where Numba would otherwise spend time on testing its sign.
"""

import math

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import CELLS_PER_ROW, LANES, PHASES
from station.reconstruction.engine.evaluation import evaluate_piece, locate_piece, look_up
from station.reconstruction.engine.lanes import (
    PREFETCH_DISTANCE,
    broadcast,
    dot,
    load,
    prefetch,
    scale,
    scale_add,
    store,
)

Layout = tuple[Floats, Ints, Ints]  # entries, row_starts, first_cells

_SERIES_TERMS = 12  # of the series of (1 - exp(-z)) / z, which is then good to 4e-14
_MAX_SERIES_ARGUMENT = 0.5  # the largest z for which that holds


@compiled
def intervals_in_cells(
    start: Floats, stop: Floats, rate: float, shift: float, leak: float
) -> tuple[Floats, Floats, Floats]:
    """Convert intervals from seconds to cells, as ``position = seconds * rate + shift``.

    Returns:
        The starts, the stops, and each interval's sample of a constant volt. That is
        ``(1 - exp(-leak length)) / leak``, with ``leak`` given per cell.
    """
    count = len(start)
    start_cell, stop_cell, unit = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        start_cell[k] = start[k] * rate + shift
    for k in range(count):
        stop_cell[k] = stop[k] * rate + shift
        unit[k] = stop_cell[k] - start_cell[k]
    if leak:
        # A series runs in vector instructions. The exponential is left for the few long intervals.
        for k in range(count):
            share = 1.0
            for n in range(_SERIES_TERMS, 1, -1):
                share = 1 - leak * unit[k] * (1 / n) * share
            unit[k] *= share
        for k in range(count):
            if abs(leak * (stop_cell[k] - start_cell[k])) > _MAX_SERIES_ARGUMENT:
                unit[k] = math.expm1(leak * (start_cell[k] - stop_cell[k])) / -leak
    return start_cell, stop_cell, unit


@compiled
def lay_out(start: Floats, stop: Floats) -> tuple[Ints, Ints]:
    """Return ``row_starts`` and ``first_cells`` for some intervals.

    Neighbours that fit into the same lanes get the same first cell, so that later loops can sum
    their rows in registers.
    """
    row_starts = np.empty(len(start) + 1, np.int64)
    row_count = 0
    for k in range(len(start)):
        row_starts[k] = row_count
        row_count += 1
        if stop[k] - start[k] > CELLS_PER_ROW - 1:
            row_count += (int(stop[k]) - int(start[k])) // CELLS_PER_ROW
    row_starts[-1] = row_count

    first_cells = np.empty(row_count, np.int64)
    cell = -LANES  # the first cell of the latest row
    for k in range(len(start)):
        if row_count == len(start):  # the usual case, with no branch to mispredict
            start_cell = int(start[k])
            fits = int(stop[k]) - cell <= CELLS_PER_ROW
            cell = cell if fits else start_cell
            first_cells[k] = cell
            continue
        if stop[k] - cell >= CELLS_PER_ROW + 1 or row_starts[k + 1] - row_starts[k] > 1:
            cell = int(start[k])
        for row in range(row_starts[k], row_starts[k + 1]):
            first_cells[row] = cell + CELLS_PER_ROW * (row - row_starts[k])
    return row_starts, first_cells


@compiled
def fill_intervals(
    layout: Layout, table: Floats, start: Floats, stop: Floats, unit: Floats, leak: float
) -> None:
    """Fill in the entries of samples that are leaky integrals.

    ``table`` holds the basis's leaky primitive Ψ. An entry is ``Ψ(stop) - decay Ψ(start)``, where
    ``decay = exp(-leak length) = 1 - leak unit``.
    """
    entries, row_starts, first_cells = layout
    at_stop = broadcast(0.0)
    previous_stop, previous_cell = -1.0, -1
    # Each stop is located a step ahead, so that the processor does not wait for the address.
    upcoming = locate_piece(stop[0] if len(stop) else 0.0)
    for k in range(len(start)):
        piece, fraction = upcoming
        upcoming = locate_piece(stop[np.uint64(min(k + 1, len(stop) - 1))])
        row = row_starts[k]
        if row_starts[k + 1] - row > 1:
            _fill_long(entries, first_cells, row, row_starts[k + 1], table, start[k], stop[k], leak)
            continue
        cell = first_cells[np.uint64(row)]
        follows_on = start[k] == previous_stop and cell == previous_cell
        at_start = at_stop if follows_on else look_up(table, start[k] - cell)
        at_stop = evaluate_piece(table, piece - cell * PHASES, fraction)
        previous_stop, previous_cell = stop[k], cell
        store(entries, row * LANES, scale_add(leak * unit[k] - 1, at_start, at_stop))


@inlined
def _fill_long(
    entries: Floats,
    first_cells: Ints,
    first_row: int,
    end_row: int,
    table: Floats,
    start: float,
    stop: float,
    leak: float,
) -> None:
    """Fill in the rows of one long interval. Each row integrates one part of it."""
    for row in range(first_row, end_row):
        cell = first_cells[row]
        part_start = max(start, cell)
        part_stop = stop if row + 1 == end_row else cell + CELLS_PER_ROW
        at_start = look_up(table, part_start - cell)
        at_stop = look_up(table, part_stop - cell)
        integral = scale_add(-math.exp(leak * (part_start - part_stop)), at_start, at_stop)
        store(entries, row * LANES, scale(math.exp(leak * (part_stop - stop)), integral))


@compiled
def fill_nodes(layout: Layout, table: Floats, nodes: Floats, shape: Floats) -> None:
    """Fill in the entries of samples of the form ``Σ shape[k, p] u(nodes[k, p])``.

    The entries must come in as zeros.
    """
    entries, row_starts, first_cells = layout
    for k in range(len(nodes)):
        for p in range(nodes.shape[1]):
            part = int(nodes[k, p] - first_cells[row_starts[k]]) // CELLS_PER_ROW
            row = min(row_starts[k] + part, row_starts[k + 1] - 1)
            basis = look_up(table, nodes[k, p] - first_cells[row])
            store(entries, row * LANES, scale_add(shape[k, p], basis, load(entries, row * LANES)))


@inlined
def one_sample(
    entries: Floats, row_starts: Ints, first_cells: Ints, coefficients: Floats, k: int
) -> float:
    """Return sample ``k`` of the signal with these coefficients."""
    row = row_starts[np.uint64(k)]
    prefetch(entries, row * LANES + PREFETCH_DISTANCE)
    total = dot(load(entries, row * LANES), load(coefficients, first_cells[np.uint64(row)]))
    while row + 1 < row_starts[np.uint64(k + 1)]:
        row += 1
        total += dot(load(entries, row * LANES), load(coefficients, first_cells[np.uint64(row)]))
    return float(total)


@compiled
def multiply(layout: Layout, coefficients: Floats) -> Floats:
    """Return all samples of the signal with these coefficients."""
    entries, row_starts, first_cells = layout
    samples = np.empty(len(row_starts) - 1)
    for k in range(len(samples)):
        samples[k] = one_sample(entries, row_starts, first_cells, coefficients, k)
    return samples


@compiled
def multiply_transposed(layout: Layout, values: Floats, coefficient_count: int) -> Floats:
    """Return the transposed matrix times a vector that has one value for each sample."""
    entries, row_starts, first_cells = layout
    product = np.zeros(coefficient_count)
    total, cell = broadcast(0.0), 0  # the sum of the latest rows, which all begin at this cell
    for k in range(len(values)):
        for row in range(row_starts[k], row_starts[k + 1]):
            if first_cells[row] != cell:
                store(product, cell, scale_add(1.0, total, load(product, cell)))
                total, cell = broadcast(0.0), first_cells[row]
            total = scale_add(values[k], load(entries, row * LANES), total)
    store(product, cell, scale_add(1.0, total, load(product, cell)))
    return product


@compiled
def residuals(
    layout: Layout, weight: Floats, value: Floats, coefficients: Floats
) -> tuple[Floats, Floats, float, float]:
    """Return the residuals, the misfits, the sum of the misfits, and the largest misfit."""
    entries, row_starts, first_cells = layout
    all_residuals, misfits = np.empty(len(value)), np.empty(len(value))
    total = worst = 0.0
    for k in range(len(value)):
        residual = value[k] - one_sample(entries, row_starts, first_cells, coefficients, k)
        misfit = residual * residual * weight[k]
        all_residuals[k] = residual
        misfits[k] = misfit
        total += misfit
        worst = max(worst, misfit)
    return all_residuals, misfits, total, worst


@compiled
def fit_constant(weight: Floats, unit: Floats, value: Floats) -> tuple[float, float, float]:
    """Fit a constant input to some samples, of which ``unit`` is what one volt would give.

    Returns:
        The fit's weight, which is about the cells that the samples cover, the constant in volts,
        and the sum of the misfits that the constant leaves.
    """
    # The sums are taken about a rough mean, so that a large offset costs no digits.
    middle = len(value) // 2
    rough_mean = value[middle] / unit[middle] if len(value) and unit[middle] else 0.0
    coverage = total = squares = 0.0
    for k in range(len(value)):
        deviation = value[k] - rough_mean * unit[k]
        coverage += weight[k] * unit[k] * unit[k]
        total += weight[k] * unit[k] * deviation
        squares += weight[k] * deviation * deviation
    shift = total / coverage if coverage else 0.0
    return coverage, rough_mean + shift, max(squares - shift * total, 0.0)
