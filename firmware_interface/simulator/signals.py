"""Inputs for the simulated board: functions of time with a known highest frequency.

Each is evaluated at float times after an exact ``origin``. A float alone would lose precision late
in a long run.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_interface.model import Floats
from firmware_interface.simulator import cells

# `Bandlimited` oversamples with a Kaiser-windowed sinc, by FFT and a block at a time.
_UPSAMPLING = cells.OVERSAMPLING // 2  # fine points for each given point
_REACH = 2048  # given points that the sinc reaches to each side
_WINDOW_BETA = 16.0  # the window's shape; a larger one has less ripple and a wider transition
_TRANSITION = 0.0025  # the share of the band that this window's transition takes
_FFT_POINTS = 16384  # given points in one FFT
_BLOCK = _FFT_POINTS - 2 * _REACH  # those of them for which the sinc has its whole reach

_PULSES_PER_BLOCK = 256  # pulses that are drawn from one random generator
_PULSE_REACH = 8  # widths, beyond which a pulse is under 1e-13


class InputSignal(ABC):
    """A voltage as a function of time. ``top`` is its highest frequency in Hz."""

    top: float

    def at(self, times: ArrayLike, origin: Fraction = Fraction(0)) -> Floats:
        """Return the volts at ``times``, which are seconds after ``origin``."""
        seconds = np.asarray(times, np.float64)
        if not seconds.size:
            return seconds
        return self._at(seconds.ravel(), origin).reshape(seconds.shape)

    def evenly(self, origin: Fraction, step: float, count: int) -> Floats:
        """Return ``count`` values that lie ``step`` seconds apart, from ``origin`` on."""
        return self.at(np.arange(count) * step, origin)

    @abstractmethod
    def _at(self, times: Floats, origin: Fraction) -> Floats:
        """Do the work of `at`, for a flat array of times that is not empty."""


@dataclass
class Tones(InputSignal):
    """A constant plus sines, given as rows of frequency, amplitude and phase."""

    rows: tuple[tuple[float, float, float], ...] = ()
    offset: float = 0.0

    def __post_init__(self) -> None:
        self.top = max((row[0] for row in self.rows), default=0.0)

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        return np.asarray(self._phasors(times, origin).imag.sum(axis=1) + self.offset)

    def evenly(self, origin: Fraction, step: float, count: int) -> Floats:
        # The times are laid out as a square, each the sum of a coarse and a fine time. By
        # sin(a + b) = sin a cos b + cos a sin b, sines are then needed only along its two sides.
        side = math.isqrt(count) + 1
        coarse = self._phasors(np.arange(side, dtype=np.float64) * (side * step), origin)
        fine = np.outer([2 * np.pi * row[0] * step for row in self.rows], np.arange(side))
        square = coarse.imag @ np.cos(fine) + coarse.real @ np.sin(fine)
        return np.asarray(square.ravel()[:count] + self.offset)

    def _phasors(self, times: Floats, origin: Fraction) -> NDArray[np.complex128]:
        """Return each tone's complex value, with a row for each time and a column for each tone."""
        frequency, amplitude, phase = np.reshape(self.rows, (-1, 3)).T
        cycles = np.outer(times, frequency) + [_cycle_fraction(row[0], origin) for row in self.rows]
        return np.asarray(amplitude * np.exp(1j * (2 * np.pi * cycles + phase)))


@dataclass
class Chirp(InputSignal):
    """A sine whose frequency goes evenly from ``start`` to ``stop`` and back, again and again."""

    start: float
    stop: float
    amplitude: float
    seconds: float

    def __post_init__(self) -> None:
        # The sweep itself widens the spectrum.
        slope = abs(self.stop - self.start) / self.seconds
        self.top = max(self.start, self.stop) + 4 * math.sqrt(slope)

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        period = 2 * Fraction(self.seconds)
        cycles_a_period = (Fraction(self.start) + Fraction(self.stop)) * period / 2
        earlier, rest = divmod(origin, period)
        # Each period is symmetric about its start, so count from the nearest start.
        since = times + float(rest)
        nearest = np.rint(since / float(period))
        since -= nearest * float(period)
        slope = (self.stop - self.start) / self.seconds
        cycles = since * (self.start + slope / 2 * np.abs(since))
        cycles += nearest * float(cycles_a_period % 1) + float(earlier * cycles_a_period % 1)
        return np.asarray(self.amplitude * np.sin(2 * np.pi * cycles))


@dataclass
class PulseTrain(InputSignal):
    """Gaussian pulses, ``rate`` a second, with the standard deviation ``width``.

    Each peaks at a random time in the middle half of its period, at 30 to 100 % of ``peak``.
    """

    rate: float
    width: float
    peak: float
    seed: int

    def __post_init__(self) -> None:
        self.top = 1 / self.width  # where the spectrum has fallen to 3e-9

    def pulses(self, first: int, count: int) -> tuple[Floats, Floats]:
        """Return where in its period each pulse peaks, as a share of the period, and its height.

        The ``count`` pulses are numbered from ``first``. Pulse 0 is in the period after time zero.
        """

        def draw(number: int) -> Floats:
            return np.random.default_rng([self.seed, number % 2**64]).random(2 * _PULSES_PER_BLOCK)

        draws = _gather(draw, 2 * _PULSES_PER_BLOCK, 2 * first, 2 * count)
        return 0.25 + draws[::2] / 2, self.peak * (0.3 + 0.7 * draws[1::2])

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        # Times and widths are counted in periods here.
        origin_period, origin_fraction = divmod(origin * Fraction(self.rate), 1)
        periods = times * self.rate + float(origin_fraction)
        width = self.width * self.rate
        period_number = np.floor(periods).astype(np.int64)
        reach = math.ceil(_PULSE_REACH * width)
        first = int(period_number.min()) - reach
        last = int(period_number.max()) + reach
        peaks, heights = self.pulses(origin_period + first, last + 1 - first)
        volts = np.zeros(len(times))
        for shift in range(-reach, reach + 1):
            pulse = period_number + shift
            from_peak = (periods - pulse - peaks[pulse - first]) / width
            volts += heights[pulse - first] * np.exp(-(from_peak**2) / 2)
        return volts


@dataclass
class Sum(InputSignal):
    """The sum of several signals."""

    parts: tuple[InputSignal, ...]

    def __post_init__(self) -> None:
        self.top = max(part.top for part in self.parts)

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        return np.asarray(sum(part.at(times, origin) for part in self.parts))

    def evenly(self, origin: Fraction, step: float, count: int) -> Floats:
        return np.asarray(sum(part.evenly(origin, step, count) for part in self.parts))


class Bandlimited(InputSignal):
    """The bandlimited signal through an endless sequence of evenly spaced values.

    It is oversampled a block at a time, as the blocks are needed.

    Args:
        samples: A function of ``first`` and ``count`` that returns that part of the sequence.
        rate: The values a second.
        cutoff: The edge of the band, as a share of half the rate.
    """

    def __init__(
        self, samples: Callable[[int, int], Floats], rate: float, cutoff: float = 1.0
    ) -> None:
        self.top = rate / 2
        self._samples, self._cutoff = samples, cutoff
        self._block = lru_cache(maxsize=4)(self._oversample)

    @classmethod
    def through(cls, values: Floats, rate: float, early: int = 0) -> Bandlimited:
        """Return the signal through ``values``, with zeros before and after them.

        The first ``early`` values come before time zero.
        """

        def samples(first: int, count: int) -> Floats:
            piece = np.zeros(count)
            first += early
            known = values[max(first, 0) : max(first + count, 0)]
            piece[max(-first, 0) :][: len(known)] = known
            return piece

        return cls(samples, rate)

    @classmethod
    def noise(cls, top: float, rms: float, seed: int) -> Bandlimited:
        """Return Gaussian noise that is flat up to ``top`` Hz and has nothing above."""
        cutoff = 1 - _TRANSITION

        def draw(number: int) -> Floats:
            return np.random.default_rng([seed, number % 2**64]).standard_normal(_BLOCK)

        def samples(first: int, count: int) -> Floats:
            return rms / math.sqrt(cutoff) * _gather(draw, _BLOCK, first, count)

        return cls(samples, 2 * top, cutoff)

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        rate = cells.OVERSAMPLING * self.top
        whole, part = divmod(origin * Fraction(rate), 1)
        positions = times * rate + float(part)
        first, last = math.floor(positions.min()), math.floor(positions.max())
        count = last - first + 1 + cells.TAPS
        fine = _gather(self._block, _BLOCK * _UPSAMPLING, whole + first - cells.BEFORE, count)
        return cells.interpolate(fine, positions - first)

    def _oversample(self, number: int) -> Floats:
        """Return the fine points of block ``number``."""
        stuffed = np.zeros(_FFT_POINTS * _UPSAMPLING)
        stuffed[::_UPSAMPLING] = self._samples(number * _BLOCK - _REACH, _FFT_POINTS)
        filtered = np.fft.irfft(np.fft.rfft(stuffed) * _sinc_response(self._cutoff))
        return filtered[2 * _REACH * _UPSAMPLING :]  # the points before have wrapped around


def _cycle_fraction(frequency: float, time: Fraction) -> float:
    """Return the fractional part of ``frequency * time``, computed exactly with integers."""
    numerator, denominator = float(frequency).as_integer_ratio()
    denominator *= time.denominator
    return numerator * time.numerator % denominator / denominator


@cache
def _sinc_response(cutoff: float) -> NDArray[np.complex128]:
    times = np.arange(-_REACH * _UPSAMPLING, _REACH * _UPSAMPLING + 1) / _UPSAMPLING
    kernel = cutoff * np.sinc(cutoff * times) * np.kaiser(len(times), _WINDOW_BETA)
    return np.fft.rfft(kernel, _FFT_POINTS * _UPSAMPLING)


def _gather(block: Callable[[int], Floats], size: int, first: int, count: int) -> Floats:
    """Return ``count`` entries from ``first`` on, of a sequence that comes in numbered blocks.

    ``block(n)`` gives the ``size`` entries from ``n * size`` on.
    """
    numbers = range(first // size, (first + count - 1) // size + 1)
    return np.concatenate(
        [block(n)[max(first - n * size, 0) : first + count - n * size] for n in numbers]
    )
