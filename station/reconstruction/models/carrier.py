"""The engine's basis on a carrier, and what samples are in its terms.

    x(t) = Re exp(iωt) Σ (a_j + i b_j) φ(t / CELL - j)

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
from station.reconstruction.engine import kernels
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

CELL = 2  # of the axis's cells to one shape: the envelope is half as wide as the band
LONGEST = 16  # shapes that a sample may pass over, which is 24 Nyquist periods
_REACH = LONGEST + WIDTH  # of a table to each side, in shapes
_PERIOD = 64  # shapes, over which φ is written as a Fourier series


@dataclass(frozen=True)
class Carrier:
    """``frequency`` cycles a cell, on an axis of ``span`` cells, ``rate`` a second."""

    frequency: float
    span: int
    rate: float

    @property
    def shapes(self) -> int:
        return self.span // CELL + LANES + 1

    @property
    def centres(self) -> Floats:
        """The position of each shape's middle."""
        return CELL * (np.arange(self.shapes, dtype=np.float64) - LEAD)

    def sampled(self, samples: Samples, filtered: tuple[FrontEnd, FrontEnd]) -> csr_array:
        """Return the matrix that gives some samples, without their bend.

        ``filtered`` has the channel's own filter, and the one behind which the signal is sought.
        """
        is_integral = samples.shape is None and not samples.points
        leak = CELL * samples.leak if is_integral else None
        table = _table(CELL * self.frequency, leak, *filtered, self.rate / CELL)

        def rows(start: Floats, stop: Floats) -> csr_array:
            first = (start / CELL).astype(np.int64)
            passed = (stop / CELL).astype(np.int64) - first
            begins = np.append(0, np.cumsum(2 * (passed + WIDTH) * (passed <= LONGEST)))
            kept = np.exp(-samples.leak * (stop - start)) * is_integral
            phasors = self._phasors(stop), -kept * self._phasors(start)
            columns, entries = _fill(table, first, begins, (stop / CELL, start / CELL), phasors)
            return csr_array(
                (entries, columns, begins.astype(np.int32)), (len(start), 2 * self.shapes)
            )

        if samples.shape is None:
            return rows(samples.start, samples.stop)
        return summed_over_nodes(samples, lambda nodes: rows(nodes, nodes))

    @cached_property
    def envelopes(self) -> csr_array:
        """The matrix that gives the envelope's two parts at each of `envelope_positions`."""
        count, shapes = len(self.envelope_positions), kernel(LEAD - np.arange(WIDTH - 1.0))
        entries = np.broadcast_to(shapes, (2 * count, len(shapes)))
        return banded_rows(np.arange(2 * count), entries, 2 * self.shapes, step=2)

    @property
    def quadratures(self) -> csr_array:
        """The matrix that gives two values a quarter of a cycle apart, for each envelope.

        The envelope's parts are as good, unless the band is so near zero that they are not unique.
        """
        if CELL * self.frequency > 1 - BAND_EDGE:
            return self.envelopes
        at = np.add.outer(self.envelope_positions, [0, 1 / (4 * self.frequency)]).ravel()
        return self.sampled(Samples(at, at, at, points=True), (FrontEnd(), FrontEnd()))

    @property
    def envelope_positions(self) -> Floats:
        return np.arange(0.0, self.span + CELL, CELL)

    def values(self, coefficients: Floats, grid: Grid, lag: float) -> Floats:
        """Return ``x + lag x'`` on a grid."""
        first, step, count = grid

        def envelope(table: Floats) -> list[Floats]:
            parts = (np.ascontiguousarray(coefficients[part::2]) for part in range(2))
            return [kernels.evaluate(table, c, first / CELL, step / CELL, count) for c in parts]

        real, imaginary = envelope(output_table(lag / CELL))
        if lag:
            plain, turn = envelope(output_table(0.0)), 2 * np.pi * self.frequency * lag
            real, imaginary = real - turn * plain[1], imaginary + turn * plain[0]
        # The angle sum theorem on a square of times needs only as many sines as its two sides.
        side = np.arange(math.isqrt(count) + 1, dtype=np.float64)
        coarse, fine = self._phasors(first + step * len(side) * side), self._phasors(step * side)
        phasors = np.outer(coarse, fine).ravel()[:count]
        return np.asarray(real * phasors.real - imaginary * phasors.imag)

    def at(self, coefficients: Floats, positions: Floats, gain: complex) -> Floats:
        """Return the signal behind a ``gain``, at positions that are in order."""
        ordered = np.maximum.accumulate(np.clip(positions / CELL, 0, self.span / CELL))
        real, imaginary = (values_at(ordered, coefficients[part::2].copy()) for part in range(2))
        return np.asarray((gain * (real + 1j * imaginary) * self._phasors(positions)).real)

    def _phasors(self, positions: Floats) -> Complexes:
        return np.asarray(np.exp(2j * np.pi * self.frequency * positions))


@lru_cache(maxsize=64)
def _table(
    carrier: float, leak: float | None, own: FrontEnd, common: FrontEnd, rate: float
) -> Floats:
    """Return polynomial pieces of a shape's leaky primitive, or of the shape itself for None.

    The carrier is divided out. Time is counted in shapes, of which there are ``rate`` a second, and
    the table has the shape (piece, term, whole shapes from ``_REACH`` down), with the real and the
    imaginary parts in turn.

    The Fourier series gives another primitive than the one from minus infinity, which has the same
    differences. Its frequencies are set off so that none of them cancels the carrier.
    """
    steps = np.arange(-_PERIOD, _PERIOD) + (0.5 - carrier * _PERIOD) % 1
    frequency = steps[np.abs(steps) < (1 - BAND_EDGE) * _PERIOD] / _PERIOD
    series = spectrum(frequency) / _PERIOD * (1 + own.beyond(common, (carrier + frequency) * rate))
    if leak is not None:
        series *= CELL / (leak + 2j * np.pi * (carrier + frequency))
    nodes = (1 - np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))) / 2
    within = np.exp(
        2j * np.pi * frequency * ((np.arange(PHASES)[:, None] + nodes) / PHASES)[..., None]
    )
    whole = np.exp(2j * np.pi * np.outer(frequency, np.arange(_REACH, -_REACH - LANES, -1)))
    values = (within * series) @ whole
    terms = np.linalg.inv(np.vander(nodes, increasing=True)) @ values
    return np.ascontiguousarray(terms).view(np.float64)


@inlined
def _look_up(table: Floats, position: float, shape: int) -> Any:
    """Return the table for eight shapes from ``shape`` on: each one's real and imaginary part."""
    whole = int(position)
    place = (position - whole) * PHASES
    piece, stride = int(place), table.shape[2]
    at = piece * TERMS * stride + 2 * (_REACH - whole - LEAD + shape)
    values = load(table, at + (TERMS - 1) * stride)
    for term in range(TERMS - 2, -1, -1):
        values = scale_add(place - piece, values, load(table, at + term * stride))
    return values


@compiled
def _fill(
    table: Floats,
    first: Ints,
    begins: Ints,
    ends: tuple[Floats, Floats],
    phasors: tuple[Complexes, Complexes],
) -> tuple[NDArray[np.int32], Floats]:
    """Return each row's columns and entries: the table at both its ends, times their phasors."""
    columns, entries = np.empty(begins[-1], np.int32), np.empty(begins[-1])
    parts = np.empty((2, 2 * (LONGEST + WIDTH) + LANES))
    for k in range(len(first)):
        count, one, other = begins[k + 1] - begins[k], phasors[0][k], phasors[1][k]
        for top in range(0, count, LANES):
            for end in range(2):
                values = _look_up(table, ends[end][k], first[k] + top // 2)
                store(parts, end * parts.shape[1] + top, values)
        for step in range(0, count, 2):
            at, second = begins[k] + step, parts.shape[1] + step
            entry = one * complex(item(parts, step), item(parts, step + 1))
            entry += other * complex(item(parts, second), item(parts, second + 1))
            columns[at], entries[at] = 2 * first[k] + step, entry.real
            columns[at + 1], entries[at + 1] = 2 * first[k] + step + 1, -entry.imag
    return columns, entries
