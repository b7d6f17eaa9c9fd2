"""Least-squares fits of tones, and of the lines that distortion makes of them.

The tones' frequencies are free, as in the four-parameter fit of IEEE 1057. Every other line lies at
a whole-number combination of them, such as twice the first less the second.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firmware_interface.model import (
    Floats,
    Ints,
    Waveform,
    WaveformLike,
    as_seconds,
    as_waveform,
    format_si,
    require_positive,
)
from firmware_interface.support.errors import InputError
from station.metrics.spectra import windowed_spectrum
from station.metrics.stretches import longest_valid

_SEARCH = 0.02  # a board on a ceramic resonator is 0.5 % off the generator's frequency
_SEARCH_BETA = 3.0  # a light window, whose narrow peak places a tone well
_ROWS = 1 << 15  # of the least-squares problem at a time, which bounds its memory
_MAX_STEPS = 30
_CONVERGED = 1e-9  # radians by which a step still moves the phase at the record's ends


@dataclass(frozen=True)
class Sine:
    """``offset + amplitude cos(2π frequency (t - origin) + phase)``.

    Attributes:
        amplitude: The peak above the offset, in volts.
        frequency: In hertz.
        phase: In radians, at ``origin``.
        offset: In volts.
        origin: The time to which the phase refers, in seconds.

    Example:
        >>> from station.metrics import Sine
        >>> Sine(amplitude=2, frequency=50, phase=0, offset=1).at([0, 0.01])
        array([ 3., -1.])
    """

    amplitude: float
    frequency: float
    phase: float
    offset: float
    origin: float = 0.0

    def at(self, times: ArrayLike) -> Floats:
        """The sine's values at ``times``, in seconds."""
        angle = (
            2 * np.pi * self.frequency * (np.asarray(as_seconds(times), np.float64) - self.origin)
        )
        return np.asarray(self.offset + self.amplitude * np.cos(angle + self.phase))


@dataclass(frozen=True, eq=False)
class LineFit:
    """A fit's result: each line's frequency and complex amplitude, and what they leave.

    Attributes:
        origin: The time to which the phases refer, in seconds.
    """

    frequencies: Floats
    phasors: NDArray[np.complex128]
    offset: float
    origin: float
    residual: Floats

    @property
    def amplitudes(self) -> Floats:
        return np.abs(self.phasors)

    def sine(self, line: int) -> Sine:
        """Return one of the lines, on the record's offset."""
        frequency, phasor = float(self.frequencies[line]), self.phasors[line]
        phase = float(np.sign(frequency) * np.angle(phasor))
        return Sine(float(abs(phasor)), abs(frequency), phase, self.offset, self.origin)


def fit_sine(
    signal: WaveformLike, frequency: float | None = None, *, rate: float | None = None
) -> Sine:
    """The sine that fits the longest valid stretch best. Its times may be uneven.

    Args:
        signal: One signal.
        frequency: Take the strongest tone within 2 % of this, and not the strongest of all.
        rate: Samples a second, for values with no times of their own.

    Returns:
        The sine, with its frequency fitted too.

    Raises:
        InputError: The signal is constant, or fewer than 16 samples in a row are valid.

    Example:
        >>> import numpy as np, station
        >>> t = np.arange(4800) / 48_000
        >>> tone = station.Waveform(t, np.sin(2 * np.pi * 997 * t))
        >>> round(station.metrics.fit_sine(tone).frequency, 6)
        997.0
    """
    part = longest_valid(as_waveform(signal, rate))
    return fit_tone(part, frequency)


def fit_tone(signal: Waveform, near: float | None, bandwidth: float = math.inf) -> Sine:
    """Fit the strongest tone near a frequency, or else the strongest in the band."""
    start = strongest_frequency(signal, near, bandwidth)
    return fit_lines(signal, [start], np.array([[1]])).sine(0)


def strongest_frequency(signal: Waveform, near: float | None, bandwidth: float = math.inf) -> float:
    """Return the tone's frequency to a fraction of a bin, from which the fit converges."""
    if not np.ptp(signal.value):
        raise InputError("The signal is constant, so it has no tone. Check the input.")
    grid, step = np.linspace(signal.time[0], signal.time[-1], len(signal), retstep=True)
    lines = windowed_spectrum(np.interp(grid, signal.time, signal.value), float(step), _SEARCH_BETA)
    bin_width = 1 / (grid[-1] - grid[0])
    low, high = bin_width / 2, max(bandwidth, bin_width)
    if near is not None:
        reach = max(_SEARCH * require_positive("frequency", near), bin_width)
        low, high = max(near - reach, low), near + reach
    searched = (low <= lines.frequency) & (lines.frequency <= high)
    if not searched.any():
        raise InputError(
            f"The tone should be near {format_si(low, 'Hz')}, above half the sample rate. "
            "Sample faster."
        )
    return float(lines.frequency[searched][np.argmax(lines.amplitude[searched])])


def fit_lines(
    signal: Waveform, tones: Sequence[float], orders: Ints, window: Floats | None = None
) -> LineFit:
    """Fit an offset and some lines by Gauss-Newton.

    Args:
        signal: One signal, all of it valid.
        tones: The frequencies to start from, each right to a fraction of a bin.
        orders: A row for each line, which says how many times it holds each tone's frequency. The
            tones themselves come first.
        window: How much each sample counts. Without it, all count alike.
    """
    # Time runs from -1 to 1, which keeps the normal equations well conditioned.
    middle, half = (signal.time[-1] + signal.time[0]) / 2, (signal.time[-1] - signal.time[0]) / 2
    time = (signal.time - middle) / half
    omegas = 2 * np.pi * half * np.array(tones)
    count = len(orders)
    weights = np.zeros(2 * count + 1)  # cosines, sines, offset
    unknowns = len(weights) + len(tones)
    for step in range(_MAX_STEPS):
        normal, gradient = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        for rows, jacobian, error in _linearised(time, signal.value, omegas, orders, weights):
            counted = jacobian if window is None else jacobian * window[rows]
            normal += counted @ jacobian.T
            gradient += counted @ error
        change = np.linalg.lstsq(normal, gradient, rcond=1e-13)[0]
        slips = change[len(weights) :] / _first_amplitude(weights)
        weights += change[: len(weights)]
        omegas += np.clip(slips, -1, 1)
        if step and np.abs(slips).max() < _CONVERGED:
            break
    errors = [error for *_, error in _linearised(time, signal.value, omegas, orders, weights)]
    return LineFit(
        frequencies=orders @ omegas / (2 * np.pi * half),
        phasors=weights[:count] - 1j * weights[count:-1],
        offset=float(weights[-1]),
        origin=float(middle),
        residual=np.concatenate(errors),
    )


def _first_amplitude(weights: Floats) -> float:
    """Return the scale of the derivatives by frequency, so that volts and nanovolts fit alike."""
    return math.hypot(weights[0], weights[len(weights) // 2]) or 1.0


def _linearised(
    time: Floats, value: Floats, omegas: Floats, orders: Ints, weights: Floats
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield each piece's rows, the model's derivatives (by weights, then frequencies) and error."""
    of_cosines, of_sines = weights[: len(orders)], weights[len(orders) : -1]
    for first in range(0, len(time), _ROWS):
        rows = slice(first, first + _ROWS)
        piece = time[rows]
        turns = np.ones((len(orders), len(piece)), complex)
        for omega, multiples in zip(omegas, orders.T, strict=True):
            turns *= _powers(np.exp(1j * omega * piece), multiples)
        slopes = (orders.T * of_sines) @ turns.real - (orders.T * of_cosines) @ turns.imag
        basis = np.vstack([turns.real, turns.imag, np.ones_like(piece)])
        jacobian = np.vstack([basis, piece * slopes / _first_amplitude(weights)])
        yield rows, jacobian, value[rows] - weights @ basis


def _powers(turn: NDArray[np.complex128], exponents: Ints) -> NDArray[np.complex128]:
    """Raise points on the unit circle to whole powers, which is quicker than an exp for each."""
    table = np.ones((np.abs(exponents).max() + 1, len(turn)), complex)
    for power in range(1, len(table)):
        table[power] = table[power - 1] * turn
    powers = table[np.abs(exponents)]
    powers[exponents < 0] = powers[exponents < 0].conj()
    return powers
