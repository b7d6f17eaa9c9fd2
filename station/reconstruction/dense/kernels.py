"""One channel's sampling kernels ``g_k``, and the inner products of their projections ``g̃_k``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial.legendre import leggauss

from firmware_interface.model import Floats, Ints, leaky_length
from firmware_interface.model.samples import lobatto
from station.reconstruction.dense.tables import Atom, above_band, bandlimited

# Two steps cancel when an interval is short. Below this many radians of the fastest exponential,
# three impulses at Gauss's nodes take their place, with an error of 3e-11 at most.
_SHORT_RADIANS = 0.2
_SHORT_NODES = 3
# A leaky kernel is below rounding after this many time constants.
_MEMORY_TIME_CONSTANTS = 40.0
_PANEL_NODES = 9  # of Gauss's rule, on each panel of a longer kernel
_ROWS_AT_ONCE = 32  # of the matrix of inner products, which bounds the temporary arrays


@dataclass(frozen=True, eq=False)
class Atoms:
    """Some of a channel's kernels, written as sums of one kind of atom. `tables` defines an atom.

    Kernel ``rows[i]`` is ``Σ_j weights[i, j] atom(t - time[j])``.
    """

    atom: Atom
    rows: Ints
    time: Floats
    weights: scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class Kernels:
    """The kernels ``g_k(t) = exp(-leak (stop[k] - t))`` from ``start[k]`` to ``stop[k]``.

    Times are in Nyquist periods. A kernel of no length is a unit impulse, which takes a point
    sample. Any other kind of kernel is given by ``shape``, as in `Samples`, and by ``norms``, its
    ``‖g_k‖²``.
    """

    start: Floats
    stop: Floats
    leak: float = 0.0
    shape: Floats | None = None
    norms: Floats | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def __getitem__(self, part: slice | Ints) -> Kernels:
        shape = None if self.shape is None else self.shape[part]
        norms = None if self.norms is None else self.norms[part]
        return Kernels(self.start[part], self.stop[part], self.leak, shape, norms)

    @property
    def length(self) -> Floats:
        return self.stop - self.start

    @property
    def energy(self) -> Floats:
        """``‖g_k‖²``; for an impulse that of its projection, which is 1."""
        if self.norms is not None:
            return self.norms
        return np.where(self.length > 0, leaky_length(self.length, 2 * self.leak), 1.0)

    def sample(self, signal: Callable[[Floats], Floats]) -> Floats:
        """Return ``⟨signal, g_k⟩`` for a bandlimited signal."""
        values = np.empty(len(self))
        for impulses in self.atoms(steps=False):
            values[impulses.rows] = impulses.weights @ signal(impulses.time)
        return values

    def atoms(self, *, steps: bool = True) -> Iterator[Atoms]:
        """Yield sums of atoms that are the same as the kernels within the band.

        With ``steps``, a long kernel takes only two atoms. Without, all atoms are impulses.
        """
        shape = self.shape
        if shape is not None:
            places, _ = lobatto(shape.shape[1])
            time = self.start[:, None] + np.outer(self.length, places)
            row_starts = np.arange(0, shape.size + 1, shape.shape[1])
            weights = scipy.sparse.csr_array((shape.ravel(), np.arange(shape.size), row_starts))
            yield Atoms(None, np.arange(len(self)), time.ravel(), weights)
            return
        is_short = self.length * np.hypot(np.pi, self.leak) < _SHORT_RADIANS
        short, long = np.flatnonzero(is_short), np.flatnonzero(~is_short)
        if len(short):
            nodes = _SHORT_NODES if self.length[short].any() else 1
            yield Atoms(None, short, *self[short]._as_impulses(nodes))
        if len(long) and steps:
            yield Atoms(self.leak, long, *self[long]._as_steps())
        elif len(long):
            yield Atoms(None, long, *self[long]._as_impulses(_PANEL_NODES))

    def _as_steps(self) -> tuple[Floats, scipy.sparse.csr_array]:
        """Return the times and the weights of steps that add up to the kernels.

        Each kernel is a step at its stop, less what is left of that at its start. Neighbours share
        a time.
        """
        time, columns = np.unique(np.append(self.stop, self.start), return_inverse=True)
        weights = np.append(np.ones(len(self)), -np.exp(-self.leak * self.length))
        return time, scipy.sparse.csr_array((weights, (np.tile(np.arange(len(self)), 2), columns)))

    def _as_impulses(self, nodes: int) -> tuple[Floats, scipy.sparse.csr_array]:
        """Return the times and the weights of impulses that act as the kernels do, by Gauss's rule.

        Each panel of the rule covers at most half a turn at the band's edge, or π time constants.
        """
        length = (
            np.minimum(self.length, _MEMORY_TIME_CONSTANTS / self.leak)
            if self.leak
            else self.length
        )
        panels = 1 + (length * np.hypot(1, self.leak / np.pi)).astype(np.int64)
        row = np.repeat(np.arange(len(self)), panels)
        panel_in_row = np.arange(len(row)) - (np.cumsum(panels) - panels)[row]
        width = (length / panels)[row, None]
        place, weight = leggauss(nodes)
        age = width * (panel_in_row[:, None] + (place + 1) / 2)
        weights = np.where(width > 0, width, 1) * weight / 2 * np.exp(-self.leak * age)
        entries = (np.repeat(row, nodes), np.arange(age.size))
        time = (self.stop[row, None] - age).ravel()
        return time, scipy.sparse.csr_array((weights.ravel(), entries))


def inner_products(first: Kernels, second: Kernels) -> Floats:
    """Return the matrix ``⟨g̃_k, g_l⟩``, for ``k`` in ``first`` and ``l`` in ``second``."""
    matrix = np.empty((len(first), len(second)))
    second_atoms = list(second.atoms())
    for top in range(0, len(first), _ROWS_AT_ONCE):
        batch = first[top : top + _ROWS_AT_ONCE]
        for left in batch.atoms():
            for right in second_atoms:
                block = left.weights @ _table_entries(left, right) @ right.weights.T
                if left.atom is not None and right.atom is not None:
                    block += _overlap(batch[left.rows], second[right.rows])
                matrix[np.ix_(top + left.rows, right.rows)] = block
    return matrix


def _table_entries(left: Atoms, right: Atoms) -> Floats:
    """Return the inner products within the band of two sets of atoms.

    For two sets of steps, it is only minus the part above the band. The caller adds `_overlap`.
    """
    lag = left.time[:, None] - right.time
    if left.atom is None:
        return bandlimited(lag, right.atom)
    if right.atom is None:
        return bandlimited(-lag, left.atom)
    return -above_band(lag, left.atom, right.atom)


def _overlap(first: Kernels, second: Kernels) -> Floats:
    """Return the matrix ``⟨g_k, g_l⟩``, which counts all frequencies."""
    matrix = np.zeros((len(first), len(second)))
    overlaps = (first.start[:, None] < second.stop) & (second.start < first.stop[:, None])
    rows, columns = np.nonzero(overlaps)
    a, b = first[rows], second[columns]
    start, stop = np.maximum(a.start, b.start), np.minimum(a.stop, b.stop)
    decay = np.exp(-a.leak * (a.stop - stop) - b.leak * (b.stop - stop))
    matrix[overlaps] = decay * leaky_length(stop - start, a.leak + b.leak)
    return matrix
