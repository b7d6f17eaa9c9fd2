"""The noise of one channel's samples, where no band edge sets it apart from the signal.

Noise is there at all times and at every frequency. So it is taken to be the highest floor that lies
under the samples' usual spectrum, of those that white noise and jitter can make together, and no
higher than the quiet times allow. A tone, a pulse or a band of signal does not raise it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.support.compiling import compiled
from station.reconstruction.engine.limit import QUARTILE_OF_A_SQUARE

_BLOCK_SAMPLES = 32  # samples for one spectrum
_MAX_BLOCKS = 128  # whose median is good to an eighth
_ORDER = 4  # of the differences that take a slow signal out, however uneven its samples are
_LOWEST_BIN = 4  # below which those differences leave too little of the noise to measure
_JITTER_SHARES = np.array([0.0, 0.8, 0.95, 0.99, 1.0])  # of the noise, which are tried
_HEIGHT_TIE = 0.2  # of two floors whose mean logs differ by less, the one with more jitter is taken
_MIN_JITTER_SPECTRUM = 1e-3  # of its mean, which keeps its log finite

_ANGLES = 2 * np.pi * np.arange(_LOWEST_BIN, _BLOCK_SAMPLES // 2) / _BLOCK_SAMPLES
_WINDOW = np.hanning(_BLOCK_SAMPLES + 2)[1:-1]
_DIFFERENCE_TAPS = np.diff(np.eye(_ORDER + 1), _ORDER)
# What the differences of even samples make of white noise's spectrum.
_GAINS = (2 * np.sin(_ANGLES / 2)) ** (2 * _ORDER) / np.sum(_DIFFERENCE_TAPS**2)


@dataclass(frozen=True)
class NoiseFloor:
    """The two kinds of noise in a channel's samples.

    Attributes:
        white: A sample's variance from white noise is this times its entry in `energies`.
        jitter: The variance of an event's time, in cells squared.
    """

    white: float = 0.0
    jitter: float = 0.0

    @classmethod
    def of(cls, samples: Samples, effects: Floats | None) -> NoiseFloor:
        """Measure the noise of some samples.

        ``effects`` has a row for each sample, with the change in its value for a shift of each of
        its events. If it is None, all noise is taken to be white.
        """
        start_count = len(samples) - _BLOCK_SAMPLES - _ORDER + 1
        if start_count < 1:
            return cls()
        block_count = min(math.ceil(start_count / _BLOCK_SAMPLES), _MAX_BLOCKS)
        block_starts = np.linspace(0, start_count - 1, block_count).astype(np.int64)
        energy, unit = energies(samples), samples.unit
        differences = _divided_differences(
            samples.start + samples.stop, samples.value / unit, energy / unit**2, block_starts
        )
        spectra = np.abs(np.fft.rfft(differences * _WINDOW)[:, _LOWEST_BIN:-1]) ** 2
        # The median of a bin's power is log(2) times its mean.
        power = quantile(spectra, 0.5) / (np.log(2) * (_WINDOW @ _WINDOW) * _GAINS)

        # The candidates for the floor's spectrum: one row for each share of jitter.
        candidates = np.ones((1, len(_ANGLES)))
        variance_per_jitter = 1.0
        if effects is not None:
            covariances = _autocorrelation(effects / np.sqrt(energy)[:, None])
            variance_per_jitter = covariances[0]
            cosines = np.cos(np.outer(_ANGLES, np.arange(len(covariances))))
            of_jitter = np.maximum(
                2 * cosines @ covariances / covariances[0] - 1, _MIN_JITTER_SPECTRUM
            )
            candidates = 1 + np.outer(_JITTER_SHARES, of_jitter - 1)
        # Each is raised until it touches the spectrum. Three bins are averaged, so that the lowest
        # is not just the luckiest.
        ratios = power / candidates
        levels = (ratios[:, :-2] + ratios[:, 1:-1] + ratios[:, 2:]).min(axis=1) / 3
        heights = np.log(levels + 1e-300) + np.log(candidates).mean(axis=1)
        best = np.flatnonzero(heights >= heights.max() - _HEIGHT_TIE)[-1]

        quiet_variance = quantile(differences.ravel() ** 2, 0.25) / QUARTILE_OF_A_SQUARE
        level = min(levels[best], quiet_variance * _GAINS.sum() / (candidates[best] @ _GAINS))
        share = _JITTER_SHARES[best]
        return cls(float(level * (1 - share)), float(level * share / variance_per_jitter))


def energies(samples: Samples) -> Floats:
    """Return each sample's variance under white noise of unit size."""
    if samples.points and samples.energy is None:
        return np.ones(len(samples))
    return samples.kernel_energy


def quantile(values: Floats, share: float) -> Floats:
    """Return each column's value of the given rank, from 0 to 1. It is far quicker than NumPy's."""
    rank = int(share * len(values))
    return np.asarray(np.partition(values, rank, axis=0)[rank])


def _autocorrelation(effects: Floats) -> Floats:
    """Return the usual covariance of samples 0, 1, ... apart, for a jitter of one."""
    events = effects.shape[1]  # of each sample
    count = min(len(effects), _BLOCK_SAMPLES * _MAX_BLOCKS) - events
    products = (
        np.einsum("ij,ij->i", effects[:count, lag:], effects[lag : count + lag, : events - lag])
        for lag in range(events)
    )
    return np.array([quantile(product, 0.5) for product in products])


@compiled
def _divided_differences(times: Floats, means: Floats, variances: Floats, first: Ints) -> Floats:
    """Return a block of divided differences of the means, from each of the samples ``first`` on.

    Each is scaled to have a variance of one, if the means have independent ``variances``.
    """
    differences = np.empty((len(first), _BLOCK_SAMPLES))
    for block in range(len(first)):
        for place in range(_BLOCK_SAMPLES):
            start, total, variance = first[block] + place, 0.0, 0.0
            for k in range(start, start + _ORDER + 1):
                product = 1.0
                for other in range(start, start + _ORDER + 1):
                    if times[k] != times[other]:
                        product *= times[k] - times[other]
                total += (means[k] - means[start]) / product
                variance += variances[k] / product**2
            differences[block, place] = total / np.sqrt(variance)
    return differences
