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
_SHORT = 0.2
_SHORT_NODES = 3
# A leaky kernel is below rounding after this many time constants.
_MEMORY = 40.0
_PANEL_NODES = 9
_ROWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Atoms:
    """Some of the kernels as sums of one kind of atom: ``g[rows] = weights @ atom(t - time)``."""

    atom: Atom
    rows: Ints
    time: Floats
    weights: scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class Kernels:
    """``g_k(t) = exp(-leak (stop[k] - t))`` from ``start[k]`` to ``stop[k]``, in Nyquist periods.

    A kernel of no length is a unit impulse, which takes a point sample. Any other kernel is given
    as `Samples` has it, by its ``shape`` and ``norms``, which are ``‖g_k‖²``.
    """

    start: Floats
    stop: Floats
    leak: float = 0.0
    shape: Floats | None = None
    norms: Floats | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def __getitem__(self, part: slice | Ints) -> Kernels:
        shape, norms = (None if each is None else each[part] for each in (self.shape, self.norms))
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
        """``⟨signal, g_k⟩`` for a bandlimited signal."""
        values = np.empty(len(self))
        for part in self.atoms(steps=False):
            values[part.rows] = part.weights @ signal(part.time)
        return values

    def atoms(self, *, steps: bool = True) -> Iterator[Atoms]:
        """The kernels as the band sees them: few atoms with ``steps``, or else impulses alone."""
        if (shape := self.shape) is not None:
            time = self.start[:, None] + np.outer(self.length, lobatto(shape.shape[1])[0])
            pointers = np.arange(0, shape.size + 1, shape.shape[1])
            weights = scipy.sparse.csr_array((shape.ravel(), np.arange(shape.size), pointers))
            yield Atoms(None, np.arange(len(self)), time.ravel(), weights)
            return
        short = self.length * np.hypot(np.pi, self.leak) < _SHORT
        if len(rows := np.flatnonzero(short)):
            nodes = _SHORT_NODES if self.length[rows].any() else 1
            yield Atoms(None, rows, *self[rows]._quadrature(nodes))
        if len(rows := np.flatnonzero(~short)):
            if steps:
                yield Atoms(self.leak, rows, *self[rows]._steps())
            else:
                yield Atoms(None, rows, *self[rows]._quadrature(_PANEL_NODES))

    def _steps(self) -> tuple[Floats, scipy.sparse.csr_array]:
        """A step at each stop, less what is left of it at the start. Neighbours share a time."""
        time, columns = np.unique(np.append(self.stop, self.start), return_inverse=True)
        weights = np.append(np.ones(len(self)), -np.exp(-self.leak * self.length))
        return time, scipy.sparse.csr_array((weights, (np.tile(np.arange(len(self)), 2), columns)))

    def _quadrature(self, nodes: int) -> tuple[Floats, scipy.sparse.csr_array]:
        """Gauss's rule on panels that span half a turn at the band's edge, or π time constants."""
        length = np.minimum(self.length, _MEMORY / self.leak) if self.leak else self.length
        panels = 1 + (length * np.hypot(1, self.leak / np.pi)).astype(np.int64)
        row = np.repeat(np.arange(len(self)), panels)
        number = np.arange(len(row)) - (np.cumsum(panels) - panels)[row]
        width = (length / panels)[row, None]
        place, weight = leggauss(nodes)
        age = width * (number[:, None] + (place + 1) / 2)
        weights = np.where(width > 0, width, 1) * weight / 2 * np.exp(-self.leak * age)
        entries = (np.repeat(row, nodes), np.arange(age.size))
        return (self.stop[row, None] - age).ravel(), scipy.sparse.csr_array(
            (weights.ravel(), entries)
        )


def inner_products(first: Kernels, second: Kernels) -> Floats:
    """The matrix ``⟨g̃_k, g_l⟩``, for ``k`` in ``first`` and ``l`` in ``second``."""
    matrix = np.empty((len(first), len(second)))
    columns = list(second.atoms())
    for top in range(0, len(first), _ROWS_AT_ONCE):
        few = first[top : top + _ROWS_AT_ONCE]
        for a in few.atoms():
            for b in columns:
                block = a.weights @ _table_entries(a, b) @ b.weights.T
                if a.atom is not None and b.atom is not None:
                    block += _overlap(few[a.rows], second[b.rows])
                matrix[np.ix_(top + a.rows, b.rows)] = block
    return matrix


def _table_entries(a: Atoms, b: Atoms) -> Floats:
    """The atoms' inner products within the band. Those of two steps lack `_overlap`."""
    lag = a.time[:, None] - b.time
    if a.atom is None:
        return bandlimited(lag, b.atom)
    if b.atom is None:
        return bandlimited(-lag, a.atom)
    return -above_band(lag, a.atom, b.atom)


def _overlap(first: Kernels, second: Kernels) -> Floats:
    """``⟨g_k, g_l⟩`` over all frequencies."""
    matrix = np.zeros((len(first), len(second)))
    meet = (first.start[:, None] < second.stop) & (second.start < first.stop[:, None])
    rows, columns = np.nonzero(meet)
    a, b = first[rows], second[columns]
    start, stop = np.maximum(a.start, b.start), np.minimum(a.stop, b.stop)
    faded = np.exp(-a.leak * (a.stop - stop) - b.leak * (b.stop - stop))
    matrix[meet] = faded * leaky_length(stop - start, a.leak + b.leak)
    return matrix
