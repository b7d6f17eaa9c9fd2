"""One channel's samples as linear equations on the coefficients of the basis.

This is the paper's sampling operator ``S`` as a sparse matrix, with the paper's weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.model.samples import lobatto
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine import evaluation, row_loops
from station.reconstruction.engine.basis import (
    CELLS_PER_PERIOD,
    CELLS_PER_ROW,
    LANES,
    LEAD,
    aligned_matrix,
    kernel,
    lookup_table,
)
from station.reconstruction.engine.linearising import Polynomial, linearise

_NODES_PER_CELL = 8  # of the midpoint rule in `inner_products`
_NO_ESTIMATE = np.zeros(0)


class SampleFit(NamedTuple):
    """How well a signal explains one channel's samples.

    Attributes:
        residuals: Each sample's value less the signal's sample.
        misfits: Each sample's weight times its squared residual.
        total: The sum of the misfits.
        worst: The largest misfit.
    """

    residuals: Floats
    misfits: Floats
    total: float
    worst: float


@dataclass(frozen=True, eq=False)
class Rows:
    """One channel's equations ``sample(coefficients) = value``, each with its ``weight``.

    ``entries``, ``row_starts`` and ``first_cells`` hold the matrix, as `row_loops` explains.
    """

    samples: Samples
    entries: Floats
    row_starts: Ints
    first_cells: Ints
    value: Floats
    weight: Floats

    @classmethod
    def of(cls, samples: Samples) -> Rows:
        """Build the equations of samples in cells. Any bend is left to `linearised`."""
        row_starts, first_cells = row_loops.lay_out(samples.start, samples.stop)
        entries = aligned_matrix(len(first_cells), LANES)
        layout = entries, row_starts, first_cells
        if samples.shape is None and not samples.points:
            table = lookup_table(samples.leak)
            row_loops.fill_intervals(
                layout, table, samples.start, samples.stop, samples.unit, samples.leak
            )
        else:
            if samples.shape is None:  # a point is one node with a weight of one
                nodes = samples.stop[:, None].copy()
                shape = np.ones_like(nodes)
            else:
                nodes = samples.nodes
                shape = np.ascontiguousarray(samples.shape)
            entries[:] = 0
            row_loops.fill_nodes(layout, lookup_table(None), nodes, shape)
        return cls(samples, *layout, samples.value, _weights(samples))

    @property
    def layout(self) -> row_loops.Layout:
        return self.entries, self.row_starts, self.first_cells

    @cached_property
    def count(self) -> int:
        """The number of equations whose weight is not zero."""
        if self._has_one_row_a_sample and self.samples.energy is None:
            return len(self.value)
        return int(np.count_nonzero(self.weight))

    @property
    def _has_one_row_a_sample(self) -> bool:
        return len(self.first_cells) == len(self.value)

    def linearised(self, estimate: Floats = _NO_ESTIMATE) -> Rows:
        """Return the equations with the samples' bend, linearised at an estimate of the input.

        ``estimate`` holds coefficients. Without it, each sample is linearised at the constant input
        that would give its value.
        """
        samples, bend = self.samples, self.samples.bend
        if bend is None or samples.side is None or not len(samples):
            return self
        node_count = 2  # with no curve, only the two ends of an interval matter
        if any(bend.curve):
            some_lengths = (samples.stop - samples.start)[::7]
            node_count = 3 + math.ceil(2 * min(float(some_lengths.max()), CELLS_PER_ROW))
        entries = aligned_matrix(*self.entries.shape) if len(estimate) else self.entries
        value = self.value.copy()
        linearise(
            self.layout,
            entries,
            value,
            lookup_table(None),
            (samples.start, samples.stop, samples.unit, samples.side, samples.leak),
            lobatto(node_count),
            (_for_numba(bend.curve), _for_numba(bend.at_stop), _for_numba(bend.at_start)),
            (bend.low, bend.high, bend.centre),
            estimate,
        )
        return replace(self, entries=entries, value=value)

    def without_wider_than(self, width: int) -> Rows:
        """Return the equations with no weight on those of more than ``width`` coefficients."""
        if self._has_one_row_a_sample:
            return self
        widths = LANES + (np.diff(self.row_starts) - 1) * CELLS_PER_ROW
        return replace(self, weight=np.where(widths <= width, self.weight, 0.0))

    def sample(self, coefficients: Floats, part: slice | None = None) -> Floats:
        """Return the samples of the signal with these coefficients, or only a part of them."""
        row_starts = self.row_starts
        if part is not None:
            row_starts = row_starts[part.start : part.stop + 1]
        return row_loops.multiply((self.entries, row_starts, self.first_cells), coefficients)

    def apply_transpose(self, values: Floats, coefficient_count: int) -> Floats:
        """Return the transpose of `sample`, applied to one value for each sample."""
        return row_loops.multiply_transposed(self.layout, values, coefficient_count)

    def compare(self, values: Floats, coefficients: Floats) -> SampleFit:
        """Return how well the signal with these coefficients explains these values of samples."""
        return SampleFit(*row_loops.residuals(self.layout, self.weight, values, coefficients))


def _for_numba(polynomial: Polynomial) -> Polynomial:
    """Return a polynomial as a tuple that Numba can index: all floats, and not empty."""
    return tuple(map(float, polynomial or [0]))


def _weights(samples: Samples) -> Floats:
    """Return the paper's weights ``1 / ‖g‖²``.

    A point with no stated variance weighs the time that is nearer to it than to its neighbours, up
    to one Nyquist period.
    """
    if samples.energy is not None or not samples.points:
        return 1 / samples.kernel_energy
    steps = np.diff(samples.stop, prepend=-np.inf, append=np.inf)
    half_steps = np.minimum(steps, float(CELLS_PER_PERIOD)) / 2
    return half_steps[:-1] + half_steps[1:]


def values_at(positions: Floats, coefficients: Floats) -> Floats:
    """Return a signal's values at any positions within its stretch."""
    return evaluation.evaluate_at(lookup_table(None), coefficients, positions)


def inner_products(signals: Callable[[Floats], Floats], cell_count: int) -> Floats:
    """Return the inner products of some signals with each function of the basis.

    ``signals`` gives a column for each signal at any positions from 0 to ``cell_count``. The result
    has a row for each signal.
    """
    phases = (np.arange(_NODES_PER_CELL) + 0.5) / _NODES_PER_CELL
    values = signals(np.add.outer(np.arange(cell_count), phases).ravel())
    taps = kernel(np.subtract.outer(phases + LEAD, np.arange(LANES))) / _NODES_PER_CELL
    by_lane = values.T.reshape(-1, cell_count, _NODES_PER_CELL) @ taps
    products = np.zeros((len(by_lane), cell_count + LANES))
    for lane in range(LANES):
        products[:, lane : lane + cell_count] += by_lane[:, :, lane]
    return products
