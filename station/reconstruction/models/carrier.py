"""The band-pass model's basis: the engine's shape φ times a carrier, and the rows of samples in it.

    x(t) = Re exp(iωt) Σ (a_j + i b_j) φ(t / CELLS_PER_SHAPE - j)

The unknowns interleave ``a`` and ``b``. A sample of one shape is a difference of its primitive at
the interval's two ends, however many cycles of the carrier lie between them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine import evaluation
from station.reconstruction.engine.basis import (
    BAND_EDGE,
    LANES,
    LEAD,
    PHASES,
    TERMS,
    WIDTH,
    kernel,
    output_table,
    spectrum,
)
from station.reconstruction.engine.front_ends import FrontEnd
from station.reconstruction.engine.lanes import item, load, scale_add, store
from station.reconstruction.engine.rows import values_at
from station.reconstruction.models.base import Grid
from station.reconstruction.models.matrices import banded_rows, summed_over_nodes

Complexes = NDArray[np.complex128]

CELLS_PER_SHAPE = 2  # since the envelope is half as wide as the band
_MAX_SHAPES_PASSED = 16  # shapes that a sample may pass over, which is 24 Nyquist periods
_TABLE_REACH = _MAX_SHAPES_PASSED + WIDTH  # of a table to each side, in shapes
_SERIES_PERIOD = 64  # shapes, over which φ is written as a Fourier series


@dataclass(frozen=True)
class Carrier:
    """The shapes on a carrier along one job's axis.

    Attributes:
        frequency: The carrier's, in cycles a cell.
        cell_count: The length of the axis.
        rate: Cells a second.
    """

    frequency: float
    cell_count: int
    rate: float

    @property
    def shape_count(self) -> int:
        return self.cell_count // CELLS_PER_SHAPE + LANES + 1

    @property
    def centres(self) -> Floats:
        """The position of each shape's middle."""
        return CELLS_PER_SHAPE * (np.arange(self.shape_count, dtype=np.float64) - LEAD)

    def sampled(self, samples: Samples, channel_filter: FrontEnd, common: FrontEnd) -> csr_array:
        """Return the matrix that gives the samples' values, as a linear circuit would make them.

        The signal is sought behind the filter ``common``, and the channel has ``channel_filter``. A
        sample that passes over too many shapes gets an empty row.
        """
        is_integral = samples.shape is None and not samples.points
        table = _table(
            CELLS_PER_SHAPE * self.frequency,
            CELLS_PER_SHAPE * samples.leak if is_integral else None,
            channel_filter,
            common,
            self.rate / CELLS_PER_SHAPE,
        )

        def rows(start: Floats, stop: Floats) -> csr_array:
            ends = stop / CELLS_PER_SHAPE, start / CELLS_PER_SHAPE
            first = (start / CELLS_PER_SHAPE).astype(np.int64)
            passed = (stop / CELLS_PER_SHAPE).astype(np.int64) - first
            lengths = np.where(passed <= _MAX_SHAPES_PASSED, 2 * (passed + WIDTH), 0)
            row_starts = np.append(0, np.cumsum(lengths))
            # An integral subtracts what is left of the primitive at its start. A point does not.
            decay = np.exp(-samples.leak * (stop - start)) if is_integral else np.zeros(len(start))
            phasors = self._phasors(stop), -decay * self._phasors(start)
            columns, entries = _fill_rows(table, first, row_starts, ends, phasors)
            size = len(start), 2 * self.shape_count
            return csr_array((entries, columns, row_starts.astype(np.int32)), size)

        if samples.shape is None:
            return rows(samples.start, samples.stop)
        return summed_over_nodes(samples, lambda nodes: rows(nodes, nodes))

    @cached_property
    def envelopes(self) -> csr_array:
        """The matrix that gives the envelope's two parts at each of `envelope_positions`."""
        count, shapes = len(self.envelope_positions), kernel(LEAD - np.arange(WIDTH - 1.0))
        entries = np.broadcast_to(shapes, (2 * count, len(shapes)))
        return banded_rows(np.arange(2 * count), entries, 2 * self.shape_count, step=2)

    @property
    def quadratures(self) -> csr_array:
        """The matrix that gives two values a quarter of a cycle apart, at each envelope position.

        The envelope's two parts serve for these, unless the band is so near zero that they are not
        unique.
        """
        if CELLS_PER_SHAPE * self.frequency > 1 - BAND_EDGE:
            return self.envelopes
        at = np.add.outer(self.envelope_positions, [0, 1 / (4 * self.frequency)]).ravel()
        return self.sampled(Samples(at, at, at, points=True), FrontEnd(), FrontEnd())

    @property
    def envelope_positions(self) -> Floats:
        """One position for each shape, from one end of the axis to the other."""
        return np.arange(0.0, self.cell_count + CELLS_PER_SHAPE, CELLS_PER_SHAPE)

    def values(self, coefficients: Floats, grid: Grid, lag: float) -> Floats:
        """Return ``x + lag x'`` on a grid."""
        first, step, count = grid

        def envelope(table: Floats) -> list[Floats]:
            parts = (np.ascontiguousarray(coefficients[part::2]) for part in range(2))
            return [
                evaluation.evaluate(
                    table, c, first / CELLS_PER_SHAPE, step / CELLS_PER_SHAPE, count
                )
                for c in parts
            ]

        real, imaginary = envelope(output_table(lag / CELLS_PER_SHAPE))
        if lag:
            # The slope has a second term, from the carrier's turning.
            plain_real, plain_imaginary = envelope(output_table(0.0))
            angle = 2 * np.pi * self.frequency * lag
            real, imaginary = real - angle * plain_imaginary, imaginary + angle * plain_real
        # The angle sum theorem on a square of times needs only as many sines as its two sides.
        side = np.arange(math.isqrt(count) + 1, dtype=np.float64)
        coarse, fine = self._phasors(first + step * len(side) * side), self._phasors(step * side)
        phasors = np.outer(coarse, fine).ravel()[:count]
        return np.asarray(real * phasors.real - imaginary * phasors.imag)

    def at(self, coefficients: Floats, positions: Floats, gain: complex) -> Floats:
        """Return the signal times a complex ``gain``, at positions in ascending order."""
        ordered = np.maximum.accumulate(
            np.clip(positions / CELLS_PER_SHAPE, 0, self.cell_count / CELLS_PER_SHAPE)
        )
        real, imaginary = (values_at(ordered, coefficients[part::2].copy()) for part in range(2))
        return np.asarray((gain * (real + 1j * imaginary) * self._phasors(positions)).real)

    def _phasors(self, positions: Floats) -> Complexes:
        return np.asarray(np.exp(2j * np.pi * self.frequency * positions))


@lru_cache(maxsize=64)
def _table(
    carrier: float, leak: float | None, channel_filter: FrontEnd, common: FrontEnd, rate: float
) -> Floats:
    """Return polynomial pieces of a shape's leaky primitive, or for None of the shape itself.

    The carrier is divided out. Time is counted in shapes, of which there are ``rate`` a second. The
    table's axes are the piece, the polynomial's term, and whole shapes from ``_TABLE_REACH`` down.
    On the last axis, real and imaginary parts alternate.

    The Fourier series gives another primitive than the one from minus infinity, but it has the same
    differences. Its frequencies are offset so that none of them cancels the carrier.
    """
    steps = np.arange(-_SERIES_PERIOD, _SERIES_PERIOD) + (0.5 - carrier * _SERIES_PERIOD) % 1
    frequency = steps[np.abs(steps) < (1 - BAND_EDGE) * _SERIES_PERIOD] / _SERIES_PERIOD
    filter_gain = 1 + channel_filter.excess_response(common, (carrier + frequency) * rate)
    series = spectrum(frequency) / _SERIES_PERIOD * filter_gain
    if leak is not None:
        series *= CELLS_PER_SHAPE / (leak + 2j * np.pi * (carrier + frequency))
    nodes = (1 - np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))) / 2
    # Sum the series at each piece's nodes, as a fraction of a shape plus whole shapes.
    fractions = (np.arange(PHASES)[:, None] + nodes) / PHASES
    whole_shapes = np.arange(_TABLE_REACH, -_TABLE_REACH - LANES, -1)
    by_fraction = np.exp(2j * np.pi * frequency * fractions[..., None])
    by_whole_shape = np.exp(2j * np.pi * np.outer(frequency, whole_shapes))
    values = (by_fraction * series) @ by_whole_shape
    terms = np.linalg.inv(np.vander(nodes, increasing=True)) @ values
    return np.ascontiguousarray(terms).view(np.float64)


@inlined
def _look_up(table: Floats, position: float, shape: int) -> Any:
    """Return the table for eight shapes from ``shape`` on: each one's real and imaginary part."""
    whole = int(position)
    place = (position - whole) * PHASES
    piece, stride = int(place), table.shape[2]
    at = piece * TERMS * stride + 2 * (_TABLE_REACH - whole - LEAD + shape)
    values = load(table, at + (TERMS - 1) * stride)
    for term in range(TERMS - 2, -1, -1):
        values = scale_add(place - piece, values, load(table, at + term * stride))
    return values


@compiled
def _fill_rows(
    table: Floats,
    first: Ints,
    row_starts: Ints,
    ends: tuple[Floats, Floats],
    phasors: tuple[Complexes, Complexes],
) -> tuple[NDArray[np.int32], Floats]:
    """Return each row's columns and entries: the table at both its ends, times their phasors.

    ``ends`` and ``phasors`` each have the stops first, and then the starts. ``first`` has each
    row's first shape.
    """
    columns, entries = np.empty(row_starts[-1], np.int32), np.empty(row_starts[-1])
    parts = np.empty((2, 2 * (_MAX_SHAPES_PASSED + WIDTH) + LANES))
    for k in range(len(first)):
        count = row_starts[k + 1] - row_starts[k]
        stop_phasor, start_phasor = phasors[0][k], phasors[1][k]
        for top in range(0, count, LANES):
            for end in range(2):
                values = _look_up(table, ends[end][k], first[k] + top // 2)
                store(parts, end * parts.shape[1] + top, values)
        for step in range(0, count, 2):
            at, second = row_starts[k] + step, parts.shape[1] + step
            entry = stop_phasor * complex(item(parts, step), item(parts, step + 1))
            entry += start_phasor * complex(item(parts, second), item(parts, second + 1))
            columns[at], entries[at] = 2 * first[k] + step, entry.real
            columns[at + 1], entries[at + 1] = 2 * first[k] + step + 1, -entry.imag
    return columns, entries
