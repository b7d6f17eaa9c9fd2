"""How well a solution explains its samples, and what the rest looks like."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.basis import CELLS_PER_PERIOD
from station.reconstruction.engine.kernels import Layout, sample_of
from station.reconstruction.engine.rows import Rows

_RUNS, _RUN = 8, 128  # of samples that are looked at; more would slow a dense record
_NEGLIGIBLE = 1e-9  # of the swing's power: a residual this small has no cause worth naming
_BY_CHANCE = 20  # samples' worth of the residual, which four powers seldom explain by chance


@dataclass(frozen=True)
class Misfit:
    """Sums over samples, with the paper's weights. Each is volts squared times cells."""

    error: float = 0.0  # of the residual
    signal: float = 0.0  # of the samples
    swing: float = 0.0  # of the samples, less their mean
    unit: float = 0.0  # of the samples that one volt would give
    near: float = 0.0  # of the residual's means over a Nyquist period: what lies near the band
    distortion: float = 0.0  # of its part that follows the signal's square and cube, beyond chance
    bursts: float = 0.0  # of the largest tenth of the residual

    def __add__(self, other: Misfit) -> Misfit:
        return Misfit(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def relative(self) -> float:
        return math.sqrt(self.error / self.signal) if self.signal else 0.0


def measure(rows: Rows, coefficients: Floats, part: slice) -> Misfit:
    """Of the samples in ``part``. Where they are many, a few runs of them stand for all."""
    if not (count := part.stop - part.start):
        return Misfit()
    samples = rows.samples
    spacing = (samples.stop[part.stop - 1] - samples.stop[part.start]) / count
    period = min(max(round(float(CELLS_PER_PERIOD) / (spacing or 1)), 1), _RUN // 2, count)
    columns = rows.weight, samples.unit, rows.value
    errors, (signal, swing, unit, near, distortion) = _sums(
        rows.layout, columns, coefficients, part.start, count, period
    )
    error = float(errors.sum())
    if error <= _NEGLIGIBLE * swing or samples.shape is not None:
        return Misfit(error, signal, swing, unit)
    errors.sort()
    bursts = float(errors[-len(errors) // 10 :].sum())
    distortion = max(distortion - _BY_CHANCE * error / len(errors), 0.0)
    return Misfit(error, signal, swing, unit, near, distortion, bursts)


@compiled
def _sums(
    layout: Layout,
    columns: tuple[Floats, Floats, Floats],
    coefficients: Floats,
    start: int,
    count: int,
    period: int,
) -> tuple[Floats, tuple[float, float, float, float, float]]:
    """Return the squared residuals of the samples that are looked at, and the other sums."""
    (entries, owned, first), (weights, units, values) = layout, columns
    size = min(count, _RUNS * _RUN)
    skipped = (count - size) // (_RUNS - 1)  # between two runs
    value, unit, error = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        k = start + i + i // _RUN * skipped
        scale = math.sqrt(weights[k] * count / size)
        value[i], unit[i] = values[k] * scale, units[k] * scale
        error[i] = value[i] - sample_of(entries, owned, first, coefficients, k) * scale
    swing = value.copy()
    _take_off(swing, unit)

    near = 0.0
    for i in range(size - period + 1):
        total = time = 0.0
        for j in range(i, i + period):
            total, time = total + error[j] * unit[j], time + unit[j] * unit[j]
        near += total * total / (time + 1e-300)
    near *= size / period / (size - period + 1)

    # The residual's projection on the signal's powers up to the third, which are made orthogonal.
    powers, distortion = np.empty((4, size)), 0.0
    for n in range(4):
        for i in range(size):
            level = (swing[i] - error[i]) / (unit[i] + 1e-300)
            powers[n, i] = powers[n - 1, i] * level if n else unit[i]
        for lower in range(n):
            _take_off(powers[n], powers[lower])
        distortion += _inner(error, powers[n]) ** 2 / (_inner(powers[n], powers[n]) + 1e-300)
    sums = _inner(value, value), _inner(swing, swing), _inner(unit, unit), near, distortion
    for i in range(size):
        error[i] *= error[i]
    return error, sums


@inlined
def _inner(one: Floats, other: Floats) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@inlined
def _take_off(values: Floats, direction: Floats) -> None:
    """Remove from some values their projection on a direction."""
    share = _inner(values, direction) / (_inner(direction, direction) + 1e-300)
    for i in range(len(values)):
        values[i] -= share * direction[i]
