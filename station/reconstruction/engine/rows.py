"""The sampling operator on the local basis: a sparse matrix with a row for each sample."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.model.samples import lobatto
from firmware_interface.support.caching import cached_property
from station.reconstruction.engine import kernels
from station.reconstruction.engine.basis import (
    CELLS_PER_PERIOD,
    LANES,
    LEAD,
    LONGEST,
    aligned,
    kernel,
    table,
)

_NODES_PER_CELL = 8
_NOTHING = np.zeros(0)


class SampleFit(NamedTuple):
    """What a signal leaves of some samples.

    Attributes:
        misfits: The weighted squares of the residuals, whose ``total`` and ``worst`` follow.
    """

    residuals: Floats
    misfits: Floats
    total: float
    worst: float


@dataclass(frozen=True, eq=False)
class Rows:
    """One channel's equations: ``sample(coefficients) = value``, each with its ``weight``.

    `kernels` explains ``entries``, ``owned`` and ``first``.
    """

    samples: Samples
    entries: Floats
    owned: Ints
    first: Ints
    value: Floats
    weight: Floats

    @classmethod
    def of(cls, samples: Samples) -> Rows:
        """With the paper's weights, and without the samples' bend."""
        owned, first = kernels.lay_out(samples.start, samples.stop)
        entries = aligned(len(first), LANES)
        layout = entries, owned, first
        if samples.shape is None and not samples.points:
            intervals = samples.start, samples.stop, samples.unit, samples.leak
            kernels.fill_intervals(*layout, table(samples.leak), intervals)
        else:
            entries[:] = 0
            nodes = samples.stop[:, None].copy() if samples.shape is None else samples.nodes
            shape = np.ones_like(nodes) if samples.shape is None else samples.shape
            kernels.fill_nodes(*layout, table(None), nodes, np.ascontiguousarray(shape))
        return cls(samples, *layout, samples.value, _weights(samples))

    def bent(self, about: Floats = _NOTHING) -> Rows:
        """The tangent of the samples' bend at a signal, or else at each sample's own level."""
        samples = self.samples
        if (bend := samples.bend) is None or samples.side is None or not len(samples):
            return self
        entries = aligned(*self.entries.shape) if len(about) else self.entries
        value = self.value.copy()
        longest = min(float((samples.stop - samples.start)[::7].max()), LONGEST)
        powers = (tuple(map(float, p or [0])) for p in (bend.curve, bend.at_stop, bend.at_start))
        kernels.linearise(
            self.entries,
            entries,
            value,
            (self.owned, self.first),
            table(None),
            (samples.start, samples.stop, samples.unit, samples.side, samples.leak),
            lobatto(3 + math.ceil(2 * longest) if any(bend.curve) else 2),
            (*powers, bend.low, bend.high, bend.centre),  # type: ignore[arg-type]
            about,
        )
        return replace(self, entries=entries, value=value)

    def within(self, width: int) -> Rows:
        """With no weight on the samples that a band of this width cannot hold."""
        if len(self.first) == len(self.value):
            return self
        fits = LANES + (np.diff(self.owned) - 1) * LONGEST <= width
        return replace(self, weight=self.weight * fits)

    @cached_property
    def count(self) -> int:
        """The number of equations that have a weight."""
        is_plain = len(self.first) == len(self.value) and self.samples.energy is None
        return len(self.value) if is_plain else int(np.count_nonzero(self.weight))

    def sample(self, coefficients: Floats, part: slice | None = None) -> Floats:
        """The samples of the signal with these coefficients, or a run of them."""
        owned = self.owned if part is None else self.owned[part.start : part.stop + 1]
        return kernels.gather(self.entries, owned, self.first, coefficients)

    def fit(self, values: Floats, coefficients: Floats) -> SampleFit:
        """Return what the signal with these coefficients leaves of some values of the samples."""
        return SampleFit(*kernels.fit(self.layout, self.weight, values, coefficients))

    @property
    def layout(self) -> kernels.Layout:
        return self.entries, self.owned, self.first

    def spread(self, values: Floats, size: int) -> Floats:
        """The transpose of `sample`."""
        return kernels.scatter(self.entries, self.owned, self.first, values, size)


def _weights(samples: Samples) -> Floats:
    """The paper's ``1 / ‖g‖²``. A crossing weighs the time nearest to it, up to a period."""
    if samples.energy is not None or not samples.points:
        return 1 / samples.kernel_energy
    steps = np.diff(samples.stop, prepend=-np.inf, append=np.inf)
    sides = np.minimum(steps, float(CELLS_PER_PERIOD)) / 2
    return sides[:-1] + sides[1:]


def values_at(positions: Floats, coefficients: Floats) -> Floats:
    """Return the signal at any positions within its stretch."""
    return kernels.evaluate_at(table(None), coefficients, positions)


def inner_products(signals: Callable[[Floats], Floats], span: int) -> Floats:
    """``<x, φ_j>`` over positions 0 to ``span``, a row for each column of ``signals``."""
    phases = (np.arange(_NODES_PER_CELL) + 0.5) / _NODES_PER_CELL
    values = signals(np.add.outer(np.arange(span), phases).ravel())
    taps = kernel(np.subtract.outer(phases + LEAD, np.arange(LANES))) / _NODES_PER_CELL
    by_lane = values.T.reshape(-1, span, _NODES_PER_CELL) @ taps
    products = np.zeros((len(by_lane), span + LANES))
    for lane in range(LANES):
        products[:, lane : lane + span] += by_lane[:, :, lane]
    return products
