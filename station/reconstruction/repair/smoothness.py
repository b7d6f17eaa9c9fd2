"""How well a few neighbouring samples fit some signal within the band, with no profile needed.

The signal is a Gaussian process with a flat spectrum and an unknown constant. The samples are its
means over intervals, or its values at points. Times are in Nyquist periods.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.repair.inverse import inverse
from station.reconstruction.repair.thresholds import (
    AGREES,
    LEAST_NOISE,
    MOST_NOISE,
    OUTLIER,
    WINDOW,
)

# Gauss's rule of three points, which averages the band over one period to 5e-4.
_PLACES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5, 8, 5]) / 18
_BANDS = (1, 2, 4)  # times the profile's, which are tried in turn
_PROBES = 64  # windows on which the noise is measured


@dataclass(frozen=True, eq=False)
class Readings:
    """Samples in time order, with what is expected of their errors.

    Attributes:
        start: Equal to ``stop`` for a point.
        fault: The error that one missed event would make in each.
        exposure: How much each feels the noise, in the same unit.
        slack: How far each may be off, whatever the noise.
        patterns: Rows, of each of which the values may hold a multiple of about one.
        swing: The signal's standard deviation.
        noise: That of a sample, as a share of its ``exposure``.
        band: The signal's, as a multiple of the profile's.
        window: How many are judged together.
    """

    start: Floats
    stop: Floats
    value: Floats
    fault: Floats
    exposure: Floats
    slack: Floats
    patterns: Floats
    swing: float
    noise: float = LEAST_NOISE
    band: float = 1.0
    window: int = WINDOW

    def __len__(self) -> int:
        return len(self.value)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the values' covariance, for readings that are one window."""
        return self.precision_of(slice(None))

    def precision_of(self, part: slice) -> Floats:
        """Return the inverse of the covariance of a window of the values."""
        start, stop = self.start[part] * self.band, self.stop[part] * self.band
        patterns = np.ascontiguousarray(self.patterns[:, part])
        return _precision(start, stop, self.variance[part], patterns, self.swing)

    @cached_property
    def misfit(self) -> float:
        """χ², which is about the number of samples if they fit."""
        return float(self.value @ self.precision @ self.value)

    @property
    def deviance(self) -> float:
        """Minus twice the log of the values' probability density."""
        log_determinant = float(np.linalg.slogdet(self.precision)[1])
        return self.misfit + len(self) * math.log(2 * math.pi) - log_determinant

    @cached_property
    def surprises(self) -> Floats:
        """How far each value is from what the others predict, in standard deviations."""
        return np.abs(self.precision @ self.value) / np.sqrt(self.precision.diagonal())

    @property
    def spare(self) -> float:
        """How many of the values are checked by the others."""
        return float(self.precision.diagonal() @ self.variance)

    @property
    def fit(self) -> bool:
        """Whether the misfit is no more than noise."""
        return bool(self.surprises.max() < OUTLIER and self.misfit < most_misfit(len(self)))

    def as_measured(self) -> Readings:
        """Return the same readings with the noise, and the band, that their quiet windows show.

        If that noise would hide a fault, the band is widened. A signal that reaches above the
        profile's band is then still checked wherever its samples are dense enough.
        """
        for band in _BANDS:
            readings = replace(self, band=band)._with_measured_noise()
            if readings.noise < MOST_NOISE:
                return readings
        return replace(self, noise=MOST_NOISE)

    def _with_measured_noise(self) -> Readings:
        starts = np.arange(0, len(self) - WINDOW + 1, max(len(self) // _PROBES, WINDOW // 2))
        readings = self
        while len(starts) and readings.noise < MOST_NOISE:
            surprise, _, spare, _ = readings._slid(starts)
            checked = spare.sum(axis=1) > AGREES
            if not checked.any():
                return readings if readings.band == 1 else replace(readings, noise=MOST_NOISE)
            power = np.sum(spare * surprise**2, axis=1)[checked] / spare.sum(axis=1)[checked]
            # The quietest fifth, since faults may lie in most windows.
            if (factor := math.sqrt(np.quantile(power, 0.2))) < 1:
                break
            readings = replace(readings, noise=min(1.5 * factor * readings.noise, MOST_NOISE))
        return readings

    def suspects(self) -> Ints:
        """Return the samples at which a misfit large enough for a fault peaks, the worst first."""
        surprise, spread, _, misfit = self._judged
        surprise = surprise * (surprise * spread > self.fault / OUTLIER**2)
        stands_out = (surprise > OUTLIER) | ((misfit > most_misfit(self.window)) & (surprise > 0))
        peaks = np.flatnonzero(stands_out & (surprise == maximum_filter1d(surprise, 7)))
        return peaks[np.argsort(-surprise[peaks])]

    def unchecked(self) -> Ints:
        """Return the samples that the others predict so poorly that a fault would be no outlier.

        Those at the two ends are left out, since a longer record would check them.
        """
        inner = slice(self.window // 2, -self.window // 2)
        predicted_to = self._judged[1] ** 2 - self.slack**2
        return np.flatnonzero((OUTLIER**2 * predicted_to > self.fault**2)[inner]) + inner.start

    @cached_property
    def _judged(self) -> Floats:
        """What `_slide` gives for each sample, in the window that has it nearest to its middle."""
        hop, last = self.window // 2, max(len(self) - self.window, 0)
        starts, numbers = np.append(np.arange(0, last, hop), last), np.arange(len(self))
        window = np.clip((numbers - hop // 2) // hop, 0, len(starts) - 1)
        return self._slid(starts)[:, window, numbers - starts[window]]

    @cached_property
    def variance(self) -> Floats:
        """That of each value's error."""
        return (self.noise * self.exposure) ** 2 + self.slack**2

    def _slid(self, starts: Ints) -> Floats:
        columns = self.start * self.band, self.stop * self.band, self.value, self.variance
        return _slide(*columns, self.patterns, self.swing, starts, min(self.window, len(self)))


@compiled
def most_misfit(count: int) -> float:
    """Return the χ² beyond which the misfit of so many samples is an outlier."""
    return count + OUTLIER * math.sqrt(2 * count)


@compiled
def _slide(
    start: Floats,
    stop: Floats,
    value: Floats,
    variance: Floats,
    patterns: Floats,
    swing: float,
    starts: Ints,
    size: int,
) -> Floats:
    """Return four numbers for each sample of each window.

    They are how far it is off in standard deviations, that standard deviation, the share of it
    that the others check, and the window's misfit.
    """
    found = np.empty((4, len(starts), size))
    for number, first in enumerate(starts):
        last = first + size
        own = np.ascontiguousarray(patterns[:, first:last])
        precision = _precision(
            start[first:last], stop[first:last], variance[first:last], own, swing
        )
        misfit = 0.0
        for i in range(size):
            pull = 0.0
            for j in range(size):
                pull += precision[i, j] * value[first + j]
            found[0, number, i] = abs(pull) / math.sqrt(precision[i, i])
            found[1, number, i] = 1 / math.sqrt(precision[i, i])
            found[2, number, i] = precision[i, i] * variance[first + i]
            misfit += pull * value[first + i]
        found[3, number] = misfit
    return found


@compiled
def _precision(
    start: Floats, stop: Floats, variance: Floats, patterns: Floats, swing: float
) -> Floats:
    count, are_points = len(start), True
    for i in range(count):
        are_points &= start[i] == stop[i]
    nodes = 1 if are_points else len(_PLACES)
    angle, weight = np.empty(count * nodes), np.empty(count * nodes)
    for i in range(count):
        for p in range(nodes):
            angle[i * nodes + p] = start[i] - start[0] + _PLACES[p] * (stop[i] - start[i])
            weight[i * nodes + p] = swing if are_points else swing * _WEIGHTS[p]
    angle *= math.pi
    sine, cosine = np.sin(angle), np.cos(angle)
    covariance, sums = np.empty((count, count)), np.empty(count * nodes)  # its upper half
    for i in range(count):
        later = i * nodes
        sums[:] = 0
        for node in range(later, later + nodes):
            at = angle[node], sine[node], cosine[node], weight[node]
            _add_sincs(sums[later:], at, angle[later:], sine[later:], cosine[later:])
        for j in range(i, count):
            total = variance[i] if i == j else 0.0
            for node in range(j * nodes, (j + 1) * nodes):
                total += weight[node] * sums[node]
            for number in range(len(patterns)):
                total += patterns[number, i] * patterns[number, j]
            covariance[i, j] = total
    return inverse(covariance)


@inlined
def _add_sincs(
    sums: Floats,
    node: tuple[float, float, float, float],
    angle: Floats,
    sine: Floats,
    cosine: Floats,
) -> None:
    """Add one node's weighted covariance with each of the others: a sinc, and the constant's."""
    at, its_sine, its_cosine, weight = node
    for j in range(len(sums)):
        lag = at - angle[j]
        sine_of_lag = its_sine * cosine[j] - its_cosine * sine[j]
        sinc = sine_of_lag / lag if abs(lag) > 1e-4 else 1 - lag * lag / 6
        sums[j] += weight * (sinc + 1)
