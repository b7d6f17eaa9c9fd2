"""A smooth signal on an even grid, which can be filtered and read between its points.

`Equations` needs the input at arbitrary times, behind various filters. One FFT does the filtering
and also gives the coefficients of a quintic spline, which is then evaluated at those times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model.arrays import Floats

Complexes = NDArray[np.complex128]
Response = Callable[[Complexes], Complexes]  # a filter's gain at each s = 2πif
Signal = Callable[[Floats], Floats]  # volts at an array of times

# With this many points in a cycle of the highest frequency, a quintic spline is good to 1e-7.
SAMPLES_A_CYCLE = 16
_PADDING = 96  # points added beyond each end; the signal fades out over the outer half of them


def steady_part(values: Floats) -> Floats:
    """Return the mean along the last axis, with the ends faded so that no tone leaks into it."""
    return np.asarray(np.average(values, -1, np.hanning(values.shape[-1] + 2)[1:-1] ** 2))


@dataclass(frozen=True, eq=False)
class EvenSignal:
    """Values that lie ``step`` seconds apart, from ``start`` on.

    Attributes:
        finer: How many times the grid is refined before a spline is laid through it.
    """

    start: float
    step: float
    value: Floats
    finer: int = 1

    @property
    def stop(self) -> float:
        return self.start + self.step * (len(self.value) - 1)

    @cached_property
    def level(self) -> float:
        """The constant about which the rest varies. `filtered` leaves it out."""
        return float(steady_part(self.value))

    def filtered(self, response: Response) -> Signal:
        """Return a function of time that gives the signal, less its `level`, behind a filter.

        The filter's state at the start is arbitrary, since the signal's past is not known.
        """
        from scipy.fft import irfft
        from scipy.ndimage import map_coordinates

        s, spectrum, padded_length = self._transform
        spline = irfft(np.append(0, spectrum * response(s)), padded_length * self.finer)

        def at(times: Floats) -> Floats:
            places = ((times.ravel() - self.start) / self.step + _PADDING) * self.finer
            values = map_coordinates(spline, [places], order=5, mode="nearest", prefilter=False)
            return np.asarray(values).reshape(times.shape)

        return at

    @cached_property
    def _transform(self) -> tuple[Complexes, Complexes, int]:
        """``s`` and the spline's spectrum at each frequency above zero, and the FFT's length."""
        from scipy.fft import next_fast_len, rfft

        # An odd reflection continues both the value and the slope.
        padded = np.pad(self.value - self.level, _PADDING, "reflect", reflect_type="odd")
        fade = np.sin(np.linspace(0, np.pi / 2, _PADDING // 2)) ** 2
        padded[: len(fade)] *= fade
        padded[-len(fade) :] *= fade[::-1]
        # A smooth bump takes away what the padding adds to the sum, or an integral would ramp.
        bump = np.hanning(_PADDING)
        padded = np.append(padded, -padded.sum() * bump / bump.sum())
        size = next_fast_len(len(padded), real=True)
        spectrum = rfft(padded, size)
        angle = 2 * np.pi * np.arange(1, len(spectrum)) / size
        # This is the spectrum of a quintic B-spline's values at its knots: 1, 26, 66, 26, 1.
        fine_angle = angle / self.finer
        spline_gain = (66 + 52 * np.cos(fine_angle) + 2 * np.cos(2 * fine_angle)) / 120
        coefficients = spectrum[1:] * self.finer / spline_gain
        return 1j * angle / self.step, coefficients, size
