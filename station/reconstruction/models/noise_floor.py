"""The noise of one channel's samples, where no band edge sets it apart from the signal.

Noise is there at all times and at every frequency. So it is taken to be the highest floor that lies
under the samples' usual spectrum, of those that white noise and jitter can make together, and no
higher than the quiet times allow. A tone, a pulse or a band of signal does not raise it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Ints, Samples
from firmware_interface.support.compiling import compiled

_BLOCK = 32  # samples for one spectrum
_MOST_BLOCKS = 128  # whose median is good to an eighth
_ORDER = 4  # of the differences that take a slow signal out, however uneven its samples are
_LOWEST_BIN = 4  # below which those differences leave too little of the noise to measure
_JITTER_SHARES = np.array([0.0, 0.8, 0.95, 0.99, 1.0])  # of the noise, which are tried
_AS_HIGH = 0.2  # in the mean log of a floor. Of two that differ by less, that of jitter is taken.
_QUARTILE_OF_A_SQUARE = 0.1015  # the lowest, of a normal variable, in units of its variance

_ANGLES = 2 * np.pi * np.arange(_LOWEST_BIN, _BLOCK // 2) / _BLOCK
_WINDOW = np.hanning(_BLOCK + 2)[1:-1]
# What the differences of even samples make of white noise's spectrum.
_GAINS = (2 * np.sin(_ANGLES / 2)) ** (2 * _ORDER) / np.sum(
    np.diff(np.eye(_ORDER + 1), _ORDER) ** 2
)


@dataclass(frozen=True)
class NoiseFloor:
    """A sample's variance is ``white`` times its `energies`. An event's time has ``jitter``."""

    white: float = 0.0
    jitter: float = 0.0

    @classmethod
    def of(cls, samples: Samples, effects: Floats | None) -> NoiseFloor:
        """Measure it. ``effects`` is what moving each of its events does to each sample."""
        starts = len(samples) - _BLOCK - _ORDER + 1
        if starts < 1:
            return cls()
        first = np.linspace(0, starts - 1, min(-(-starts // _BLOCK), _MOST_BLOCKS)).astype(np.int64)
        energy, unit = energies(samples), samples.unit
        means = samples.start + samples.stop, samples.value / unit, energy / unit**2
        differences = _divided_differences(*means, first)
        spectra = np.abs(np.fft.rfft(differences * _WINDOW)[:, _LOWEST_BIN:-1]) ** 2
        power = quantile(spectra, 0.5) / (np.log(2) * (_WINDOW @ _WINDOW) * _GAINS)

        shapes, usual_effect = np.ones((1, len(_ANGLES))), 1.0
        if effects is not None:
            moments = _autocorrelation(effects / np.sqrt(energy)[:, None])
            waves = np.cos(np.outer(_ANGLES, np.arange(len(moments))))
            of_jitter = np.maximum(2 * waves @ moments / moments[0] - 1, 1e-3)
            shapes, usual_effect = 1 + np.outer(_JITTER_SHARES, of_jitter - 1), moments[0]
        ratios = power / shapes
        # Three bins are averaged, so that the lowest is not just the luckiest.
        levels = (ratios[:, :-2] + ratios[:, 1:-1] + ratios[:, 2:]).min(axis=1) / 3
        quiet = quantile(differences.ravel() ** 2, 0.25) / _QUARTILE_OF_A_SQUARE
        heights = np.log(levels + 1e-300) + np.log(shapes).mean(axis=1)
        best = np.flatnonzero(heights >= heights.max() - _AS_HIGH)[-1]
        level = min(levels[best], quiet * _GAINS.sum() / (shapes[best] @ _GAINS))
        share = _JITTER_SHARES[best]
        return cls(float(level * (1 - share)), float(level * share / usual_effect))


def energies(samples: Samples) -> Floats:
    """Return each sample's variance under white noise of unit size."""
    if samples.points and samples.energy is None:
        return np.ones(len(samples))
    return samples.kernel_energy


def quantile(values: Floats, share: float) -> Floats:
    """Return the value that a share of each column lies under, far quicker than NumPy's does."""
    rank = int(share * len(values))
    return np.asarray(np.partition(values, rank, axis=0)[rank])


def _autocorrelation(effects: Floats) -> Floats:
    """Return the usual covariance of samples 0, 1, ... apart, for a jitter of one."""
    count, events = min(len(effects), _BLOCK * _MOST_BLOCKS) - effects.shape[1], effects.shape[1]
    products = (
        np.einsum("ij,ij->i", effects[:count, lag:], effects[lag : count + lag, : events - lag])
        for lag in range(events)
    )
    return np.array([quantile(each, 0.5) for each in products])


@compiled
def _divided_differences(times: Floats, means: Floats, variances: Floats, first: Ints) -> Floats:
    """Return a block of them from each ``first`` sample on, scaled to unit white noise."""
    differences = np.empty((len(first), _BLOCK))
    for block in range(len(first)):
        for place in range(_BLOCK):
            start, total, variance = first[block] + place, 0.0, 0.0
            for k in range(start, start + _ORDER + 1):
                product = 1.0
                for other in range(start, start + _ORDER + 1):
                    product *= times[k] - times[other] if times[k] != times[other] else 1.0
                total += (means[k] - means[start]) / product
                variance += variances[k] / product**2
            differences[block, place] = total / np.sqrt(variance)
    return differences
