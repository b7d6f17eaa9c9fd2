"""Sums up how well a solution explains its samples, and what the residual looks like.

The diagnosis uses these sums to warn of a poor fit, and to name its likely cause.
"""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.row_loops import Layout, one_sample
from station.reconstruction.engine.rows import Rows

# Of many samples, only some evenly spaced runs are looked at. More would slow a dense record.
_RUN_COUNT = 8
_RUN_LENGTH = 128  # samples
_NEGLIGIBLE = 1e-9  # of the swing's power: a residual this small has no cause worth naming
_POLYNOMIAL_TERMS = 4  # the signal's powers from 0 to 3
# Those four terms seldom explain more than so many samples' worth of the residual by chance.
_EXPLAINED_BY_CHANCE = 20


@dataclass(frozen=True)
class Misfit:
    """Weighted sums of squares over some samples, in volts squared times cells.

    The sums of several jobs or channels can be added with ``+``.

    Attributes:
        error: The sum for the residual.
        signal: The sum for the samples' values.
        swing: The sum for the values less their mean.
        unit: The sum for the values that a constant volt would give.
        near: The sum for the residual's mean over a Nyquist period, which lies near the band.
        distortion: The part of ``error`` that a cubic in the signal explains, beyond chance.
        bursts: The part of ``error`` that the worst tenth of the samples have.
    """

    error: float = 0.0
    signal: float = 0.0
    swing: float = 0.0
    unit: float = 0.0
    near: float = 0.0
    distortion: float = 0.0
    bursts: float = 0.0

    def __add__(self, other: Misfit) -> Misfit:
        return Misfit(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def relative(self) -> float:
        """The rms of the residual over that of the samples."""
        return math.sqrt(self.error / self.signal) if self.signal else 0.0


def measure_misfit(rows: Rows, coefficients: Floats, part: slice) -> Misfit:
    """Return how well the signal with these coefficients explains the samples in ``part``."""
    count = part.stop - part.start
    if not count:
        return Misfit()
    samples = rows.samples
    mean_step = (samples.stop[part.stop - 1] - samples.stop[part.start]) / count
    samples_per_period = max(round(float(CELLS_PER_PERIOD) / (mean_step or 1)), 1)
    window = min(samples_per_period, _RUN_LENGTH // 2, count)
    misfits, (signal, swing, unit, near, distortion) = _sums_of_squares(
        rows.layout, rows.weight, samples.unit, rows.value, coefficients, part.start, count, window
    )
    error = float(misfits.sum())
    if error <= _NEGLIGIBLE * swing or samples.shape is not None:
        return Misfit(error, signal, swing, unit)
    misfits.sort()
    bursts = float(misfits[-len(misfits) // 10 :].sum())
    distortion = max(distortion - _EXPLAINED_BY_CHANCE * error / len(misfits), 0.0)
    return Misfit(error, signal, swing, unit, near, distortion, bursts)


@compiled
def _sums_of_squares(
    layout: Layout,
    weights: Floats,
    units: Floats,
    values: Floats,
    coefficients: Floats,
    start: int,
    count: int,
    window: int,
) -> tuple[Floats, tuple[float, float, float, float, float]]:
    """Look at some of the ``count`` samples from ``start`` on, and weight them to stand for all.

    Returns:
        Their misfits, and `Misfit`'s ``signal``, ``swing``, ``unit``, ``near`` and ``distortion``.
        The last still includes what chance explains.
    """
    entries, row_starts, first_cells = layout
    size = min(count, _RUN_COUNT * _RUN_LENGTH)
    skipped = (count - size) // (_RUN_COUNT - 1)  # between two runs
    value, unit, residual = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        k = start + i + i // _RUN_LENGTH * skipped
        scale = math.sqrt(weights[k] * count / size)
        value[i] = values[k] * scale
        unit[i] = units[k] * scale
        fitted = one_sample(entries, row_starts, first_cells, coefficients, k)
        residual[i] = value[i] - fitted * scale
    swing = value.copy()
    _remove_projection(swing, unit)
    near = _power_of_means(residual, unit, window)
    distortion = _power_of_a_cubic(residual, swing, unit)
    sums = _inner(value, value), _inner(swing, swing), _inner(unit, unit), near, distortion
    for i in range(size):
        residual[i] *= residual[i]
    return residual, sums


@inlined
def _power_of_means(residual: Floats, unit: Floats, window: int) -> float:
    """Return the sum of squares of the residual's running mean over ``window`` samples."""
    size = len(residual)
    power = 0.0
    for i in range(size - window + 1):
        total = coverage = 0.0
        for j in range(i, i + window):
            total += residual[j] * unit[j]
            coverage += unit[j] * unit[j]
        power += total * total / (coverage + 1e-300)
    return power * (size / window / (size - window + 1))


@compiled
def _power_of_a_cubic(residual: Floats, swing: Floats, unit: Floats) -> float:
    """Return the sum of squares of the residual's projection on the fitted signal's powers."""
    terms = np.empty((_POLYNOMIAL_TERMS, len(residual)))
    power = 0.0
    for n in range(_POLYNOMIAL_TERMS):
        for i in range(len(residual)):
            volts = (swing[i] - residual[i]) / (unit[i] + 1e-300)
            terms[n, i] = terms[n - 1, i] * volts if n else unit[i]
        for lower in range(n):  # orthogonal terms can be projected on one at a time
            _remove_projection(terms[n], terms[lower])
        power += _inner(residual, terms[n]) ** 2 / (_inner(terms[n], terms[n]) + 1e-300)
    return power


@inlined
def _inner(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def _remove_projection(values: Floats, direction: Floats) -> None:
    """Subtract from some values their projection on a direction."""
    share = _inner(values, direction) / (_inner(direction, direction) + 1e-300)
    for i in range(len(values)):
        values[i] -= share * direction[i]
