"""The normal equations of a stretch, as one banded matrix.

With ``S`` a channel's sampling matrix, ``W`` its weights, ``s`` its values, ``g`` its gains and
``P`` the prior's matrix, the coefficients ``c`` of the limit solve

    N c = Σ g ⊗ Sᵀ W s        where   N = Σ g gᵀ ⊗ Sᵀ W S + P

and both sums run over the channels. A sample touches only neighbouring coefficients, so ``N`` is
banded. With several components, the unknowns take turns cell by cell, which keeps it banded.
`cholesky` says how the matrix is stored.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from firmware_interface.model import Floats, Ints, Mask
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine import cholesky
from station.reconstruction.engine.basis import (
    CELLS_PER_ROW,
    LANES,
    LEAD,
    WIDTH,
    aligned_matrix,
    kernel,
)
from station.reconstruction.engine.lanes import (
    PREFETCH_DISTANCE,
    add_gram,
    broadcast,
    load,
    prefetch,
    scale_add,
    store,
)
from station.reconstruction.engine.prior import NO_PRIOR, Prior
from station.reconstruction.engine.row_loops import Layout
from station.reconstruction.engine.rows import Rows

_VALUE_TAPS = kernel(LEAD - np.arange(WIDTH - 1.0))  # from coefficients to the value at a cell
_ZERO_TEMPLATE = np.zeros((1, 2 * LANES))  # stands for `Prior.templates` where no zone has a prior


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations of a stretch, factored and solved.

    Attributes:
        band: The Cholesky factor of the matrix.
        widths: The width of each of its rows.
        inverse_pivots: One over each entry of its diagonal.
        solution: The coefficients for the values that were given, with the shape (component, cell).
    """

    band: Floats
    widths: Ints
    inverse_pivots: Floats
    solution: Floats

    @classmethod
    def of(
        cls,
        channels: Sequence[Rows],
        values: Sequence[Floats],
        gains: Floats,
        size: int,
        prior: Prior,
        prior_ranges: Ints,
    ) -> System:
        """Form the normal equations, and solve them.

        Args:
            channels: Each channel's equations.
            values: Each channel's right-hand sides, in place of those of its equations.
            gains: A row for each channel, and a column for each component.
            size: The number of coefficients of one component, which must be even.
            prior: The prior.
            prior_ranges: The ranges of cells on which it lies. Elsewhere the matrix is only as
                wide as one row of the equations.
        """
        components = gains.shape[1]
        width = len(prior.taps) if len(prior_ranges) else LANES
        templates = prior.templates if len(prior_ranges) else _ZERO_TEMPLATE
        zero_template = len(templates) - 1
        template_numbers = prior.template_numbers(prior_ranges, size)[: size + width]
        template_numbers[size:] = zero_template
        widths = np.full(size * components, LANES * components)
        for start, stop in (prior_ranges * components).tolist():
            widths[start:stop] = width * components

        # With one component, the prior and all channels are summed straight into the band. With
        # several, each channel is summed alone, and then spread over the components by its gains.
        band = channel_band = aligned_matrix(size + width, width + LANES)
        if components > 1:
            band = aligned_matrix((size + width) * components, width * components + LANES)
            band[:] = 0
            cholesky.add_interleaved(band, templates[template_numbers], np.eye(components))
            template_numbers[:] = zero_template
        right = np.zeros((size + width) * components + LANES)
        for rows, value, gain in zip(channels, values, gains, strict=True):
            factor = gain[0] ** 2 if components == 1 else 1.0
            channel_right = _add_channel(
                channel_band, templates, template_numbers, rows.layout, rows.weight, factor, value
            )
            for component, share in enumerate(gain):
                right[component : size * components : components] += share * channel_right[:size]
            if components > 1:
                cholesky.add_interleaved(band, channel_band, np.outer(gain, gain))
            else:
                template_numbers = template_numbers[:0]  # the next channel adds to these sums

        inverse_pivots = np.empty(size * components)
        cholesky.factor(band, widths, LANES * components, inverse_pivots, right)
        cholesky.backward(band, widths, inverse_pivots, right)
        solution = _by_component(right[: size * components], components)
        return cls(band, widths, inverse_pivots, solution)

    def solve(self, right: Floats) -> Floats:
        """Return the coefficients for another right-hand side, of the shape (component, cell)."""
        unknowns = np.zeros(len(self.band) + LANES)
        unknowns[: right.size] = right.T.ravel()
        cholesky.forward(self.band, self.widths, self.inverse_pivots, unknowns)
        cholesky.backward(self.band, self.widths, self.inverse_pivots, unknowns)
        return _by_component(unknowns[: right.size], len(self.solution))

    def variance(self, wanted: Mask) -> Floats:
        """Return the signal's variance at the wanted cells, for white noise of spectral density 1.

        It comes from a few random draws, and is good to about a third.
        """
        return cholesky.variances(
            self.band, self.widths, self.inverse_pivots, _white_noise(), _VALUE_TAPS, wanted
        )

    @property
    def log_determinant(self) -> float:
        """The natural logarithm of the matrix's determinant."""
        return -2 * float(np.log(self.inverse_pivots).sum())


def _by_component(unknowns: Floats, components: int) -> Floats:
    """Return interleaved unknowns with the shape (component, cell)."""
    return np.ascontiguousarray(unknowns.reshape(-1, components).T)


@cache
def _white_noise() -> Floats:
    """Return rows of random signs, which are the same in every run."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (1021, LANES))


@compiled
def _add_channel(
    band: Floats,
    templates: Floats,
    template_numbers: Ints,
    layout: Layout,
    weight: Floats,
    factor: float,
    value: Floats,
) -> Floats:
    """Add ``factor Sᵀ W S`` to the band, and return ``Sᵀ W value``.

    Row ``j`` of the band is first set to ``templates[template_numbers[j]]``. If there are no
    numbers, the band keeps what it has. All of this is done in one pass, since a pass through
    memory costs as much as the sums. A sample that is wider than the band must have no weight.
    """
    entries, row_starts, first_cells = layout
    stride = band.shape[1]
    right = np.zeros(len(band))
    joined = np.zeros(stride + LANES)  # the rows of one long sample, added up to one wide row
    scaled_weight = weight if factor == 1 else factor * weight
    rows_set = 0 if len(template_numbers) else len(band)
    k = 0
    while k < len(weight):
        row = row_starts[k]
        cell = first_cells[row]
        while rows_set < min(cell + stride, len(band)):
            _set_row(band, rows_set, templates, template_numbers[rows_set])
            rows_set += 1

        row_count = row_starts[k + 1] - row
        if row_count > 1:
            if scaled_weight[k]:
                width = _join_rows(joined, entries, row, row_count)
                right[cell : cell + width] += weight[k] * value[k] * joined[:width]
                _add_outer_product(band, cell, scaled_weight[k], joined, width)
            k += 1
            continue

        # Samples with the same first cell are summed in registers, and share one visit to the band.
        end = k + 1
        while end < len(weight) and first_cells[row_starts[end]] == cell:
            if row_starts[end + 1] - row_starts[end] > 1:
                break
            end += 1
        extra_rows = row - k  # which the long samples before this one have
        add_gram(band, stride, entries[extra_rows:], scaled_weight, cell, k, end - k)
        total = load(right, cell)
        for i in range(k, end):
            index = (extra_rows + i) * LANES
            prefetch(entries, index + PREFETCH_DISTANCE)
            total = scale_add(weight[i] * value[i], load(entries, index), total)
        store(right, cell, total)
        k = end
    for j in range(rows_set, len(band)):
        _set_row(band, j, templates, template_numbers[j])
    return right


@inlined
def _set_row(band: Floats, j: int, templates: Floats, number: int) -> None:
    """Set row ``j`` of the band to a template, or for `NO_PRIOR` to a narrow row of zeros."""
    stride = band.shape[1]
    if number == NO_PRIOR:
        for offset in range(0, 2 * LANES, LANES):
            prefetch(band, j * stride + offset + PREFETCH_DISTANCE)
            store(band, j * stride + offset, broadcast(0.0))
    else:
        for offset in range(0, stride, LANES):
            prefetch(band, j * stride + offset + PREFETCH_DISTANCE)
            store(band, j * stride + offset, load(templates, number * stride + offset))


@inlined
def _join_rows(joined: Floats, entries: Floats, first_row: int, row_count: int) -> int:
    """Add up the overlapping rows of one long sample in ``joined``, and return their width."""
    for i in range(len(joined)):
        joined[i] = 0.0
    for i in range(row_count):
        part = load(entries, (first_row + i) * LANES)
        store(joined, i * CELLS_PER_ROW, scale_add(1.0, part, load(joined, i * CELLS_PER_ROW)))
    return LANES + (row_count - 1) * CELLS_PER_ROW


@inlined
def _add_outer_product(band: Floats, cell: int, weight: float, row: Floats, width: int) -> None:
    """Add ``weight row rowᵀ`` to the band, with its corner on the diagonal at ``cell``."""
    for i in range(width):
        for j in range(0, width - i, LANES):
            index = (cell + i) * band.shape[1] + j
            store(band, index, scale_add(weight * row[i], load(row, i + j), load(band, index)))
