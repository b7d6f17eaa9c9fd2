"""Inputs for the simulated board: functions of time that know their highest frequency."""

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

_UP = cells.OVERSAMPLING // 2
_REACH = 2048  # samples each way; the sinc's window leaves a transition of 0.25 % of the band
_WINDOW_BETA = 16.0
_TRANSITION = 0.0025
_FFT = 16384
_BLOCK = _FFT - 2 * _REACH
_PULSES = 256  # that are drawn at a time
_PULSE_REACH = 8  # widths, beyond which a pulse is under 1e-13


class InputSignal(ABC):
    """Volts against seconds. ``top`` is the highest frequency in Hz."""

    top: float

    def at(self, times: ArrayLike, origin: Fraction = Fraction(0)) -> Floats:
        """The values at ``times`` after ``origin``, which keeps the twelfth hour exact."""
        seconds = np.asarray(times, np.float64)
        if not seconds.size:
            return seconds
        return self._at(seconds.ravel(), origin).reshape(seconds.shape)

    def evenly(self, origin: Fraction, step: float, count: int) -> Floats:
        """``count`` values ``step`` seconds apart, from ``origin`` on."""
        return self.at(np.arange(count) * step, origin)

    @abstractmethod
    def _at(self, times: Floats, origin: Fraction) -> Floats: ...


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
        # The angle sum theorem on a square of times needs only as many sines as its two sides.
        side = math.isqrt(count) + 1
        coarse = self._phasors(np.arange(side, dtype=np.float64) * (side * step), origin)
        fine = np.outer([2 * np.pi * row[0] * step for row in self.rows], np.arange(side))
        square = coarse.imag @ np.cos(fine) + coarse.real @ np.sin(fine)
        return np.asarray(square.ravel()[:count] + self.offset)

    def _phasors(self, times: Floats, origin: Fraction) -> NDArray[np.complex128]:
        """A row a time and a column a tone."""
        frequency, amplitude, phase = np.reshape(self.rows, (-1, 3)).T
        cycles = np.outer(times, frequency) + [_turns(row[0], origin) for row in self.rows]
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
        """Return how far into its period each of some pulses peaks, as a share, and its height."""

        def draw(number: int) -> Floats:
            return np.random.default_rng([self.seed, number % 2**64]).random(2 * _PULSES)

        draws = _gather(draw, 2 * _PULSES, 2 * first, 2 * count)
        return 0.25 + draws[::2] / 2, self.peak * (0.3 + 0.7 * draws[1::2])

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        whole, part = divmod(origin * Fraction(self.rate), 1)
        periods, spread = times * self.rate + float(part), self.width * self.rate
        own, reach = np.floor(periods).astype(np.int64), math.ceil(_PULSE_REACH * spread)
        first = int(own.min()) - reach
        places, heights = self.pulses(whole + first, int(own.max()) + reach + 1 - first)
        volts = np.zeros(len(times))
        for number in (own + shift for shift in range(-reach, reach + 1)):
            since = (periods - number - places[number - first]) / spread
            volts += heights[number - first] * np.exp(-(since**2) / 2)
        return volts


@dataclass
class Sum(InputSignal):
    parts: tuple[InputSignal, ...]

    def __post_init__(self) -> None:
        self.top = max(part.top for part in self.parts)

    def _at(self, times: Floats, origin: Fraction) -> Floats:
        return np.asarray(sum(part.at(times, origin) for part in self.parts))

    def evenly(self, origin: Fraction, step: float, count: int) -> Floats:
        return np.asarray(sum(part.evenly(origin, step, count) for part in self.parts))


class Bandlimited(InputSignal):
    """The sinc series of endless samples, oversampled a block at a time as it is needed.

    ``samples(first, count)`` gives the samples. ``cutoff`` is a fraction of half their rate.
    """

    def __init__(
        self, samples: Callable[[int, int], Floats], rate: float, cutoff: float = 1.0
    ) -> None:
        self.top = rate / 2
        self._samples, self._cutoff = samples, cutoff
        self._block = lru_cache(maxsize=4)(self._oversample)

    @classmethod
    def through(cls, values: Floats, rate: float, early: int = 0) -> Bandlimited:
        """The signal through ``values``, of which ``early`` precede time zero, between zeros."""

        def samples(first: int, count: int) -> Floats:
            piece, first = np.zeros(count), first + early
            known = values[max(first, 0) : max(first + count, 0)]
            piece[max(-first, 0) :][: len(known)] = known
            return piece

        return cls(samples, rate)

    @classmethod
    def noise(cls, top: float, rms: float, seed: int) -> Bandlimited:
        """Gaussian noise that is flat up to ``top`` and has nothing above."""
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
        fine = _gather(self._block, _BLOCK * _UP, whole + first - cells.BEFORE, count)
        return cells.interpolate(fine, positions - first)

    def _oversample(self, number: int) -> Floats:
        stuffed = np.zeros(_FFT * _UP)
        stuffed[::_UP] = self._samples(number * _BLOCK - _REACH, _FFT)
        return np.fft.irfft(np.fft.rfft(stuffed) * _response(self._cutoff))[2 * _REACH * _UP :]


def _turns(frequency: float, time: Fraction) -> float:
    """The fractional part of ``frequency * time``, without rounding first."""
    numerator, denominator = float(frequency).as_integer_ratio()
    denominator *= time.denominator
    return numerator * time.numerator % denominator / denominator


@cache
def _response(cutoff: float) -> NDArray[np.complex128]:
    times = np.arange(-_REACH * _UP, _REACH * _UP + 1) / _UP
    kernel = cutoff * np.sinc(cutoff * times) * np.kaiser(len(times), _WINDOW_BETA)
    return np.fft.rfft(kernel, _FFT * _UP)


def _gather(block: Callable[[int], Floats], size: int, first: int, count: int) -> Floats:
    """Part of an endless sequence that comes in numbered blocks."""
    numbers = range(first // size, (first + count - 1) // size + 1)
    return np.concatenate(
        [block(n)[max(first - n * size, 0) : first + count - n * size] for n in numbers]
    )
