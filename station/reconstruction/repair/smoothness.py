"""Tests how well a few neighbouring observations fit some signal within the band.

This needs no profile but the bandwidth, so it can run before the events have signs or levels. An
*observation* is the input's mean over an interval, or its value at a point. Times are in Nyquist
periods.

The input is taken to be a Gaussian process with a flat spectrum and an unknown constant, so its
covariance is ``swing² (sinc(t - t') + 1)``. With the observations' errors, that gives the
covariance of their values ``y``. Its inverse ``K`` is the *precision*, from which all else follows:

- ``yᵀ K y`` is the window's χ², which is about the number of observations if they fit.
- The others predict observation ``i`` with a standard deviation of ``1 / √Kᵢᵢ``.
- Its *surprise* ``|K y|ᵢ / √Kᵢᵢ`` is by how many of those it misses that prediction.
- ``Kᵢᵢ`` times the variance of its error is its spare share.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.caching import cached_property
from firmware_interface.support.compiling import compiled, inlined
from station.reconstruction.engine.nearby import maximum_filter1d
from station.reconstruction.repair.inverse import inverse
from station.reconstruction.repair.thresholds import (
    AGREEMENT_SIGMAS,
    MAX_NOISE,
    MIN_NOISE,
    OUTLIER_SIGMAS,
    WINDOW,
)

# Gauss's rule of three points, which averages a signal in the band over one period to 5e-4.
_PLACES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5, 8, 5]) / 18
_BAND_FACTORS = (1, 2, 4)  # on the profile's bandwidth, which are tried in turn
_NOISE_WINDOWS = 64  # about so many windows are used to measure the noise
_QUIET_SHARE = 0.2  # of those, which give the noise, since faults may lie in most windows
_NOISE_MARGIN = 1.5  # the factor by which the noise is set above what those quiet windows show
_PEAK_WIDTH = 7  # observations, among which only the largest surprise is a suspect


class _Scores(NamedTuple):
    """How each observation fits its window.

    Attributes:
        surprise: Its surprise.
        prediction_sigma: The standard deviation with which the others predict it.
        spare: Its spare share.
        chi_square: The χ² of the whole window.
    """

    surprise: Floats
    prediction_sigma: Floats
    spare: Floats
    chi_square: Floats


@dataclass(frozen=True, eq=False)
class Observations:
    """Observations of the input in time order, with what is expected of their errors.

    Attributes:
        start: The start of each one's interval. For a point it equals ``stop``.
        stop: The end of each one's interval.
        value: The input's mean over that interval.
        fault_size: The error that one missed event would make in each value.
        noise_scale: The standard deviation that a ``noise`` of one would give each value.
        slack: A further standard deviation of each value, which does not depend on the noise.
        patterns: Rows of errors that come together. The values may hold each row, times an unknown
            factor of about one.
        swing: The input's standard deviation.
        noise: The size of the noise, as a share of a charge or of a level's step.
        band_factor: The input's bandwidth over the profile's.
        window: How many observations are judged together.
    """

    start: Floats
    stop: Floats
    value: Floats
    fault_size: Floats
    noise_scale: Floats
    slack: Floats
    patterns: Floats
    swing: float
    noise: float = MIN_NOISE
    band_factor: float = 1.0
    window: int = WINDOW

    def __len__(self) -> int:
        return len(self.value)

    @cached_property
    def variance(self) -> Floats:
        """The variance of each value's error."""
        return (self.noise * self.noise_scale) ** 2 + self.slack**2

    def precision_of(self, part: slice) -> Floats:
        """Return the precision matrix of a window of the observations."""
        start, stop = self.start[part] * self.band_factor, self.stop[part] * self.band_factor
        patterns = np.ascontiguousarray(self.patterns[:, part])
        return _precision(start, stop, self.variance[part], patterns, self.swing)

    # These take all the observations as one window, so they are for a few only.

    @cached_property
    def precision(self) -> Floats:
        return self.precision_of(slice(None))

    @cached_property
    def chi_square(self) -> float:
        return float(self.value @ self.precision @ self.value)

    @cached_property
    def surprises(self) -> Floats:
        return np.abs(self.precision @ self.value) / np.sqrt(self.precision.diagonal())

    @property
    def deviance(self) -> float:
        """Minus twice the log of the values' probability density."""
        _, log_determinant = np.linalg.slogdet(self.precision)
        return self.chi_square + len(self) * math.log(2 * math.pi) - float(log_determinant)

    @property
    def spare_count(self) -> float:
        """The sum of the spare shares, which is how many checks the window holds."""
        return float(self.precision.diagonal() @ self.variance)

    @property
    def fit_within_noise(self) -> bool:
        """Whether neither a single observation nor the χ² is an outlier."""
        return bool(
            self.surprises.max() < OUTLIER_SIGMAS and self.chi_square < max_chi_square(len(self))
        )

    # These slide a window along the observations, so they are for any number.

    def with_measured_noise(self) -> Observations:
        """Return the same observations with the noise and the band that their quiet windows show.

        If that noise would hide a fault, the band is widened. An input that reaches above the
        profile's band is then still checked wherever the observations are dense enough.
        """
        for band_factor in _BAND_FACTORS:
            observations = replace(self, band_factor=band_factor)._with_noise_raised_to_fit()
            if observations.noise < MAX_NOISE:
                return observations
        return replace(self, noise=MAX_NOISE)

    def suspects(self) -> Ints:
        """Return the indices at which a misfit large enough for a fault peaks, the worst first."""
        scores = self._scores
        error = scores.surprise * scores.prediction_sigma
        surprise = scores.surprise * (error > self.fault_size / OUTLIER_SIGMAS**2)
        is_in_a_bad_window = (scores.chi_square > max_chi_square(self.window)) & (surprise > 0)
        is_peak = surprise == maximum_filter1d(surprise, _PEAK_WIDTH)
        peaks = np.flatnonzero(((surprise > OUTLIER_SIGMAS) | is_in_a_bad_window) & is_peak)
        return peaks[np.argsort(-surprise[peaks])]

    def unchecked(self) -> Ints:
        """Return the indices that the others predict so poorly that a fault would be no outlier.

        Those near the two ends are not included, since a longer record would check them.
        """
        inner = slice(self.window // 2, -self.window // 2)
        prediction_variance = self._scores.prediction_sigma**2 - self.slack**2
        is_unchecked = OUTLIER_SIGMAS**2 * prediction_variance > self.fault_size**2
        return np.flatnonzero(is_unchecked[inner]) + inner.start

    def _with_noise_raised_to_fit(self) -> Observations:
        """Raise the noise until the quiet windows fit, but not above `MAX_NOISE`."""
        hop = max(len(self) // _NOISE_WINDOWS, WINDOW // 2)
        starts = np.arange(0, len(self) - WINDOW + 1, hop)
        observations = self
        while len(starts) and observations.noise < MAX_NOISE:
            scores = _Scores(*observations._score_windows(starts))
            spare_counts = scores.spare.sum(axis=1)
            has_checks = spare_counts > AGREEMENT_SIGMAS
            if not has_checks.any():
                # A band that was widened until nothing is spare explains nothing.
                is_widened = observations.band_factor != 1
                return replace(observations, noise=MAX_NOISE) if is_widened else observations
            squares = np.sum(scores.spare * scores.surprise**2, axis=1)
            mean_squares = squares[has_checks] / spare_counts[has_checks]
            factor = math.sqrt(np.quantile(mean_squares, _QUIET_SHARE))
            if factor < 1:
                break
            noise = min(_NOISE_MARGIN * factor * observations.noise, MAX_NOISE)
            observations = replace(observations, noise=noise)
        return observations

    @cached_property
    def _scores(self) -> _Scores:
        """Each observation's scores, in the window that has it nearest to its middle."""
        hop = self.window // 2
        last_start = max(len(self) - self.window, 0)
        starts = np.append(np.arange(0, last_start, hop), last_start)
        indices = np.arange(len(self))
        window = np.clip((indices - hop // 2) // hop, 0, len(starts) - 1)
        return _Scores(*self._score_windows(starts)[:, window, indices - starts[window]])

    def _score_windows(self, starts: Ints) -> Floats:
        """Return the fields of `_Scores`, with the shape (field, window, observation)."""
        return _score_windows(
            self.start * self.band_factor,
            self.stop * self.band_factor,
            self.value,
            self.variance,
            self.patterns,
            self.swing,
            starts,
            min(self.window, len(self)),
        )


@compiled
def max_chi_square(count: int) -> float:
    """Return the χ² beyond which a window of so many observations is an outlier."""
    return count + OUTLIER_SIGMAS * math.sqrt(2 * count)


@compiled
def _score_windows(
    start: Floats,
    stop: Floats,
    value: Floats,
    variance: Floats,
    patterns: Floats,
    swing: float,
    window_starts: Ints,
    size: int,
) -> Floats:
    """Score the windows of ``size`` observations that begin at ``window_starts``."""
    scores = np.empty((4, len(window_starts), size))
    surprise, prediction_sigma, spare, chi_squares = scores
    for window, first in enumerate(window_starts):
        last = first + size
        window_patterns = np.ascontiguousarray(patterns[:, first:last])
        precision = _precision(
            start[first:last], stop[first:last], variance[first:last], window_patterns, swing
        )
        chi_square = 0.0
        for i in range(size):
            weighted = 0.0  # entry i of K y
            for j in range(size):
                weighted += precision[i, j] * value[first + j]
            surprise[window, i] = abs(weighted) / math.sqrt(precision[i, i])
            prediction_sigma[window, i] = 1 / math.sqrt(precision[i, i])
            spare[window, i] = precision[i, i] * variance[first + i]
            chi_square += weighted * value[first + i]
        chi_squares[window] = chi_square
    return scores


@compiled
def _precision(
    start: Floats, stop: Floats, variance: Floats, patterns: Floats, swing: float
) -> Floats:
    """Return the inverse of the covariance of one window's values."""
    count = len(start)
    are_points = True
    for i in range(count):
        are_points &= start[i] == stop[i]

    # Each observation is a weighted sum of the input at its nodes. An angle is π times a time.
    nodes = 1 if are_points else len(_PLACES)
    angle, weight = np.empty(count * nodes), np.empty(count * nodes)
    for i in range(count):
        for p in range(nodes):
            angle[i * nodes + p] = start[i] - start[0] + _PLACES[p] * (stop[i] - start[i])
            weight[i * nodes + p] = swing if are_points else swing * _WEIGHTS[p]
    angle *= math.pi
    sine, cosine = np.sin(angle), np.cos(angle)

    covariance = np.empty((count, count))  # only its upper triangle is filled
    with_nodes = np.empty(count * nodes)  # the covariance of observation i with each later node
    for i in range(count):
        first = i * nodes
        with_nodes[:] = 0
        for node in range(first, first + nodes):
            source = angle[node], sine[node], cosine[node], weight[node]
            _add_covariances(
                with_nodes[first:], source, angle[first:], sine[first:], cosine[first:]
            )
        for j in range(i, count):
            total = variance[i] if i == j else 0.0
            for node in range(j * nodes, (j + 1) * nodes):
                total += weight[node] * with_nodes[node]
            for pattern in range(len(patterns)):
                total += patterns[pattern, i] * patterns[pattern, j]
            covariance[i, j] = total
    return inverse(covariance)


@inlined
def _add_covariances(
    totals: Floats,
    source: tuple[float, float, float, float],
    angle: Floats,
    sine: Floats,
    cosine: Floats,
) -> None:
    """Add one node's weighted covariance with each of some others: a sinc, and 1 for the constant.

    ``source`` has that node's angle, its sine, its cosine and its weight.
    """
    source_angle, source_sine, source_cosine, weight = source
    for j in range(len(totals)):
        lag = source_angle - angle[j]
        sine_of_lag = source_sine * cosine[j] - source_cosine * sine[j]
        sinc = sine_of_lag / lag if abs(lag) > 1e-4 else 1 - lag * lag / 6
        totals[j] += weight * (sinc + 1)
