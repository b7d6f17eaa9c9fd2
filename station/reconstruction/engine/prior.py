"""What is expected of the signal before any sample is seen, as a banded penalty ``cᵀ P c``.

The signal's spectrum is taken to be flat up to a corner, to fall as 1/f² from there, and to end at
the band's edge. The autoregressive model of that spectrum has a banded inverse covariance ``P``,
and of all models with that width it assumes the least. Its whitening filter is a sharp high-pass.
So one penalty damps what the samples barely see, and keeps out what lies above the band.

Two whole numbers choose a prior, so that each one is computed only once:

- The *level* sets the *damping*, which is the noise's spectral density over the signal's at the
  band's edge: ``damping = 10 ** (level / 2)``. One level is 5 dB.
- The *corner* is an index into `CORNERS`. Corner 0 is a flat spectrum.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy import fft

from firmware_interface.model import Floats, Ints
from station.reconstruction.engine.basis import BAND_EDGE, LANES, band_quadrature, spectrum

CORNERS = (math.inf, 0.5, 0.15, 0.05, 0.015)  # as shares of the band
FLAT = 0  # the corner of a flat spectrum
MIN_LEVEL = -26  # the lowest level; below it, rounding would pass for signal
MAX_LEVEL = 8  # the highest level, at which the noise is 40 dB over the signal at the band's edge
NOISY_LEVEL = -8  # the level from which the spectrum's shape matters
NO_PRIOR = -1  # in place of a template's number, for a row outside the prior's ranges

_DRAW_PERIOD = 4096  # cells after which the drawn signals repeat
_STIFFNESS = 0.1  # the penalty's size above the band, where the samples' weight is under 1e-4
_MAX_LAG = 384  # cells up to which the spectrum's covariance is exact


class PriorChoice(NamedTuple):
    """The level and the corner of a prior."""

    level: int
    corner: int = FLAT


@dataclass(frozen=True, eq=False)
class Prior:
    """The inverse covariance ``P`` of the coefficients, for noise of spectral density 1.

    Attributes:
        taps: The filter that makes the coefficients white. Their number is the prior's *width*.
        templates: The rows of ``P``, in banded form, for a range of three widths, and then a row
            of zeros. A longer range has the same first and last width, and equal rows between.
        log_determinant: The log of the determinant of ``P``, for a range of one width.
    """

    taps: Floats
    templates: Floats
    log_determinant: float

    def template_numbers(self, ranges: Ints, size: int) -> Ints:
        """Return for each of ``size`` cells the number of its template, or `NO_PRIOR`.

        The prior lies on the ``ranges``, each of which is at least two widths long. One more width
        of numbers follows, which name the row of zeros.
        """
        width = len(self.taps)
        numbers = np.full(size + width, NO_PRIOR)
        for start, stop in ranges.tolist():
            numbers[start + width : stop - width] = width
            numbers[start : start + width] = np.arange(width)
            numbers[stop - width : stop] = np.arange(2 * width, 3 * width)
        numbers[size:] = 3 * width
        return numbers

    def cost(self, coefficients: Floats) -> float:
        """Return ``cᵀ P c`` for one range, without the terms of its first width."""
        white = np.correlate(coefficients, self.taps)
        return float(white @ white)

    def log_determinant_for(self, size: int) -> float:
        """Return the log of the determinant of ``P``, for a range of ``size`` cells."""
        return self.log_determinant + 2 * (size - len(self.taps)) * math.log(abs(self.taps[-1]))


def damping(level: int) -> float:
    """Return the noise's spectral density over the signal's at the band's edge, for a level."""
    return float(10 ** (level / 2))


def level_for(noise: float, variance: float) -> int:
    """Return the level that suits this noise, and a signal of this variance and a flat spectrum."""
    ratio = noise * _total_power(FLAT) / variance if variance > 0 else 0.0
    return min(max(round(2 * math.log10(ratio + 1e-300)), MIN_LEVEL), MAX_LEVEL)


def variance_for(noise: float, choice: PriorChoice) -> float:
    """Return the variance of the signal that a prior assumes, given the noise."""
    return float(noise * _total_power(choice.corner) / damping(choice.level))


@lru_cache(maxsize=256)
def prior(level: int, corner: int, width: int) -> Prior:
    """Return the prior with this level and corner, whose filter has ``width`` taps."""
    # The covariance of `width` coefficients is Aᵀ A, where A has a cosine and a sine for each
    # frequency, and a white floor. Factoring A, and not the covariance, keeps all the digits.
    frequency, power = _power_spectrum(corner)
    amplitude = np.sqrt(power / damping(level))[:, None] / spectrum(frequency)[:, None]
    phase = 2 * np.pi * np.outer(frequency, np.arange(width))
    floor = np.eye(width) / math.sqrt(_STIFFNESS * max(100 * damping(level), 1))
    waves = np.vstack([amplitude * np.cos(phase), amplitude * np.sin(phase), floor])
    root = np.linalg.qr(waves, mode="r")
    filters = np.linalg.inv(root).T  # row n is the whitening filter of order n
    taps = filters[-1]

    whitener = np.zeros((3 * width, 4 * width))
    whitener[:width, :width] = filters
    for row in range(width, 3 * width):
        whitener[row, row - width + 1 : row + 1] = taps
    rows = np.arange(3 * width)[:, None]
    templates = np.zeros((3 * width + 1, width + LANES))
    templates[:-1, :width] = (whitener.T @ whitener)[rows, rows + np.arange(width)]
    log_determinant = 2 * float(np.log(np.abs(filters.diagonal())).sum())
    return Prior(taps.copy(), templates, log_determinant)


def draw_signals(first_cell: int, size: int, components: int, corner: int) -> Floats:
    """Return the coefficients of `LANES` random signals with a prior's spectrum and variance 1.

    Their shape is (cell, component, draw). They depend only on the cell's number in the record, so
    every route draws the same.
    """
    shifts = np.arange(components) * (_DRAW_PERIOD // components)
    cells = np.add.outer(np.arange(size) + first_cell % _DRAW_PERIOD, shifts)
    return np.asarray(_periodic_signals(corner)[cells % _DRAW_PERIOD])


@cache
def _periodic_signals(corner: int) -> Floats:
    """Return one period of the drawn signals, with the shape (cell, draw)."""
    frequency = fft.rfftfreq(_DRAW_PERIOD).astype(np.float64)
    in_band = frequency < BAND_EDGE
    power = _spectral_density(frequency, corner) * in_band / _total_power(corner)
    white = np.random.default_rng(0).standard_normal((LANES, _DRAW_PERIOD))
    lines = fft.rfft(white) * np.sqrt(power) / spectrum(frequency)
    return np.ascontiguousarray(fft.irfft(lines).T)


def _total_power(corner: int) -> float:
    """Return the variance of a signal whose spectral density is 1 at the band's edge."""
    _, power = _power_spectrum(corner)
    return float(power.sum())


@cache
def _power_spectrum(corner: int) -> tuple[Floats, Floats]:
    """Return the frequencies of a quadrature over the band, and the power that each stands for."""
    frequency, weight = band_quadrature(_MAX_LAG)
    return frequency, weight * _spectral_density(frequency, corner)


def _spectral_density(frequency: Floats, corner: int) -> Floats:
    """Return the assumed spectrum, scaled to 1 at the band's edge."""
    knee = CORNERS[corner]
    return np.asarray((1 + knee**-2) / (1 + (frequency / (BAND_EDGE * knee)) ** 2))
