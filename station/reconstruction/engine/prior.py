"""What is expected of the signal before any sample is seen, as a banded penalty.

The signal's spectrum is taken to be flat up to a corner, to fall as 1/f² from there, and to end at
the band's edge. The autoregressive model of that spectrum has a banded inverse covariance, and of
all models with that width it assumes the least. Its filter is a sharp high-pass. So one penalty
damps what the samples barely see, and keeps out what lies above the band.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy import fft

from firmware_interface.model import Floats, Ints
from station.reconstruction.engine.basis import BAND_EDGE, LANES, band_quadrature, spectrum
from station.reconstruction.engine.kernels import NARROW

CORNERS = (math.inf, 0.5, 0.15, 0.05, 0.015)  # as shares of the band
# A level is half a decade of the damping: the noise's density over the signal's at the band's edge.
LOWEST, HIGHEST = -26, 8  # below the lowest, rounding would pass for signal
NOISY = -8  # the level from which the spectrum's shape matters
_DRAWN = 4096  # cells after which the drawn signals repeat
_STIFFNESS = 0.1  # of the penalty above the band, where the samples' own weight is under 1e-4


@dataclass(frozen=True, eq=False)
class Prior:
    """The inverse covariance of the coefficients, for noise of unit density.

    Attributes:
        taps: The filter that makes the coefficients white.
        ends: The band's rows for a stretch of three widths, and then a row of zeros.
        log_determinant: That of the stretch's first width.
    """

    taps: Floats
    ends: Floats
    log_determinant: float

    def row_numbers(self, ranges: Ints, size: int) -> Ints:
        """Return for each row of a band the one of ``ends`` that it begins as.

        The prior lies on the ``ranges``, each at least two widths long. The rows go on for one
        width beyond ``size``, as zeros.
        """
        width = len(self.taps)
        numbers, rising = np.full(size + width, NARROW), np.arange(width)
        for first, last in ranges.tolist():
            numbers[first + width : last - width] = width
            numbers[first : first + width] = rising
            numbers[last - width : last] = rising + 2 * width
        numbers[size:] = 3 * width
        return numbers

    def cost(self, coefficients: Floats) -> float:
        """``cᵀ P c``, but for the first width."""
        white = np.correlate(coefficients, self.taps)
        return float(white @ white)

    def log_determinant_for(self, size: int) -> float:
        return self.log_determinant + 2 * (size - len(self.taps)) * math.log(abs(self.taps[-1]))


def damping(level: int) -> float:
    """Return the noise's density over the signal's at the band's edge, for a level."""
    return float(10 ** (level / 2))


def level_for(noise: float, variance: float, corner: int) -> int:
    """The level for a density of noise, and a signal of that variance."""
    _, weight = _spectrum(corner)
    ratio = noise * weight.sum() / variance if variance > 0 else 0.0
    return min(max(round(2 * math.log10(ratio + 1e-300)), LOWEST), HIGHEST)


def variance_for(noise: float, level: int, corner: int) -> float:
    """The inverse of `level_for`."""
    return float(noise * _spectrum(corner)[1].sum() / damping(level))


def draws(base: int, size: int, components: int, corner: int) -> Floats:
    """Return `LANES` signals with the prior's spectrum and a variance of one, from cell ``base``.

    Their coefficients have the shape (cell, component, draw), and every route gets the same.
    """
    shifts = np.arange(components) * (_DRAWN // components)
    cells = np.add.outer(np.arange(size) + base % _DRAWN, shifts)
    return np.asarray(_periodic_draws(corner)[cells % _DRAWN])


@cache
def _periodic_draws(corner: int) -> Floats:
    frequency = fft.rfftfreq(_DRAWN).astype(np.float64)
    density = _density(frequency, corner) * (frequency < BAND_EDGE) / _spectrum(corner)[1].sum()
    white = np.random.default_rng(0).standard_normal((LANES, _DRAWN))
    lines = fft.rfft(white) * np.sqrt(density) / spectrum(frequency)
    return np.ascontiguousarray(fft.irfft(lines).T)


@lru_cache(maxsize=256)
def prior(level: int, corner: int, width: int) -> Prior:
    """The model is found from the square root of its covariance, which keeps all the digits."""
    frequency, weight = _spectrum(corner)
    size = np.sqrt(weight / damping(level))[:, None] / spectrum(frequency)[:, None]
    phase = 2 * np.pi * np.outer(frequency, np.arange(width))
    floor = np.eye(width) / math.sqrt(_STIFFNESS * max(100 * damping(level), 1))
    root = np.linalg.qr(np.vstack([size * np.cos(phase), size * np.sin(phase), floor]), mode="r")
    predictors = np.linalg.inv(root).T  # one of each order
    whitener = np.zeros((3 * width, 4 * width))
    whitener[:width, :width] = predictors
    for row in range(width, 3 * width):
        whitener[row, row - width + 1 : row + 1] = predictors[-1]
    rows = np.arange(3 * width)[:, None]
    ends = np.zeros((3 * width + 1, width + LANES))
    ends[:-1, :width] = (whitener.T @ whitener)[rows, rows + np.arange(width)]
    return Prior(
        predictors[-1].copy(), ends, 2 * float(np.log(np.abs(predictors.diagonal())).sum())
    )


@cache
def _spectrum(corner: int) -> tuple[Floats, Floats]:
    """Frequencies, and the power at each for a density of one at the band's edge."""
    frequency, weight = band_quadrature(384)
    return frequency, weight * _density(frequency, corner)


def _density(frequency: Floats, corner: int) -> Floats:
    knee = CORNERS[corner]
    return np.asarray((1 + knee**-2) / (1 + (frequency / (BAND_EDGE * knee)) ** 2))
