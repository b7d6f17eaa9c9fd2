"""Least-squares fits of tones, and of the lines that distortion makes of them.

The tones' frequencies are free, as in the four-parameter fit of IEEE 1057. Every other line lies at
a whole-number combination of them, such as twice the first less the second. The model is

    offset + sum over the lines of (a cos(ω t) + b sin(ω t)),   ω = orders @ the tones' ω

where ``orders`` has a row of whole numbers for each line. Gauss-Newton steps improve the
coefficients a, b and the offset together with the tones' frequencies.
"""

from __future__ import annotations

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

# A tone is sought within this share of its expected frequency. A board whose clock is a ceramic
# resonator is 0.5 % off the generator.
_SEARCH_SHARE = 0.02
_SEARCH_BETA = 3.0  # a light window, whose narrow peak places a tone well
_ROWS_AT_A_TIME = 1 << 15  # of the least-squares problem, which bounds its memory
_MAX_STEPS = 30
# A change of frequency is measured by the radians that it moves the phase at the record's ends.
_MAX_PHASE_STEP = 1  # a larger step is cut to this, since the linearised model fails beyond it
_CONVERGED_PHASE_STEP = 1e-9


@dataclass(frozen=True)
class Sine:
    """The sine ``offset + amplitude cos(2π frequency (t - origin) + phase)``.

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
        """Return the sine's values at ``times``, which are in seconds."""
        elapsed = np.asarray(as_seconds(times), np.float64) - self.origin
        angle = 2 * np.pi * self.frequency * elapsed
        return np.asarray(self.offset + self.amplitude * np.cos(angle + self.phase))


@dataclass(frozen=True, eq=False)
class LineFit:
    """The result of `fit_lines`.

    Attributes:
        frequencies: Each line's frequency in hertz. A product such as f1 - f2 may be negative.
        phasors: Each line's complex amplitude.
        origin: The time to which the phases refer, in seconds.
        residual: The signal minus the fitted lines and offset.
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
        """Return one of the lines as a sine of positive frequency, with the signal's offset."""
        frequency, phasor = float(self.frequencies[line]), self.phasors[line]
        phase = float(np.sign(frequency) * np.angle(phasor))
        return Sine(float(abs(phasor)), abs(frequency), phase, self.offset, self.origin)


def fit_sine(
    signal: WaveformLike, frequency: float | None = None, *, rate: float | None = None
) -> Sine:
    """Fit a sine to the longest valid stretch of a signal, whose times may be uneven.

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
    return fit_tone(longest_valid(as_waveform(signal, rate)), frequency)


def fit_tone(signal: Waveform, near: float | None, bandwidth: float = math.inf) -> Sine:
    """Fit the strongest tone near a frequency, or else the strongest in the band."""
    start = strongest_frequency(signal, near, bandwidth)
    return fit_lines(signal, [start], np.array([[1]])).sine(0)


def strongest_frequency(signal: Waveform, near: float | None, bandwidth: float = math.inf) -> float:
    """Return the frequency of the spectrum's highest peak near ``near``, or else in the band.

    It is right to a fraction of a bin, which is close enough for `fit_lines` to converge.
    """
    if not np.ptp(signal.value):
        raise InputError("The signal is constant, so it has no tone. Check the input.")
    grid, step = np.linspace(signal.time[0], signal.time[-1], len(signal), retstep=True)
    lines = windowed_spectrum(np.interp(grid, signal.time, signal.value), float(step), _SEARCH_BETA)
    bin_width = 1 / (grid[-1] - grid[0])
    low, high = bin_width / 2, max(bandwidth, bin_width)
    if near is not None:
        reach = max(_SEARCH_SHARE * require_positive("frequency", near), bin_width)
        low, high = max(near - reach, low), near + reach
    searched = (low <= lines.frequency) & (lines.frequency <= high)
    if not searched.any():
        raise InputError(
            f"The tone should be near {format_si(near or low, 'Hz')}, above half the sample "
            "rate. Sample faster."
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
        window: How much each value counts. Without it, all count alike.
    """
    # Time runs from -1 to 1, which keeps the normal equations well conditioned.
    middle = (signal.time[-1] + signal.time[0]) / 2
    half_duration = (signal.time[-1] - signal.time[0]) / 2
    time = (signal.time - middle) / half_duration
    omegas = 2 * np.pi * half_duration * np.array(tones)
    line_count = len(orders)
    coefficients = np.zeros(2 * line_count + 1)  # of the cosines, the sines and the offset
    unknowns = len(coefficients) + len(tones)
    for step in range(_MAX_STEPS):
        normal, gradient = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        for rows, jacobian, residual in _linearised(
            time, signal.value, omegas, orders, coefficients
        ):
            weighted = jacobian if window is None else jacobian * window[rows]
            normal += weighted @ jacobian.T
            gradient += weighted @ residual
        change = np.linalg.lstsq(normal, gradient, rcond=1e-13)[0]
        phase_steps = change[len(coefficients) :] / _first_amplitude(coefficients)
        coefficients += change[: len(coefficients)]
        omegas += np.clip(phase_steps, -_MAX_PHASE_STEP, _MAX_PHASE_STEP)
        # The first step starts from zero amplitudes, so it cannot move the frequencies yet.
        if step > 0 and np.abs(phase_steps).max() < _CONVERGED_PHASE_STEP:
            break
    residuals = [
        residual for *_, residual in _linearised(time, signal.value, omegas, orders, coefficients)
    ]
    return LineFit(
        frequencies=orders @ omegas / (2 * np.pi * half_duration),
        phasors=coefficients[:line_count] - 1j * coefficients[line_count:-1],
        offset=float(coefficients[-1]),
        origin=float(middle),
        residual=np.concatenate(residuals),
    )


def _first_amplitude(coefficients: Floats) -> float:
    """Return the first tone's amplitude, or 1 while it is zero.

    The derivatives by frequency are divided by it, so that volts and nanovolts fit equally well.
    """
    return math.hypot(coefficients[0], coefficients[len(coefficients) // 2]) or 1.0


def _linearised(
    time: Floats, value: Floats, omegas: Floats, orders: Ints, coefficients: Floats
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield the model's Jacobian and residual in pieces, each with the slice that it covers.

    The Jacobian has a column for each time. Its rows are the derivatives by the coefficients, and
    then by the tones' frequencies.
    """
    of_cosines = coefficients[: len(orders)]
    of_sines = coefficients[len(orders) : -1]
    for first in range(0, len(time), _ROWS_AT_A_TIME):
        rows = slice(first, first + _ROWS_AT_A_TIME)
        piece = time[rows]
        exponentials = np.ones((len(orders), len(piece)), complex)  # exp(iωt) of each line
        for omega, multiples in zip(omegas, orders.T, strict=True):
            exponentials *= _powers(np.exp(1j * omega * piece), multiples)
        slopes = (orders.T * of_sines) @ exponentials.real
        slopes -= (orders.T * of_cosines) @ exponentials.imag
        basis = np.vstack([exponentials.real, exponentials.imag, np.ones_like(piece)])
        jacobian = np.vstack([basis, piece * slopes / _first_amplitude(coefficients)])
        yield rows, jacobian, value[rows] - coefficients @ basis


def _powers(turn: NDArray[np.complex128], exponents: Ints) -> NDArray[np.complex128]:
    """Raise points on the unit circle to whole powers, which is quicker than an exp for each."""
    table = np.ones((np.abs(exponents).max() + 1, len(turn)), complex)
    for power in range(1, len(table)):
        table[power] = table[power - 1] * turn
    powers = table[np.abs(exponents)]
    powers[exponents < 0] = powers[exponents < 0].conj()
    return powers
